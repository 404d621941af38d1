"""`density_of_states` against exact answers, and what sharing θ is worth.

python -m benchmarks.volumes exact --seeds 5 --max-time 30
python -m benchmarks.volumes sharing
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, logsumexp

import pisaa_jax as pj
from benchmarks import common

FIRST_SEED = 100  # tuning used lower ones
TEMPERATURES = np.linspace(1, 5, 17)


def _ising_energy(spins):
    return -jnp.sum(spins * (jnp.roll(spins, 1, 0) + jnp.roll(spins, 1, 1)), dtype=float)


def _flip(random, spins, context):
    side = len(spins)
    i, j = random.integer(side), random.integer(side)
    around = spins[(i + 1) % side, j] + spins[i - 1, j] + spins[i, (j + 1) % side] + spins[i, j - 1]
    return pj.Proposal(-spins[i, j], change=2.0 * spins[i, j] * around, where=(i, j))


def ising(side):
    """On a torus, with single flips, as a user would write it."""
    space = pj.Discrete(lambda random: (2 * random.integer(2, (side, side)) - 1).astype("i1"))
    return pj.Problem(_ising_energy, space, moves=[pj.Move(_flip, acceptance=None, local=True)])


def kaufman(side, temperature):
    """The log of the mean of exp(-E / T), from Kaufman's formula of 1949."""
    k = 1 / temperature
    gamma = np.arccosh(np.cosh(2 * k) / np.tanh(2 * k) - np.cos(np.pi * np.arange(2 * side) / side))
    gamma[0] = 2 * k + np.log(np.tanh(k))
    factors = [2 * f(side * gamma[odd::2] / 2) for odd in (0, 1) for f in (np.cosh, np.sinh)]
    products = logsumexp(np.log(np.abs(factors)).sum(1), b=np.sign(factors).prod(1))
    return products + side**2 / 2 * np.log(2 * np.sinh(2 * k)) - (side**2 + 1) * np.log(2)


def squared_distance(x, centre=0.3, widths=1.0):
    return jnp.sum(((x - centre) / widths) ** 2)


def log_ball(dim, radius):
    return dim / 2 * np.log(np.pi * radius**2) - gammaln(dim / 2 + 1)


def _ising(**keywords):
    states = pj.density_of_states(ising(16), **keywords)
    misses = states.log_partition(TEMPERATURES) - [kaufman(16, t) for t in TEMPERATURES]
    worst = np.abs(misses).argmax()
    return states, misses[worst], states.log_partition_error(TEMPERATURES[worst])


def _fraction(energy, bounds, args, threshold, truth):
    def run(**keywords):
        states = pj.density_of_states(energy, bounds, args, **keywords)
        error = states.log_fraction_below_error(threshold)
        return states, states.log_fraction_below(threshold) - truth, error

    return run


_WIDTHS, _CUBE = np.geomspace(1, 0.05, 30), [(-1, 1)] * 30
CASES = {
    "Ising 16 x 16, worst from T = 1 to 5": _ising,
    "30-D ball": _fraction(squared_distance, _CUBE, (), 0.09, log_ball(30, 0.3) - 30 * np.log(2)),
    "30-D ellipsoid": _fraction(
        squared_distance,
        _CUBE,
        (0.0, _WIDTHS),
        1.0,
        log_ball(30, 1) + np.log(_WIDTHS / 2).sum(),
    ),
    "30-D corner": _fraction(jnp.sum, [(0, 1)] * 30, (), 1.0, -gammaln(31)),
}


def exact(names, seeds, budget):
    columns = "Within 0.2", "Worst miss", "Typical miss", "Reported error", "Evaluations", "Seconds"
    common.print_header("Question", *columns)
    for name, case in CASES.items():
        if names and not any(part in name for part in names):
            continue
        rows = []
        for seed in seeds:
            jax.clear_caches()  # compiling counts
            took, (states, miss, error) = common.timed(lambda c=case, s=seed: c(seed=s, **budget))
            rows.append((abs(miss), error, states.nfev, took))
        misses, *others = np.transpose(rows)
        common.print_row(
            name,
            f"{np.sum(misses < 0.2)} of {len(seeds)}",
            f"{misses.max():.3f} | {np.sqrt(np.mean(misses**2)):.3f}",
            "{:.3f} | {:.2g} | {:.0f}".format(*np.median(others, axis=1)),
        )


def sharing(names, seeds, budget, evaluations=640_000, runs=32):
    """The paper's loop with no plan around it: the error of θ on a 6-D bowl, over 16 levels."""
    dim, low, high, edges = 6, np.log(0.1), 0.0, 15
    problem = pj.Problem(lambda x: jnp.log(squared_distance(x, 0.0)) / 2, pj.Box([-1] * dim, 1))
    below = np.exp(log_ball(dim, np.exp(np.linspace(low, high, edges))) - dim * np.log(2))
    truth = np.log(np.diff(below, prepend=0, append=1))
    moves = [pj.moves.metropolis(step) for step in (0.15, 0.05, 0.02)]

    def error(population, apart, gain):
        partition = pj.Partition.uniform(low, high, edges, decay=0.0)
        algorithm = pj.pisaa(problem, population, 1e30, gain, partition, moves, adaptation=0.0)
        states = jax.vmap(algorithm.init)(jax.random.split(jax.random.key(seeds[0]), runs * apart))
        theta = pj.run(algorithm, states, evaluations // (population * apart), 1)[0].theta
        theta = np.reshape(theta, (runs, apart, -1)).mean(1)
        misses = theta - logsumexp(theta, axis=1, keepdims=True) - truth
        return f"{np.sqrt(np.mean(misses**2)):.3f}"

    # Capped, since a gain that starts at 1 makes errors that 1 / t never undoes.
    gains = {
        "0.03 (100 / t)^0.55": pj.schedules.gain(100, power=0.55, high=0.03),
        "0.03 (1,000 / t)": pj.schedules.gain(1000, power=1.0, high=0.03),
        "0.03 (5,000 / t)": pj.schedules.gain(5000, power=1.0, high=0.03),
    }
    common.print_header("Chains", *gains)
    for name, sizes in {"1": (1, 1), "32, one θ": (32, 1), "32, a θ each": (1, 32)}.items():
        common.print_row(name, *(error(*sizes, gain) for gain in gains.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["exact", "sharing"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--max-time", type=float)
    given = parser.parse_args()
    common.print_machine()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    globals()[given.table](given.names, seeds, {"max_time": given.max_time})


if __name__ == "__main__":
    main()

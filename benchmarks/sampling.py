"""The largest error in a mode's weight, against emcee and BlackJAX's tempered SMC.

Everyone gets the time that our defaults took once compiled, on all cores, starting from the box.
"""

import concurrent.futures
import functools
import multiprocessing
import time

import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common
from pisaa_jax.runtime.fleet import cores

WEIGHTS, WIDTHS, HALF_WIDTH = np.array([0.6, 0.3, 0.1]), np.array([0.25, 0.5, 0.35]), 10.0
SEEDS, PARTICLES = range(5), 4096


def centres(dim):
    return np.array([-6.0, 1.0, 7.0])[:, None] * np.where(np.arange(dim) % 2, -0.5, 1.0)


def components(xp, x):
    squares = xp.sum((x[..., None, :] - centres(x.shape[-1])) ** 2, axis=-1)
    return np.log(WEIGHTS / WIDTHS ** x.shape[-1]) - squares / (2 * WIDTHS**2)


def logdensity(x):
    return jax.nn.logsumexp(components(jnp, x))


def shares(points, weights=None):
    counts = np.bincount(components(np, np.asarray(points)).argmax(-1), weights, 3)
    return counts / counts.sum()


def run_emcee(dim, seconds, seed):
    """With the differential moves that its manual suggests for several modes."""

    def vectorised(x):
        inside = (np.abs(x) < HALF_WIDTH).all(1)
        return np.where(inside, np.logaddexp.reduce(components(np, x), axis=1), -np.inf)

    np.random.seed(seed)
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    moves.append((emcee.moves.DESnookerMove(), 0.2))
    sampler = emcee.EnsembleSampler(64, dim, vectorised, moves=moves, vectorize=True)
    state, deadline = np.random.uniform(-HALF_WIDTH, HALF_WIDTH, (64, dim)), time.time() + seconds
    while time.time() < deadline:
        state = sampler.run_mcmc(state, 20)
    return shares(sampler.get_chain(discard=sampler.iteration // 2, flat=True))


@functools.cache
def smc_program(dim):
    def prior(x):
        return jnp.where((jnp.abs(x) < HALF_WIDTH).all(), 0.0, -jnp.inf)

    hmc = {"step_size": 0.2, "inverse_mass_matrix": jnp.ones(dim), "num_integration_steps": 8}
    smc = blackjax.adaptive_tempered_smc(
        prior,
        logdensity,
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        blackjax.smc.extend_params(hmc),
        blackjax.smc.resampling.systematic,
        target_ess=0.7,
        num_mcmc_steps=5,
    )

    def step(carry):
        key, now = jax.random.split(carry[0])
        return key, smc.step(now, carry[1])[0]

    @jax.jit
    def run(key):
        key, now = jax.random.split(key)
        start = jax.random.uniform(now, (PARTICLES, dim), minval=-HALF_WIDTH, maxval=HALF_WIDTH)
        end = jax.lax.while_loop(lambda c: c[1].tempering_param < 1, step, (key, smc.init(start)))[
            1
        ]
        return end.particles, end.weights

    jax.block_until_ready(run(jax.random.key(0)))
    return run


def run_smc(dim, seconds, seed):
    """The mean of as many runs as begin in time."""
    run, found = smc_program(dim), []
    deadline = time.time() + seconds
    while time.time() < deadline:
        found.append(shares(*map(np.asarray, run(jax.random.key(1000 * seed + len(found))))))
    return np.mean(found, axis=0)


def main():
    common.print_machine()
    common.print_header("Dimension", "Seconds", "pisaa_jax", "emcee", "BlackJAX SMC")
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(cores(), context) as pool:
        for dim in (1, 2, 10):
            ours = functools.partial(pj.sample, logdensity, [(-HALF_WIDTH, HALF_WIDTH)] * dim)
            ours(iterations=100)
            runs = [common.timed(functools.partial(ours, seed=seed)) for seed in SEEDS]
            seconds = np.median([took for took, _ in runs])
            found = [[shares(s.draws, np.exp(s.log_weights)) for _, s in runs]]
            for rival in (run_emcee, run_smc):
                jobs = range(len(SEEDS) * cores())
                each = list(pool.map(functools.partial(rival, dim, seconds), jobs))
                found.append(np.reshape(each, (len(SEEDS), cores(), 3)).mean(1))
            errors = np.abs(np.array(found) - WEIGHTS).max(-1)
            cells = (f"{np.median(row):.4f} (worst {row.max():.4f})" for row in errors)
            common.print_row(dim, f"{seconds:.1f}", *cells)


if __name__ == "__main__":
    main()

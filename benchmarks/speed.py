"""Speed against plain compiled loops, and where the time goes."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common, plain_c, plain_discrete, plain_loop
from benchmarks.common import fastest, nanoseconds_per_proposal, on_all_cores, print_row, timed
from pisaa_jax.problems.protein import coefficients
from pisaa_jax.runtime.device_pool import cores
from pisaa_jax.xla.compiling import jit
from pisaa_jax.xla.vectorising import map_lanes

CHAINS, LANES = 30, 120
# The arithmetic of one energy, counting a fused multiply-add as two and a sine as 20.
OPERATIONS = {
    "rotated Rastrigin, 30-D": 2 * 30 * 30 + 30 * 25,
    "55-mer, 2-D": 1431 * 12 + 53 * 2 * 20,
    "55-mer, 3-D": 1431 * 15 + 53 * 4 * 20,
}


def clocked(call):
    """Seconds on the wall, and of the CPU, which other programs disturb less."""
    before = time.process_time()
    return np.array([timed(call)[0], time.process_time() - before])


def race(problem, grid, population, replicates, iterations):
    """Nanoseconds per proposal of the Numba loop, C's and `minimize`: the best of some turns.

    The plain loops run a replicate on each core. They are shorter, to take about as much time.
    """
    if hasattr(problem, "sequence"):
        energy, data = plain_loop.protein, coefficients(problem.sequence, problem.model)
    else:
        energy, data = plain_loop.rastrigin, problem.energy.args[:1]
    box, keywords = problem.space, common.plain_settings(*grid)
    x = np.random.default_rng(0).uniform(0.1, 1.5, box.lower.size)
    assert np.isclose(energy(x, data, np.zeros((3, x.size + 2))), problem.energy(x), rtol=1e-3)
    space = x.size, box.lower[0], box.upper[0], box.has_periods, np.array(grid, float)

    def plain(count):
        def one(seed):
            return plain_loop.run(energy, data, *space, population, count, *plain_loop.seeded(seed))

        return clocked(lambda: on_all_cores(one, replicates)) / count

    def in_c(count):
        def one(seed):
            return built.run(
                x.size, *model, *space[1:], population, count, plain_loop.seeded(seed)[0]
            )

        return clocked(lambda: on_all_cores(one, replicates)) / count if built else nothing

    def ours(count):
        sizes = {"population": population, "replicates": replicates, "iterations": count}
        with common.optimised():
            return clocked(lambda: pj.minimize(problem, **sizes, **keywords)) / count

    nothing = np.full(2, np.nan)
    built, model = plain_c.library(), plain_c.model(data)
    assert not built or np.isclose(built.energy(x, x.size, *model), problem.energy(x), rtol=1e-3)
    plain(1), ours(1)  # compile
    runs = [(plain(iterations // 16), in_c(iterations // 2), ours(iterations)) for _ in range(3)]
    return 1e9 * np.min(runs, axis=0) / (replicates * population)


def alone(function, size, lanes=LANES, calls=2000):
    """Nanoseconds per point of a function in a bare loop, on all cores."""

    @jit
    def loop(x):
        def body(_, carry):
            return carry[0] + 1e-7, jax.tree.map(
                jnp.add, carry[1], map_lanes(function, True)(carry[0])
            )

        return jax.lax.fori_loop(0, calls, body, (x, map_lanes(function, True)(x)))

    x = jax.random.uniform(jax.random.key(0), (size, lanes), maxval=2.0)
    seconds = fastest(lambda: on_all_cores(lambda _: jax.block_until_ready(loop(x)), cores()))
    return 1e9 * seconds / (cores() * calls * lanes)


def arithmetic_limit():
    """Operations per nanosecond of a large float32 matrix product, on all cores."""
    matrix, product = jnp.ones((2048, 2048)), jax.jit(jnp.matmul)
    return 2 * 2048**3 / fastest(lambda: product(matrix, matrix).block_until_ready(), 5) / 1e9


def continuous():
    ratios = "Ratio to C", "By CPU time"
    common.print_header("Problem", "Sizes", "Numba, ns", "C, ns", "pisaa_jax, ns", *ratios)
    for name, (build, grid) in common.SPEED_CASES.items():
        chosen = pj.minimize(build(), iterations=1, **common.plain_settings(*grid)).settings
        default = chosen["population"], chosen["replicates"]
        for label, sizes in ("default, ", default), ("", (CHAINS, 8)):
            iterations = 48_000 if "Rastrigin" in name else 16_000
            times, cpu = race(build(), grid, *sizes, iterations).T
            cells = (f"{each:.0f}" for each in times)
            ratios = (f"{each[1] / each[2]:.2f}x" for each in (times, cpu))
            print_row(name, label + "{} x {}".format(*sizes), *cells, *ratios)


def energies():
    limit = arithmetic_limit()
    print(f"\nArithmetic limit: {limit:.0f} operations a nanosecond.")
    common.print_header("Problem", "Energy, ns", "Of the limit", "With gradient")
    for name, (build, _) in common.SPEED_CASES.items():
        problem, size = build(), build().space.lower.size
        energy = alone(problem.evaluate, size)
        # With 64 chains side by side, as the default settings run gradients.
        both = alone(jax.value_and_grad(problem.evaluate), size, 64) / alone(
            problem.evaluate, size, 64
        )
        used = OPERATIONS[name] / energy / limit
        print_row(name, f"{energy:.0f}", f"{used:.0%}", f"{both:.1f} energies")


def discrete():
    common.print_header("Move", "Plain loop, ns", "pisaa_jax, ns", "Ratio")
    keywords = {"temperature": 1.5, "replicates": 8, "polish": False}

    def compare(name, loop, proposals, problem, per=1, **more):
        seconds = fastest(lambda: on_all_cores(lambda i: loop(plain_loop.seeded(i)[0]), 8))
        theirs = 1e9 * seconds / (8 * proposals * per)
        ours = nanoseconds_per_proposal(problem, **keywords, **more) / per
        print_row(name, f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.2f}x")

    pixels = pj.problems.example_image(240, 320)
    compare(
        "image sweep, per pixel",
        lambda s: plain_discrete.image_sweeps(pixels, 1.1, 0.9, 1.5, 4, 100, s),
        400,
        pj.problems.image_restoration(pixels),
        per=pixels.size,
        population=4,
    )
    spect = common.DATA / "tables" / "spect.csv"
    network = pj.problems.bayesian_network(spect if spect.exists() else pj.problems.example_table())
    families = network.families
    tables = families.slot, families.toggled, np.minimum(families.energy.astype(float), 1e30)
    compare(
        "network, the paper's three moves",
        lambda s: plain_discrete.network_moves(*tables, 1.5, CHAINS, 100_000, s),
        CHAINS * 100_000,
        network,
        population=CHAINS,
        moves=network.paper_moves(),
    )


if __name__ == "__main__":
    common.print_machine()
    for table in sys.argv[1:] or ("continuous", "energies", "discrete"):
        globals()[table]()

"""Where a default call of 30 s spends its time, and the rate of gradients in basin hopping."""

import collections
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common
from benchmarks.speed import alone
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.surrogate import surrogate
from pisaa_jax.optimize import hopping
from pisaa_jax.optimize.phases import basin_hopping
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.runtime.device_pool import cores
from pisaa_jax.xla.compiling import outermost_jit

SECONDS = 30
TIMES = np.linspace(0, 10, 500)
TRUTH = np.array([3, 0.2, 7, 1, 1, 0.1, 19, 0])


def waves(p, xp):
    return sum(a * xp.exp(-b * TIMES) * xp.cos(c * TIMES + d) for a, b, c, d in (p[:4], p[4:]))


SIGNAL = waves(TRUTH, np) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))


def two_waves(p):
    return waves(p, jnp) - SIGNAL


CALLS = {
    "fold, 3-D 34-mer": lambda: pj.minimize(pj.problems.ab_protein(34, 3), max_time=SECONDS),
    "fit, two damped waves": lambda: pj.least_squares(
        two_waves, [(0, 5), (0, 2), (0, 30), (0, 6.3)] * 2, max_time=SECONDS
    ),
}


def by_phase(call):
    """Seconds and evaluations. Compiling counts in whichever phase runs or waits meanwhile."""
    seconds, evaluations, step = collections.Counter(), collections.Counter(), Searcher.step

    def timed_step(searcher, old, quota):
        phase, before = old.queue[0][0] if old.queue else "schedule", time.perf_counter()
        new = step(searcher, old, quota)
        seconds[phase] += time.perf_counter() - before
        evaluations[phase] += new.evaluations - old.evaluations
        return new

    with mock.patch.object(Searcher, "step", timed_step):
        total, _ = common.timed(call)
    seconds["outside the search"] = total - seconds.total()
    return seconds, evaluations


def phases():
    common.print_header("Call", "Phase", "Time", "Evaluations a second")
    for name, call in CALLS.items():
        seconds, evaluations = by_phase(call)
        for phase, took in seconds.most_common():
            if (share := took / seconds.total()) >= 0.01:
                common.print_row(name, phase, f"{share:.0%}", f"{evaluations[phase] / took:,.0f}")


def rates(windows=100):
    """Nanoseconds for each point, on all cores."""
    columns = "Energy, ns", "With gradient", "In basin hopping", "Of the energy's rate"
    common.print_header("Problem", *columns, "Of the gradient's")
    program, count = outermost_jit(hopping.run), basin_hopping.POPULATION
    for length, dim in (21, 2), (55, 2), (55, 3):
        problem = pj.pisaa(pj.problems.ab_protein(length, dim)).problem
        size, other = problem.space.lower.size, surrogate(problem)
        points = np.random.default_rng(0).uniform(0, 6, (count, size)).astype(np.float32)
        x = np.stack([other.embedded(problem, point) for point in points], 1)
        first = hopping.init(other, x, np.ones(2, "u4"))
        given = other, Lanes(-1), np.float32(0.3), first, windows

        def hop(_, given=given):
            return jax.block_until_ready(program(*given))

        took = common.fastest(lambda hop=hop: common.on_all_cores(hop, cores()))
        step = 1e9 * took / (cores() * windows * hopping.WINDOW * count)
        energy = alone(problem.evaluate, size, count)
        gradient = alone(jax.value_and_grad(problem.evaluate), size, count)
        times = (f"{each:.0f}" for each in (energy, gradient, step))
        shares = (f"{each / step:.0%}" for each in (energy, gradient))
        common.print_row(f"{length}-mer, {dim}-D", *times, *shares)


if __name__ == "__main__":
    common.print_machine()
    for table in sys.argv[1:] or ("phases", "rates"):
        globals()[table]()

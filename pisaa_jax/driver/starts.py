"""Where the chains begin."""

import numpy as np

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.state import State
from pisaa_jax.driver import batches
from pisaa_jax.driver.runner import Runner

REDRAWS = 64  # for chains that start where the energy is infinite


def first_points(runner: Runner) -> tuple[np.ndarray, np.random.Generator]:
    """Random populations that hold `x0`: as the first chain, or as all chains if it has rows."""
    generator, x0 = runner.generator(0, 0), runner.objective.x0
    points = np.array(batches.draw(runner, generator))
    if x0 is not None:
        populations = points.reshape(*runner.sizes[::-1], *points.shape[2:])
        populations[:, slice(None) if runner.starts_are_given else 0] = x0
    return points, generator


def first_state(runner: Runner, modes: np.ndarray | tuple[()] = ()) -> State:
    """Begin at `first_points`, or else deal the chains out over `modes`."""
    points, generator = first_points(runner)
    return _begin(runner, generator, np.resize(modes, points.shape) if len(modes) else points)


def unevaluated_state(runner: Runner) -> State:
    """For a run that was stopped before it had evaluated its first population."""
    points = batches.confine(runner, first_points(runner)[0])
    keys = np.zeros((runner.replicates, 2), "u4")
    return core.begin(runner.algorithm, keys, points, np.full(points.shape[:2], np.inf))


def fresh_state(runner: Runner, generator: np.random.Generator) -> State:
    return _begin(runner, generator, batches.draw(runner, generator))


def _begin(runner: Runner, generator: np.random.Generator, points: np.ndarray) -> State:
    points, energy = batches.evaluate(runner, points)
    for _ in range(REDRAWS):
        lost = np.isinf(energy)
        if lost.mean() <= 0.5 or runner.budget.spare_evaluations < 20 * runner.chains:
            break
        other_points, other_energy = batches.evaluate(runner, batches.draw(runner, generator))
        points[lost], energy[lost] = other_points[lost], other_energy[lost]
    for row in range(len(energy)):
        lost, found = np.isinf(energy[row]), np.flatnonzero(np.isfinite(energy[row]))
        if found.size and runner.options.traits.sharing:
            source = generator.choice(found, lost.sum())
            points[row, lost], energy[row, lost] = points[row, source], energy[row, source]
    keys = generator.integers(2**32, size=(runner.replicates, 2), dtype=np.uint32)
    return core.begin(runner.algorithm, keys, points, energy)

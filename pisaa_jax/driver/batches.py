"""Draw and evaluate points outside the loop: for starts, probes and checks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.problem import Problem
from pisaa_jax.driver.runner import Runner

POPULATIONS_PER_CALL = 16


def draw(runner: Runner, generator: np.random.Generator) -> np.ndarray:
    """A random population for each replicate; around `x0` where the box has no bounds."""
    shape = (runner.replicates, runner.algorithm.population)
    if runner.objective.box is None:
        keys = generator.integers(2**32, size=(runner.replicates, 2), dtype=np.uint32)
        return runner.fleet.map(_draw, runner.algorithm, keys)
    box, shape = runner.box, shape + runner.box.lower.shape
    bounded = np.isfinite(box.upper - box.lower)
    points = np.where(bounded, box.lower, 0)
    points = points + np.where(bounded, box.upper - box.lower, 0) * generator.random(shape)
    if runner.objective.x0 is not None:
        centre = np.atleast_2d(runner.objective.x0).mean(0)
        points = np.where(bounded, points, centre + box.scale * generator.normal(size=shape))
    return points


def evaluate(runner: Runner, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Confine and evaluate points of shape `(replicates, n * population, ...)`."""
    population, shape = runner.algorithm.population, points.shape
    if runner.objective.box is not None:
        points = confine(runner, points)
    if runner.objective.host is not None:
        energy = runner.objective.host.evaluate(points.reshape(-1, shape[-1])).reshape(shape[:2])
        energy = np.where(energy > -np.inf, energy, np.inf)
    else:
        size = POPULATIONS_PER_CALL if runner.objective.box is not None else 1
        groups = points.reshape(shape[0], -1, population, *shape[2:])
        parts = []
        for first in range(0, groups.shape[1], size):
            count = min(size, groups.shape[1] - first)
            padded = groups.take(first + np.arange(size) % count, axis=1)
            shared = runner.algorithm.problem, runner.algorithm.lanes, count
            parts.append(runner.fleet.map(_evaluate, shared, padded)[:, :count])
        energy = np.concatenate(parts, axis=1).reshape(shape[:2])
    runner.budget.evaluations += energy.size
    runner.budget.tick()
    return points, energy


def confine(runner: Runner, points: np.ndarray) -> np.ndarray:
    """The nearest points in the box, in the working precision."""
    return runner.box.nearest(points, np).astype(runner.box.lower.dtype)


def _draw(algorithm: Algorithm, keys: Any) -> Any:
    return core.draw(algorithm.problem, keys, algorithm.population)[1]


def _evaluate(shared: tuple[Problem, Lanes, int], groups: Any) -> Any:
    problem, lanes, count = shared

    def one(i: Any, energies: Any) -> Any:
        return energies.at[:, i].set(core.evaluate(problem, lanes, groups[:, i])[1])

    return lax.fori_loop(0, count, one, jnp.zeros(groups.shape[:3]))

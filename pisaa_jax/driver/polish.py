"""Descend from a few points to the bottom of their basins, with L-BFGS kept inside the box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.driver.runner import CHUNK_SECONDS, Runner

FIRST_STEP = 1e-3  # of the box's scale
PATIENCE = 12  # trials in a row without progress, before a point counts as finished
DIFFERENCE = {"float64": 1e-8, "float32": 3e-4}  # of the box's scale, for finite differences
lbfgs = optax.scale_by_lbfgs(memory_size=8)


class Descent(NamedTuple):
    """One point on its way down. Positions and slopes are in units of the box's scale."""

    x: Array
    energy: Array
    offset: Array  # from the start, not wrapped
    unit: Array  # the first slope's size, which makes the scale of the energy irrelevant
    direction: Array
    length: Array
    memory: Any
    failures: Array


def polish(runner: Runner, points: np.ndarray, most: float) -> tuple[np.ndarray, ...]:
    """Polish `(replicates, n, d)` points for at most `most` steps.

    Returns the points, their energies, and their slopes as a share of those at the start: NaN
    where the gradient was always zero or NaN.
    """
    by_differences = not runner.objective.differentiable
    program = _by_differences if by_differences else _by_gradient
    cost = points[..., 0].size * (points.shape[-1] + 1 if by_differences else 1)
    descent, budget, done = _start(points), runner.budget, 0
    # Progress is checked at fixed counts, so that the clock cannot change the outcome.
    between_checks = 1 if by_differences else 2 * PATIENCE
    while (steps := int(min(most - done, budget.spare_evaluations / cost))) > 0:
        in_time = CHUNK_SECONDS / (4 * cost * budget.seconds_per_evaluation + 1e-9)
        steps = int(max(1, min(steps, in_time, between_checks - done % between_checks)))
        descent = runner.fleet.map(
            program, (runner.algorithm.problem, runner.algorithm.lanes, steps), descent
        )
        budget.evaluations += steps * cost
        done += steps
        if done % between_checks == 0 and (descent.failures >= PATIENCE).all():
            break
    slopes = np.where(descent.unit > 0, np.abs(descent.memory.updates).max(-1), np.nan)
    return descent.x, descent.energy, slopes


def _start(points: np.ndarray) -> Descent:
    def filled(value: float, like: Any) -> np.ndarray:
        return np.full(points.shape[:2] + like.shape, value, like.dtype)

    one = jax.ShapeDtypeStruct(points.shape[2:], points.dtype)
    scalar, count = jax.ShapeDtypeStruct((), points.dtype), jax.ShapeDtypeStruct((), np.int32)
    memory = jax.tree.map(lambda like: filled(0, like), jax.eval_shape(lbfgs.init, one))
    vector, zero = filled(0, one), filled(0, scalar)
    return Descent(points, zero + np.inf, vector, zero, vector, zero, memory, filled(0, count))


def _by_gradient(shared: tuple[Any, Lanes, int], descent: Descent) -> Descent:
    problem = shared[0]

    def measure(x: Array) -> tuple[Array, Array]:
        energy, gradient = jax.value_and_grad(problem.evaluate)(x)
        return energy, gradient * problem.space.scale

    return _descend(*shared, descent, measure)


def _by_differences(shared: tuple[Any, Lanes, int], descent: Descent) -> Descent:
    problem = shared[0]
    box = problem.space

    def measure(x: Array) -> tuple[Array, Array]:
        forward = DIFFERENCE[x.dtype.name]
        step = jnp.where(x + forward * box.scale > box.upper, -forward, forward)
        points = jnp.vstack([x, x[None] + jnp.diag(step * box.scale)])
        energies = jax.vmap(problem.evaluate)(points)
        return energies[0], (energies[1:] - energies[0]) / step

    return _descend(*shared, descent, measure)


def _descend(problem: Any, lanes: Lanes, steps: int, descent: Descent, measure: Any) -> Descent:
    box, replicates = problem.space, len(descent.x)

    def each(function: Any) -> Any:
        return jax.vmap(jax.vmap(function))

    def step(_: Array, descent: Descent) -> Descent:
        x = each(lambda d: box.confine(d.x - d.length * d.direction * box.scale)[0])(descent)
        energy, slope = (lanes.unpack(a, replicates) for a in lanes.map(measure)(lanes.pack(x)))
        return each(lambda *trial: _judge(box, *trial))(descent, x, energy, slope)

    return lax.fori_loop(0, steps, step, descent)


def _judge(box: Box, old: Descent, x: Array, energy: Array, slope: Array) -> Descent:
    """Take a trial point if it is lower, else shorten the step. One evaluation either way."""
    energy, slope = finite_or_infinite(energy), jnp.where(jnp.isfinite(slope), slope, 0.0)
    blocked = ((x <= box.lower) & (slope > 0)) | ((x >= box.upper) & (slope < 0))
    blocked &= ~box.periodic
    unit = jnp.where(old.unit > 0, old.unit, jnp.abs(slope).max())
    slope = jnp.where(blocked | (unit == 0), 0.0, slope / unit)
    offset = old.offset + box.displacement(x, old.x)
    direction, memory = lbfgs.update(slope, old.memory, offset)
    direction = jnp.where(blocked, 0.0, direction)  # type: ignore[arg-type]

    # Where the surface curves downwards the estimate points uphill: forget it and go downhill.
    downhill = jnp.sum(direction * slope) > 0
    memory = jax.tree.map(lambda part: jnp.where(downhill, part, jnp.zeros_like(part)), memory)
    stride = jnp.maximum(FIRST_STEP, 2 * jnp.abs(offset - old.offset).max())
    direction = jnp.where(downhill, direction, slope)
    informed = downhill & (old.memory.count > 0)
    length = jnp.where(informed, 1.0, stride / jnp.maximum(jnp.abs(direction).max(), 1e-30))

    # Ties count, so that the gradient can still lead where rounding has flattened the energy.
    failures = jnp.where(energy < old.energy, 0, old.failures + 1)
    taken = Descent(x, energy, offset, unit, direction, length, memory, failures)
    shortened = old._replace(length=old.length / 4, failures=failures)
    return jax.tree.map(lambda a, b: jnp.where(energy <= old.energy, a, b), taken, shortened)

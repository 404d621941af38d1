"""BFGS for one point inside a box; with limited memory where a full matrix would cost too much.

The caller measures the energy at `trial`, and its slope too if `accepts` says so. Slopes and steps
are in units of the box's scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from pisaa_jax.core.pytree import either
from pisaa_jax.core.spaces import Box

MOST_DENSE = 64  # coordinates
FIRST_STEP = 1e-2  # of the box's scale
FRESH_STEP = 1e-5  # likewise, after a stall
PATIENCE = 3  # trials in a row that change the energy by no more than rounding: a stall
LIMITED = optax.scale_by_lbfgs(memory_size=8)


class Descent(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    trial: Array
    done: Array
    slope: Array  # at `x`, and 0 where a wall holds it
    direction: Array
    length: Array  # of the step to `trial`, in directions
    curvature: Any  # the inverse Hessian; or L-BFGS's memory, unwrapped position and unit
    updates: Array  # of the curvature, since it was last forgotten
    failures: Array
    stalls: Array  # in a row, with nothing gained between them
    stalled_at: Array  # the energy at the last stall
    boldness: Array


def init(box: Box, x: Array, boldness: float = 1.0) -> Descent:
    """`boldness` multiplies the first estimate of the inverse Hessian. Steps that are too long
    then act as a line search, which pays where a value costs much less than a slope."""
    zero, count = jnp.zeros_like(x), jnp.zeros((), "i4")
    infinity, one = jnp.full((), jnp.inf, x.dtype), jnp.ones((), x.dtype)
    dense = x.size <= MOST_DENSE
    curvature = jnp.zeros((x.size,) * 2, x.dtype) if dense else (LIMITED.init(x), zero, one)
    counts = count, count, count
    return Descent(
        x, infinity, x, count > 0, zero, zero, one, curvature, *counts, infinity, boldness * one
    )


def wants_precision(state: Descent) -> Array:
    """Whether rough slopes, such as forward differences, have taken it as far as they can."""
    return state.stalled_at < jnp.inf


def accepts(box: Box, state: Descent, energy: Array) -> Array:
    # Ties count, so that the slope can still lead where rounding has flattened the energy.
    return (energy <= state.energy) & jnp.isfinite(energy) & ~state.done


def step(box: Box, state: Descent, energy: Array, slope: Array) -> Descent:
    """Move to the trial if it is no higher, else shorten the step."""
    with jax.default_matmul_precision("highest"):  # accelerators would round L-BFGS's products
        moved, shortened = _moved(box, state, energy, slope), _shortened(box, state, energy)
    new = either(accepts(box, state, energy), moved, shortened)
    trial = _trial(box, new)

    # A wrong slope or curvature can stall a descent far from the bottom. So it measures the slope
    # again, then forgets the curvature, and only then gives up.
    stalled = (new.failures >= PATIENCE) | (trial == new.x).all()
    stalls = jnp.where(new.energy < new.stalled_at - 8 * _rounding(new.energy), 0, new.stalls + 1)
    again = new._replace(
        done=new.done | (stalls >= 2) | (new.energy == jnp.inf),
        trial=new.x,
        updates=jnp.where(stalls > 0, 0, new.updates),
        failures=jnp.full_like(new.failures, -1),
        stalls=stalls,
        stalled_at=new.energy,
    )
    return either(stalled, again, new._replace(trial=trial))


def _moved(box: Box, old: Descent, energy: Array, slope: Array) -> Descent:
    x, slope = old.trial, jnp.where(jnp.isfinite(slope), slope, 0.0)
    held = (((x <= box.lower) & (slope > 0)) | ((x >= box.upper) & (slope < 0))) & ~box.periodic
    slope, shift = jnp.where(held, 0.0, slope), box.displacement(x, old.x)
    change = jnp.where(held, 0.0, slope - old.slope)
    is_convex = jnp.sum(shift * change) > 0
    update = _dense if x.size <= MOST_DENSE else _limited
    curvature, direction = update(old, shift, change, slope, is_convex)
    direction = jnp.where(held, 0.0, direction)
    # Where the surface curves downwards, the estimate is too timid.
    length = jnp.where(is_convex, 1.0, 4 * jnp.abs(shift).max() / jnp.abs(direction).max())
    new = old._replace(
        x=x,
        energy=energy,
        slope=slope,
        direction=direction,
        length=jnp.minimum(jnp.maximum(length, 1.0), 0.5 / jnp.abs(direction).max()),
        curvature=curvature,
        updates=old.updates + is_convex,
        failures=jnp.where(energy < old.energy - _rounding(energy), 0, old.failures + 1),
    )
    stride = jnp.where(shift.any(), 4 * jnp.abs(shift).max(), FRESH_STEP)
    stride = jnp.where(old.energy == jnp.inf, FIRST_STEP, stride)
    is_informed = (new.updates > 0) & (jnp.sum(direction * slope) < 0)
    return either(is_informed, new, _downhill(new, stride))


def _dense(
    old: Descent, shift: Array, change: Array, slope: Array, is_convex: Array
) -> tuple[Array, Array]:
    size = jnp.abs(change).max()  # divided out, so that no square overflows
    change = change / size
    overlap = jnp.sum(shift * change)
    first = (
        old.boldness * overlap / jnp.sum(change**2) / size * jnp.eye(shift.size, dtype=shift.dtype)
    )
    inverse = jnp.where(old.updates > 0, old.curvature, first)
    image = jnp.sum(inverse * change[None], axis=1)
    # BFGS soon mends an estimate that is too large, and takes long over one that is too small.
    growth = jnp.maximum(overlap / size / jnp.sum(change * image), 1.0)
    inverse, image, unit = growth * inverse, growth * image, shift / overlap
    half = (overlap / size + jnp.sum(change * image)) / 2 * unit - image
    inverse += jnp.outer(half, unit) + jnp.outer(unit, half)
    inverse = jnp.where(is_convex, inverse, old.curvature)
    return inverse, -jnp.sum(inverse * slope[None], axis=1)


def _limited(
    old: Descent, shift: Array, change: Array, slope: Array, is_convex: Array
) -> tuple[Any, Array]:
    begun = LIMITED.init(shift)._replace(count=jnp.ones((), "i4"))  # type: ignore[attr-defined]
    first = begun, jnp.zeros_like(shift), jnp.abs(change).max()
    memory, position, unit = either(old.updates > 0, old.curvature, first)
    memory = memory._replace(updates=(slope - change) / unit)
    direction, memory = LIMITED.update(slope / unit, memory, position + shift)
    return (memory, position + shift, unit), jnp.where(is_convex, -direction, 0.0)  # type: ignore[operator]


def _shortened(box: Box, old: Descent, energy: Array) -> Descent:
    """To the bottom of the parabola through what is known, within limits."""
    fall = -jnp.sum(old.slope * box.displacement(old.trial, old.x))
    factor = fall / (2 * (energy - old.energy + fall))
    factor = jnp.where(factor > 0.1, jnp.minimum(factor, 0.5), 0.1)
    # A trial that rose by more than rounding shows a step too long, not a descent that has ended.
    is_near = energy - old.energy <= 1e3 * _rounding(old.energy)
    is_near |= old.length * jnp.abs(old.direction).max() < jnp.finfo(energy.dtype).eps ** 2
    return old._replace(length=old.length * factor, failures=old.failures + is_near)


def _downhill(state: Descent, stride: Array) -> Descent:
    steepest = jnp.abs(state.slope).max()
    direction = -state.slope / jnp.where(steepest > 0, steepest, 1.0)
    length = jnp.minimum(stride, 0.5).astype(direction.dtype)
    return state._replace(direction=direction, length=length, updates=0 * state.updates)


def _trial(box: Box, state: Descent) -> Array:
    shift = state.length * state.direction * box.scale
    return box.nearest(state.x + jnp.where(jnp.isfinite(shift), shift, 0.0))


def _rounding(energy: Array) -> Array:
    return 2 * jnp.finfo(energy.dtype).eps * jnp.abs(energy)

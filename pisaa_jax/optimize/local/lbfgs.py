"""L-BFGS with a short memory, for when many rough descents are worth more than one exact one.

The caller measures the energy and the gradient at `trial`, and decides when to stop. Gradients and
steps are in units of the box's scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.xla.compiling import store

MEMORY = 4
LONGEST_STEP = 0.1
BACKTRACK = 0.25


class Pair(NamedTuple):
    shift: Array
    change: Array  # of the gradient
    weight: Array  # 1 / (shift . change), or 0 for a pair that does not count


class Descent(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    trial: Array
    gradient: Array
    stride: Array  # from `x` to `trial`
    inverse: Array  # of the typical curvature
    memory: tuple[Pair, ...]


def init(x: np.ndarray) -> Descent:
    """Build the first state, on the host. Further axes of `x` count descents."""
    zero, infinity = np.zeros_like(x), np.full(x.shape[1:], np.inf, x.dtype)
    pair = Pair(zero, zero, np.zeros_like(infinity))
    return Descent(x, infinity, x, zero, zero, infinity, (pair,) * MEMORY)


def restarted(state: Descent, x: Array, restarts: Array) -> Descent:
    """Begin anew at `x` where `restarts` is true, more cheaply than by choosing `init(x)`."""
    return state._replace(
        energy=jnp.where(restarts, jnp.inf, state.energy),
        trial=jnp.where(restarts, x, state.trial),
    )


def step(box: Box, old: Descent, energy: Array, gradient: Array) -> Descent:
    """Move to the trial if it is no higher, else shorten the step."""
    moves, goes_on = (energy <= old.energy) & (energy < jnp.inf), old.energy < jnp.inf
    x, is_usable = old.trial, jnp.isfinite(gradient)
    if box.has_bounds:
        is_held = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
        is_usable &= ~is_held | box.periodic
    x, gradient = store((jnp.where(moves, x, old.x), jnp.where(moves, gradient, old.gradient)))
    gradient = store(jnp.where(is_usable | ~moves, gradient, 0.0))
    change = store(jnp.where(goes_on, gradient - old.gradient, 0.0))
    overlap, squares = store((jnp.sum(old.stride * change), jnp.sum(change**2)))
    is_convex = (overlap > 0) & (squares < jnp.inf)
    inverse = jnp.where(is_convex, overlap / squares, old.inverse * jnp.where(moves, 2, 1))
    first = 0.1 * LONGEST_STEP / jnp.sqrt(jnp.sum(gradient**2) + 1e-30)
    inverse = store(jnp.where(goes_on, inverse, first))
    memory = (
        Pair(old.stride, change, jnp.where(is_convex, 1 / overlap, 0.0)),
        *(pair._replace(weight=pair.weight * goes_on) for pair in old.memory[:-1]),
    )
    direction = _solved(memory, inverse, gradient)
    length = store(jnp.minimum(1, LONGEST_STEP / jnp.sqrt(jnp.sum(direction**2))))
    stride = jnp.where(moves, -length * direction, BACKTRACK * old.stride)
    trial = store(box.nearest(x + jnp.where(jnp.isfinite(stride), stride, 0.0) * box.scale))
    energy = jnp.where(moves, energy, old.energy)
    return Descent(x, energy, trial, gradient, box.displacement(trial, x), inverse, memory)


def _solved(memory: tuple[Pair, ...], inverse: Array, gradient: Array) -> Array:
    """Multiply the gradient by the estimated inverse Hessian, in Nocedal's two loops."""
    sizes = []
    for pair in memory:
        sizes.append(store(pair.weight * jnp.sum(pair.shift * gradient)))
        gradient = store(gradient - sizes[-1] * pair.change)
    gradient = inverse * gradient
    for pair, size in zip(memory[::-1], sizes[::-1], strict=True):
        gradient = store(
            gradient + store(size - pair.weight * jnp.sum(pair.change * gradient)) * pair.shift
        )
    return gradient

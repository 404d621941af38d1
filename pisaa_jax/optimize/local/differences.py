"""Derivatives by finite differences, in units of the box's scale."""

from collections.abc import Callable

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import epsilon, finite, namespace

MOST_ENTRIES = 2**23  # in one batch of points: 64 MB


def magnitude(box: Box, x: Array) -> Array:
    """What "small" is measured against: a coordinate's own size, since bounds may be very loose."""
    xp = namespace(x)
    return xp.minimum(xp.maximum(xp.abs(x), 0.1 * xp.minimum(box.scale, 1.0)), box.scale)


def neighbours(box: Box, x: Array, step: Array) -> tuple[Array, Array]:
    """Where each coordinate goes for its first and its second evaluation, inside the box."""
    xp = namespace(x)
    step = xp.minimum(xp.maximum(step, 16 * epsilon(box) * xp.abs(x)), (box.upper - box.lower) / 4)
    step = xp.where(x + step > box.upper, -step, step)
    fits = (x - step >= box.lower) & (x - step <= box.upper)
    places = x + step, xp.where(fits, x - step, x + 2 * step)
    return tuple(place.astype(box.scale.dtype).astype(x.dtype) for place in places)  # type: ignore[return-value]


def usual_step(precision: float, sizes: Array, is_central: bool) -> Array:
    return precision ** (0.4 if is_central else 0.5) * sizes


def derivatives(
    evaluate: Callable[[Array], Array],
    box: Box,
    x: Array,
    values: Array,
    step: Array,
    is_central: bool,
) -> Array:
    """Differentiate `values`, a number or a vector for each row of `x`, along a new last axis.

    A neighbour with no finite value is left out.
    """
    xp, (lanes, size) = namespace(x), x.shape
    # On the host, the neighbours of a long vector go in several batches, to fit in memory.
    batches = min(size, 1 + lanes * size**2 // MOST_ENTRIES) if xp is np else 1

    def moving(some: np.ndarray, place: Array) -> Array:
        points = xp.where(some[:, None] == np.arange(size), place[:, None], x[:, None])
        return evaluate(points.reshape(-1, size)).reshape(lanes, len(some), -1)

    def quotient(place: Array) -> tuple[Array, Array]:
        parts = [moving(some, place) for some in np.array_split(np.arange(size), batches)]
        change = xp.concatenate(parts, 1) - values.reshape(lanes, 1, -1)
        shift = ((place - x) / box.scale)[..., None]
        return change / shift, shift

    places = neighbours(box, x, step)
    first, near = quotient(places[0])
    if is_central:
        second, far = quotient(places[1])
        parabola = first + (first - second) * (near / (far - near))
        first = xp.where(
            xp.isfinite(parabola), parabola, xp.where(xp.isfinite(first), first, second)
        )
    return finite(first).mT.reshape(*values.shape, size)

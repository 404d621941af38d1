"""Slopes by finite differences, in units of the box's scale."""

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.spaces import Box


def magnitude(box: Box, x: Array) -> Array:
    """What "small" is measured against: a coordinate's own size, since bounds may be very loose."""
    return jnp.minimum(jnp.maximum(jnp.abs(x), 0.1 * jnp.minimum(box.scale, 1.0)), box.scale)


def neighbours(box: Box, x: Array, central: Array | bool) -> tuple[Array, Array]:
    """Where each coordinate goes for its first and its second evaluation, inside the box.

    Forward differences need only the first.
    """
    eps = jnp.finfo(x.dtype).eps
    step = jnp.where(central, eps**0.4, eps**0.5) * magnitude(box, x)
    step = jnp.minimum(jnp.maximum(step, 16 * eps * jnp.abs(x)), (box.upper - box.lower) / 4)
    step = jnp.where(x + step > box.upper, -step, step)
    fits = (x - step >= box.lower) & (x - step <= box.upper)
    return x + step, jnp.where(fits, x - step, x + 2 * step)


def slope(
    box: Box, x: Array, value: Array, places: tuple[Array, Array], values: tuple[Array, Array]
) -> Array:
    """From the values at the neighbours, whose last axis is the coordinate that moved.

    A value that is not finite, or was not measured, is left out.
    """
    near, far = ((place - x) / box.scale for place in places)
    first, second = (other - value[..., None] for other in values)
    near, far = (jnp.broadcast_to(step, first.shape) for step in (near, far))
    first, second = first / near, second / far
    parabola = first + (first - second) * (near / (far - near))
    one_sided = jnp.where(jnp.isfinite(first), first, jnp.where(jnp.isfinite(second), second, 0.0))
    return jnp.where(jnp.isfinite(parabola), parabola, one_sided)

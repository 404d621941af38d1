"""What the methods with a trust region share. Steps are in units of the box's scale."""

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.descent.differences import magnitude


def relative_units(box: Box, x: Array) -> Array:
    """Each coordinate's magnitude, as a step."""
    return jnp.where(box.scale > 0, magnitude(box, x) / box.scale, 1.0)


def narrowed(box: Box, x: Array, residuals: Array, slopes: Array) -> Box:
    """The box with a smaller scale where a far smaller change already upsets the whole model."""
    effects = jnp.abs(slopes).max(0) / jnp.where(box.scale > 0, box.scale, 1.0)
    whole = jnp.sum(effects * jnp.abs(x)) + jnp.abs(residuals).max()
    return replace(
        box,
        scale=jnp.where(whole / effects > 0, jnp.minimum(whole / effects, box.scale), box.scale),
    )


def room(box: Box, x: Array) -> tuple[Array, Array]:
    """The steps that reach the lower and the upper walls."""
    scale = jnp.where(box.scale > 0, box.scale, 1.0)
    below, above = (box.lower - x) / scale, (box.upper - x) / scale
    return jnp.where(box.periodic, -jnp.inf, below), jnp.where(box.periodic, jnp.inf, above)


def unheld(box: Box, x: Array, slope: Array) -> Array:
    """The slope, with 0 where it presses against a wall."""
    below, above = room(box, x)
    return jnp.where(((below >= 0) & (slope > 0)) | ((above <= 0) & (slope < 0)), 0.0, slope)


def moved_by(box: Box, x: Array, step: Array) -> Array:
    """The point after a step; exactly on a wall that the step reaches but for rounding."""
    step, (below, above) = jnp.where(jnp.isfinite(step), step, 0.0), room(box, x)
    reach = step * (1 + jnp.finfo(x.dtype).eps ** 0.6)
    x = jnp.where(
        reach < below, box.lower, jnp.where(reach > above, box.upper, x + step * box.scale)
    )
    return box.nearest(x)


def next_radius(radius: Array, length: Array, quality: Array) -> Array:
    """After a step of this length gave the share `quality` of the gain that it promised."""
    shrunk = jnp.where(quality >= 0, 0.5, 0.3) * jnp.minimum(length, radius)
    kept = jnp.where(quality > 0.7, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(quality > 0.2, kept, shrunk)

"""What the methods with a trust region share. Steps are in units of the box's scale."""

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import epsilon, finite, inside, namespace
from pisaa_jax.optimize.local.differences import magnitude


def relative_units(box: Box, x: Array) -> Array:
    """Return each coordinate's magnitude, in units of the box's scale."""
    return namespace(x).where(box.scale > 0, magnitude(box, x) / box.scale, 1.0)


def room(box: Box, x: Array) -> tuple[Array, Array]:
    """Return the steps that reach the lower and the upper bounds."""
    xp = namespace(x)
    scale = xp.where(box.scale > 0, box.scale, 1.0)
    below, above = (box.lower - x) / scale, (box.upper - x) / scale
    if not box.has_periods:
        return below, above
    return xp.where(box.periodic, -np.inf, below), xp.where(box.periodic, np.inf, above)


def is_held(box: Box, x: Array, gradient: Array) -> Array:
    """Mark the coordinates in which descending would press against a bound."""
    presses = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    return presses & ~box.periodic if box.has_periods else presses


def moved_by(box: Box, x: Array, step: Array) -> Array:
    """Return the point after a step, exactly on any bound that it reaches but for rounding."""
    xp, step, (below, above) = namespace(x), finite(step), room(box, x)
    reach = step * (1 + epsilon(box) ** 0.6)
    x = xp.where(reach < below, box.lower, xp.where(reach > above, box.upper, x + step * box.scale))
    return inside(box, x)

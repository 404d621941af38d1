"""SQP's model, a quadratic under linear constraints, and its steps, in units of the box's scale."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import either, epsilon, finite, namespace
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.local.linear_algebra import conjugate_axes, dot, norm, outer, product, times
from pisaa_jax.optimize.local.projection import project
from pisaa_jax.optimize.local.regions import relative_units, room

RESTRAINT = 1e-2  # how little the length of a restoring step counts beside the violation it leaves
MARGIN = 4  # roundings by which a step aims inside an inequality
MOST_SHRINKING = 0.5  # of all the curvature, after a step that found less than expected


class Point(NamedTuple):
    x: Array
    values: Array
    jacobian: Array
    sizes: Array  # how large the terms of each constraint are, to judge by its derivatives


class Region(NamedTuple):
    """Steps with `lower <= rows @ step <= upper`, within `slack`, and `below <= step <= above`."""

    rows: Array
    lower: Array
    upper: Array
    slack: Array
    below: Array
    above: Array


def measured(box: Box, terms: Terms, x: Array, values: Array, jacobian: Array) -> Point:
    xp, jacobian, first = namespace(x), finite(jacobian), terms.first_constraint
    spans = finite(xp.maximum(abs(x), magnitude(box, x)) / box.scale)
    sizes = times(abs(jacobian[:, first:]), spans) + finite(abs(values[:, first:]))
    return Point(x, values, jacobian, sizes)


def region(box: Box, terms: Terms, at: Point, bend: Array, radius: Array) -> Region:
    xp, rows = namespace(at.x), at.jacobian[:, terms.first_constraint :]
    values, rounding = terms.constraints(at.values + bend), epsilon(box) * at.sizes
    margin = xp.minimum(MARGIN * rounding, (terms.upper - terms.lower) / 2) * rows.any(2)
    (below, above), reach = room(box, at.x), radius[:, None] * relative_units(box, at.x)
    # An infinite value that is within its limits constrains nothing.
    lower = xp.where(xp.isfinite(values), terms.lower - values + margin, -np.inf)
    upper = xp.where(xp.isfinite(values), terms.upper - values - margin, np.inf)
    bounds = xp.maximum(below, -reach), xp.minimum(above, reach)
    return Region(rows, lower, upper, MARGIN / 2 * rounding, *bounds)


def quadratic(
    box: Box, terms: Terms, at: Point, curvature: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """The objective's gradient, the curvature to go on learning from, and the whole curvature."""
    xp, eps, units = namespace(at.x), epsilon(box), relative_units(box, at.x)
    gradient = times(at.jacobian[:, : terms.first_constraint].mT, _shares(terms, at))
    steepest = abs(gradient * units).max(1, keepdims=True)
    linear = at.jacobian[:, : terms.residuals]
    plain = (xp.where(steepest > 0, steepest, eps) / units**2)[:, None] * _identity(units)
    curvature = either(curvature.any((1, 2)), curvature, plain / radius[:, None, None])
    # The floor keeps the bottom of the quadratic within reach of the arithmetic.
    return gradient, curvature, curvature + 2 * product(linear.mT, linear) + eps**0.5 * plain


def learnt(
    terms: Terms, curvature: Array, multipliers: Array, old: Point, new: Point, shift: Array
) -> Array:
    """The curvature after a step, by Powell's damped BFGS."""
    xp = namespace(shift)
    weights = xp.concatenate([_shares(terms, new), multipliers], 1)
    change, image = times((new.jacobian - old.jacobian).mT, weights), times(curvature, shift)
    found = dot(shift, change)[:, None]
    shrinking = xp.clip(found / dot(shift, image)[:, None], MOST_SHRINKING, 1.0)
    image = image * shrinking
    expected = dot(shift, image)[:, None]
    share = xp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    change = share * change + (1 - share) * image
    gained = outer(change, change / dot(shift, change)[:, None]) - outer(image, image / expected)
    updated = curvature * shrinking[..., None] + gained
    return either(xp.isfinite(updated).all((1, 2)), updated, curvature)


def optimal(region: Region, gradient: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """The step to the bottom of a quadratic, its multipliers, and whether there is such a step."""
    xp, jitter = namespace(gradient), 4 * gradient.shape[1] * float(np.finfo(gradient.dtype).eps)
    axes = conjugate_axes(curvature * (1 + jitter * _identity(gradient))).mT
    found = project(
        -times(axes.mT, gradient),
        xp.concatenate([product(region.rows, axes), axes], 1),
        xp.concatenate([region.lower, region.below], 1),
        xp.concatenate([region.upper, region.above], 1),
        xp.concatenate([region.slack, xp.zeros_like(gradient)], 1),
    )
    return times(axes, found.point), found.multipliers[:, : region.rows.shape[1]], found.exists


def restoring(region: Region, units: Array, is_wanted: Array) -> tuple[Array, Array]:
    """A short step that makes the largest weighted violation least, and those weights.

    A violation is weighed as a distance. One that no step can change has no weight.
    """
    xp, rows = namespace(units), region.rows * units[:, None]
    sizes, zero = norm(rows), xp.zeros_like(units)
    weights = xp.where(sizes > 0, 1 / sizes, 0.0)
    violation = (weights * xp.maximum(region.lower, -region.upper).clip(0)).max(1)
    reach, least = ((region.above - region.below) / units).max(1), np.finfo(units.dtype).eps ** 0.4
    # The last coordinate is the violation that is left.
    left = (xp.clip(RESTRAINT * violation / reach, least, RESTRAINT)[:, None] * sizes)[..., None]
    endless, counts = xp.full_like(sizes, np.inf), (sizes > 0) & is_wanted[:, None]
    lower, upper = xp.where(counts, region.lower, -endless), xp.where(counts, region.upper, endless)
    blocks = (rows, left), (rows, -left), (zero[:, None] + _identity(units), zero[..., None])
    found = project(
        xp.concatenate([zero, zero[:, :1]], 1),
        xp.concatenate([xp.concatenate(pair, 2) for pair in blocks], 1),
        xp.concatenate([lower, -endless, region.below / units], 1),
        xp.concatenate([endless, upper, region.above / units], 1),
        xp.concatenate([region.slack, region.slack, zero], 1),
    )
    return xp.clip(found.point[:, :-1] * units, region.below, region.above), weights


def _shares(terms: Terms, at: Point) -> Array:
    """The objective's derivative by each of its values."""
    if terms.residuals:
        return 2 * at.values[:, : terms.residuals]
    return namespace(at.x).ones_like(at.values[:, :1])


def _identity(like: Array) -> Array:
    return namespace(like).eye(like.shape[1], dtype=like.dtype)

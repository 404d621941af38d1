"""SQP's model, a quadratic under linear constraints, and its steps, in units of the box's scale."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import branch, either, epsilon, finite, namespace
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.local.linear_algebra import (
    conjugate_axes,
    dot,
    norm,
    plus_diagonal,
    product,
    times,
)
from pisaa_jax.optimize.local.projection import project
from pisaa_jax.optimize.local.regions import relative_units, room

RESTRAINT = 1e-2  # how little the length of a restoring step counts beside the violation it leaves
MARGIN = 4  # roundings by which a step aims inside an inequality
# A step that finds more or less curvature than expected rescales all of it, by at most this factor.
# BFGS alone corrects one direction a step, and the multipliers change the curvature in all of them.
MOST_RESCALING = 2.0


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
    """Return the objective's gradient, the learnt or guessed curvature, and the whole curvature.

    Until there is a curvature, the guess makes the steepest coordinate move by the radius.
    """
    xp, eps, units = namespace(at.x), epsilon(box), relative_units(box, at.x)
    gradient = times(at.jacobian[:, : terms.first_constraint].mT, _shares(terms, at))
    steepest = abs(gradient * units).max(1, keepdims=True)
    guess = xp.where(steepest > 0, steepest, eps) / units**2
    learnt = branch(
        curvature.any((1, 2)), lambda: curvature, lambda: _diagonal(guess / radius[:, None])
    )
    # The floor keeps the bottom of the quadratic within reach of the arithmetic.
    whole = plus_diagonal(learnt, eps**0.5 * guess)
    if terms.residuals:
        linear = at.jacobian[:, : terms.residuals]
        whole = whole + 2 * product(linear.mT, linear)
    return gradient, learnt, whole


def gradient_change(terms: Terms, multipliers: Array, old: Point, new: Point) -> Array:
    """Return the change of the Lagrangian's gradient, less what the residuals account for."""
    weights = namespace(multipliers).concatenate([_shares(terms, new), multipliers], 1)
    return times((new.jacobian - old.jacobian).mT, weights)


def first_curvature(guess: Array, shift: Array, change: Array) -> Array:
    """Replace the diagonal `guess` by a multiple of the identity, if that explains a step better.

    The guess suits parameters of very different sizes. Where they differ only by chance, BFGS would
    need several steps for each coordinate to unlearn it.
    """
    xp, diagonal = namespace(shift), guess.diagonal(0, 1, 2)
    # Each is at least `dot(shift, change) ** 2`, and equals it where the shape is exactly right.
    relative = dot(shift, diagonal * shift) * dot(change, change / diagonal)
    uniform = dot(shift, shift) * dot(change, change)
    size = dot(shift, change) / dot(shift, shift)
    is_better = (uniform < relative) & (size > 0)
    return either(is_better, _diagonal(size[:, None] * xp.ones_like(shift)), guess)


def updated(curvature: Array, shift: Array, change: Array) -> Array:
    """Return the curvature after a step, by Powell's damped BFGS."""
    xp, image = namespace(shift), times(curvature, shift)
    found = dot(shift, change)[:, None]
    rescaling = xp.clip(found / dot(shift, image)[:, None], 1 / MOST_RESCALING, MOST_RESCALING)
    image = image * rescaling
    expected = dot(shift, image)[:, None]
    share = xp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    change = share * change + (1 - share) * image
    vectors = xp.stack([change, image], 2)
    scaled = xp.stack([change / dot(shift, change)[:, None], -image / expected], 1)
    new = curvature * rescaling[..., None] + product(vectors, scaled)
    return branch(xp.isfinite(new).all((1, 2)), lambda: new, lambda: curvature)


def optimal(region: Region, gradient: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """Return the step to the bottom of a quadratic, its multipliers, and whether there is one."""
    xp, jitter = namespace(gradient), 4 * gradient.shape[1] * float(np.finfo(gradient.dtype).eps)
    is_hopeful = _can_meet_each(region)
    if xp is np and not is_hopeful.any():
        return 0 * gradient, 0 * region.slack, is_hopeful
    axes = conjugate_axes(plus_diagonal(curvature, jitter * curvature.diagonal(0, 1, 2))).mT
    found = project(
        -times(axes.mT, gradient),
        xp.concatenate([product(region.rows, axes), axes], 1),
        either(is_hopeful, xp.concatenate([region.lower, region.below], 1), -np.inf),
        either(is_hopeful, xp.concatenate([region.upper, region.above], 1), np.inf),
        xp.concatenate([region.slack, xp.zeros_like(gradient)], 1),
    )
    multipliers = found.multipliers[:, : region.rows.shape[1]]
    return times(axes, found.point), multipliers, found.exists & is_hopeful


def _can_meet_each(region: Region) -> Array:
    """Whether each constraint alone can be met. `project` would take in every bound to find out."""
    middle = times(region.rows, region.below + region.above) / 2
    reach = times(abs(region.rows), region.above - region.below) / 2 + MARGIN * region.slack
    return ~((middle + reach < region.lower) | (middle - reach > region.upper)).any(1)


def restoring(region: Region, units: Array, is_wanted: Array) -> tuple[Array, Array]:
    """Return a short step that makes the largest weighted violation least, and those weights.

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
    blocks = (rows, left), (rows, -left), (_diagonal(zero + 1), zero[..., None])
    found = project(
        xp.concatenate([zero, zero[:, :1]], 1),
        xp.concatenate([xp.concatenate(pair, 2) for pair in blocks], 1),
        xp.concatenate([lower, -endless, region.below / units], 1),
        xp.concatenate([endless, upper, region.above / units], 1),
        xp.concatenate([region.slack, region.slack, zero], 1),
    )
    return xp.clip(found.point[:, :-1] * units, region.below, region.above), weights


def _shares(terms: Terms, at: Point) -> Array:
    """Return the objective's derivative by each of its values."""
    if terms.residuals:
        return 2 * at.values[:, : terms.residuals]
    return namespace(at.x).ones_like(at.values[:, :1])


def _diagonal(entries: Array) -> Array:
    zero = namespace(entries).zeros((*entries.shape, entries.shape[1]), entries.dtype)
    return plus_diagonal(zero, entries)

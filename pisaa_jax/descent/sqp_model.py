"""SQP's model, a quadratic under linear constraints, and its steps, in units of the box's scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.descent.differences import magnitude
from pisaa_jax.descent.projection import norm, project
from pisaa_jax.descent.regions import relative_units, room

RESTRAINT = 1e-2  # how little the length of a restoring step counts beside the violation it leaves
MARGIN = 4  # roundings by which a step aims inside an inequality
MOST_SHRINKING = 0.5  # of all the curvature, after a step that found less than expected


class Point(NamedTuple):
    x: Array
    values: Array
    slopes: Array


class Region(NamedTuple):
    """Steps with `lower <= rows @ step <= upper`, within `slack`, and `below <= step <= above`."""

    rows: Array
    lower: Array
    upper: Array
    slack: Array
    below: Array
    above: Array


def sizes(box: Box, terms: Terms, at: Point) -> Array:
    """How large the terms of each constraint are, to judge by its slopes."""
    spans = jnp.maximum(jnp.abs(at.x), magnitude(box, at.x)) / box.scale
    by_slopes = jnp.sum(jnp.abs(at.slopes) * jnp.where(box.scale > 0, spans, 0.0), 1)
    return terms.constraints(by_slopes + jnp.where(jnp.isfinite(at.values), jnp.abs(at.values), 0))


def region(box: Box, terms: Terms, at: Point, bend: Array, radius: Array) -> Region:
    rows, values = terms.constraints(at.slopes), terms.constraints(at.values + bend)
    rounding = jnp.finfo(at.x.dtype).eps * sizes(box, terms, at)
    margin = jnp.minimum(MARGIN * rounding, (terms.upper - terms.lower) / 2) * rows.any(1)
    (below, above), reach = room(box, at.x), radius * relative_units(box, at.x)
    # An infinite value that is within its limits constrains nothing.
    lower = jnp.where(jnp.isfinite(values), terms.lower - values + margin, -jnp.inf)
    upper = jnp.where(jnp.isfinite(values), terms.upper - values - margin, jnp.inf)
    walls = jnp.maximum(below, -reach), jnp.minimum(above, reach)
    return Region(rows, lower, upper, MARGIN / 2 * rounding, *walls)


def quadratic(
    box: Box, terms: Terms, at: Point, curvature: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """The objective's slope, the curvature to go on learning from, and the whole curvature."""
    eps, units = jnp.finfo(at.x.dtype).eps, relative_units(box, at.x)
    slope, linear = (
        _shares(terms, at) @ at.slopes[: terms.first_constraint],
        at.slopes[: terms.residuals],
    )
    steepest = jnp.abs(slope * units).max()
    plain = jnp.diag(jnp.where(steepest > 0, steepest, eps) / units**2)
    curvature = jnp.where(curvature.any(), curvature, plain / radius)
    # The floor keeps the bottom of the quadratic within reach of the arithmetic.
    return slope, curvature, curvature + 2 * linear.T @ linear + eps**0.5 * plain


def learnt(
    terms: Terms, curvature: Array, multipliers: Array, old: Point, new: Point, shift: Array
) -> Array:
    """The curvature after a step, by Powell's damped BFGS."""
    change = jnp.concatenate([_shares(terms, new), multipliers]) @ (new.slopes - old.slopes)
    found = shift @ change
    shrunk = curvature * jnp.clip(found / (shift @ curvature @ shift), MOST_SHRINKING, 1.0)
    image = shrunk @ shift
    expected = shift @ image
    share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    change = share * change + (1 - share) * image
    updated = (
        shrunk + jnp.outer(change, change / (shift @ change)) - jnp.outer(image, image / expected)
    )
    return jnp.where(jnp.isfinite(updated).all(), updated, curvature)


def optimal(region: Region, slope: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """The step to the bottom of a quadratic, its multipliers, and whether there is such a step."""
    identity = jnp.eye(slope.size, dtype=slope.dtype)
    jitter = 4 * slope.size * jnp.finfo(slope.dtype).eps
    factor = jnp.linalg.cholesky(curvature * (1 + jitter * identity))
    axes = solve_triangular(factor, identity, lower=True).T  # along these the quadratic is round
    found = project(
        -slope @ axes,
        jnp.concatenate([region.rows @ axes, axes]),
        jnp.concatenate([region.lower, region.below]),
        jnp.concatenate([region.upper, region.above]),
        jnp.concatenate([region.slack, 0 * slope]),
    )
    return axes @ found.point, found.multipliers[: len(region.rows)], found.exists


def restoring(region: Region, units: Array, is_wanted: Array) -> tuple[Array, Array]:
    """A short step that makes the largest weighted violation least, and those weights.

    A violation is weighed as a distance. One that no step can change has no weight.
    """
    sizes, identity = norm(region.rows * units), jnp.eye(units.size, dtype=units.dtype)
    weights = jnp.where(sizes > 0, 1 / sizes, 0.0)
    # The last coordinate is the violation that is left.
    violation = (weights * jnp.maximum(region.lower, -region.upper).clip(0)).max()
    reach = ((region.above - region.below) / units).max()
    restraint = jnp.clip(
        RESTRAINT * violation / reach, jnp.finfo(units.dtype).eps ** 0.4, RESTRAINT
    )
    rows, left = region.rows * units, restraint * sizes[:, None]
    endless, counts = jnp.full_like(sizes, jnp.inf), (sizes > 0) & is_wanted
    lower, upper = (
        jnp.where(counts, region.lower, -endless),
        jnp.where(counts, region.upper, endless),
    )
    found = project(
        jnp.zeros(units.size + 1, units.dtype),
        jnp.block([[rows, left], [rows, -left], [identity, 0 * identity[:, :1]]]),
        jnp.concatenate([lower, -endless, region.below / units]),
        jnp.concatenate([endless, upper, region.above / units]),
        jnp.concatenate([region.slack, region.slack, 0 * units]),
    )
    return jnp.clip(found.point[:-1] * units, region.below, region.above), weights


def _shares(terms: Terms, at: Point) -> Array:
    """The objective's derivative by each of its values."""
    return 2 * at.values[: terms.residuals] if terms.residuals else jnp.ones_like(at.values[:1])

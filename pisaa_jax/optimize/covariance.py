"""The covariance of fitted parameters, from the Jacobian of the residuals. In NumPy or in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local import differences
from pisaa_jax.optimize.local.arrays import finite, namespace, repeat
from pisaa_jax.optimize.local.linear_algebra import norm, product, singular

EXACT_RANK = 0.8  # a power of the rounding error: a smaller singular value is that error itself
INVOLVED = 1e-3  # a parameter's part in a direction that the residuals do not feel
RUNGS, LADDER = 15, 1e12  # steps for differences, and the ratio of the longest to the shortest


class Uncertainty(NamedTuple):
    covariance: Array
    is_undetermined: Array  # by parameter; then its variance is infinite
    freedom: Array  # the residuals that count, less the parameters that they determine


class Differences(NamedTuple):
    jacobian: Array
    second_best: Array  # from the next step down
    error: Array  # of each column, as a share of it


def by_differences(
    box: Box, x: Array, values: Array, evaluate: Callable[[Array], Array], rungs: int = RUNGS
) -> Differences:
    """Each column takes the step at which two neighbouring ones agree best.

    That follows the precision that the function really has, and the scale on which it bends.
    """
    xp, unit = namespace(values), namespace(values).where(box.scale > 0, box.scale, 1.0)
    sizes, ratio = differences.magnitude(box, x), LADDER ** (1 / RUNGS)
    longest = xp.minimum((100 if rungs > RUNGS / 2 else 1e-2) * sizes, (box.upper - box.lower) / 4)

    def at(rung: Array) -> Array:
        step = longest * xp.asarray(ratio, x.dtype) ** -xp.asarray(rung, x.dtype)
        return differences.derivatives(evaluate, box, x[None], values[None], step, True)[0] / unit

    def compare(rung: Array, loop: tuple[Differences, Array]) -> tuple[Differences, Array]:
        (best, longer), shorter = loop, at(rung)
        error = norm((longer - shorter).T) / norm(longer.T)
        # Steps that rounding has made equal agree, but that says nothing.
        is_better = (error < best.error) & ((error > 0) | (rung < 4) | (best.error == np.inf))
        new = Differences(longer, shorter, error)
        return Differences(
            *(xp.where(is_better, *pair) for pair in zip(new, best, strict=True))
        ), shorter

    zero = xp.zeros((values.size, x.size), x.dtype)
    best = repeat(xp, rungs, compare, (Differences(zero, zero, xp.full_like(x, np.inf)), zero))[0]
    return best._replace(error=finite(best.error))


def uncertainty(
    terms: Terms, values: Array, jacobian: Array, is_free: Array, least: Array, is_absolute: bool
) -> Uncertainty:
    """`s² (JᵀJ)⁻¹` for the free parameters, along the directions that keep the equalities.

    Singular values under `least`, with columns of length 1, count as zero.
    """
    xp, jacobian = namespace(values), finite(jacobian) * is_free
    residuals, rows = values[: terms.residuals], jacobian[: terms.residuals]
    # A row that is zero whatever the parameters is no observation.
    counts = (residuals != 0) | rows.any(1)
    if terms.loss is not None and is_absolute:
        rows = rows * xp.sqrt(terms.loss.influence(residuals, xp)[0])[:, None]
    units = 1 / _sizes(rows.T)  # so that the rank does not depend on units
    allowed = xp.diag(is_free.astype(values.dtype))
    if len(terms.lower):
        held = jacobian[terms.first_constraint :] * units * (terms.lower == terms.upper)[:, None]
        sizes, axes = singular(held / _sizes(held)[:, None])
        allowed -= product(axes.T, (sizes > least)[:, None] * axes)
    sizes, axes = singular(product(rows * units, allowed))
    is_felt = sizes > least
    unfelt = xp.diag(allowed) - xp.sum(is_felt[:, None] * axes**2, 0)
    freedom = counts.sum() - is_felt.sum()
    spread = xp.where(is_felt, 1 / sizes, 0.0)[:, None] * axes * units
    if not is_absolute:
        spread *= _scatter(terms, residuals, counts, freedom.astype(values.dtype))
    is_undetermined = (unfelt > xp.maximum(INVOLVED**2, 10 * least)) | (
        is_free & (freedom < 1) & (not is_absolute)
    )
    covariance = xp.where(
        is_undetermined[:, None] | is_undetermined, np.inf, product(spread.T, spread)
    )
    return Uncertainty(
        xp.where(is_free[:, None] & is_free, covariance, 0.0), is_undetermined, freedom
    )


def _scatter(terms: Terms, residuals: Array, counts: Array, freedom: Array) -> Array:
    """The noise; under a robust loss, as it reaches the estimate (Huber, 1981, section 7.6)."""
    xp = namespace(residuals)
    if terms.loss is None:
        return norm(residuals) / xp.sqrt(freedom)
    (weights, slopes), count = (
        terms.loss.influence(residuals, xp),
        counts.sum().astype(residuals.dtype),
    )
    mean = xp.sum(slopes * counts) / count
    correction = 1 + (1 - freedom / count) * xp.sum((slopes - mean) ** 2 * counts) / count / mean**2
    return xp.where(
        mean > 0, correction * norm(weights * residuals) / xp.sqrt(freedom) / mean, np.nan
    )


def _sizes(rows: Array) -> Array:
    return namespace(rows).where(rows.any(1), norm(rows), 1.0)

"""The covariance of fitted parameters, from the Jacobian of the residuals. In NumPy or in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.losses import Loss
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local import differences
from pisaa_jax.optimize.local.arrays import finite, namespace, repeat
from pisaa_jax.optimize.local.linear_algebra import norm, product, singular

EXACT_RANK = 0.8  # a power of the rounding error: a smaller singular value is that error itself
INVOLVED = 1e-3  # a parameter's part in a direction that the residuals do not feel
RUNGS, LADDER = 15, 1e12  # steps for differences, and the ratio of the longest to the shortest
NORMAL_MEDIAN = 0.6745  # of the size of a normal deviate
CLEAR_EXCESS = 1.5  # over the root of the freedom: two standard errors of a measured noise


class Uncertainty(NamedTuple):
    covariance: Array
    is_undetermined: Array  # by parameter; then its variance is infinite
    freedom: Array  # the residuals that count, less the parameters that they determine
    step: Array  # Gauss and Newton's, which is 0 at a minimum
    fall: Array  # in the sum of squares, that the step promises
    unit_rise: Array  # in that sum, at one standard error from the minimum


class Differences(NamedTuple):
    jacobian: Array
    second_best: Array  # from the next step down
    error: Array  # of each column, as a share of it; 1 if no step gave one
    is_flat: Array  # by column, whether the shortest step changed nothing


def by_differences(
    box: Box, x: Array, values: Array, evaluate: Callable[[Array], Array], sizes: Array, rungs: int
) -> Differences:
    """Estimate the Jacobian, with each column at the step length where two lengths agree best.

    That follows the precision that the function really has, and the scale on which it bends.
    """
    xp, unit = namespace(values), namespace(values).where(box.scale > 0, box.scale, 1.0)
    ratio = LADDER ** (1 / RUNGS)
    longest = xp.minimum((100 if rungs > RUNGS / 2 else 1e-2) * sizes, (box.upper - box.lower) / 4)

    def at(rung: Array) -> Array:
        step = longest * xp.asarray(ratio, x.dtype) ** -xp.asarray(rung, x.dtype)
        return differences.derivatives(evaluate, box, x[None], values[None], step, True)[0] / unit

    def compare(rung: Array, loop: tuple[Differences, Array]) -> tuple[Differences, Array]:
        (best, longer), shorter = loop, at(rung)
        error = norm((longer - shorter).T) / norm(longer.T)
        # Steps that rounding has made equal agree, but that says nothing.
        is_better = (error < best.error) & ((error > 0) | (rung < 4) | (best.error == np.inf))
        pairs = zip((longer, shorter, error), best, strict=False)
        jacobian, second_best, error = (xp.where(is_better, *pair) for pair in pairs)
        return Differences(jacobian, second_best, error, ~shorter.any(0)), shorter

    zero = xp.zeros((values.size, x.size), x.dtype)
    first = Differences(zero, zero, xp.full_like(x, np.inf), xp.ones(x.size, bool))
    best = repeat(xp, rungs, compare, (first, zero))[0]
    return best._replace(error=xp.minimum(best.error, 1.0))


def uncertainty(
    terms: Terms, values: Array, jacobian: Array, is_free: Array, least: Array, is_absolute: bool
) -> Uncertainty:
    """Return `s² (JᵀJ)⁻¹` for the free parameters, along the directions that keep the equalities.

    Singular values under `least`, with columns of length 1, count as zero.
    """
    xp, jacobian = namespace(values), finite(jacobian) * is_free
    residuals, rows = values[: terms.residuals], jacobian[: terms.residuals]
    # A row that is zero whatever the parameters is no observation.
    counts = (residuals != 0) | rows.any(1)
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
    pulls = residuals if terms.loss is None else terms.loss.influence(residuals, xp)
    slopes = product(spread, product(pulls, rows))
    step = -product(slopes, spread)
    noise = stiffness = xp.ones((), values.dtype)
    if terms.loss is not None:
        noise, stiffness = _robust_noise(terms.loss, residuals, counts, freedom, is_absolute)
    elif not is_absolute:
        noise = norm(residuals) / xp.sqrt(freedom.astype(values.dtype))
    spread *= noise
    # Rough derivatives blur the axes, but an axis that is not felt always involves some parameter.
    involved = xp.minimum(xp.maximum(INVOLVED**2, 10 * least), 0.5 / len(units))
    is_undetermined = (unfelt > involved) | (is_free & (freedom < 1) & (not is_absolute))
    covariance = xp.where(
        is_undetermined[:, None] | is_undetermined, np.inf, product(spread.T, spread)
    )
    covariance = xp.where(is_free[:, None] & is_free, covariance, 0.0)
    return Uncertainty(
        covariance, is_undetermined, freedom, step, xp.sum(slopes**2), stiffness * noise**2
    )


def typical_size(residuals: Array, freedom: Array) -> Array:
    """Return the median size of the residuals, but for those left out or that a fit makes 0."""
    xp = namespace(residuals)
    return xp.sort(abs(residuals))[residuals.size - 1 - xp.maximum(freedom, 1) // 2]


def _robust_noise(
    loss: Loss, residuals: Array, counts: Array, freedom: Array, is_absolute: bool
) -> tuple[Array, Array]:
    """Return the noise as it reaches the estimate under a robust loss (Huber, 1981, section 7.6),
    and the mean slope of the influence.

    The slope of the influence is averaged over a bandwidth, as for the errors of a median. At the
    residuals themselves it would mislead where `f_scale` is far below the noise.
    """
    xp, real = namespace(residuals), residuals.dtype
    count, noise = counts.sum().astype(real), typical_size(residuals, freedom) / NORMAL_MEDIAN
    band, freedom = xp.maximum(noise * count ** (-1 / 3), 1e-3 * loss.scale), freedom.astype(real)
    rises = loss.influence(residuals + band, xp) - loss.influence(residuals - band, xp)
    slopes = rises / (2 * band)
    mean = xp.sum(slopes * counts) / count
    correction = 1 + (1 - freedom / count) * xp.sum((slopes - mean) ** 2 * counts) / count / mean**2
    seen = correction * norm(loss.influence(residuals, xp)) / xp.sqrt(freedom) / mean
    seen = xp.where(mean > 0, seen, np.nan)
    if not is_absolute:
        return seen, mean
    # Known errors give the same ratio for normal noise. It holds unless the data show outliers.
    normal = xp.linspace(-5, 5, 100, dtype=real)
    pulls, weights = loss.influence(normal, xp), xp.exp(-(normal**2) / 2)
    known = xp.sqrt(xp.sum(weights * pulls**2) * weights.sum()) / xp.sum(weights * pulls * normal)
    is_usual = (freedom < 1) | (seen <= known * (1 + CLEAR_EXCESS / xp.sqrt(freedom)))
    return xp.where(is_usual, known, seen), mean


def _sizes(rows: Array) -> Array:
    return namespace(rows).where(rows.any(1), norm(rows), 1.0)

"""The covariance of fitted parameters, from the slopes of the residuals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.compiling import jit
from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.descent import differences, regions
from pisaa_jax.descent.projection import norm

# Powers of the rounding error: a smaller share of the largest singular value is that error itself.
EXACT_RANK, ROUGH_RANK = 0.75, 0.45
INVOLVED = 1e-3  # a parameter's part in a direction that the residuals do not feel


class Uncertainty(NamedTuple):
    covariance: Array
    is_undetermined: Array  # by parameter; then its variance is infinite
    freedom: Array  # the residuals, less the parameters that they determine


def evaluations(size: int) -> int:
    """What `by_differences` spends."""
    return 3 * size


def by_differences(
    box: Box, terms: Terms, x: Array, values: Array, evaluate: Callable[[Array], Array]
) -> Array:
    """Slopes in the units of `x`. Rough ones come first, to show how long the steps may be."""
    own, count = np.eye(x.size, dtype=bool), terms.residuals
    unmeasured = np.full((terms.size, x.size), np.nan, x.dtype)
    places = _neighbours(box, x, values[:count], np.zeros((count, x.size), x.dtype), False)
    first = evaluate(jnp.where(own, places[0], x)).T
    rough = _slope(box, x, values, places, (first, unmeasured))
    places = _neighbours(box, x, values[:count], rough[:count], True)
    both = tuple(evaluate(jnp.where(own, place, x)).T for place in places)
    return _slope(box, x, values, places, both) / jnp.where(box.scale > 0, box.scale, 1.0)


@jit
def uncertainty(
    terms: Terms, values: Array, slopes: Array, is_free: Array, power: Array
) -> Uncertainty:
    """`s² (JᵀJ)⁻¹` for the free parameters, along the directions that keep the equalities."""
    with jax.default_matmul_precision("highest"):
        least, slopes = jnp.finfo(values.dtype).eps ** power, jnp.where(is_free[None], slopes, 0.0)
        is_broken = ~jnp.isfinite(slopes[: terms.residuals]).all(0)
        slopes = jnp.where(jnp.isfinite(slopes) & ~is_broken[None], slopes, 0.0)
        units = 1 / _sizes(slopes[: terms.residuals].T)  # so that rank does not depend on units
        allowed = jnp.diag(is_free.astype(values.dtype))
        if len(terms.lower):
            held = terms.constraints(slopes) * units[None] * (terms.lower == terms.upper)[:, None]
            _, sizes, axes = jnp.linalg.svd(held / _sizes(held)[:, None], full_matrices=False)
            allowed -= axes.T @ ((sizes > least)[:, None] * axes)
        _, sizes, axes = jnp.linalg.svd(slopes[: terms.residuals] * units[None] @ allowed, False)
        is_felt = sizes > least
        unfelt = jnp.diag(allowed) - jnp.sum(is_felt[:, None] * axes**2, 0)
        freedom = terms.residuals - is_felt.sum()
        spread = jnp.where(is_felt, 1 / sizes, 0.0)[:, None] * axes * units[None]
        spread *= norm(values[: terms.residuals]) / jnp.sqrt(freedom)
        is_undetermined = (unfelt > jnp.maximum(INVOLVED**2, 10 * least)) | (
            is_free & (freedom < 1)
        )
        is_known = is_free[:, None] & is_free[None]
        covariance = jnp.where(
            is_undetermined[:, None] | is_undetermined[None], jnp.inf, spread.T @ spread
        )
        return Uncertainty(jnp.where(is_known, covariance, 0.0), is_undetermined, freedom)


def _sizes(rows: Array) -> Array:
    return jnp.where(rows.any(1), norm(rows), 1.0)


@jit
def _neighbours(
    box: Box, x: Array, residuals: Array, slopes: Array, central: Array
) -> tuple[Array, Array]:
    return differences.neighbours(regions.narrowed(box, x, residuals, slopes), x, central)


_slope = jit(differences.slope)

"""The error of any function of a fit's parameters, by linear propagation."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.pytree import in_order, key_orders
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.objective.layout import Layout
from pisaa_jax.optimize.local import differences
from pisaa_jax.optimize.local.arrays import finite, namespace
from pisaa_jax.xla.platforms import computing

STEP = 1e-4  # for differences, as a share of a parameter's size or of ten errors if that is less
STEP_IN_FLOAT32 = 1e-2


def propagated(
    function: Callable[[Any], Any], x: Any, covariance: Array, box: Box | None
) -> tuple[Any, Any]:
    """Return the function's value at `x` and its standard error, both laid out as the value."""
    if covariance.ndim > 2:
        orders = key_orders(x)
        return jax.vmap(lambda x, c: propagated(function, in_order(x, orders), c, box))(
            x, covariance
        )
    layout, xp = Layout.of(x), namespace(covariance)
    point = layout.flatten(x, xp)
    places = layout.written_order(point.size).argsort()
    covariance = covariance[places][:, places]

    def at(point: Array) -> Any:
        value = function(layout.unflatten(point, namespace(point)))
        return namespace(point).asarray(value) if isinstance(value, list) else value

    if xp is jnp:
        value, slopes = at(point), jax.jacfwd(at)(point)
    else:
        with computing(True):
            value = at(point.copy())
            value = in_order(jax.tree.map(lambda v: np.asarray(v)[()], value), key_orders(value))
            slopes = _slopes(at, point, value, covariance, box)
    errors = jax.tree.map(lambda each: _error(xp.asarray(each), covariance), slopes)
    return value, in_order(errors, key_orders(value))


def _slopes(
    at: Callable[[Array], Any],
    point: np.ndarray,
    value: Any,
    covariance: np.ndarray,
    box: Box | None,
) -> Any:
    """Differentiate with JAX where it can, and else by central differences inside the bounds."""
    leaves = jax.tree.leaves(value)
    if any(leaf.dtype.kind not in "fiub" for leaf in leaves):
        raise TypeError(f"the function must return real numbers, got {value!r}")
    with contextlib.suppress(Exception):  # JAX has no one class for "cannot differentiate"
        exact = jax.device_get(jax.jacfwd(at)(jnp.asarray(point)))
        if all(np.isfinite(each).all() for each in jax.tree.leaves(exact)):
            return exact

    def flat(rows: np.ndarray) -> np.ndarray:
        values = (jax.tree.leaves(at(row)) for row in rows.copy())
        return np.array([np.hstack([np.ravel(leaf) for leaf in each]) for each in values], float)

    errors = np.sqrt(np.diag(covariance))
    is_rough = any(leaf.dtype == np.float32 for leaf in leaves)
    sizes = np.minimum(10 * errors, np.maximum(np.abs(point), np.minimum(errors, 1)))
    step = (STEP_IN_FLOAT32 if is_rough else STEP) * sizes
    ends = (box.lower, box.upper) if box else (-np.inf, np.inf)
    lower, upper = (np.where(errors > 0, end, point) for end in ends)
    unit = Box(lower, upper, scale=1.0)
    with np.errstate(all="ignore"):
        rows = differences.derivatives(flat, unit, point[None], flat(point[None]), step, True)[0]
    parts = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        jax.tree.structure(value),
        [part.reshape(*leaf.shape, -1) for part, leaf in zip(parts, leaves, strict=True)],
    )


def _error(slopes: Array, covariance: Array) -> Array:
    """It is infinite if the value depends on a parameter that the data leave open."""
    xp = namespace(covariance)
    variance = xp.sum(slopes[..., None] * finite(covariance) * slopes[..., None, :], (-1, -2))
    is_open = ((slopes != 0) & ~xp.isfinite(xp.diag(covariance))).any(-1)
    return xp.where(is_open, np.inf, xp.sqrt(xp.maximum(variance, 0)))[()]

"""`curve_fit`, with the arguments and the return value of SciPy's."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from pisaa_jax.api.least_squares import arguments
from pisaa_jax.api.minimize import solved
from pisaa_jax.core.state import Array
from pisaa_jax.objective.calls import unmasked
from pisaa_jax.objective.residuals import omits_nan
from pisaa_jax.xla.jaxprs import is_traced

LOCAL_METHODS = (None, "lm", "trf", "dogbox")
# These only steer SciPy's descent, or say how early it may stop. Ours goes on to rounding.
HINTS = (
    "ftol",
    "xtol",
    "gtol",
    "x_scale",
    "diff_step",
    "epsfcn",
    "factor",
    "diag",
    "col_deriv",
    "tr_solver",
    "tr_options",
    "jac_sparsity",
)
CEILINGS = ("maxfev", "max_nfev")


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`, as SciPy's `curve_fit` does, but globally.

    Args:
        f: The model. Written with `jax.numpy`, it is compiled.
        xdata: An array, a list or a pandas column. Any other object reaches `f` as it is.
        ydata: The measurements. Masked ones are left out.
        p0: A start. It is not needed where there are bounds; elsewhere it is 1, as in SciPy.
            Among equally good fits, the one nearest to it is returned.
        sigma: The errors of `ydata`, or their covariance matrix.
        absolute_sigma: True if `sigma` sets the covariance; False if it only gives weights.
        check_finite: Refuse data with NaN or infinity. True unless `nan_policy` is given.
        bounds: `(lowers, uppers)`, each a number or one for each parameter; or SciPy's `Bounds`.
        method: SciPy's "lm", "trf" and "dogbox" all mean the default. Others are `minimize`'s.
        jac: Not needed, and not called.
        full_output: Also return a dict of `nfev`, `fvec` and the whole `result`; a message; and 1.
        nan_policy: "raise", or "omit" to leave out the points with a NaN.
        **kwargs: `loss` and `f_scale`, and the keywords of `minimize`. `maxfev` is a ceiling.
            SciPy's tolerances and step sizes are accepted, and not needed.

    Returns:
        The best parameters and their covariance. Any notes come as SciPy's `OptimizeWarning`.

    Raises:
        ValueError: If the data, `sigma` or the bounds do not fit each other.
        TypeError: For a keyword that cannot be honoured.
        RuntimeError: If no parameters give finite residuals.

    Examples:
        >>> import numpy as np, pisaa_jax as pj
        >>> t = np.linspace(0, 3, 30) ** 2
        >>> best, covariance = pj.curve_fit(
        ...     lambda t, a, w: a * np.sin(w * t), t, 2 * np.sin(7 * t), bounds=(0, [5, 20])
        ... )
        >>> best.round(6).tolist()
        [2.0, 7.0]
    """
    if "args" in kwargs or "x0" in kwargs or kwargs.get("vectorized"):
        raise TypeError(
            "curve_fit() takes no args, x0 or vectorized: give p0, or use least_squares"
        )
    omits = omits_nan(nan_policy)
    checks = nan_policy is None if check_finite is None else check_finite
    data = _data(xdata, ydata, sigma, omits, checks, nan_policy == "raise")
    box, start = _parameters(f, p0, bounds)
    keywords = {name: value for name, value in kwargs.items() if name not in HINTS}
    own = {"absolute_sigma": absolute_sigma, "nan_policy": nan_policy, "is_quiet": True}
    own |= {"loss": keywords.pop("loss", "linear"), "f_scale": keywords.pop("f_scale", 1.0)}
    if keywords.pop("verbose", 0):
        keywords["progress"] = True
    ceiling = max(keywords.pop(name, 0) or 0 for name in CEILINGS)
    if ceiling and not {"max_evaluations", "iterations", "max_time"} & set(keywords):
        keywords["max_evaluations"], own["is_ceiling"] = (
            ceiling,
            not is_traced(data, jnp.asarray(0)),
        )
    if method not in LOCAL_METHODS:
        keywords["method"] = method
    result = solved(
        "least_squares",
        arguments("curve_fit", _residuals, box, (f, *data), x0=start, **keywords) | own,
    )
    if not is_traced(result.x):
        if not np.isfinite(result.fun) or result.message.startswith("No feasible"):
            raise RuntimeError(f"Optimal parameters not found: {result.message}")
        _warn([result.message] * (not result.success) + list(result.diagnostics))
    if not full_output:
        return result.x, result.covariance
    details = {
        "nfev": result.nfev,
        "fvec": _residuals(result.x, f, *data).ravel(),
        "result": result,
    }
    return result.x, result.covariance, details, result.message, 1


def _residuals(
    parameters: Array, model: Callable[..., Any], x: Any, y: Array, weights: Array, whitening: Array
) -> Array:
    with np.errstate(all="ignore"):  # a global search tries parameters that overflow
        values = model(x, *parameters)
        if np.shape(values) != y.shape and np.size(values) == y.size:  # a column for a row
            values = values.reshape(y.shape)
        residuals = (values - y) * weights
        return residuals if whitening is None else whitening @ residuals.ravel()


def _data(
    xdata: Any, ydata: Any, sigma: Any, omits: bool, checks: bool, refuses_nan: bool
) -> tuple[Any, Array, Array, Array]:
    """The points that count, with a weight for each or a matrix that makes them independent."""
    is_array = isinstance(xdata, list | tuple) or (
        hasattr(xdata, "__array__") and not hasattr(xdata, "columns")
    )
    x = _numbers(xdata) if is_array else xdata
    y = _numbers(ydata)
    sigma = _numbers(1.0 if sigma is None else sigma)
    if y.size == 0:
        raise ValueError("ydata must not be empty")
    is_matrix = sigma.shape == (y.size, y.size) and sigma.shape != y.shape
    if not is_matrix and sigma.size != 1 and sigma.shape != y.shape:
        raise ValueError(
            f"sigma must have the shape of ydata, {y.shape}, or be a square matrix over it; "
            f"got {sigma.shape}"
        )
    if not is_traced(x if is_array else (), y, sigma):
        is_masked = (
            np.ma.getmaskarray(ydata) if np.ma.isMaskedArray(ydata) else np.zeros(y.shape, bool)
        )
        along = (
            x.reshape(-1, *y.shape) if is_array and x.shape[x.ndim - y.ndim :] == y.shape else None
        )
        if along is not None and np.ma.isMaskedArray(xdata):
            is_masked = is_masked | np.ma.getmaskarray(xdata).reshape(along.shape).any(0)
        has_gap = np.isnan(y) | (along is not None and np.isnan(along).any(0))
        has_gap |= sigma.shape == y.shape and not is_matrix and np.isnan(sigma)
        is_left_out = is_masked | omits & has_gap
        if is_left_out.all():
            raise ValueError("no data are left once NaN and masked points are omitted")
        if is_left_out.any():
            kept = ~is_left_out
            if along is None and not (is_array and x.shape[:1] == y.shape or hasattr(x, "columns")):
                raise ValueError(
                    "points can be left out only if xdata has one entry for each of ydata"
                )
            x, y = x[kept] if along is None else x[..., kept], y[kept]
            sigma = (
                sigma[np.ix_(*[kept.ravel()] * 2)]
                if is_matrix
                else sigma[kept]
                if sigma.size > 1
                else sigma
            )
        for name, array in {"xdata": x if is_array else 0.0, "ydata": y}.items():
            is_bad = ~np.isfinite(array) if checks else np.isnan(array) & refuses_nan
            if is_bad.any():
                place = np.argwhere(is_bad)[0].tolist()
                raise ValueError(
                    f"{name}{place} is {array[tuple(place)]}: data must not contain infs or "
                    "NaNs. nan_policy='omit' leaves NaN out"
                )
        if np.isnan(sigma).any() or not is_matrix and not sigma.all():
            raise ValueError("sigma must not hold NaN or 0. nan_policy='omit' leaves NaN out")
    if not is_matrix:
        return x, y, 1 / sigma, None
    xp = jnp if is_traced(sigma) else np
    try:
        return x, y, 1.0, xp.linalg.inv(xp.linalg.cholesky(sigma))
    except np.linalg.LinAlgError:
        raise ValueError("sigma must be positive definite") from None


def _numbers(data: Any) -> Array:
    if is_traced(data):
        return jnp.asarray(data) * 1.0
    if hasattr(data, "to_numpy") and not np.iscomplexobj(data):  # pandas has its own missing value
        return data.to_numpy(float, na_value=np.nan)
    array = unmasked(data)
    return array.astype(complex if array.dtype.kind == "c" else float)


def _parameters(model: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Array, Array | None]:
    """A row of bounds for each parameter, and the start if one is needed."""
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(pair) != 2:
        raise ValueError("bounds must be (lowers, uppers), as for SciPy's curve_fit")
    xp = jnp if is_traced(pair, p0) else np
    lower, upper = (xp.asarray(side, float) for side in pair)
    start = None if p0 is None else xp.atleast_1d(xp.asarray(p0, float))
    count = _parameter_count(model, max(lower.size, upper.size)) if start is None else start.size
    if not {lower.size, upper.size} <= {1, count}:
        raise ValueError(
            f"bounds must be (lowers, uppers), each a number or one for each of the {count} "
            "parameters"
        )
    lower, upper = (xp.broadcast_to(side.ravel(), count) for side in (lower, upper))
    if start is None and xp is np and np.isinf(upper - lower).any():
        with np.errstate(invalid="ignore"):
            start = np.select(
                [np.isfinite(upper - lower), lower > -np.inf, upper < np.inf],
                [(lower + upper) / 2, lower + 1, upper - 1],
                1.0,
            )
    return xp.stack([lower, upper], 1), start


def _parameter_count(model: Callable[..., Any], bounded: int) -> int:
    parameters = inspect.signature(model).parameters.values()
    named = (
        sum(each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) for each in parameters)
        - 1
    )
    if any(each.kind == each.VAR_POSITIONAL for each in parameters) and bounded > max(named, 1):
        return bounded
    if named < 1:
        raise ValueError("the model's signature does not show how many parameters it has: give p0")
    return named


def _warn(notes: list[str]) -> None:
    if notes:
        from scipy.optimize import OptimizeWarning  # slow to import, and seldom needed

        for note in notes:
            warnings.warn(note, OptimizeWarning, stacklevel=3)

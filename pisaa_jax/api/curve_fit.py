"""`curve_fit`, with the arguments and the return value of SciPy's."""

import dataclasses
import inspect
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from pisaa_jax.api.fitting import NOT_A_MINIMUM
from pisaa_jax.api.least_squares import arguments
from pisaa_jax.api.minimize import solved
from pisaa_jax.api.scipy_method import _wants_result
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.objective import curves
from pisaa_jax.objective.evaluator import Exhausted
from pisaa_jax.objective.guess import Guesser
from pisaa_jax.objective.residuals import omits_nan
from pisaa_jax.runtime import resuming
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.progress import Progress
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
GUESSING = 0.2  # the share of a budget that may go to guessing a start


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
        xdata: An array or a list. A pandas or xarray column reaches `f` as an array, which can be
            compiled, unless `f` needs the column. Any other object reaches `f` as it is.
        ydata: The measurements. A point is left out if it is masked here, in `xdata` or `sigma`.
        p0: A start. With none, all of the bounds are searched, or it is guessed from the data.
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
        RuntimeError: If no parameters give finite residuals, or `maxfev` comes before a minimum.

    Examples:
        >>> import numpy as np, pisaa_jax as pj
        >>> t = np.linspace(0, 3, 30) ** 2
        >>> best, covariance = pj.curve_fit(
        ...     lambda t, a, w: a * np.sin(w * t), t, 2 * np.sin(7 * t), bounds=(0, [5, 20])
        ... )
        >>> best.round(6).tolist()
        [2.0, 7.0]
    """
    omits = omits_nan(nan_policy)
    checks = nan_policy is None if check_finite is None else check_finite
    box, start = _parameters(f, p0, bounds)
    curve, kept = curves.read_curve(xdata, ydata, sigma, omits, checks, nan_policy == "raise")
    given = arguments("curve_fit", curves.residuals, box, **_keywords(kwargs, method))
    given |= {"loss": kwargs.get("loss", "linear"), "f_scale": kwargs.get("f_scale", 1.0)}
    given |= {"absolute_sigma": absolute_sigma, "nan_policy": nan_policy, "is_quiet": True}
    is_plain, guesses = not is_traced(curve, box, start, jnp.asarray(0)), 0
    ceiling = max(kwargs.get(name) or 0 for name in CEILINGS)
    if ceiling and not Options.among(given).has_budget:
        given |= {"max_evaluations": ceiling, "is_ceiling": is_plain}
    if is_plain and curves.is_column(xdata):
        column = xdata if kept.all() else xdata[kept]
        curve = curves.with_column(curve, column, f, box.mean(1) if start is None else start)
    given |= {"args": (f, *curve), "x0": start}
    if is_plain and p0 is None and start is not None:
        given, guesses = _with_guess(given, f, curve)
    result = solved("least_squares", given)
    if not is_traced(result.x):
        notes = [result.message] * (not result.success) + list(result.diagnostics)
        is_unfinished = not result.success or any(NOT_A_MINIMUM in note for note in notes)
        if given.get("is_ceiling") and is_unfinished and "max_evaluations" in result.message:
            raise RuntimeError(
                f"Optimal parameters not found: the number of calls has reached maxfev = {ceiling}."
            )
        if not np.isfinite(result.fun) or result.message.startswith("No feasible"):
            raise RuntimeError(f"Optimal parameters not found: {result.message}")
        _warn(notes)
    if not full_output:
        return result.x, result.covariance
    result = dataclasses.replace(result, nfev=result.nfev + guesses)
    details = {
        "nfev": result.nfev,
        "fvec": curves.residuals(result.x, *given["args"]).ravel(),
        "result": result,
    }
    return result.x, result.covariance, details, result.message, 1


def _keywords(scipys: dict[str, Any], method: str | None) -> dict[str, Any]:
    """Translate SciPy's keywords into those of `minimize`."""
    if "args" in scipys or "x0" in scipys or scipys.get("vectorized") or scipys.get("kwargs"):
        raise TypeError(
            "curve_fit() takes no args, kwargs, x0 or vectorized: give p0, or use least_squares"
        )
    others = (*HINTS, *CEILINGS, "loss", "f_scale", "kwargs", "verbose")
    keywords = {name: value for name, value in scipys.items() if name not in others}
    if scipys.get("verbose"):
        keywords["progress"] = True
    if isinstance(keywords.get("workers"), int):  # it only says how fast SciPy takes differences
        del keywords["workers"]
    if callable(callback := keywords.get("callback")):
        keywords["callback"] = lambda progress: _report(callback, progress)
    return keywords if method in LOCAL_METHODS else keywords | {"method": method}


class _Parameters(np.ndarray):
    """The parameters, which SciPy's callbacks take, with the attributes that ours read."""


def _report(callback: Callable[..., object], progress: Progress) -> object:
    parameters = np.array(progress.x).view(_Parameters)
    vars(parameters).update(progress._asdict(), cost=progress.fun / 2)
    if _wants_result(callback):
        return callback(intermediate_result=parameters)
    return callback(parameters)


def _with_guess(
    given: dict[str, Any], model: Callable[..., Any], curve: curves.Curve
) -> tuple[dict[str, Any], int]:
    """Return the arguments with a guessed `x0` and the budget that is left, and the calls made."""
    budget, began, calls = Options.among(given).budget, time.monotonic(), 0
    # A run that was saved before starts were guessed goes on from the start that it had.
    saved = resuming.saved_settings(given["checkpoint"])
    if saved.get("x0") == resuming.digest(given["x0"]) or np.iscomplexobj(curve.y):
        return given, 0
    target, nothing = curve.weighted(curve.y).ravel(), curve._replace(y=0 * curve.y)

    def predict(parameters: np.ndarray) -> np.ndarray:
        nonlocal calls
        is_late = time.monotonic() - began > GUESSING * budget.seconds
        if is_late or calls + 1 > GUESSING * budget.evaluations:
            raise Exhausted
        calls += 1
        try:
            return np.asarray(curves.residuals(parameters, model, *nothing), float).ravel()
        except Exception:  # a wild guess may break a model; its own faults show again at the start
            return np.full(target.size, np.nan)

    guesser = Guesser(predict, target, curve.predictors(), curve.y.ravel(), Box(*given["bounds"].T))
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        given = given | {"x0": guesser.best(given["x0"])}
    if budget.evaluations < math.inf:
        given["max_evaluations"] -= calls
    if budget.seconds < math.inf:
        given["max_time"] = max(budget.seconds - (time.monotonic() - began), budget.seconds / 100)
    return given, calls


def _parameters(model: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Array, Array | None]:
    """Return a row of bounds for each parameter, and a start if one is given or needed."""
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

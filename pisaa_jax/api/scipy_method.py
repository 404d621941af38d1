"""PISAA as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from pisaa_jax.api.minimize import minimize, solved
from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.parameters import read_box
from pisaa_jax.runtime.progress import Progress

SCIPY_NAMES = {"maxiter": "iterations", "maxfev": "max_evaluations", "disp": "progress"}
SPENT = ("iterations", "max_evaluations", "max_time", "temperature")  # a schedule has its length
NOT_NEEDED = ("jac", "hess", "hessp", "tol")


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """`minimize`, to pass as `method=` to `scipy.optimize.minimize`.

    Args:
        fun: The function, as `fun(x, *args)`.
        x0: A start. One outside the bounds is clipped.
        args: Further arguments of `fun`.
        bounds: Pairs, SciPy's `Bounds` or a `Box`.
        constraints: As for `minimize`.
        callback: In either of SciPy's forms. It stops the run by raising `StopIteration`.
        **options: The keywords of `minimize`, and `maxiter`, `maxfev` and `disp`. As in SciPy,
            `maxiter` and `maxfev` are ceilings, and the search stops sooner when it has converged.
            `iterations`, `max_evaluations` and `max_time` are spent.

    Returns:
        The fields of a `Result`, with `status` and `maxcv`.

    Raises:
        ValueError: Where `minimize` does. An unknown option only gives a warning.

    Examples:
        >>> import scipy.optimize, pisaa_jax as pj
        >>> bowl, bounds = lambda x: ((x - 1.5) ** 2).sum(), [(-5, 5)] * 2
        >>> result = scipy.optimize.minimize(bowl, [0, 0], bounds=bounds, method=pj.scipy_method)
        >>> result.x.round(4).tolist()
        [1.5, 1.5]
    """
    is_ceiling = all(options.get(name) is None for name in SPENT)
    options = {SCIPY_NAMES.get(k, k): v for k, v in options.items() if k not in NOT_NEEDED}
    # SciPy's protocol lets it pass new keywords at any time.
    for name in sorted(set(options) - set(inspect.signature(minimize).parameters)):
        if options.pop(name) is not None:
            warnings.warn(f"Unknown solver option: {name}", OptimizeWarning, stacklevel=3)
    stopped = []

    def watch(progress: Progress) -> None:
        assert callback is not None
        try:
            if _wants_result(callback):
                callback(intermediate_result=OptimizeResult(progress._asdict()))
            else:
                callback(np.copy(progress.x))
        except StopIteration:
            stopped.append(True)
            raise

    bounds, x0 = _with_start_inside(bounds, x0)
    given = inspect.signature(minimize).bind(
        fun, bounds, args, x0=x0, constraints=constraints, callback=callback and watch, **options
    )
    given.apply_defaults()
    has_limit = any(given.arguments[name] is not None for name in SPENT)
    result = solved("minimize", given.arguments | {"is_ceiling": is_ceiling and has_limit})
    status = 99 if stopped else 0 if result.success else 1
    return OptimizeResult(
        vars(result), status=status, maxcv=result.constraint_violation, success=status == 0
    )


def _with_start_inside(bounds: Any, x0: Any) -> tuple[Any, Any]:
    """One pair of bounds serves every coordinate, and the start is clipped, as by L-BFGS-B."""
    if bounds is None:
        return bounds, x0
    x0 = np.atleast_1d(x0)
    box = bounds if isinstance(bounds, Box) else read_box(bounds, x0)
    if box.lower.size == 1 and box is not bounds:
        box = Box(np.resize(box.lower, x0.size), box.upper[0])
    if box.lower.shape == x0.shape:  # or `minimize` says what is wrong
        x0 = np.where(box.periodic, x0, np.clip(x0, box.lower, box.upper))
    # Only the user's own Box keeps its scale; with other bounds the start gives it.
    return box if box is bounds else np.stack([box.lower, box.upper], 1), x0


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        return False

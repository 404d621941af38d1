"""PISAA as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from pisaa_jax.api.minimize import minimize
from pisaa_jax.runtime.progress import Progress

SCIPY_NAMES = {"maxiter": "iterations", "maxfev": "max_evaluations", "disp": "progress"}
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
    """Pass as `method=`. `options` takes the keywords of `minimize`, `maxiter`, `maxfev`, `disp`.

    >>> import scipy.optimize, pisaa_jax as pj
    >>> result = scipy.optimize.minimize(
    ...     lambda x: ((x - 1.5) ** 2).sum(), [0, 0], bounds=[(-5, 5)] * 2, method=pj.scipy_method
    ... )
    >>> result.x.round(4).tolist()
    [1.5, 1.5]
    """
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

    result = minimize(
        fun, bounds, args, x0=x0, constraints=constraints, callback=callback and watch, **options
    )
    status = 99 if stopped else 0 if result.success else 1
    return OptimizeResult(
        vars(result), status=status, maxcv=result.constraint_violation, success=status == 0
    )


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        return False

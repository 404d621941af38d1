"""`least_squares`."""

import inspect
from collections.abc import Callable
from typing import Any

from pisaa_jax.api.minimize import minimize, solved
from pisaa_jax.api.result import Result


def least_squares(
    residuals: Callable[..., Any],
    bounds: Any = None,
    args: Any = (),
    *,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    **keywords: Any,
) -> Result:
    """Find the global minimum of the sum of squares of `residuals(x, *args)`.

    Args:
        residuals: Returns an array of any shape, neither squared nor summed. A complex residual
            counts as two, and a masked one is left out.
        bounds: As for `minimize`.
        args: Further arguments of `residuals`, such as the data.
        absolute_sigma: True if the residuals are divided by known errors, which then set the
            covariance. False estimates the noise from the residuals.
        nan_policy: What to do with a residual that is NaN whatever the parameters: "raise", as
            with None, or "omit".
        loss: "linear", or a robust loss: "soft_l1", "huber", "cauchy", "arctan", or a function
            as for SciPy's `least_squares`, with which the fit runs in Python.
        f_scale: The residual beyond which a robust loss grows more slowly than the square.
        **keywords: Those of `minimize`.

    Returns:
        A result whose `fun` is the sum of squares, and whose `covariance` is the parameters'.

    Raises:
        ValueError: If a residual is always NaN, or the function returns a single number.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, pisaa_jax as pj
        >>> t, y = np.arange(4.0), np.array([2.0, 1.2, 0.75, 0.45])
        >>> fit = pj.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [(0, 10), (0, 5)])
        >>> fit.x.round(2).tolist(), fit.errors.round(2).tolist()
        ([2.0, 0.5], [0.01, 0.01])
    """
    own = {
        "absolute_sigma": absolute_sigma,
        "nan_policy": nan_policy,
        "loss": loss,
        "f_scale": f_scale,
    }
    return solved(
        "least_squares", arguments("least_squares", residuals, bounds, args, **keywords) | own
    )


def arguments(caller: str, /, *given: Any, **keywords: Any) -> dict[str, Any]:
    """Return all the arguments of `minimize` by name, with their defaults."""
    try:
        bound = inspect.signature(minimize).bind(*given, **keywords)
    except TypeError as error:
        raise TypeError(f"{caller}() {error}") from None
    bound.apply_defaults()
    return bound.arguments

"""`least_squares`."""

import inspect
from collections.abc import Callable
from typing import Any

from pisaa_jax.api.minimize import minimize, solved
from pisaa_jax.api.result import Result


def least_squares(
    residuals: Callable[..., Any], bounds: Any = None, args: Any = (), **keywords: Any
) -> Result:
    """Find the global minimum of the sum of squares of `residuals(x, *args)`, a vector.

    It takes the keywords of `minimize`. The result's `fun` is that sum, and its `covariance` is
    that of the parameters, with the noise estimated from the residuals.

    >>> import jax.numpy as jnp, numpy as np, pisaa_jax as pj
    >>> t, y = np.arange(4.0), np.array([2.0, 1.2, 0.75, 0.45])
    >>> fit = pj.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [(0, 10), (0, 5)])
    >>> fit.x.round(2).tolist(), np.sqrt(np.diag(fit.covariance)).round(2).tolist()
    ([2.0, 0.5], [0.01, 0.01])
    """
    try:
        given = inspect.signature(minimize).bind(residuals, bounds, args, **keywords)
    except TypeError as error:
        raise TypeError(f"least_squares() {error}") from None
    given.apply_defaults()
    return solved("least_squares", given.arguments)

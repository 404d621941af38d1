"""The 20-component Gaussian mixture of Liang and Wong (2001)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.checks import finite_number
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.spaces import Box

# fmt: off
MEANS = np.array([
    [2.18, 5.76], [8.67, 9.59], [4.24, 8.48], [8.41, 1.68], [3.93, 8.82],
    [3.25, 3.47], [1.70, 0.50], [4.59, 5.60], [6.91, 5.81], [6.87, 5.40],
    [5.41, 2.65], [2.70, 7.88], [4.98, 3.70], [1.14, 2.39], [8.33, 9.50],
    [4.93, 1.50], [1.83, 0.09], [2.26, 0.31], [5.54, 6.86], [1.69, 8.11],
])
# fmt: on


def gaussian_mixture(variance: float = 0.001) -> Problem:
    """Minus the log density of 20 equal, round components in the plane.

    The box reaches at least 20 standard deviations past every mean.

    Args:
        variance: Of each component, along each axis.

    Raises:
        ValueError: If it is not a finite number above zero.

    Examples:
        >>> gaussian_mixture().space.lower.shape
        (2,)
    """
    variance = finite_number("variance", variance, above=0)
    margin = 2 + 20 * variance**0.5
    return Problem(_energy, Box([-margin] * 2, [10 + margin] * 2), (variance,))


def _energy(x: Array, variance: float) -> Array:
    means = MEANS.astype(x.dtype)
    squares = (x[0] - means[:, 0]) ** 2 + (x[1] - means[:, 1]) ** 2
    normaliser = jnp.log(2 * np.pi * variance * len(means))
    return normaliser - jax.nn.logsumexp(squares * (-0.5 / variance))

"""The covariance of a likelihood fit, from the Hessian at its minimum. In NumPy or in JAX.

The Hessian comes from differences of the gradient, since many solvers of differential equations
have no second derivative. Its square root then stands for the Jacobian of a fit by least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize import covariance
from pisaa_jax.optimize.covariance import Uncertainty
from pisaa_jax.optimize.local import differences
from pisaa_jax.optimize.local.arrays import epsilon, finite, namespace, repeat
from pisaa_jax.optimize.local.linear_algebra import dot, product
from pisaa_jax.optimize.local.regions import is_held

Evaluate = Callable[[Array], Array]  # of rows of points

TRIALS, MOST_CHANGE = 6, 30.0  # of a step's length, and the factor between two of them
# A step should raise the function by this share of `errordef`, with a gradient and without one:
RISE, RISE_WITHOUT_GRADIENT = 1e-6, 1e-2
ABOVE_ROUNDING = 1e3  # and by so many times its rounding error


class Curvature(NamedTuple):
    found: Uncertainty
    is_flat: Array  # by coordinate
    doubt: Array  # how far the errors move with the step for differences, as a share of them


def cost(size: int, has_gradient: bool) -> int:
    """Return the evaluations that `measured` makes."""
    return 1 + 2 * size * TRIALS + 2 * (1 + 2 * size) * (1 if has_gradient else 1 + 2 * size)


def measured(
    box: Box,
    x: Array,
    energies: Evaluate,
    gradients: Evaluate | None,
    is_free: Array,
    errordef: Array,
) -> Curvature:
    """A rise of `errordef` in the energy is one standard error."""
    xp, unit = namespace(x), namespace(x).where(box.scale > 0, box.scale, 1.0)
    energy = energies(x[None])
    wanted = errordef * (RISE_WITHOUT_GRADIENT if gradients is None else RISE)
    wanted = xp.minimum(
        xp.maximum(wanted, ABOVE_ROUNDING * epsilon(box) * abs(energy[0])), errordef
    )
    steps = _steps(box, x, energy, energies, wanted)

    def at(step: Array) -> Array:
        """The Hessian, with the gradient as a last row."""

        def by_differences(rows: Array) -> Array:
            return differences.derivatives(energies, box, rows, energies(rows), step, True) / unit

        gradient = (slopes := gradients or by_differences)(x[None])
        matrix = differences.derivatives(slopes, box, x[None], gradient, step, True)[0] / unit
        return xp.vstack([(matrix + matrix.T) / 2, finite(gradient)]) / (2 * errordef)

    long, short = at(steps), at(steps / 2)
    best = (4 * short - long) / 3  # Richardson's extrapolation

    def uncertainty(matrix: Array, is_free: Array) -> Uncertainty:
        return _uncertainty(matrix[:-1], (short - long)[:-1] / 3, best[-1], is_free, epsilon(box))

    # A minimum on a bound need not curve upwards there, which must not spoil the other errors.
    is_pressed = is_held(box, x, best[-1]) & is_free
    whole, inside = uncertainty(best, is_free), uncertainty(best, is_free & ~is_pressed)
    is_lost = is_pressed & whole.is_undetermined.any()
    found = uncertainty(best, is_free & ~is_lost)
    ratios = xp.diag(uncertainty(short, is_free & ~is_lost).covariance) / xp.diag(found.covariance)
    found = found._replace(
        covariance=xp.where(
            (is_lost[:, None] & is_free) | (is_lost & is_free[:, None]), np.inf, found.covariance
        ),
        is_undetermined=found.is_undetermined | is_lost,
        step=inside.step,
        fall=inside.fall,
    )
    return Curvature(found, ~best[:-1].any(0) & is_free, finite(abs(xp.sqrt(ratios) - 1)).max())


def _steps(box: Box, x: Array, energy: Array, energies: Evaluate, wanted: Array) -> Array:
    """Return for each coordinate the step over which its curvature adds the `wanted` rise."""
    xp, own = namespace(x), np.eye(x.size, dtype=bool)

    def rescaled(_: Array, step: Array) -> Array:
        near, far = differences.neighbours(box, x, step)
        first, second = ((energies(xp.where(own, p, x)) - energy) / (p - x) for p in (near, far))
        rise = abs((second - first) / (far - near)) * step**2
        change = xp.clip(xp.sqrt(wanted / rise), 1 / MOST_CHANGE, MOST_CHANGE)
        # Where the function is nearly flat, a long step would measure another place.
        return xp.minimum(step * xp.where(rise < np.inf, change, 1 / MOST_CHANGE), longest)

    sizes = differences.magnitude(box, x)
    longest = xp.minimum((box.upper - box.lower) / 50, 1e6 * sizes)
    return repeat(xp, TRIALS, rescaled, (1e-3 * sizes).astype(x.dtype))


def _uncertainty(
    matrix: Array, error: Array, gradient: Array, is_free: Array, rounding: float
) -> Uncertainty:
    """Directions in which the curvature is negative, or within its own error, are undetermined."""
    xp, size = namespace(matrix), len(matrix)
    diagonal = xp.sqrt(abs(xp.diag(matrix)))
    units = finite(is_free / diagonal)
    curvatures, axes = xp.linalg.eigh(matrix * units * units[:, None])
    errors = abs(dot(axes.T, product(axes.T, error * units * units[:, None])))
    roots = xp.sqrt(xp.where(curvatures > xp.maximum(errors, rounding**0.6), curvatures, 0.0))
    jacobian = roots[:, None] * axes.T * diagonal * is_free
    residuals = finite(product(gradient * units, axes) / roots)
    terms = Terms(np.zeros(0), np.zeros(0), size)
    return covariance.uncertainty(terms, residuals, jacobian, is_free, rounding**0.6, True)

"""A cheap stand-in for an expensive function: kernel ridge regression on the nearest points.

Two kernels, two scales for the values and a ladder of ridges are tried. The choice that best ranks
points which it has not seen is kept, so noise and ripples select their own smoothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]

RIDGES = 10.0 ** np.arange(-12, 1.0)  # as shares of the kernel's mean eigenvalue
FEWEST_POINTS, MOST_POINTS = 128, 320  # the time of a fit grows as the cube of its points
POINTS_PER_TERM = 2.0  # of a full quadratic
CROSS_TERMS = 0.01  # their prior variance, beside that of a bowl's terms
LENGTH = 3.0  # of the smooth kernel, in typical distances from the centre


class Regression(NamedTuple):
    kernel: Kernel
    points: np.ndarray
    coefficients: np.ndarray
    unit: float  # of distance
    accuracy: float  # the rank correlation of the values with their predictions from other points

    def ranks(self, points: np.ndarray) -> np.ndarray:
        """Return numbers that rise with the predicted values."""
        return self.kernel(points / self.unit, self.points) @ self.coefficients


def fitted(points: np.ndarray, values: np.ndarray) -> Regression | None:
    """Fit the points near the origin. Return None if there are too few, or their values tie."""
    size, radii = points.shape[1], np.linalg.norm(points, axis=1)
    count = int(np.clip(POINTS_PER_TERM * (size + 1) * (size + 2) / 2, FEWEST_POINTS, MOST_POINTS))
    rows = np.flatnonzero(values < np.inf)
    rows = rows[np.argsort(radii[rows], kind="stable")[:count]]
    if len(rows) < size + 4:
        return None
    lowest, unit = values[rows].min(), float(np.median(radii[rows]))
    if not (0 < (spread := np.median(values[rows]) - lowest) < np.inf and unit > 0):
        return None
    points, heights = points[rows] / unit, np.minimum((values[rows] - lowest) / spread, 1e100)
    judged = slice(max(len(rows) // 2, size + 4))  # the nearest points
    true_ranks, best = _ranks(heights[judged]), None
    # High values matter less, and are further from any simple shape.
    for kernel, weights in ((_quadratic, 1 / (1 + heights)), (_smooth, np.ones(len(rows)))):
        eigenvalues, vectors = np.linalg.eigh(kernel(points, points) * weights * weights[:, None])
        inverse = 1 / (np.maximum(eigenvalues, 0)[:, None] + RIDGES * eigenvalues.mean())
        diagonal = vectors[judged] ** 2 @ inverse
        for targets in (heights, np.log1p(heights)):
            solved = vectors @ (inverse * ((weights * targets) @ vectors)[:, None])
            left_out = targets[judged, None] - solved[judged] / diagonal / weights[judged, None]
            accuracies = true_ranks @ _ranks(left_out)
            if best is None or accuracies.max() > best.accuracy:
                coefficients = weights * solved[:, accuracies.argmax()]
                best = Regression(kernel, points, coefficients, unit, accuracies.max())
    return best


def _quadratic(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Any quadratic, and by preference a round bowl while the points are too few to fix it."""
    products = one @ other.T
    bowl = np.outer(np.sum(one**2, 1), np.sum(other**2, 1))
    return 1 + products + bowl + CROSS_TERMS * products**2


def _smooth(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Matérn's kernel of order 5/2, on top of a bowl."""
    sizes, other_sizes = np.sum(one**2, 1)[:, None], np.sum(other**2, 1)
    r = np.sqrt(5 * np.maximum(sizes + other_sizes - 2 * one @ other.T, 0)) / LENGTH
    return (1 + r + r**2 / 3) * np.exp(-r) + 0.1 * sizes * other_sizes


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return the ranks along the first axis, centred and of unit length."""
    ranks = values.argsort(0, kind="stable").argsort(0) - (len(values) - 1) / 2
    return ranks / np.linalg.norm(ranks, axis=0)

"""How far each parameter must move to matter, measured on the residuals of a fit.

A parameter's own size does not say: an offset may start at 0, and a peak may lie at a timestamp.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.evaluator import Exhausted

FELT = 0.01  # of the residuals' length; a scale that changes them less is raised
GROWTH, MOST_GROWTHS = 1e3, 12  # enough to get from 1 to any unit in use
SHRINKAGE, MOST_SHRINKAGES = 4.0, 50  # likewise


def measured_scales(
    evaluate: Callable[[np.ndarray], np.ndarray],
    box: Box,
    x: np.ndarray,
    residuals: np.ndarray,
    is_wanted: np.ndarray,
) -> np.ndarray:
    """Return a scale for each wanted coordinate, starting from its own size.

    The scale grows while the residuals hardly feel a step of that size, and shrinks while a far
    shorter step changes them as much. The work stops early if `evaluate` is exhausted.
    """
    misfit = np.linalg.norm(residuals)
    direction = np.where(box.upper - x >= x - box.lower, 1.0, -1.0)

    def changes(steps: np.ndarray, is_moved: np.ndarray) -> np.ndarray:
        found = np.full(x.size, np.nan)
        if is_moved.any():
            points = box.nearest(x + np.diag(direction * steps)[is_moved], np)
            found[is_moved] = np.linalg.norm(evaluate(points) - residuals, axis=1)
        return found

    scales = np.where(is_wanted & (x != 0), np.minimum(abs(x), box.upper - box.lower), box.scale)
    with contextlib.suppress(Exhausted):
        steps, change = scales, changes(scales, is_wanted)
        is_growing = change < FELT * misfit
        for _ in range(MOST_GROWTHS):
            factors = np.minimum(GROWTH, misfit / change)
            is_growing &= steps * factors < box.upper - box.lower
            new = changes(steps * factors, is_growing)
            # An effect that has stopped growing with the step will never be felt more.
            is_growing &= (new >= change * factors / 10) & (new < np.inf)
            steps, change = np.where(is_growing, [steps * factors, new], [steps, change])
            scales = np.where(is_growing & (change > 0), steps, scales)
            is_growing &= change < FELT * misfit

        enough = np.where(x == 0, np.minimum(change / 2, 10 * misfit), change / 2)
        steps, is_shrinking = scales, (enough > 0) & (change < np.inf)
        for _ in range(MOST_SHRINKAGES):
            is_shrinking &= changes(steps / SHRINKAGE, is_shrinking) > enough
            scales, steps = np.where(is_shrinking, steps, scales), steps / SHRINKAGE
    return scales

"""Find funnels in a warm-up's draws: coordinates that set the widths of others.

A hierarchical model's scales are such. No one step size serves both ends of a funnel, so chains
stay out of its neck, and agree with each other while they do.
"""

import numpy as np
from scipy.linalg import eigh

from pisaa_jax.core.spaces import Box
from pisaa_jax.moves.dilations import Funnels

MOST_FUNNELS, SUSPECTS, MOST_DRAWS = 4, 8, 6000
LEAST_NARROWING = 1.2  # in log volume, between the first and the last quarter of a coordinate
DEEPEST = 0.02  # of the draws: those further down the neck count no more than these


def no_funnels(box: Box) -> Funnels:
    zeros = np.zeros((MOST_FUNNELS, box.scale.size), box.scale.dtype)
    identity = np.tile(np.eye(box.scale.size, dtype=zeros.dtype), (MOST_FUNNELS, 1, 1))
    return Funnels(zeros, identity, identity, zeros, zeros)


def find_funnels(box: Box, draws: np.ndarray, energy: np.ndarray) -> Funnels:
    """The most marked ones, repeated to fill the places."""
    rows = np.flatnonzero(np.isfinite(energy))[-MOST_DRAWS:]
    x, energy = draws.reshape(-1, box.scale.size)[rows].astype(float), energy.ravel()[rows]
    usable = np.flatnonzero((np.ptp(x, axis=0) > 0) & ~box.periodic) if len(x) else rows
    if len(usable) < 2 or len(x) < max(200, 20 * len(usable)):
        return no_funnels(box)
    # The density is highest in a neck, so a funnel's coordinate goes with the energy.
    ranks = x[:, usable].argsort(0).argsort(0) - (len(x) - 1) / 2
    suspects = usable[np.argsort(-np.abs(energy.argsort().argsort() @ ranks))[:SUSPECTS]]
    narrowing = np.array([_narrowing(x[:, j], x[:, usable[usable != j]]) for j in suspects])
    order = np.argsort(-np.abs(narrowing))[:MOST_FUNNELS]
    least = max(LEAST_NARROWING, np.abs(narrowing).max() / 3)
    found = [
        _flow(box, x, suspects[i], usable[usable != suspects[i]], np.sign(narrowing[i]))
        for i in order
        if abs(narrowing[i]) >= least
    ]
    if not found:
        return no_funnels(box)
    parts = zip(*(found[i % len(found)] for i in range(MOST_FUNNELS)), strict=True)
    return Funnels(*(np.array(part, box.scale.dtype) for part in parts))


def _scatter(offsets: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Of standardised columns."""
    return np.atleast_2d(np.cov(offsets.T, aweights=weights)) + 1e-10 * np.eye(offsets.shape[1])


def _narrowing(driver: np.ndarray, others: np.ndarray) -> float:
    """Positive if the others are narrow where the driver is low."""
    quarters = np.array_split(others[np.argsort(driver)] / others.std(0), 4)
    low, high = (np.linalg.slogdet(_scatter(quarters[end]))[1] for end in (0, -1))
    return float(high - low) / 2


def _flow(
    box: Box, x: np.ndarray, driver: int, others: np.ndarray, sign: float
) -> tuple[np.ndarray, ...]:
    size, unit = box.scale.size, x[:, others].std(0)
    centre, powers, shift = np.zeros((3, size))
    bound = float((box.lower if sign > 0 else box.upper)[driver])
    height = sign * (x[:, driver] - (bound if np.isfinite(bound) else 0))
    # A scale ends at its bound, and is itself dilated. Its logarithm is shifted.
    if np.isfinite(bound) and np.quantile(height, DEEPEST) < 0.2 * np.median(height):
        height = np.log(np.maximum(height, 1e-6 * height.max()))
        centre[driver], powers[driver] = bound, 1
    else:
        shift[driver] = sign
    neck = np.argsort(height)[: len(x) // 2]
    reach, height, y = 3 * height.std(), height[neck], x[neck][:, others] / unit
    height, steepest = height - height.mean(), 1 / (height.std() + 1e-300)
    for _ in range(2):
        # The deepest draws tell most precisely where the neck lies.
        weights = np.exp(-2 * steepest * np.maximum(height, np.quantile(height, 2 * DEEPEST)))
        middle = weights @ y / weights.sum()
        duals = eigh(_scatter(y, weights), _scatter(y))[1].T
        slopes = height @ np.log(np.abs((y - middle) @ duals.T) + 1e-9) / (height @ height + 1e-300)
        steepest = np.clip(slopes.max(), 0, 2 / (height.std() + 1e-300))
    centre[others], powers[others] = middle * unit, np.where(slopes > slopes.max() / 4, slopes, 0)
    whole = np.eye(size)
    whole[np.ix_(others, others)] = duals / unit
    return centre, np.linalg.inv(whole), whole, reach * powers, reach * shift

"""How precise weighted draws are, judged by how much the chains and the replicates differ."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

FEWEST_BATCHES = 32
BEYOND_CHANCE = 16  # a ratio of variances that two sound replicates reach once in 5,000 times
BLOCK_ELEMENTS = 2**21


class Precision(NamedTuple):
    """Of each quantity's mean; NaN for one that never changed."""

    ess: np.ndarray
    disagreement: np.ndarray  # between replicates, in standard deviations; 0 if within chance


def normalised(log_weight: np.ndarray) -> np.ndarray:
    """Each replicate has a bias of its own, so each is normalised alone and gets an equal share."""
    weights, usable = np.zeros(log_weight.shape), np.isfinite(log_weight).any((0, 2))
    if usable.any():
        weights[:, usable] = softmax(log_weight[:, usable].astype(float), (0, 2)) / usable.sum()
    return weights


def precision(values: np.ndarray, weights: np.ndarray) -> Precision:
    """`weights` are `(records, replicates, population)`, and `values` have more axes."""
    values, size = values.reshape(*weights.shape, -1), max(1, BLOCK_ELEMENTS // weights.size)
    blocks = (values[..., first : first + size] for first in range(0, values.shape[-1], size))
    parts = zip(*(_of_block(block, weights) for block in blocks), strict=True)
    return Precision(*map(np.concatenate, parts))


def _of_block(values: np.ndarray, weights: np.ndarray) -> Precision:
    records, replicates, population = weights.shape
    heaviest = values[np.unravel_index(weights.argmax(), weights.shape)].astype(float)
    centred = np.where(weights[..., None] > 0, values - heaviest, 0.0)
    centred -= np.tensordot(weights, centred, 3)
    parts = weights[..., None] * centred
    spread = np.einsum("rbpi,rbpi->i", parts, centred)
    spans = np.array_split(parts, min(records, -(-FEWEST_BATCHES // (replicates * population))))
    sums = np.array([span.sum(0) for span in spans])
    by_chain, means = np.sum(sums**2, axis=(0, 1, 2)), sums.sum((0, 2)) * replicates
    by_replicate = np.sum(means**2, axis=0) / (replicates * max(replicates - 1, 1))
    differ = by_replicate > by_chain * (1 + (BEYOND_CHANCE - 1) / np.sqrt(max(replicates - 1, 1)))
    spread = np.where(spread > 0, spread, np.nan)
    variance = np.maximum(np.where(differ, by_replicate, by_chain) / spread, np.sum(weights**2))
    return Precision(1 / variance, differ * np.ptp(means, axis=0) / np.sqrt(spread))

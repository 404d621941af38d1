"""Fit the moves to a warm-up's draws: the widths of steps, and the mixture for jumps."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pisaa_jax.moves.jumps import Mixture

MOST_FACTOR_ELEMENTS = 2**16  # in all components: what one jump may cost


class Fit(NamedTuple):
    """Gaussians in units of the box's own scale, in float64."""

    means: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray


NO_FIT = Fit(np.zeros(0), np.zeros(0), np.zeros(0))


def first_fit(population: np.ndarray, modes: int) -> Fit:
    """A placeholder with a component at each of the first chains; none if too costly."""
    dim = population.shape[-1]
    count = 2 ** int(np.ceil(np.log2(max(modes, 4) if modes else 16)))
    means = population.reshape(-1, dim)[: min(count, MOST_FACTOR_ELEMENTS // dim**2)]
    covariances = np.tile(1e-4 * np.eye(dim if len(means) else 0), (len(means), 1, 1))
    return Fit(means.astype(float), covariances, np.ones(len(means)) / max(len(means), 1))


def fit_to_chains(box: Any, fit: Fit, draws: np.ndarray) -> Fit:
    """Give each component the mean and the widths of one chain's `(records, chains, d)` draws."""
    own = draws[:, : len(fit.means)].astype(float)
    offsets = box.displacement(own, own[-1], np)
    variances = offsets.var(0)
    variances = np.where(variances > 0, variances, np.einsum("kii->ki", fit.covariances) / 100)
    covariances = variances[:, :, None] * np.eye(own.shape[-1])
    return Fit(own[-1] + offsets.mean(0) * box.scale, covariances, fit.weights)


def refit(box: Any, fit: Fit, draws: np.ndarray) -> Fit:
    """Three steps of expectation-maximisation, in which a deserted component stays as it was."""
    points = draws.reshape(-1, draws.shape[-1]).astype(float)
    points, dim = points[:: 1 + len(points) * fit.means.size // 2**22], points.shape[1]
    for _ in range(3):
        offsets = box.displacement(points[None], fit.means[:, None], np)
        factors = _factors(box, fit)
        distances = np.sum((offsets @ np.linalg.inv(factors).swapaxes(1, 2)) ** 2, axis=-1)
        shares = softmax(_log_heights(fit, factors)[:, None] - distances / 2, axis=0)
        # The old fit counts as some draws, because neighbouring draws say much the same.
        counts, inertia = shares.sum(1), 4 * dim + 10
        shift = np.einsum("kn,kni->ki", shares, offsets) / (counts + 1)[:, None]
        centred = offsets - shift[:, None]
        scatter = (centred * shares[..., None]).swapaxes(1, 2) @ centred
        covariances = (scatter + inertia * fit.covariances) / (counts + inertia)[:, None, None]
        fit = Fit(fit.means + shift * box.scale, covariances, (counts + 1) / np.sum(counts + 1))
    return fit


def typical_widths(box: Any, draws: np.ndarray) -> np.ndarray:
    """Each coordinate's spread within a chain, relative to the widest, as a scale for steps."""
    spread = np.median(box.displacement(draws.astype(float), draws[-1], np).std(0), axis=0)
    if not spread.max() > 0:
        return box.scale
    return (box.scale * np.maximum(spread / spread.max(), 1e-6)).astype(box.scale.dtype)


def as_mixture(box: Any, fit: Fit) -> Mixture:
    # Every component keeps a share, so that a mode that lost its chains can win them back.
    fit = fit._replace(weights=0.7 * fit.weights + 0.3 / len(fit.weights))
    factors, unit = _factors(box, fit), np.where(box.scale > 0, box.scale, 1).astype(float)
    parts = factors * unit[:, None], np.linalg.inv(factors) / unit
    mixture = Mixture(fit.means, *parts, fit.weights, _log_heights(fit, factors))
    return Mixture(*(part.astype(box.scale.dtype) for part in mixture))


def _factors(box: Any, fit: Fit) -> np.ndarray:
    free, identity = box.scale > 0, np.eye(len(box.scale))
    covariances = np.where(np.outer(free, free), fit.covariances * (1 + 1e-9 * identity), identity)
    return np.linalg.cholesky(covariances + 1e-30 * identity)


def _log_heights(fit: Fit, factors: np.ndarray) -> np.ndarray:
    return np.log(fit.weights) - np.log(np.einsum("kii->ki", factors)).sum(1)

"""The log evidence: the sum of the importance weights, or a bridge from the chains to the mixture.

Bridge sampling follows Meng and Wong (1996).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import gaussians, importance
from pisaa_jax.sampling.gaussians import Gaussians
from pisaa_jax.sampling.precision import normalised, precision
from pisaa_jax.sampling.shapes import Energies
from pisaa_jax.sampling.state import Configuration, Sampling
from pisaa_jax.sampling.verdict import Verdict

MOST_PROBES, PROBE_SHARE = 16_384, 0.03  # draws from the mixture; and of the evaluations
WORK = 2**25  # points x components x coordinates, on each side of the bridge
LEAST_OVERLAP = 25  # effective points on each side; with fewer, the error itself is not known


class Evidence(NamedTuple):
    log: float = np.nan
    error: float = np.nan
    why_not: str = ""


def probe(
    config: Configuration, run: Sampling, energies: Energies, affordable: float
) -> np.ndarray:
    """The log of the density over the mixture's, at independent draws from the mixture."""
    box, mixture, generator = config.box, _mixture(run), config.generator(5)
    if box is None or mixture is None:
        return np.zeros(0)
    shapes, weights = mixture
    count = int(min(MOST_PROBES, PROBE_SHARE * affordable, max(2000, WORK / shapes.means.size)))
    labels = generator.choice(len(weights), count, p=weights)
    noise = generator.normal(size=(count, gaussians.dimension(box)))
    points = gaussians.shaped(box, shapes, labels, noise)
    # The density counts each component only within half a period of its mean.
    is_beyond = box.periodic & (2 * np.abs(points - shapes.means[labels]) > box.upper - box.lower)
    ratios = -energies(points) - _log_density(box, shapes, weights, points)
    return np.where(is_beyond.any(1), -np.inf, ratios)


def estimate(config: Configuration, run: Sampling, verdict: Verdict) -> Evidence:
    if run.importance is not None:
        return _of_weights(importance.pooled(run.importance), config, verdict)
    box, mixture, probes = config.given(run.search).box, _mixture(run), run.probes
    if box is None or mixture is None:
        return Evidence(why_not="it needs a box, and a search for modes or the default moves")
    if not verdict.ess or probes is None or not np.isfinite(probes).any():
        return Evidence(why_not="the run was too short. Raise the budget")
    most = max(16, min(2 * MOST_PROBES, WORK // mixture[0].means.size) // config.chains)
    draws = run.draws.take(slice(None, None, -(-len(run.draws.x) // most)))
    weights, points = normalised(draws.log_weight), draws.x.reshape(-1, box.scale.size)
    ratios = -draws.energy - _log_density(box, *mixture, points).reshape(weights.shape)
    log = float(np.median(ratios[weights > 0]))
    for _ in range(100):
        of_probes, of_draws = expit(probes - log), expit(log - ratios)
        means = of_probes.mean() + 1e-300, np.sum(weights * of_draws) + 1e-300
        log += (change := np.log(means[0] / means[1]))
        if abs(change) < 1e-6:
            break
    # Each side's error as a share of its mean. The draws' comes from how much the chains differ.
    spread = np.sum(weights * (of_draws / means[1] - 1) ** 2)
    ess = float(np.fmin(precision(of_draws, weights).ess[0], 1 / np.sum(weights**2)))
    variances = np.var(of_probes / means[0]) / len(probes), spread / ess
    if abs(change) > 1e-3 or min(len(probes) * means[0], ess * means[1]) < LEAST_OVERLAP:
        return Evidence(why_not="too few draws overlap the fitted mixture. Raise the budget")
    return _with_doubts(log, sum(variances), config, verdict)


def _of_weights(pool: importance.Pool, config: Configuration, verdict: Verdict) -> Evidence:
    if verdict.ess < LEAST_OVERLAP:
        return Evidence(why_not="a few draws carry all the weight. Raise the budget")
    return _with_doubts(pool.log_evidence, pool.error**2, config, verdict)


def _with_doubts(log: float, variance: float, config: Configuration, verdict: Verdict) -> Evidence:
    rounding = np.finfo(config.algorithm.rates.dtype).eps * abs(log)
    missing = verdict.unseen + verdict.unvisited
    return Evidence(float(log), float(np.sqrt(variance + missing**2 + rounding**2)))


def _mixture(run: Sampling) -> tuple[Gaussians, np.ndarray] | None:
    if (fit := run.tuning.fit) is not None:
        return fit.shapes, fit.weights
    if run.search is not None and run.search.modes.energy.size:
        return run.search.modes.shapes, run.search.modes.mass
    return None


def _log_density(
    box: Box, shapes: Gaussians, weights: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Of the Gaussian mixture, over the free coordinates in their own units."""
    units = np.log(np.sqrt(2 * np.pi) * box.scale[box.scale > 0].astype(float)).sum()
    heights = np.log(weights + 1e-300) - shapes.log_volumes - units
    return logsumexp(heights - gaussians.squared_distances(box, shapes, points) / 2, axis=1)

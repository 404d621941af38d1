"""The log evidence: the sum of the importance weights, or a bridge from the chains to the mixture.

Bridge sampling follows Meng and Wong (1996).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pisaa_jax.sampling import importance
from pisaa_jax.sampling.gaussians import dimension
from pisaa_jax.sampling.mixture import Mixture
from pisaa_jax.sampling.precision import normalised, precision
from pisaa_jax.sampling.shapes import Energies
from pisaa_jax.sampling.state import SamplerSetup, Sampling
from pisaa_jax.sampling.verdict import Verdict

MOST_DRAWS, SHARE = 16_384, 0.03  # draws from the mixture; and of the evaluations
WORK = 2**25  # points x components x coordinates, on each side of the bridge
LEAST_OVERLAP = 25  # effective points on each side; with fewer, the error itself is not known


class Evidence(NamedTuple):
    log: float = np.nan
    error: float = np.nan
    why_not: str = ""


def mixture_side(
    setup: SamplerSetup, run: Sampling, energies: Energies, affordable: float
) -> np.ndarray:
    """Return the log of the density over the mixture's, at independent draws from the mixture."""
    box, mixture, generator = setup.box, _mixture(run), setup.generator(5)
    if box is None or mixture is None:
        return np.zeros(0)
    count = min(MOST_DRAWS, SHARE * affordable, max(2000, WORK / mixture.shapes.means.size))
    x, is_inside = mixture.draw(box, generator.normal(size=(int(count), dimension(box))), generator)
    return np.where(is_inside, -energies(x) - mixture.log_density(box, x), -np.inf)


def estimate(setup: SamplerSetup, run: Sampling, verdict: Verdict) -> Evidence:
    if run.importance is not None:
        return _of_weights(importance.pooled(run.importance), setup, verdict)
    box, mixture, side = setup.given(run.search).box, _mixture(run), run.bridge
    if box is None or mixture is None:
        return Evidence(why_not="it needs a box, and a search for modes or the default moves")
    if not verdict.ess or side is None or not np.isfinite(side).any():
        return Evidence(why_not="the run was too short. Raise the budget")
    most = max(16, min(2 * MOST_DRAWS, WORK // mixture.shapes.means.size) // setup.chains)
    draws = run.draws.take(slice(None, None, -(-len(run.draws.x) // most)))
    weights, points = normalised(draws.log_weight), draws.x.reshape(-1, box.scale.size)
    ratios = -draws.energy - mixture.log_density(box, points).reshape(weights.shape)
    log = float(np.median(ratios[weights > 0]))
    for _ in range(100):
        of_mixture, of_draws = expit(side - log), expit(log - ratios)
        means = of_mixture.mean() + 1e-300, np.sum(weights * of_draws) + 1e-300
        log += (change := np.log(means[0] / means[1]))
        if abs(change) < 1e-6:
            break
    # Each side's error as a share of its mean. The draws' comes from how much the chains differ.
    spread = np.sum(weights * (of_draws / means[1] - 1) ** 2)
    ess = float(np.fmin(precision(of_draws, weights).ess[0], 1 / np.sum(weights**2)))
    variances = np.var(of_mixture / means[0]) / len(side), spread / ess
    if abs(change) > 1e-3 or min(len(side) * means[0], ess * means[1]) < LEAST_OVERLAP:
        return Evidence(why_not="too few draws overlap the fitted mixture. Raise the budget")
    return _with_doubts(log, sum(variances), setup, verdict)


def _of_weights(pool: importance.Pool, setup: SamplerSetup, verdict: Verdict) -> Evidence:
    if verdict.ess < LEAST_OVERLAP:
        return Evidence(why_not="a few draws carry all the weight. Raise the budget")
    return _with_doubts(pool.log_evidence, pool.error**2, setup, verdict)


def _with_doubts(log: float, variance: float, setup: SamplerSetup, verdict: Verdict) -> Evidence:
    rounding = np.finfo(setup.algorithm.rates.dtype).eps * abs(log)
    missing = verdict.unseen + verdict.unvisited
    return Evidence(float(log), float(np.sqrt(variance + missing**2 + rounding**2)))


def _mixture(run: Sampling) -> Mixture | None:
    if run.tuning.mixture is None and run.search is not None and run.search.modes.energy.size:
        return Mixture(run.search.modes.shapes, run.search.modes.mass)
    return run.tuning.mixture

"""From a finished sampling run to its `Samples`."""

import numpy as np
from scipy.special import softmax

from pisaa_jax.driver import diagnostics, reports
from pisaa_jax.driver.budget import MESSAGES
from pisaa_jax.driver.results import Samples
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.sampling import stages
from pisaa_jax.driver.sampling.stages import Sampling

FEWEST_BATCHES = 32


def sample_result(runner: Runner, run: Sampling, reason: str) -> Samples:
    algorithm = stages.algorithm_now(runner, run)
    x, _, log_weight, subregion = (
        part if run.stage == stages.DRAWING else part[:0] for part in run.draws
    )
    # Each replicate has a bias of its own, so each is normalised alone and gets an equal share.
    weights, usable = np.zeros(log_weight.shape), np.isfinite(log_weight).any((0, 2))
    if usable.any():
        weights[:, usable] = softmax(log_weight[:, usable].astype(float), (0, 2)) / usable.sum()
    ess, disagreement = _precision(x, weights) if usable.any() else (0.0, 0.0)

    message, success = MESSAGES[reason], reason not in ("SIGINT", "SIGTERM") and bool(usable.any())
    if not usable.any():
        cause = "no point had a finite density" if len(x) else "the warm-up had not ended"
        message = f"No draws were kept, because {cause}. {message}"
    statistics = reports.statistics(algorithm, run.state, run.tally)
    chosen = reports.settings(runner, algorithm, run.state)
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights.ravel())
    return Samples(
        draws=runner.objective.decode(x.reshape(-1, *x.shape[3:])),
        log_weights=log_weights,
        subregion_mass=np.bincount(subregion.ravel(), weights.ravel(), run.state.theta.shape[1]),
        ess=ess,
        nfev=runner.evaluations,
        nit=runner.budget.iterations,
        success=success,
        message=message,
        settings=chosen | {"gain": runner.options.gain, "temperature": runner.options.temperature},
        diagnostics=diagnostics.of_samples(runner, statistics, ess, disagreement),
        statistics=statistics,
    )


def _precision(x: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The effective sample size, and the largest gap between the replicates' means.

    The error of a mean comes from how much the chains differ, so one that is stuck shows.
    """
    x = x.reshape(*weights.shape, -1)
    x = x[..., :: 1 + x.shape[-1] // 64].astype(float)
    centred = x - np.tensordot(weights, x, 3)
    spread = np.sqrt(np.tensordot(weights, centred**2, 3))
    varies = spread > 1e-12 * np.abs(x).max((0, 1, 2))
    parts = weights[..., None] * centred[..., varies] / spread[varies]
    spans = np.array_split(parts, min(len(x), -(-FEWEST_BATCHES // weights[0].size)))
    variance = sum((span.sum(0) ** 2).sum((0, 1)) for span in spans)
    means = parts.sum((0, 2)) * weights.shape[1]
    moved = (x != x[0]).any() or not varies.any()
    ess = 1 / np.max(variance, initial=np.sum(weights**2)) if moved else 1.0
    return float(ess), float(np.ptp(means, axis=0).max(initial=0))

"""`sample`."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.driver import diagnostics, reports, sampling, settings
from pisaa_jax.driver.budget import MESSAGES
from pisaa_jax.driver.checkpoint import Checkpoint
from pisaa_jax.driver.host import Abandoned
from pisaa_jax.driver.objective import read_objective
from pisaa_jax.driver.options import Options
from pisaa_jax.driver.results import Samples
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.sampling import Sampling
from pisaa_jax.driver.setup import start_run

DEFAULT_ITERATIONS = 20_000
FEWEST_BATCHES = 32


def sample(
    logdensity: Callable[..., Any] | Problem,
    bounds: Any = None,
    args: Any = (),
    *,
    x0: Any = None,
    seed: Any = 0,
    method: str = "pisaa",
    population: int | None = None,
    replicates: int | None = None,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    moves: Any = None,
    temperature: Any = None,
    gain: Any = None,
    partition: Partition | None = None,
    polish: bool = True,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    checkpoint: Any = None,
    devices: Any = None,
    integrality: Any = None,
    vectorized: bool = False,
    workers: Any = None,
) -> Samples:
    """Draw weighted samples from `exp(logdensity(x, *args))`, or from a problem's `exp(-energy)`.

    The keywords are those of `minimize`. The first 40% of the budget is a warm-up; then step sizes,
    partition and the default bias stand still, and draws are kept. `polish` starts the chains at
    the modes that L-BFGS finds. A `temperature` changes where chains go, never the target.

    >>> import pisaa_jax as pj
    >>> samples = pj.sample(lambda x: -((x - 2) ** 2).sum() / 2, [(-10, 10)], iterations=4000)
    >>> samples.expectation().round(1).tolist(), samples.resample(5).shape
    ([2.0], (5, 1))
    """
    started, options = time.monotonic(), Options.among(locals())
    if options.traits.shrinking:
        raise ValueError(f"method {method} cuts off part of the space, so it cannot sample")
    objective = read_objective(logdensity, bounds, args, x0, integrality, vectorized, workers, -1.0)
    if not options.has_budget:
        options.iterations = DEFAULT_ITERATIONS
    with start_run(objective, options, started, settings.for_sampling) as runner:
        saved = Checkpoint(runner, "sample")
        run, reason = None, None
        with contextlib.suppress(Abandoned):
            run = saved.load(Sampling) or sampling.begin(runner)
            try:
                reason = _run(runner, run, saved)
            finally:
                saved.save()
        return _samples(runner, run or sampling.unstarted(runner), reason or runner.halt_reason())


def _run(runner: Runner, run: Sampling, saved: Checkpoint) -> str:
    if runner.budget.is_halted:  # the search for modes may have been cut short, so it is not saved
        return runner.halt_reason()
    algorithm = sampling.algorithm_now(runner, run)
    while True:
        saved.reached(run)
        if not (left := sampling.stage_left(runner, run, algorithm)):
            sampling.next_stage(runner, run)
            algorithm = sampling.algorithm_now(runner, run)
        elif reason := sampling.run_chunk(runner, run, algorithm, left):
            return reason
        else:
            energies = run.state.chain_best_energy
            best = np.unravel_index(energies.argmin(), energies.shape)
            runner.report(run.state.chain_best_x[best], float(energies[best]))


def _samples(runner: Runner, run: Sampling, reason: str) -> Samples:
    algorithm = sampling.algorithm_now(runner, run)
    x, _, log_weight, subregion = (
        part if run.stage == sampling.DRAWING else part[:0] for part in run.draws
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

"""`sample`."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.driver import settings
from pisaa_jax.driver.checkpoint import Checkpoint
from pisaa_jax.driver.options import Options
from pisaa_jax.driver.results import Samples
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.sampling import stages
from pisaa_jax.driver.sampling.result import sample_result
from pisaa_jax.driver.sampling.stages import Sampling
from pisaa_jax.driver.setup import start_run
from pisaa_jax.intake.host import Abandoned
from pisaa_jax.intake.objective import read_objective

DEFAULT_ITERATIONS = 20_000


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
            run = saved.load(Sampling) or stages.begin(runner)
            try:
                reason = _run(runner, run, saved)
            finally:
                saved.save()
        return sample_result(
            runner, run or stages.unstarted(runner), reason or runner.halt_reason()
        )


def _run(runner: Runner, run: Sampling, saved: Checkpoint) -> str:
    if runner.budget.is_halted:  # the search for modes may have been cut short, so it is not saved
        return runner.halt_reason()
    algorithm = stages.algorithm_now(runner, run)
    while True:
        saved.reached(run)
        if not (left := stages.stage_left(runner, run, algorithm)):
            stages.next_stage(runner, run)
            algorithm = stages.algorithm_now(runner, run)
        elif reason := stages.run_chunk(runner, run, algorithm, left):
            return reason
        else:
            energies = run.state.chain_best_energy
            best = np.unravel_index(energies.argmin(), energies.shape)
            runner.report(run.state.chain_best_x[best], float(energies[best]))

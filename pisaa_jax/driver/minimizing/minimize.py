"""`minimize`."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.driver import settings
from pisaa_jax.driver.checkpoint import Checkpoint
from pisaa_jax.driver.minimizing import rounds
from pisaa_jax.driver.minimizing.finishing import finish
from pisaa_jax.driver.minimizing.result import search_result
from pisaa_jax.driver.minimizing.search import Search
from pisaa_jax.driver.options import Options
from pisaa_jax.driver.results import Result
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.setup import start_run
from pisaa_jax.intake.host import Abandoned
from pisaa_jax.intake.objective import read_objective

DEFAULT_ITERATIONS = 10_000  # with the user's own temperature and no budget
DEFAULT_ROUNDS = 5  # with no budget
DEFAULT_WORK = 1e10  # evaluations times elements, so that large individuals get fewer rounds


def minimize(
    fun: Callable[..., Any] | Problem,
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
    target: float | None = None,
    moves: Any = None,
    temperature: Any = None,
    gain: Any = None,
    partition: Partition | None = None,
    margin: float | None = None,
    polish: bool = True,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    checkpoint: Any = None,
    devices: Any = None,
    integrality: Any = None,
    vectorized: bool = False,
    workers: Any = None,
) -> Result:
    """Find the global minimum of `fun(x, *args)` within `bounds`.

    Args:
        fun: a function, compiled if JAX can trace it and run in Python if not; or a `Problem`.
        bounds: a `(low, high)` pair for each coordinate, SciPy's `Bounds`, a `Box`, or a dict of
            pairs when `x` is a dict.
        x0: a start, or one for each chain. Needed where a bound is infinite.
        seed: an int, a JAX key or a NumPy `Generator`.
        method: "pisaa", or a rival: "saa", "psaa", "samc", "sa", "vfsa", "asamc", "aesamc".
        population, replicates: chains that share a bias, and how many such populations.
        iterations, max_evaluations, max_time, target: stop at whichever comes first. With no
            budget, stop when longer searches find nothing lower.
        moves, temperature, gain, partition, margin: as in `pisaa`. Chosen for you if not given.
        polish: finish with L-BFGS and Gaussian probes, or a discrete problem's own refinement.
        progress: show a progress bar on standard error.
        callback: gets `.x`, `.fun`, `.nit`, `.nfev` and `.elapsed` a few times a second, and
            stops the run by returning True.
        checkpoint: a file to save to, and to resume from if it exists.
        devices: a list of JAX devices, or how many. Default: all.
        integrality: which coordinates are integers.
        vectorized: a Python `fun` takes `(n, d)` points and returns `n` values.
        workers: a pool or a `map` function, to evaluate a Python `fun` in parallel.

    >>> import pisaa_jax as pj
    >>> result = pj.minimize(lambda x: ((x - 1.5) ** 2).sum(), [(-5, 5)] * 2)
    >>> result.x.round(4).tolist(), result.success
    ([1.5, 1.5], True)
    """
    started, options = time.monotonic(), Options.among(locals())
    objective = read_objective(fun, bounds, args, x0, integrality, vectorized, workers)
    if temperature is not None and not options.has_budget:
        options.iterations = int(getattr(temperature, "iterations", DEFAULT_ITERATIONS))
    with start_run(objective, options, started, settings.for_minimising) as runner:
        saved = Checkpoint(runner, "minimize")
        search, reason = None, None
        # A Python objective can be stopped in the middle of a chunk, which is then dropped.
        with contextlib.suppress(Abandoned):
            search = saved.load(Search) or rounds.begin(runner)
            try:
                reason = _search(runner, search, saved)
            finally:
                saved.save()
            reason = _wind_up(runner, search, reason)
        search = search or rounds.unstarted(runner)
        _take_from_host(runner, search)
        return search_result(runner, search, reason or runner.halt_reason())


def _search(runner: Runner, search: Search, saved: Checkpoint) -> str | None:
    """Run rounds until there is a reason to stop, or only enough budget to finish."""
    budget = runner.budget
    if budget.is_halted:  # the start may have been cut short, so it is not saved
        return runner.halt_reason()
    saved.reached(search)
    while not _has_reached_target(runner, search):
        if search.stage_left:
            if reason := _run_chunk(runner, search):
                return reason
        elif not rounds.is_over(runner, search):
            rounds.next_stage(runner, search)
        elif runner.options.temperature is not None or rounds.was_last(runner, search):
            return None
        elif reason := _without_budget(runner, search):
            return reason
        else:
            rounds.next_round(runner, search)
            _report(runner, search)
            if budget.is_halted:  # what was cut short must be done again on resuming
                return runner.halt_reason()
        saved.reached(search)
    return "target"


def _wind_up(runner: Runner, search: Search, reason: str | None) -> str:
    """Finish the last round; then cold chains use what is left of the budget."""
    if reason == "target" or runner.budget.interruption:
        return reason or runner.halt_reason()
    finish(runner, search)
    _report(runner, search)
    search.stage_left = sys.maxsize
    while not _has_reached_target(runner, search):
        if reason := runner.budget.interruption or reason or _run_chunk(runner, search):
            return reason
    return "target"


def _run_chunk(runner: Runner, search: Search) -> str | None:
    algorithm = rounds.algorithm_now(runner, search)
    count, cost = runner.next_chunk(algorithm, search.state, search.stage_left)
    if reason := runner.budget.reason_to_stop(cost):
        return reason
    search.take(runner.advance(algorithm, search.state, np.array([count]), cost)[0])
    search.stage_left -= count
    _report(runner, search)
    return None


def _report(runner: Runner, search: Search) -> None:
    _take_from_host(runner, search)
    runner.report(*search.best)


def _take_from_host(runner: Runner, search: Search) -> None:
    """A Python objective has also seen the points of finite differences and dropped chunks."""
    host = runner.objective.host
    if host is not None and host.best_x is not None:
        search.offer_one(host.best_x, host.best_energy)


def _has_reached_target(runner: Runner, search: Search) -> bool:
    target, (x, energy) = runner.options.target, search.best
    rounding = 4 * np.finfo(search.state.energy.dtype).eps
    if target is None or energy > target + rounding * abs(target):
        return False
    exact = runner.objective.problem.exact_energy(x)
    return (energy if exact is None else exact) <= target


def _without_budget(runner: Runner, search: Search) -> str | None:
    if runner.options.has_budget:
        return None
    extra = 0 if runner.options.target is None else 2
    agree = search.best_energy.max() <= search.best[1] + rounds.tolerance(search)
    if search.stalls >= 2 + extra and (agree or not runner.options.traits.sharing):
        return "converged"
    next_work = rounds.GROWTH * runner.budget.evaluations * runner.objective.dimension
    is_too_large = search.round > 0 and next_work > DEFAULT_WORK
    return "effort" if is_too_large or search.round >= DEFAULT_ROUNDS + extra else None

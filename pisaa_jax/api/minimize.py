"""`minimize`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pisaa_jax.api import searching, traced
from pisaa_jax.api.options import Options
from pisaa_jax.api.outcome import search_result
from pisaa_jax.api.result import Result
from pisaa_jax.api.resuming import Header, settle_options
from pisaa_jax.api.running import Call, running
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.plan import Arrays
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import replace
from pisaa_jax.intake.objective import Objective, read_objective
from pisaa_jax.runtime.clock import Clock
from pisaa_jax.search import storing
from pisaa_jax.search.team import Blocks, Goal, Refine, Team

DEFAULT_ITERATIONS = 10_000  # with the user's own temperature and no budget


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

    It also works inside `jit`, `vmap` and `scan`, given `iterations` or `max_evaluations`.

    Args:
        fun: a function, compiled if JAX can trace it and run in Python if not; or a `Problem`.
        bounds: a `(low, high)` pair for each coordinate, SciPy's `Bounds`, a `Box`, or a dict of
            pairs when `x` is a dict.
        x0: a start, or one for each chain. Needed where a bound is infinite.
        seed: an int, a JAX key or a NumPy `Generator`; None takes fresh entropy.
        method: "pisaa", or a rival: "saa", "psaa", "samc", "sa", "vfsa", "asamc", "aesamc".
        population, replicates: chains that share a bias, and how many such populations.
        iterations, max_evaluations, max_time, target: stop at whichever comes first. With no
            budget, stop when independent searches agree and longer ones find nothing lower.
        moves, temperature, gain, partition, margin: as in `pisaa`. Chosen for you if not given.
        polish: also use BFGS, CMA-ES and line searches, or a discrete problem's own refinement.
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
    if objective.is_traced:
        traced.check(options)
        return traced.minimize_traced(objective, options)
    return _search(objective, options, Call("minimize", fun, args), started)


def _search(objective: Objective, options: Options, call: Call, started: float) -> Result:
    settle_options(options)
    searching.narrow_sizes(objective, options)
    host, problem = objective.host, objective.problem
    with running(objective, options, started) as run:
        algorithm = searching.algorithm_for(objective, options, run.sizes[0])
        team = Team(
            replace(algorithm, mesh=run.fleet.mesh),
            searching.beginning(objective, options, algorithm, run.sizes, run.fleet.block),
            run.fleet,
            Goal(options.has_budget, options.target, problem.exact_energy),
            _refiner(problem, run.clock) if objective.box is None and options.polish else None,
            lambda: (host.best_x, host.best_energy) if host else (None, np.inf),
        )

        def restore(header: Header, arrays: Arrays) -> Blocks:
            if header["version"] == 1:
                arrays = storing.from_format_1(arrays, [move.name for move in algorithm.moves])
            if host is not None:
                best = arrays["best_energy"].argmin()
                host.best_x, host.best_energy = arrays["best_x"][best], arrays["best_energy"][best]
            return team.restored(arrays, header["iterations"], header["evaluations"])

        blocks, reason = run.drive(team, call, team.most_bytes(), restore)
        return search_result(objective, options, run.sizes, algorithm, team, blocks, reason)


def _refiner(problem: Problem, clock: Clock) -> Refine:
    def refine(individuals: np.ndarray) -> tuple[np.ndarray, float] | None:
        x = None
        for x in problem.refine(individuals):  # noqa: B007
            if clock.halt_reason():
                break
        if x is None:
            return None
        energy = problem.exact_energy(x)
        return x, float(problem.evaluate(x)) if energy is None else energy

    return refine

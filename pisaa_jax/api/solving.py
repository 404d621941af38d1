"""Run a search, and hold its answer against the user's own function."""

import dataclasses
import math

import numpy as np

from pisaa_jax.api import batches, fitting, notes, outcome
from pisaa_jax.api.outcome import Ending
from pisaa_jax.api.result import Result
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.objective.answers import MOST_LAST_CHECKS
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize import searching, storing
from pisaa_jax.optimize.archive import Minimum
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.optimize.state import Refine, Search
from pisaa_jax.runtime import resuming
from pisaa_jax.runtime.background import in_background
from pisaa_jax.runtime.clock import Clock
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import Arrays
from pisaa_jax.runtime.running import Call, Run, running

DEFAULT_ITERATIONS = 10_000  # with the user's own temperature and no budget
# Kept in case float32 does not suffice: of max_evaluations, and of max_time.
EXACT_SHARE, MOST_EXACT, MOST_EXACT_SECONDS = 0.02, 2000, 0.7


def solve(objective: Objective, options: Options, call: Call, started: float) -> Result:
    if options.temperature is not None and not options.has_budget:
        own = int(getattr(options.temperature, "iterations", DEFAULT_ITERATIONS))
        options = options.replace(iterations=min(own, options.iterations or own), is_ceiling=False)
    if objective.is_traced:
        from pisaa_jax.api.traced import minimize_traced  # an ordinary call need not load it

        return minimize_traced(objective, options)
    options = resuming.settled(options)
    if batches.suits(objective, options):
        return batches.minimized(objective, options, call, started)
    ending = _search(objective, options, call, started, objective.checks)
    while objective.program and not objective.function.is_vector and ending.is_checkable:
        checks, spare = objective.checks, options.budget.evaluations - ending.evaluations
        exacter = objective.exacter(ending.x, ending.fun, most_checks=spare - 1)
        # Where all is well, that check was the plain call, and this is free.
        fun = ending.fun if spare < 1 else objective.plain(ending.x)
        ending = ending._replace(
            fun=fun, evaluations=ending.evaluations + objective.checks - checks
        )
        if exacter is None:
            break
        if ending.evaluations + 8 > options.budget.evaluations:
            ending = ending._replace(notes=(*ending.notes, notes.NO_ROOM_FOR_FLOAT64))
            break
        objective, ending = exacter, _more_exactly(exacter, options, call, started, ending)
    return outcome.result(objective, ending, call)


def _more_exactly(
    objective: Objective, options: Options, call: Call, started: float, first: Ending
) -> Ending:
    """On a more exact path: search again if there is no budget, and else only descend."""
    only_descends = options.has_budget or first.reason == "target"
    options = options.replace(checkpoint=None, progress=False)
    known = (
        Minimum(first.x, -math.inf, (0,)),
        *(minimum._replace(origins=(0,)) for minimum in first.minima[1:4]),
    )
    if not only_descends:
        return outcome.after(
            first, _search(objective, options, call, started, first.evaluations, known)
        )
    options = options.replace(max_time=None, callback=None, temperature=None, target=None)
    second = _search(
        objective, options, call, started, first.evaluations, known[:1], only_descends=True
    )
    return first._replace(x=second.x, fun=second.fun, evaluations=second.evaluations)


def _search(
    objective: Objective,
    options: Options,
    call: Call,
    started: float,
    earlier: int,
    known: tuple[Minimum, ...] = (),
    only_descends: bool = False,
) -> Ending:
    options = searching.narrowed(objective, options)
    with running(objective, options, started) as run:
        kept = _set_aside(objective, options, run, earlier, only_descends)
        searcher = searcher_for(objective, options, run)

        def restore(header: resuming.Header, arrays: Arrays) -> Search:
            return _restored(objective, searcher, header, arrays)

        searcher.first = dataclasses.replace(searcher.init(), candidates=known)
        if only_descends:
            searcher.first.queue, searcher.first.round = (("polish", 0.0),), 0
            run.clock.budget = run.clock.budget._replace(iterations=0)
        search, reason = run.drive(
            searcher, call, storing.most_bytes(searcher.configuration), restore
        )
        if reason == "max_time":
            search = searcher.refined(search)
        was_late = reason == "max_time" and run.clock.time_over_startup < 1
        ending = outcome.ending(
            objective, options, searcher.configuration, search, reason, was_late
        )
        if objective.function.is_vector:
            ending = fitting.measured(objective, options, searcher.evaluator, ending, kept)
        elif options.errordef is not None and ending.fun < math.inf:
            ending = fitting.with_hessian(objective, options, searcher.evaluator, ending, earlier)
    return ending._replace(evaluations=ending.evaluations + earlier)


def searcher_for(objective: Objective, options: Options, run: Run) -> Searcher:
    configuration = searching.configured(objective, options, run.sizes, run.device_pool.mesh)
    problem = configuration.algorithm.problem
    placed = (
        ()
        if objective.host
        else [part for part in run.device_pool.place(lambda _: problem) if part is not None]
    )
    refine = (
        _refiner(objective.problem, run.clock) if objective.box is None and options.polish else None
    )
    return Searcher(
        configuration, Evaluator(objective, problem, placed), run.device_pool, in_background, refine
    )


def _set_aside(
    objective: Objective, options: Options, run: Run, earlier: int, is_last: bool
) -> int:
    """Keep from the search what the checks and the covariance after it need."""
    budget, kept = options.budget, fitting.evaluations(objective, options.budget.evaluations)
    if objective.program is not None and not kept:
        share = 0 if objective.x64 else int(min(budget.evaluations * EXACT_SHARE, MOST_EXACT))
        kept = 1 if is_last else int(min(budget.evaluations / 20, MOST_LAST_CHECKS)) + share
        seconds = 0 if objective.x64 else min(2 * EXACT_SHARE * budget.seconds, MOST_EXACT_SECONDS)
        run.clock.budget = run.clock.budget._replace(seconds=budget.seconds - seconds)
    if options.errordef is not None:
        needed = fitting.hessian_evaluations(objective)
        kept += needed * (2 * needed <= budget.evaluations)
    kept = int(np.clip(budget.evaluations - earlier - run.sizes[0] * run.sizes[1], 0, kept))
    run.set_aside(earlier, kept)
    return kept


def _restored(
    objective: Objective, searcher: Searcher, header: resuming.Header, arrays: Arrays
) -> Search:
    configuration = searcher.configuration
    if header["version"] == 1:
        arrays = storing.from_format_1(
            arrays, [move.name for move in configuration.algorithm.moves]
        )
    if arrays.get("checked_values", arrays.get("energy")).dtype != working_dtype():  # type: ignore[union-attr]
        arrays = _evaluated_again(objective, arrays)
    elif search := storing.exactly(arrays):
        return search
    fresh = dataclasses.replace(
        searcher.init(), iterations=header["iterations"], evaluations=header["evaluations"]
    )
    return storing.as_stated(configuration, fresh, arrays)


def _evaluated_again(objective: Objective, arrays: Arrays) -> Arrays:
    """A file of another precision keeps its points, with the energies that they have now."""
    pairs = {"population": "energy", "chain_best_x": "chain_best_energy", "best_x": "best_energy"}
    new = {}
    for x, energy in pairs.items():
        if x in arrays:
            shape = arrays[energy].shape
            points = arrays[x].reshape(-1, *arrays[x].shape[len(shape) :])
            new[energy] = resuming.energies(objective, points).reshape(shape)
    return {name: array for name, array in arrays.items() if name != "work_layout"} | new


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

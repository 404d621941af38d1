"""Run a search, and hold its answer against the user's own function."""

import copy
import dataclasses
import functools
import math

import jax
import numpy as np

from pisaa_jax.api import concluding, glancing, resuming, searching, traced
from pisaa_jax.api.messages import SLOW_START
from pisaa_jax.api.options import Options
from pisaa_jax.api.outcome import search_result
from pisaa_jax.api.result import History, Result
from pisaa_jax.api.running import Call, running
from pisaa_jax.core.plan import Arrays
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import in_order, key_orders, replace
from pisaa_jax.intake.answers import MOST_LAST_CHECKS
from pisaa_jax.intake.objective import Objective
from pisaa_jax.runtime.clock import INTERRUPTIONS, Clock
from pisaa_jax.search import storing
from pisaa_jax.search.team import Blocks, Goal, Refine, Team

DEFAULT_ITERATIONS = 10_000  # with the user's own temperature and no budget
EXACT_SHARE, MOST_EXACT = 0.02, 2000  # of max_evaluations: kept in case float32 does not suffice


def solve(objective: Objective, options: Options, call: Call, started: float) -> Result:
    if options.temperature is not None and not options.has_budget:
        options.iterations = int(getattr(options.temperature, "iterations", DEFAULT_ITERATIONS))
    if objective.is_traced:
        traced.check(options)
        return traced.minimize_traced(objective, options)
    resuming.settle_options(options)
    result, x, reason = _glance_or_search(objective, options, call, started, objective.checks)
    if objective.function.is_vector and np.isfinite(result.replicate_fun).any():
        result = _with_value(result, result.fun, result.nfev)
    is_checked = objective.program is not None and not objective.function.is_vector
    while (
        is_checked
        and objective.program is not None
        and reason not in INTERRUPTIONS
        and result.fun < math.inf
    ):
        checks, spare = objective.checks, options.budget.evaluations - result.nfev
        exacter = objective.exacter(x, result.fun, most_checks=spare - 1)
        # Where all is well, that check was the plain call, and this is free.
        fun = result.fun if spare < 1 else objective.plain(x)
        result = _with_value(result, fun, result.nfev + objective.checks - checks)
        if exacter is None:
            break
        objective = dataclasses.replace(exacter, x0=x.astype(float))
        if result.nfev + 8 > options.budget.evaluations:
            note = "Float32 did not suffice, and max_evaluations left nothing to go on in float64."
            return dataclasses.replace(result, diagnostics=(*result.diagnostics, note))
        result, x, reason = _go_on(objective, options, call, started, result, reason)
    return dataclasses.replace(result, diagnostics=(*result.diagnostics, *objective.notes))


def _go_on(
    objective: Objective, options: Options, call: Call, started: float, first: Result, reason: str
) -> tuple[Result, np.ndarray, str]:
    """On a more exact path: search again if there is no budget, and else only descend."""
    options, descends = copy.copy(options), options.has_budget or reason == "target"
    options.checkpoint, options.progress = None, False
    if descends:
        options.population, options.replicates, options.max_time = 1, 1, None
        options.moves, options.callback = None, None
    search = functools.partial(_search, only_descends=True) if descends else _glance_or_search
    second, x, new_reason = search(objective, options, call, started, first.nfev)
    if not descends:
        earlier, later = first.trace, second.trace
        trace = later._replace(
            iteration=later.iteration + first.nit, evaluations=later.evaluations + first.nfev
        )
        if len(earlier.best_energy) == len(later.best_energy):
            trace = History(*(np.concatenate(p, -1) for p in zip(earlier, trace, strict=True)))
        return dataclasses.replace(second, nit=first.nit + second.nit, trace=trace), x, new_reason
    result = _with_value(first, second.fun, second.nfev)
    best = int(first.replicate_fun.argmin())
    rows = jax.tree.map(lambda old, new: _with_row(old, best, new), first.replicate_x, second.x)
    rows = in_order(rows, key_orders(second.x))
    return dataclasses.replace(result, x=second.x, replicate_x=rows), x, reason


def _glance_or_search(
    objective: Objective, options: Options, call: Call, started: float, earlier: int
) -> tuple[Result, np.ndarray, str]:
    """Also return the best point as it was searched, and why the search ended."""
    if not glancing.applies(objective, options):
        return _search(objective, options, call, started, earlier)
    seen, result = glancing.glanced(objective, options)
    lowest, earlier = seen.x[seen.energy.argmin()], earlier + seen.evaluations
    if result is not None:
        return dataclasses.replace(result, nfev=earlier), lowest, "converged"
    found = _search(objective, options, call, started, earlier)
    # The search did not see the glance's points, so that its verdict is its own.
    if found[0].fun > seen.energy.min() + seen.tolerance:
        given = dataclasses.replace(objective, x0=lowest.astype(float))
        return _search(given, options, call, started, found[0].nfev)
    return found


def _search(
    objective: Objective,
    options: Options,
    call: Call,
    started: float,
    earlier: int,
    only_descends: bool = False,
) -> tuple[Result, np.ndarray, str]:
    host, problem, options = objective.host, objective.problem, copy.copy(options)
    kept = concluding.evaluations(objective)
    if objective.program is not None and not kept:
        share = int(min(options.budget.evaluations * EXACT_SHARE, MOST_EXACT))
        most = int(min(options.budget.evaluations / 20, MOST_LAST_CHECKS))
        kept = 1 if only_descends else most + (0 if objective.x64 else share)
    searching.narrow_sizes(objective, options)
    with running(objective, options, started) as run:
        spare = options.budget.evaluations - earlier - run.sizes[0] * run.sizes[1]
        run.set_aside(earlier, int(np.clip(spare, 0, kept)))
        if only_descends:
            run.clock.budget = run.clock.budget._replace(iterations=0)
        algorithm = searching.algorithm_for(objective, options, run.sizes[0])
        goal = options.has_budget, options.target, problem.exact_energy
        team = Team(
            replace(algorithm, mesh=run.fleet.mesh),
            searching.beginning(objective, options, algorithm, run.sizes, run.fleet.block),
            run.fleet,
            Goal(*goal, searching.is_long(options), run.clock.must_stop),
            _refiner(problem, run.clock) if objective.box is None and options.polish else None,
            lambda: (host.best_x, host.best_energy) if host else (None, np.inf),
        )

        def restore(header: resuming.Header, arrays: Arrays) -> Blocks:
            if header["version"] == 1:
                arrays = storing.from_format_1(arrays, [move.name for move in algorithm.moves])
            if arrays["energy"].dtype != working_dtype():
                arrays = _evaluated_again(objective, arrays)
            if host is not None:
                best = arrays["best_energy"].argmin()
                host.best_x, host.best_energy = arrays["best_x"][best], arrays["best_energy"][best]
            return team.restored(arrays, header["iterations"], header["evaluations"])

        blocks, reason = run.drive(team, call, team.most_bytes(), restore)
        if reason == "max_time":  # a discrete problem may gain much from one step of its own
            blocks = team.refined(blocks)
        result, x = search_result(objective, options, run.sizes, algorithm, team, blocks, reason)
        result = concluding.concluded(objective, result, x, team.on_host(blocks))
    if reason == "max_time" and run.clock.leisure < 1 and result.agreeing < 2:
        result = dataclasses.replace(result, diagnostics=(*result.diagnostics, SLOW_START))
    return dataclasses.replace(result, nfev=result.nfev + earlier), x, reason


def _with_value(result: Result, fun: float, nfev: int) -> Result:
    """The same result, with the best point's value as the user's function gives it."""
    best = int(result.replicate_fun.argmin())
    progress = np.maximum(result.trace.best_energy, fun)
    progress[best, -1] = fun
    return dataclasses.replace(
        result,
        fun=fun,
        replicate_fun=_with_row(np.maximum(result.replicate_fun, fun), best, fun),
        nfev=nfev,
        trace=result.trace._replace(best_energy=progress),
    )


def _with_row(rows: np.ndarray, index: int, row: np.ndarray | float) -> np.ndarray:
    rows = rows.copy()
    rows[index] = row
    return rows


def _evaluated_again(objective: Objective, arrays: Arrays) -> Arrays:
    """A file of another precision keeps its points, with the energies that they have now."""
    pairs = {"population": "energy", "chain_best_x": "chain_best_energy", "best_x": "best_energy"}
    new = {}
    for x, energy in pairs.items():
        shape = arrays[energy].shape
        points = arrays[x].reshape(-1, *arrays[x].shape[len(shape) :])
        new[energy] = resuming.energies(objective, points).reshape(shape)
    return arrays | new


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

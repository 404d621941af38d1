"""`minimize` with few evaluations in wide batches, and the result that `Optimizer` shares."""

import math
import os

import numpy as np

from pisaa_jax.api import notes
from pisaa_jax.api.result import History, Minima, Result
from pisaa_jax.api.summary import Statistics
from pisaa_jax.core.problem import working_dtype
from pisaa_jax.core.pytree import replace
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize import searching, verdict
from pisaa_jax.optimize.archive import Finish
from pisaa_jax.optimize.batches import plan
from pisaa_jax.optimize.batches.strategy import Strategy, Trials
from pisaa_jax.optimize.configuration import MOST_CMA_COORDINATES
from pisaa_jax.runtime import resuming
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.running import Call, running

# With fewer workers, or more evaluations for each coordinate and two more, descents do as well.
FEWEST_WORKERS, FEW_EVALUATIONS = 4, 300
REMARKS = {"search": "batches"}
MOST_RECORDS = 512
BYTES_PER_NUMBER = 16  # in a checkpoint, generously


def suits(objective: Objective, options: Options) -> bool:
    """Whether to use the strategy for few evaluations. A run of the usual search goes on as one."""
    needs_derivatives = objective.function.is_vector or options.errordef is not None
    if needs_derivatives or searching.wants_chains(objective, options):
        return False
    are_few = options.budget.evaluations <= FEW_EVALUATIONS * (objective.dimension + 2)
    is_wide = searching.workers(objective) >= FEWEST_WORKERS
    is_resumed = options.checkpoint is not None and os.path.exists(options.checkpoint)
    if is_resumed and not REMARKS.items() <= resuming.saved_settings(options.checkpoint).items():
        return False
    is_single = (options.replicates or 1) == 1 and objective.dimension <= MOST_CMA_COORDINATES
    return are_few and is_wide and is_single and options.has_budget


def minimized(objective: Objective, options: Options, call: Call, started: float) -> Result:
    assert objective.box is not None
    strategy, host = Strategy(objective.box, objective.layout, objective.x0), objective.host
    options = options.replace(population=options.population or 1, replicates=1)
    with running(objective, options, started) as run:
        run.set_aside(objective.checks)
        problem = replace(objective.problem, space=objective.box.astype(working_dtype()))
        evaluator, batch = Evaluator(objective, problem), searching.workers(objective)
        search = plan.BatchSearch(strategy, evaluator, options.seed, batch, options.target)
        size = objective.box.scale.size + 2
        most_bytes = 2**21 + BYTES_PER_NUMBER * size * (FEW_EVALUATIONS + 1) * size
        trials, reason = run.drive(
            search,
            call._replace(remarks=REMARKS),
            most_bytes,
            lambda _, arrays: plan.restored(search.init(), arrays),
        )
    spent = objective.checks + (host.evaluations if host else len(trials.x))
    # The host also saw any batch that was dropped.
    if host and host.best_x is not None and host.best_energy < trials.values.min(initial=np.inf):
        trials = trials.with_results(host.best_x[None], np.array([host.best_energy]))
    return result(strategy, trials, reason, options.target, spent, batch, objective.notes)


def result(
    strategy: Strategy,
    trials: Trials,
    reason: str,
    target: float | None,
    evaluations: int,
    batch: int,
    other_notes: tuple[str, ...] = (),
) -> Result:
    decode, is_found = strategy.layout.decode, bool((trials.values < np.inf).any())
    x, fun = strategy.estimate(trials) if is_found else (trials.gaussian.mean, math.inf)
    best, *others = strategy.minima(trials).minima if is_found and not trials.noise else [None]
    ended = [minimum for minimum in others if minimum and minimum.finish > Finish.ABANDONED]
    agreeing = best.hits if best else 0
    evidence = verdict.Evidence(agreeing, ended[0].energy if ended else math.inf)
    has_begun = len(trials.x) > 0
    message, success = notes.message(reason, evidence, fun, target, has_begun, has_begun, False)
    found = notes.of_doubt(evidence, np.array([fun]), 0.0, reason)
    if trials.noise:
        found = [notes.of_noisy_batches(trials.noise)]
    if has_begun and (failed := np.mean(trials.values == np.inf)) > notes.HAMPERING:
        found.append(notes.of_failures(failed))

    ends = np.unique([*trials.starts, len(trials.x)])
    ends = ends[ends > 0][:: -1 - len(ends) // MOST_RECORDS][::-1]
    progress = np.maximum(np.minimum.accumulate(trials.values)[ends - 1], fun)
    progress[-1:] = fun
    rows = [(x, fun, max(agreeing, 1))] * is_found + [(m.x, m.energy, m.hits) for m in ended]
    points, depths, hits = (np.array([row[column] for row in rows]) for column in range(3))
    none, no_moves = np.zeros((1, 1)), np.zeros(0, int)
    return Result(
        x=decode(x.copy()),
        fun=fun,
        replicate_x=decode(x[None].copy()),
        replicate_fun=np.array([fun]),
        nfev=evaluations,
        nit=0,
        success=success,
        agreeing=agreeing,
        message=message,
        trace=History(0 * ends, ends, 0.0 * ends, progress[None]),
        settings={"batch": batch},
        diagnostics=(*found, *other_notes),
        statistics=Statistics(none, none, none, (), no_moves, no_moves, 0),
        minima=Minima(decode(points.reshape(-1, x.size)), depths, hits.astype(int)),
    )

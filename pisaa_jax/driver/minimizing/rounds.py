"""The plan of a minimisation: a quench that measures the landscape, then ever longer anneals.

A round cools in stages. Between stages the lowest chains replace the highest, and rates shift
towards the moves that pay. With the user's own temperature there is one round and no selection.
"""

import math

import numpy as np

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.state import State
from pisaa_jax.driver import settings
from pisaa_jax.driver.minimizing import feedback
from pisaa_jax.driver.minimizing.finishing import finish
from pisaa_jax.driver.minimizing.search import Search
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.starts import first_state, fresh_state, unevaluated_state
from pisaa_jax.driver.tally import Tally

QUENCH_STAGES, STAGES = 12, 40
QUENCH_EFFORT = 20  # evaluations for each chain and dimension
HOTTEST, COLDEST = 2.5, 0.12  # times the temperature at which basins start to trap
GROWTH = 3  # of the effort from one round to the next


def begin(runner: Runner) -> Search:
    return _begin(runner, first_state(runner))


def unstarted(runner: Runner) -> Search:
    return _begin(runner, unevaluated_state(runner))


def _begin(runner: Runner, state: State) -> Search:
    count = runner.replicates
    finite = state.energy[np.isfinite(state.energy)]
    spread = feedback.energy_spread(finite) or float(np.abs(finite).max(initial=0)) or 1.0
    scale = spread / math.sqrt(runner.objective.dimension)
    rates = runner.algorithm.rates.astype(float)
    if settings.rates_adapt(runner.objective, runner.options):
        # Equal shares of the evaluations, among the moves that the budget can afford often.
        affordable = runner.costs <= max(runner.costs.min(), runner.budget.max_evaluations / 100)
        rates = affordable / runner.costs / np.sum(affordable / runner.costs)
    best = state.population[:, 0], np.full(count, np.inf)
    search = Search(state, Tally.empty(state), *best, np.zeros((0, 3 + count)), rates, scale, scale)
    search.take(state)
    if known := runner.objective.problem.ladder():
        search.scale = math.sqrt(known[0] * known[1])
    if known or runner.options.temperature is not None:
        search.round = 1  # there is nothing for a quench to measure
    return search


def ladder(runner: Runner, search: Search) -> tuple[float, float]:
    """The temperatures between which this round cools."""
    measured = HOTTEST * search.scale, COLDEST * search.scale
    high, low = (runner.objective.problem.ladder() or measured)[:2]
    # In case the quench set it too cold, every other stalled round starts hotter.
    high *= 3 ** min(search.stalls // 2, 8) if search.stalls % 2 == 0 else 1
    return (high, low) if runner.options.traits.cooling else (math.sqrt(high * low),) * 2


def algorithm_now(runner: Runner, search: Search) -> Algorithm:
    options, constants = runner.options, {}
    if options.temperature is None:
        constants["temperature"] = search.temperature
    if options.gain is None and search.round == 0:
        constants["gain"] = 0.0
    algorithm = runner.tuned(search.rates, **constants)
    if options.traits.shrinking and options.margin is None:
        # Twice the spread between basins; the quench, which measures that, does not shrink.
        margin = 2 * search.scale * math.sqrt(runner.objective.dimension)
        algorithm = replace(algorithm, margin=margin if search.round else math.inf)
    return algorithm


def is_over(runner: Runner, search: Search) -> bool:
    """Whether the round has ended, given that its stage has."""
    if runner.options.temperature is not None:
        return _affordable(runner, search) < 1
    return search.stage >= (STAGES if search.round else QUENCH_STAGES)


def was_last(runner: Runner, search: Search) -> bool:
    """Whether the round that ended leaves too little of the budget for another."""
    was_empty = search.state.iteration[0] == 0
    return search.is_last and bool(was_empty or runner.budget.fraction_used > 0.75)


def next_stage(runner: Runner, search: Search) -> None:
    """Learn from the stage that ended, and set the temperature and length of the next."""
    budget, options, dimension = runner.budget, runner.options, runner.objective.dimension
    if search.tally.proposed.sum() > search.tally.proposed_before_stage.sum():
        jumps = search.close_stage(runner)
        if settings.rates_adapt(runner.objective, options):
            search.rates = feedback.rates_that_pay(search.rates, runner.costs, jumps)
        if search.round and options.temperature is None and runner.chains_interact:
            search.state = feedback.select(search.state)
    search.stage += 1
    if options.temperature is not None:
        search.stage_left = int(min(max(20, budget.iterations // 4), _affordable(runner, search)))
        return

    wanted = _effort(runner, search) / (search.rates @ runner.costs)
    available = min(_affordable(runner, search), budget.max_iterations - budget.iterations)
    if search.round == 0:
        # Well below the temperature that would explain the chains' spread, so they keep falling.
        spread = feedback.energy_spread(search.state.energy) / math.sqrt(dimension)
        search.temperature = min(search.temperature, 0.3 * spread or search.temperature / 4)
        search.stage_left = int(min(wanted, available / 5) / QUENCH_STAGES)
        return
    # A round that would leave too little for a longer one takes all that is left.
    if search.stage <= STAGES // 8:
        search.is_last |= bool(available < wanted * (1 + GROWTH))
    share = available / (STAGES - search.stage + 1)
    search.stage_left = int(
        share if search.is_last and share < math.inf else min(wanted / STAGES, share)
    )
    high, low = ladder(runner, search)
    search.temperature = high * (low / high) ** ((search.stage - 1) / (STAGES - 1))


def next_round(runner: Runner, search: Search) -> None:
    """Finish a round and reheat; from new random points if the search has stalled."""
    search.close_stage(runner)
    minima, old = finish(runner, search), search.state
    if search.round == 0:
        spread = feedback.trapping_spread(old.energy, minima)
        search.scale = spread / math.sqrt(runner.objective.dimension) or search.temperature
    best = search.best[1]
    found_lower = best < search.before_round - tolerance(search)
    search.stalls, search.before_round = 0 if found_lower else search.stalls + 1, best
    search.round, search.stage, search.is_last = search.round + 1, 0, False
    search.round_start, search.tally = runner.budget.evaluations, search.tally.without_visits()
    if search.stalls and runner.budget.spare_evaluations >= 2 * runner.chains:
        state = fresh_state(runner, runner.generator(search.round, 0))
    else:
        state = core.begin(runner.algorithm, old.key, old.population, old.energy)
    search.take(state._replace(step_sizes=old.step_sizes))


def tolerance(search: Search) -> float:
    """Energies closer than this count as the same minimum."""
    best = search.best[1]
    rounding = 8 * np.finfo(search.state.energy.dtype).eps * abs(best) if best < math.inf else 0
    return float(1e-2 * search.scale + rounding)


def _effort(runner: Runner, search: Search) -> float:
    """A round's evaluations, so that it means the same whichever moves are paying."""
    growth = GROWTH ** min(search.round, 60)
    if known := runner.objective.problem.ladder():
        return runner.chains * known[2] * growth / GROWTH
    quench = runner.chains * QUENCH_EFFORT * (min(runner.objective.dimension, 100) + 10)
    return growth * (quench / 4 if runner.objective.host else quench)  # Python calls are dear


def _affordable(runner: Runner, search: Search) -> float:
    """The iterations that the evaluations and time allow, with enough held back to finish."""
    budget, evaluations, seconds = runner.budget, 0.0, 0.0
    if runner.options.polish:
        ample = 400 * runner.chains * (runner.objective.dimension + 10)
        evaluations = min((budget.max_evaluations - search.round_start) / 3, ample)
        evaluations = evaluations if runner.objective.box else 1
        seconds = min(budget.max_time / 5, 2 * runner.finishing_seconds)
    return budget.fits(float(search.rates @ runner.costs), evaluations, seconds)

"""Which phases run, in what order, and with what share of the effort.

A search goes in rounds, each as long as all before it. In a round, every explorer that has joined
gets a share in proportion to its weight, and a descent then polishes what it found. What an
explorer leaves unspent goes to those after it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from pisaa_jax.optimize.penalties import RaisePenalties
from pisaa_jax.optimize.phases.annealing import QUENCHED, Anneal, OwnAnneal, Quench, Refinement
from pisaa_jax.optimize.phases.basin_hopping import BasinHopping
from pisaa_jax.optimize.phases.cma_es import GlobalCMA
from pisaa_jax.optimize.phases.coordinate_search import CoordinateSearch
from pisaa_jax.optimize.phases.descents import Multistart, Polish
from pisaa_jax.optimize.phases.evolution import Evolution
from pisaa_jax.optimize.phases.noise import Averaging, Estimate
from pisaa_jax.optimize.phases.start import NoiseTest, Start
from pisaa_jax.optimize.phases.topography import Topography, enough_points
from pisaa_jax.optimize.state import Context, Phase
from pisaa_jax.runtime.plan import Budget

Queue = list[tuple[type[Phase], float]]  # with a weight of 0 for a phase that takes what it needs


class Explorer(NamedTuple):
    """A row of the schedule: a phase on the host, with its weight in each kind of search."""

    phase: type[Phase]
    with_budget: float
    without_budget: float  # where descents are the evidence that ends the search
    in_a_fit: float | None  # None where it does not run
    joins: Callable[[int], float] = lambda dimension: 0  # after this many evaluations
    leaves: float = math.inf


LONG_RUN = 150_000  # evaluations; by then the sample is full, and CMA-ES has settled a lone funnel
EXPLORERS = (
    Explorer(CoordinateSearch, 0, 0, 0),
    Explorer(Multistart, 0.2, 1.0, 1.0),
    Explorer(Topography, 4.0, 1.0, 0.3, enough_points, LONG_RUN),
    Explorer(GlobalCMA, 0.8, 1.5, 1.0),
    Explorer(Evolution, 4.0, 1.5, None, lambda dimension: max(LONG_RUN, 5000 * dimension)),
)
HOPPING_WEIGHT, QUENCH_WEIGHT, ANNEAL_WEIGHT = 16.0, 0.75, 3.0  # of the phases on the device

SURVEY: Queue = [(Multistart, 1.0), (Topography, 1.0)]  # each runs a fixed count
FINISH: Queue = [(Polish, 0), (Refinement, 0)]
# These may use the reserve.
FINISHING: tuple[type[Phase], ...] = (Polish, Refinement, Estimate)
ON_DEVICE: tuple[type[Phase], ...] = (Quench, Anneal, OwnAnneal, BasinHopping)
OTHERS: tuple[type[Phase], ...] = (Start, NoiseTest, RaisePenalties, Averaging)
PHASES = {row.phase.name: row.phase for row in EXPLORERS}
PHASES |= {phase.name: phase for phase in FINISHING + ON_DEVICE + OTHERS}

# The evaluations of the first round:
FIRST_EFFORT = 1000  # for each coordinate, and for ten more
FIRST_LOW_BUDGET_EFFORT = 250  # for each coordinate, and for one more
FIRST_CHAIN_EFFORT = 20  # for each chain, by coordinate and ten more
NOISY_EFFORT = 5000  # for each coordinate and one more: all that a noisy function gets by default
QUENCH_EFFORT = 60  # for each chain and coordinate, to reach the bottom of a basin
FIRST_SECONDS, SHORTEST_ROUND = 1.0, 0.05  # of a round under a time limit
HOST_OPERATIONS = 30_000  # what NumPy's overhead adds to an evaluation
RESERVE = 1 / 12  # of the budget, for polishing the answer


def phases(context: Context, has_chains: bool, has_hopping: bool) -> Queue:
    """List the phases of the round that begins, with their weights."""
    configuration, search = context.configuration, context.search
    if configuration.has_own_temperature:
        return [(OwnAnneal, 1.0), *FINISH]
    quench_weight = QUENCH_WEIGHT * (search.scale is None)
    anneal: Queue = [(Quench, quench_weight), (Anneal, ANNEAL_WEIGHT)] * has_chains
    if not configuration.explores:
        return [(RaisePenalties, 0), *anneal, *FINISH]
    if search.noise is not None:
        if search.noise.values.size and search.is_tail:
            return [*anneal, (Estimate, 1.0)]
        return [(GlobalCMA, 1.0), *anneal, (Averaging, 2.0), (Estimate, 0.125)]

    queue: Queue = [(Start, 0), (NoiseTest, 0)] if search.round == 0 else [(RaisePenalties, 0)]
    hopping: Queue = [(BasinHopping, HOPPING_WEIGHT)] * has_hopping
    explorers = SURVEY if context.is_survey else _on_host(context, has_chains)
    # Basin hopping comes before the anneal, because it measures the temperature better.
    for phase, weight in explorers + hopping + anneal:
        queue += [(Polish, 0), (phase, weight)]
    return queue + FINISH


def _on_host(context: Context, has_chains: bool) -> Queue:
    configuration, search = context.configuration, context.search
    work: float = search.work  # by the middle of the round, where its length is known
    work += search.effort.evaluations / 2 if search.effort.seconds == math.inf else 0
    # Beside the device the host has to take its share of the time, and not of the evaluations.
    speed, operations = 1.0, context.evaluator.operations
    if has_chains and not configuration.is_low_budget and context.budget.seconds == math.inf:
        speed = operations / (operations + HOST_OPERATIONS)
    queue = []
    for row in EXPLORERS:
        usual = row.without_budget if configuration.stops_by_itself else row.with_budget
        weight = row.in_a_fit if configuration.is_fit else usual
        if weight is not None and row.joins(configuration.dimension) <= work < row.leaves:
            queue.append((row.phase, speed * weight))
    return queue


def effort(context: Context) -> Budget:
    """Return the length of the round that begins, if the budget allowed it."""
    configuration, search, first = context.configuration, context.search, _first_effort(context)
    has_no_budget = configuration.stops_by_itself
    if search.noise is not None:
        enough = NOISY_EFFORT * (configuration.dimension + 1)
        return Budget(evaluations=enough if has_no_budget else math.inf)
    if context.is_survey:
        return Budget(evaluations=100 * first)  # only a ceiling
    if context.budget.seconds < math.inf and not (configuration.is_low_budget or has_no_budget):
        if search.round == 0:
            return Budget(evaluations=first, seconds=FIRST_SECONDS)
        return Budget(seconds=max(search.seconds, SHORTEST_ROUND))
    # With no budget, the survey has shown how much this function needs.
    is_measured = has_no_budget and not configuration.wants_chains
    return Budget(evaluations=max(first / 10 if is_measured else first, search.work))


def _first_effort(context: Context) -> int:
    configuration, size = context.configuration, context.configuration.dimension
    if own := configuration.algorithm.problem.ladder():
        return configuration.chains * own[2]
    if configuration.wants_chains:
        each = FIRST_CHAIN_EFFORT * (min(size, 100) + 10) * (1 if configuration.explores else 4)
        return configuration.chains * each
    if configuration.is_low_budget:
        return FIRST_LOW_BUDGET_EFFORT * (size + 1)
    return FIRST_EFFORT * (size + 10)


def reserve(context: Context) -> Budget:
    """Return what the explorers must leave of the budget, so that the answer is polished."""
    configuration, left = context.configuration, context.left
    if not configuration.descends and not configuration.fits_gaussians:
        return Budget(0, int(min(1, left.evaluations / 2)) * (context.refine is not None), 0)
    ample = 100 * (configuration.dimension + 20) * configuration.step_cost
    seconds = RESERVE * left.seconds if configuration.in_python else min(left.seconds / 6, 0.5)
    evaluations = int(min(RESERVE * left.evaluations, ample))
    return Budget(0, evaluations, seconds if left.seconds < math.inf else 0)


def allowance(context: Context) -> Budget:
    """Return the evaluations and the time that the first phase in the queue may use."""
    configuration, search, effort = context.configuration, context.search, context.search.effort
    (name, weight), left = search.queue[0], context.left
    # What one explorer leaves goes to those after it.
    share = search.unspent.times(weight / sum(w for _, w in search.queue)) if weight else Budget()
    if name == Polish.name:
        return effort.times(1 / 4)._replace(iterations=math.inf)
    if name == Quench.name:  # chains that are stopped on their way down give too high a scale
        chains, size = max(configuration.chains, QUENCHED), min(configuration.dimension, 100)
        fifth = left.times(1 / 5)
        least = min(QUENCH_EFFORT * chains * size, fifth.evaluations)
        if share.evaluations == math.inf > share.seconds:
            return Budget(fifth.iterations, least, fifth.seconds)
        return Budget(fifth.iterations, max(share.evaluations, least), share.seconds)
    runs_to_the_end = name == Anneal.name and search.is_last and left.iterations < math.inf
    if name == OwnAnneal.name or runs_to_the_end:
        return Budget()
    return share._replace(iterations=math.inf)

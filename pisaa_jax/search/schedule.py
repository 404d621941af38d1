"""Which phases run, in what order, and with what share of the effort.

A search goes in rounds, each some times as long as all before it. The first rounds run on the host
and compile only the function. A problem that outlasts them gets the chains and basin hopping.
"""

import math

from pisaa_jax.core.plan import Budget
from pisaa_jax.descent import cma
from pisaa_jax.search import gaussians, ladder, penalties
from pisaa_jax.search.annealing import Anneal, OwnAnneal, Quench, Refinement
from pisaa_jax.search.basin_hopping import BasinHopping
from pisaa_jax.search.coordinate_search import CoordinateSearch
from pisaa_jax.search.descents import Hops, Multistart, Polish
from pisaa_jax.search.gaussians import Averaging, Estimate, GlobalCMA, LocalCMA
from pisaa_jax.search.starts import NoiseTest, PrecisionTest, ResolutionTest, Start
from pisaa_jax.search.state import Context, Phase

GROWTH, LOW_BUDGET_GROWTH = 3, 2  # of the effort so far, in a round
FIRST_EFFORT = 1000  # evaluations for each coordinate, and for ten more
LOW_BUDGET_EFFORT = 250  # for each coordinate, and for one more
CHAINS_EFFORT = 20  # for each chain and coordinate, in a first round that has chains
DEVICE_EFFORT = 8 * FIRST_EFFORT  # a round this long repays compiling the chains
HOPPING_EFFORT = 128_000  # for each block
FEWEST_HOPPED = 6  # coordinates, since with fewer restarts find as much
HOST_OPERATIONS = 30_000  # what NumPy's overhead adds to an evaluation in a descent
MOST_LOSSES = 3  # rounds in a row in which a phase found nothing lower; each halves its share
FIRST_SECONDS, SHORTEST_ROUND = 1.0, 0.05  # of a round under a time limit

Queue = list[tuple[type[Phase], float]]  # with a share of 0 for a phase that takes what it needs

FINISHING = (Polish, LocalCMA, ResolutionTest, Refinement, Estimate)  # these may use the reserve
ON_DEVICE = (Quench, Anneal, OwnAnneal, BasinHopping)
EXPLORING = (Multistart, Hops, CoordinateSearch, GlobalCMA, Averaging)
KINDS = {
    kind.name: kind
    for kind in (
        Start,
        NoiseTest,
        PrecisionTest,
        penalties.RaisePenalties,
        *FINISHING,
        *ON_DEVICE,
        *EXPLORING,
    )
}


def phases(context: Context, has_chains: bool, has_walkers: bool) -> Queue:
    """The phases of the round that begins."""
    configuration, search = context.configuration, context.search
    finish: Queue = [(Polish, 0), (LocalCMA, 0), (Polish, 0), (Refinement, 0), (ResolutionTest, 0)]
    anneal: Queue = [(Quench, 0.25 * (search.scale is None)), (Anneal, 1.0)] * has_chains
    if configuration.has_own_temperature:
        return [(OwnAnneal, 1.0), *finish]
    if not configuration.explores:
        return [(penalties.RaisePenalties, 0), *anneal, *finish]
    if search.noise is not None:
        if search.noise.values.size and search.is_tail:
            return [*anneal, (Estimate, 1.0)]
        return [(GlobalCMA, 0.33), *anneal, (Averaging, 0.63), (Estimate, 0.04)]

    queue: Queue = (
        [(penalties.RaisePenalties, 0)]
        if search.round
        else [(Start, 0), (NoiseTest, 0), (PrecisionTest, 0), (Polish, 0)]
    )
    is_first, is_fit = search.round == 0, configuration.terms is not None
    tests_minima = (
        configuration.stops_by_itself or is_fit
    )  # hops expose a false one that many reach
    if not has_chains and not configuration.is_constrained and not (is_first and tests_minima):
        queue += [(CoordinateSearch, 0), (Polish, 0)]
    if not has_chains or configuration.is_low_budget:
        queue += [
            (Multistart, 0.6 if tests_minima else 0.25),
            (Hops, 0.6 if tests_minima else 0.04),
        ]
        queue += [(GlobalCMA, 0.6)] * (not (is_first and configuration.stops_by_itself))
    else:
        # By evaluations, the host would take far longer over its share than the device does.
        operations = context.evaluator.operations
        speed = (
            1.0
            if context.budget.seconds < math.inf
            else operations / (operations + HOST_OPERATIONS)
        )
        share = max(speed * (0.3 if is_fit else 0.04), 0.003)
        queue += [(Multistart, share), (Hops, share)]
        queue += [
            (GlobalCMA, 0.25 * max(speed, 0.3))
        ] * configuration.box.has_walls  # a torus has no middle
    queue += [(Polish, 0), *anneal]
    if has_walkers:
        queue += [(Polish, 0), (BasinHopping, 1.0)]
    return queue + finish


def share(context: Context, kind: type[Phase], weight: float) -> float:
    """An explorer's share follows what it has found lately."""
    configuration, losses = (
        context.configuration,
        min(context.search.losses.get(kind.name, 0), MOST_LOSSES),
    )
    is_steady = (
        kind is GlobalCMA and configuration.is_low_budget or context.search.noise is not None
    )
    is_steady |= kind is Multistart and configuration.stops_by_itself and not context.search.chains
    if kind is Anneal and "basin hopping" in context.search.phases:
        return weight * 0.25**losses
    return weight if is_steady or kind in (Quench, Anneal) else weight * 0.5**losses


def effort(context: Context) -> Budget:
    """Of the round that begins, if the budget allowed it; in seconds under a time limit."""
    configuration, search = context.configuration, context.search
    growth, size = (
        LOW_BUDGET_GROWTH
        if configuration.is_low_budget or search.chains is None and configuration.stops_by_itself
        else GROWTH,
        configuration.dimension,
    )
    if own := configuration.algorithm.problem.ladder():
        first = configuration.chains * own[2]
    elif configuration.wants_chains:
        first = (
            configuration.chains
            * CHAINS_EFFORT
            * (min(size, 100) + 10)
            * (1 if configuration.explores else 4)
        )
    else:
        first = (
            LOW_BUDGET_EFFORT * (size + 1)
            if configuration.is_low_budget
            else FIRST_EFFORT * (size + 10)
        )
    if search.noise is not None:
        return Budget(
            evaluations=20 * LOW_BUDGET_EFFORT * (size + 1)
            if configuration.stops_by_itself
            else math.inf
        )
    if (
        context.budget.seconds < math.inf
        and not configuration.is_low_budget
        and not configuration.stops_by_itself
    ):
        if search.round == 0:
            return Budget(evaluations=first, seconds=FIRST_SECONDS)
        return Budget(seconds=max((growth - 1) * search.seconds, SHORTEST_ROUND))
    if search.round == 0 and configuration.stops_by_itself and not configuration.wants_chains:
        return Budget(evaluations=100 * first)  # this round counts descents
    return Budget(evaluations=max(first, (growth - 1) * context.evaluator.spent))


def reserve(context: Context) -> Budget:
    """What explorers leave of the budget, so that the answer is polished."""
    configuration, left = context.configuration, context.left
    if not configuration.descends and not configuration.fits_gaussians:
        return Budget(0, int(min(1, left.evaluations / 2)) * (context.refine is not None), 0)
    ample = 100 * (configuration.dimension + 20) * configuration.step_cost
    seconds = (
        0
        if left.seconds == math.inf
        else left.seconds / 12
        if configuration.in_python
        else min(left.seconds / 6, 0.5)
    )
    return Budget(0, int(min(left.evaluations / 12, ample)), seconds)


def needs(context: Context, kind: type[Phase], effort: Budget) -> Budget:
    """The allowance of a phase with no share."""
    if kind is LocalCMA and context.configuration.fits_gaussians:
        most = (
            6 * gaussians.fewest_samples(context) * cma.generations(context.configuration.dimension)
        )
        is_free = context.configuration.stops_by_itself or not context.configuration.is_low_budget
        return Budget(
            math.inf, most if is_free else min(most, effort.evaluations / 2), effort.seconds / 3
        )
    return (
        Budget(math.inf, effort.evaluations / 4, effort.seconds / 4) if kind is Polish else Budget()
    )


def could_use_chains(context: Context) -> bool:
    """Whether they join a search that the host has not settled. In Python they would gain nothing
    from a device, and the host's methods make more of each evaluation."""
    return not context.configuration.is_low_budget and context.search.noise is None


def could_use_walkers(context: Context) -> bool:
    configuration, search = context.configuration, context.search
    is_smooth = (
        configuration.has_gradient and bool(search.steepness) and configuration.terms is None
    )
    is_rugged = ladder.scale_of_minima(configuration, search) is not None
    is_large = configuration.dimension >= FEWEST_HOPPED and configuration.traits.sharing
    return (
        configuration.explores
        and could_use_chains(context)
        and is_smooth
        and is_rugged
        and is_large
    )

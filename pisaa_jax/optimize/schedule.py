"""Which phases run, in what order, and with what share of the effort.

A search goes in rounds, each some times as long as all before it. The first rounds run on the host
and compile only the function. A problem that outlasts them gets the chains and basin hopping.
"""

import math

from pisaa_jax.optimize import ladder, verdict
from pisaa_jax.optimize.annealing import QUENCHED, Anneal, OwnAnneal, Quench, Refinement
from pisaa_jax.optimize.archive import Finish
from pisaa_jax.optimize.basin_hopping import BasinHopping
from pisaa_jax.optimize.coordinate_search import CoordinateSearch
from pisaa_jax.optimize.descents import Hops, Multistart, Polish
from pisaa_jax.optimize.evolution import Evolution
from pisaa_jax.optimize.gaussians import Averaging, Estimate, GlobalCMA, LocalCMA, fewest_samples
from pisaa_jax.optimize.local import cma
from pisaa_jax.optimize.penalties import RaisePenalties
from pisaa_jax.optimize.starts import NoiseTest, PrecisionTest, ResolutionTest, Start
from pisaa_jax.optimize.state import Context, Phase
from pisaa_jax.runtime.plan import Budget

GROWTH, LOW_BUDGET_GROWTH = 3, 2  # of the effort so far, in a round
FIRST_EFFORT = 1000  # evaluations for each coordinate, and for ten more
LOW_BUDGET_EFFORT = 250  # for each coordinate, and for one more
LATE = 10_000  # likewise
CHAINS_EFFORT = 20  # for each chain and coordinate, in a first round that has chains
QUENCH_EFFORT = 60  # likewise
FEWEST_HOPPED = 6  # coordinates, since with fewer restarts find as much
FEWEST_DESCENTS = 16  # that show a problem to be smooth and simple, if they end alike
MOST_EVOLVED = 30  # coordinates, beyond which the chains do better
HOST_OPERATIONS = 30_000  # what NumPy's overhead adds to an evaluation in a descent
MOST_LOSSES = 3  # rounds in a row in which a phase found nothing lower; each halves its share
FIRST_SECONDS, SHORTEST_ROUND = 1.0, 0.05  # of a round under a time limit

Queue = list[tuple[type[Phase], float]]  # with a share of 0 for a phase that takes what it needs

FINISHING = (Polish, LocalCMA, ResolutionTest, Refinement, Estimate)  # these may use the reserve
ON_DEVICE = (Quench, Anneal, OwnAnneal, BasinHopping)
EXPLORING = (Multistart, Hops, CoordinateSearch, GlobalCMA, Evolution, Averaging)
PREPARING = (Start, NoiseTest, PrecisionTest, RaisePenalties)
KINDS = {kind.name: kind for kind in (*PREPARING, *FINISHING, *ON_DEVICE, *EXPLORING)}


def phases(context: Context, has_chains: bool, has_walkers: bool) -> Queue:
    """The phases of the round that begins."""
    configuration, search = context.configuration, context.search
    finish: Queue = [(Polish, 0), (LocalCMA, 0), (Polish, 0), (Refinement, 0), (ResolutionTest, 0)]
    anneal: Queue = [(Quench, 0.25 * (search.scale is None)), (Anneal, 1.0)] * has_chains
    if configuration.has_own_temperature:
        return [(OwnAnneal, 1.0), *finish]
    if not configuration.explores:
        return [(RaisePenalties, 0), *anneal, *finish]
    if search.noise is not None:
        if search.noise.values.size and search.is_tail:
            return [*anneal, (Estimate, 1.0)]
        return [(GlobalCMA, 0.33), *anneal, (Averaging, 0.63), (Estimate, 0.04)]

    opening: Queue = [(RaisePenalties, 0)]
    if search.round == 0:
        opening = [(Start, 0), (NoiseTest, 0), (PrecisionTest, 0), (Polish, 0)]
    is_alone = not has_chains or configuration.is_low_budget
    host = _on_host(context, has_chains) if is_alone else _beside_chains(context)
    hopping: Queue = [(Polish, 0), (BasinHopping, 1.0)] * has_walkers
    if BasinHopping.name not in search.phases:  # the walkers measure the scale best
        return [*opening, *host, *hopping, (Polish, 0), *anneal, *finish]
    return [*opening, *host, (Polish, 0), *anneal, *hopping, *finish]


def _on_host(context: Context, has_chains: bool) -> Queue:
    configuration, search = context.configuration, context.search
    is_first = search.round == 0
    # Descents give a verdict its evidence, and are the best method for a fit.
    favours_descents = configuration.stops_by_itself or configuration.terms is not None
    queue: Queue = []
    if not (has_chains or configuration.is_constrained or (is_first and favours_descents)):
        queue += [(CoordinateSearch, 0), (Polish, 0)]
    if favours_descents:
        queue += [(Multistart, 0.6), (Hops, 0.6)]
    else:
        queue += [(Multistart, 0.25 if is_first else 2.0 if _descents_lead(context) else 0.1)]
        queue += [(Hops, 0.04)]
    if not (is_first and configuration.stops_by_itself):
        is_due = configuration.stops_by_itself and verdict.may_have_funnels(configuration, search)
        queue += [(GlobalCMA, 3.0 if is_due and search.round == 1 else 0.6)]
    if lateness(context) > 0.5:
        queue += [(Polish, 0), (Evolution, min(lateness(context), 2.0))]
    return queue


def _descents_lead(context: Context) -> bool:
    """Whether one from a random point found the best minimum, and CMA-ES has found no funnel."""
    search, minima = context.search, context.search.archive.minima
    is_theirs = bool(minima) and minima[0].finish == Finish.SMOOTH and minima[0].direct_hits > 0
    return is_theirs and search.losses.get(GlobalCMA.name, 0) > 0 and lateness(context) < 0.2


def _beside_chains(context: Context) -> Queue:
    configuration, operations = context.configuration, context.evaluator.operations
    # By evaluations, the host would take far longer over its share than the device does.
    is_timed = context.budget.seconds < math.inf
    speed = 1.0 if is_timed else operations / (operations + HOST_OPERATIONS * slowness(context))
    descents = max(speed * (0.04 if configuration.terms is None else 0.3), 0.003)
    queue: Queue = [(Multistart, descents), (Hops, descents)]
    if configuration.box.has_walls:  # a torus has no middle
        queue += [(GlobalCMA, 0.25 * max(speed, 0.3))]
        if configuration.dimension <= MOST_EVOLVED:
            queue += [(Polish, 0), (Evolution, 0.25 * max(speed, 0.03))]
    return queue


def share(context: Context, kind: type[Phase], weight: float) -> float:
    """An explorer's share follows what it has found lately, unless its gains come late."""
    configuration, search = context.configuration, context.search
    losses = min(search.losses.get(kind.name, 0), MOST_LOSSES)
    if kind is Anneal and BasinHopping.name in search.phases:
        return weight * 0.25**losses / 2
    if kind is BasinHopping:
        return weight * 0.75**losses
    is_steady = (
        search.noise is not None
        or kind in (Quench, Anneal)
        or (kind is Evolution and not search.chains)
        or (kind is GlobalCMA and configuration.is_low_budget and lateness(context) < 1)
        or (kind is Multistart and configuration.stops_by_itself and not search.chains)
    )
    return weight if is_steady else weight * 0.5**losses


def lateness(context: Context) -> float:
    """The evaluations so far, over those that CMA-ES needs to settle a problem with one funnel."""
    return context.evaluator.spent / (LATE * (context.configuration.dimension + 1))


def slowness(context: Context) -> int:
    """Of a step of descent on the host. One of SQP solves a quadratic program."""
    return 10 if context.configuration.is_constrained else 1


def effort(context: Context) -> Budget:
    """Of the round that begins, if the budget allowed it; in seconds under a time limit."""
    configuration, search, first = context.configuration, context.search, _first_effort(context)
    is_open = configuration.stops_by_itself
    if search.noise is not None:
        enough = 20 * LOW_BUDGET_EFFORT * (configuration.dimension + 1)
        return Budget(evaluations=enough if is_open else math.inf)
    is_careful = configuration.is_low_budget or (is_open and search.chains is None)
    growth = LOW_BUDGET_GROWTH if is_careful else GROWTH
    if context.budget.seconds < math.inf and not (configuration.is_low_budget or is_open):
        if search.round == 0:
            return Budget(evaluations=first, seconds=FIRST_SECONDS)
        return Budget(seconds=max((growth - 1) * search.seconds, SHORTEST_ROUND))
    if search.round == 0 and is_open and not configuration.wants_chains:
        return Budget(evaluations=100 * first)  # this round counts descents
    return Budget(evaluations=max(first, (growth - 1) * context.evaluator.spent))


def _first_effort(context: Context) -> int:
    configuration, size = context.configuration, context.configuration.dimension
    if own := configuration.algorithm.problem.ladder():
        return configuration.chains * own[2]
    if configuration.wants_chains:
        each = CHAINS_EFFORT * (min(size, 100) + 10) * (1 if configuration.explores else 4)
        return configuration.chains * each
    if configuration.is_low_budget:
        return LOW_BUDGET_EFFORT * (size + 1)
    return FIRST_EFFORT * (size + 10)


def reserve(context: Context) -> Budget:
    """What explorers leave of the budget, so that the answer is polished."""
    configuration, left = context.configuration, context.left
    if not configuration.descends and not configuration.fits_gaussians:
        return Budget(0, int(min(1, left.evaluations / 2)) * (context.refine is not None), 0)
    ample = 100 * (configuration.dimension + 20) * configuration.step_cost
    seconds = left.seconds / 12 if configuration.in_python else min(left.seconds / 6, 0.5)
    evaluations = int(min(left.evaluations / 12, ample))
    return Budget(0, evaluations, seconds if left.seconds < math.inf else 0)


def needs(context: Context, kind: type[Phase], effort: Budget) -> Budget:
    """The allowance of a phase with no share."""
    configuration = context.configuration
    if kind is LocalCMA and configuration.fits_gaussians:
        most: float = 6 * fewest_samples(context) * cma.generations(configuration.dimension)
        if configuration.is_low_budget and not configuration.stops_by_itself:
            most = min(most, effort.evaluations / 2)
        return Budget(math.inf, most, effort.seconds / 3)
    if kind is Polish:
        return Budget(math.inf, effort.evaluations / 4, effort.seconds / 4)
    return Budget()


def for_quench(context: Context, share: Budget) -> Budget:
    """Chains that are stopped on their way down would give a scale that is far too high."""
    configuration, most = context.configuration, context.left.times(1 / 5)
    chains, size = max(configuration.chains, QUENCHED), min(configuration.dimension, 100)
    least = min(QUENCH_EFFORT * chains * size, most.evaluations)
    if share.evaluations == math.inf > share.seconds:
        return Budget(most.iterations, least, most.seconds)
    return Budget(most.iterations, max(share.evaluations, least), share.seconds)


def could_use_chains(context: Context) -> bool:
    """Whether they join a search that the host has not settled. In Python they would gain nothing
    from a device, and the host's methods make more of each evaluation."""
    return not context.configuration.is_low_budget and context.search.noise is None


def could_use_walkers(context: Context) -> bool:
    configuration, search = context.configuration, context.search
    if not (configuration.explores and configuration.traits.sharing and could_use_chains(context)):
        return False
    is_smooth = configuration.has_gradient and bool(search.steepness)
    is_smooth &= configuration.terms is None
    is_unknown = search.descents < FEWEST_DESCENTS
    is_rugged = is_unknown or ladder.scale_of_minima(configuration, search) is not None
    return is_smooth and is_rugged and configuration.dimension >= FEWEST_HOPPED

"""From an objective and options to the settings of a search."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax import moves
from pisaa_jax.api import settings
from pisaa_jax.api.options import Options
from pisaa_jax.core import schedules
from pisaa_jax.core.algorithm import Algorithm, individual
from pisaa_jax.core.composite import Composite
from pisaa_jax.core.move import Move
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import working_dtype
from pisaa_jax.core.pytree import replace
from pisaa_jax.intake.objective import Objective
from pisaa_jax.search import plan
from pisaa_jax.search.recipe import Recipe
from pisaa_jax.search.state import Search

# A stronger bias fights the cooling, and rejects long trajectories.
GENTLE_GAIN = schedules.gain(hold=3000, high=0.003)
FRUGAL_EVALUATIONS = 20_000  # for each coordinate; with fewer, local methods beat the chains
FRUGAL_POPULATION = 16
DESCENTS = 8  # at a time for each replicate, where evaluations are cheap
WALKERS, FEWEST_WALKED = 32, 6  # in a block; coordinates, since with fewer restarts find as much
MOST_DIFFERENCES = 100  # coordinates of a compiled function; ten times as many in Python
MOST_CMA_COORDINATES = 300  # beyond this a full covariance costs more than it can learn
MOST_SAMPLES = 2048
# Runs this short lose less to unoptimised code than optimising it would take.
BRIEF_OPERATIONS, BRIEF_IN_PYTHON = 5e8, 6000  # in all; evaluations
LONG_SECONDS, LONG_EVALUATIONS = 20, 10**7  # a run this long will need all of its programs
LOOP_OPERATIONS = 50  # for each element of each proposal


def is_frugal(objective: Objective, options: Options) -> bool:
    """Whether evaluations are dear or few."""
    are_few = options.budget.evaluations < FRUGAL_EVALUATIONS * objective.dimension
    return objective.box is not None and (objective.host is not None or are_few)


def narrow_sizes(objective: Objective, options: Options) -> None:
    """A small budget goes further in one small population than in several."""
    if is_frugal(objective, options) and options.temperature is None and options.polish:
        options.replicates = options.replicates or 1
        has_rows = objective.x0 is not None and objective.x0.ndim > 1
        if options.population is None and not has_rows and options.budget.evaluations >= 3200:
            options.population = FRUGAL_POPULATION


def default_moves(objective: Objective) -> list[Move]:
    chosen = [moves.metropolis(), moves.leap(), moves.k_point_crossover(), moves.differential()]
    if objective.differentiable:
        chosen.append(moves.hamiltonian(min(96, 8 + 2 * objective.dimension)))
    return chosen


def algorithm_for(objective: Objective, options: Options, population: int) -> Algorithm:
    # The partition reaches past the energy's thermal spread, which is about sqrt(dimension) τ.
    span = 4 * math.sqrt(objective.dimension) + 4
    algorithm = settings.build(
        objective,
        options,
        population,
        moves=default_moves(objective),
        temperature=1.0,  # each stage sets its own
        gain=GENTLE_GAIN if options.partition is None else schedules.gain(hold=1000),
        partition=Partition.following(span, edges=15, decay=0.1),
        adaptation=0.3,
    )
    return replace(algorithm, measures_travel=_adapts_rates(objective, options))


def beginning(
    objective: Objective,
    options: Options,
    algorithm: Algorithm,
    sizes: tuple[int, int],
    replicates: int,
) -> Callable[[int], tuple[Recipe, Search]]:
    """For each block of `replicates`, its recipe and its state before any evaluation."""
    recipe = _recipe(objective, options, algorithm, replicates)
    rates, costs = algorithm.rates, recipe.costs
    if settings.rates_adapt(objective, options):
        # Equal shares of the evaluations, among the moves that the budget can afford often.
        blocks = sizes[0] * sizes[1] // recipe.chains
        affordable = costs <= max(costs.min(), options.budget.evaluations / blocks / 100)
        rates = (affordable / costs / np.sum(affordable / costs)).astype(rates.dtype)

    def first(index: int) -> tuple[Recipe, Search]:
        # Where chains that share nothing run as replicates, a block holds part of a population.
        places = (index * recipe.chains + np.arange(recipe.chains)) % sizes[0]
        chain, x0 = places.reshape(replicates, -1), recipe.x0
        has_rows = x0 is not None and x0.ndim > individual(algorithm.problem).ndim
        own = replace(recipe, x0=x0[chain] if has_rows else x0, holds_x0=has_rows | (chain == 0))
        return own, plan.init(own, algorithm, _key(options.seed, index), rates)

    return first


def _recipe(
    objective: Objective, options: Options, algorithm: Algorithm, replicates: int
) -> Recipe:
    traits, real, size = options.traits, working_dtype(), individual(algorithm.problem).size
    frugal, population = is_frugal(objective, options), algorithm.population
    interact = traits.crossover and population > 1
    polishes_box = bool(options.polish) and objective.box is not None
    slopes: Any = None
    if polishes_box and objective.differentiable:
        slopes = "gradient"
    elif polishes_box and size <= MOST_DIFFERENCES * (10 if objective.host else 1):
        slopes = "differences"
    # Each lane should be able to descend many times within the budget.
    affordable = options.budget.evaluations / (
        40 * (size + 20) * (size if slopes != "gradient" else 1)
    )
    descents = 1 if objective.host else 2 ** int(math.log2(np.clip(affordable, 1, DESCENTS)))
    batch = most_samples = 0
    if polishes_box and size <= MOST_CMA_COORDINATES:
        batch, most_samples = _generation_sizes(objective, options, population * replicates, frugal)
    ladder = objective.problem.ladder()
    terms: Any = objective.problem.terms if isinstance(objective.problem, Composite) else None
    xp: Any = jnp if objective.is_traced else np
    x0, costs = objective.x0, [move.evaluations(population) for move in algorithm.moves]
    is_ours = polishes_box and interact and options.temperature is None  # the plan, that is
    is_plain_python = objective.host is not None and terms is None
    walks = is_ours and slopes == "gradient" and terms is None and not objective.is_traced
    return Recipe(
        space=algorithm.problem.space,
        x0=None if x0 is None else xp.asarray(x0, individual(algorithm.problem).dtype),
        holds_x0=None,
        dimension=np.asarray(objective.dimension, real),
        costs=np.asarray(costs, real) * replicates,
        needs_gradient=np.array([move.name == "hamiltonian" for move in algorithm.moves]),
        ladder=ladder and tuple(np.asarray(ladder, real)),
        terms=terms,
        replicates=replicates,
        population=population,
        has_own_temperature=options.temperature is not None,
        has_own_gain=options.gain is not None,
        cools=traits.cooling,
        chooses_margin=traits.shrinking and options.margin is None,
        chains_interact=interact,
        adapts_rates=_adapts_rates(objective, options),
        polishes=bool(options.polish),
        slopes=slopes,
        descents=min(descents, population),
        walkers=WALKERS * (walks and not frugal and objective.dimension >= FEWEST_WALKED),
        batch=batch,
        most_samples=most_samples,
        is_frugal=frugal and is_ours and not objective.is_traced,
        may_be_noisy=is_plain_python and batch > 0 and population * replicates >= 4,
        # With no budget the verdict is what counts, and a hop tests a minimum that many reach.
        hops=terms is not None or (frugal and not options.has_budget),
        is_brief=_is_brief(objective, options, population * replicates),
        in_lockstep=objective.is_traced,
    )


def _generation_sizes(
    objective: Objective, options: Options, chains: int, frugal: bool
) -> tuple[int, int]:
    """The points that CMA-ES evaluates at a time, and the most in one generation."""
    usual = 4 + int(3 * math.log(objective.dimension))
    if objective.is_traced:  # every step pays for a whole generation's update
        evaluations = min(options.budget.evaluations, chains * options.budget.iterations)
        batch = int(np.clip(evaluations / (100 + 4 * objective.dimension) / 8, usual, MOST_SAMPLES))
        return (-(-batch // 8) * 8,) * 2
    if frugal:
        batch = max(usual, chains // 2)  # a larger population keeps a pool of workers busy
        return batch, 32 * batch
    batch = int(np.clip(chains // 16 * 16, 32, MOST_SAMPLES))
    # Every update pays for the most samples, which only a wide Gaussian needs; a torus has none.
    has_walls = objective.box is not None and objective.box.has_walls
    return batch, MOST_SAMPLES // batch * batch if has_walls else batch


def is_long(options: Options) -> bool:
    budget = options.budget
    is_short = budget.seconds < LONG_SECONDS or budget.evaluations < LONG_EVALUATIONS
    return options.has_budget and options.iterations is None and not is_short


def _is_brief(objective: Objective, options: Options, chains: int) -> bool:
    evaluations = min(options.budget.evaluations, 4 * chains * options.budget.iterations)
    size = individual(objective.problem).size
    if objective.host is not None:
        return evaluations <= BRIEF_IN_PYTHON or options.budget.seconds < LONG_SECONDS
    operations = size**2 if objective.program is None else objective.program.operations()
    return evaluations * (operations + LOOP_OPERATIONS * (size + 5)) <= BRIEF_OPERATIONS


def _adapts_rates(objective: Objective, options: Options) -> bool:
    return settings.rates_adapt(objective, options) and not objective.is_traced


def _key(seed: tuple[Any, ...], block: int) -> Any:
    if len(seed) != 2:
        seed = tuple(np.random.SeedSequence(seed).generate_state(2))
    xp: Any = jnp if isinstance(seed[0], jax.Array) else np
    words = xp.stack([xp.asarray(word, "u4") for word in seed])
    return words ^ np.array([0x9E3779B9 * block % 2**32, 0], "u4")

"""From an objective and options to the configuration of a search."""

import math

import numpy as np

from pisaa_jax import moves
from pisaa_jax.core import schedules
from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.move import Move
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.pytree import replace
from pisaa_jax.objective import widths
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.options import Options

# A stronger bias fights the cooling, and rejects long trajectories.
GENTLE_GAIN = schedules.gain(hold=3000, high=0.003)
LOW_BUDGET = 20_000  # evaluations for each coordinate; with fewer, local methods beat the chains
LOW_BUDGET_POPULATION, FEWEST_ITERATIONS = 16, 200  # a budget of less sets a smaller population
FEWEST_BATCHES = 1000  # that a budget must allow, however wide a batch may be
# Runs this short lose less to unoptimised code than optimising it would take.
BRIEF_OPERATIONS, BRIEF_IN_PYTHON = 5e8, 6000  # in all; evaluations
LOOP_OPERATIONS = 50  # for each element of each proposal


def is_low_budget(objective: Objective, options: Options) -> bool:
    """Whether evaluations are expensive or few."""
    are_few = options.budget.evaluations < LOW_BUDGET * objective.dimension
    return objective.box is not None and (objective.host is not None or are_few)


def narrowed(objective: Objective, options: Options) -> Options:
    """Choose one small population, in which a low budget goes further than in several."""
    if not (is_low_budget(objective, options) and options.temperature is None and options.polish):
        return options
    has_rows = objective.x0 is not None and objective.x0.ndim > 1
    can_fill = options.budget.evaluations >= FEWEST_ITERATIONS * LOW_BUDGET_POPULATION
    if options.population is None and can_fill and not has_rows:
        options = options.replace(
            population=max(LOW_BUDGET_POPULATION, 2 * _filled(objective, options))
        )
    return options.replace(replicates=options.replicates or 1)


def configured(
    objective: Objective, options: Options, sizes: tuple[int, int], mesh: object = None
) -> Configuration:
    # The partition reaches past the energy's thermal spread, which is about sqrt(dimension) τ.
    span = 4 * math.sqrt(objective.dimension) + 4
    algorithm = settings.build(
        objective,
        options,
        sizes[0],
        moves=_default_moves(objective),
        temperature=1.0,  # each stage sets its own
        gain=GENTLE_GAIN if options.partition is None else schedules.gain(hold=1000),
        partition=Partition.following(span, edges=15, decay=0.1),
        adaptation=0.3,
    )
    adapts = settings.rates_adapt(objective, options)
    return Configuration(
        replace(algorithm, measures_travel=adapts and not objective.is_traced, mesh=mesh),
        options.seed,
        objective.dimension,
        replicates=sizes[1],
        population=sizes[0],
        x0=objective.x0,
        traits=options.traits,
        target=options.target,
        stops_by_itself=not options.has_budget,
        polishes=bool(options.polish),
        has_gradient=objective.differentiable,
        in_python=objective.host is not None,
        workers=_filled(objective, options),
        is_low_budget=is_low_budget(objective, options),
        wants_chains=wants_chains(objective, options),
        has_own_temperature=options.temperature is not None,
        has_own_gain=options.gain is not None,
        has_own_margin=options.margin is not None,
        adapts_rates=adapts,
        is_brief=_is_brief(objective, options, sizes[0] * sizes[1]),
    )


def wants_chains(objective: Objective, options: Options) -> bool:
    """Whether the caller has asked for the chains, or nothing else can run."""
    own = options.moves, options.temperature, options.gain, options.partition
    has_own = any(part is not None for part in (*own, objective.problem.moves))
    is_usual = options.method == "pisaa" and options.polish and objective.box is not None
    return has_own or not is_usual or (options.iterations is not None and options.has_budget)


def workers(objective: Objective) -> int:
    """Return how many points cost no more time than one, as far as the user or a pool has said."""
    return objective.host.parallelism if objective.host else objective.function.batch or 1


def _filled(objective: Objective, options: Options) -> int:
    """Return the points that each step of the search should evaluate, if it can use them."""
    wide = widths.wide_batch(objective) or 1
    return (
        wide
        if objective.host and not options.batch
        else int(max(1, min(wide, options.budget.evaluations / FEWEST_BATCHES)))
    )


def _default_moves(objective: Objective) -> list[Move]:
    chosen = [moves.metropolis(), moves.leap(), moves.k_point_crossover(), moves.differential()]
    if objective.differentiable:
        chosen.append(moves.hamiltonian(min(96, 8 + 2 * objective.dimension)))
    return chosen


def _is_brief(objective: Objective, options: Options, chains: int) -> bool:
    evaluations = min(options.budget.evaluations, 4 * chains * options.budget.iterations)
    size = individual(objective.problem).size
    if objective.host is not None:
        return evaluations <= BRIEF_IN_PYTHON
    operations = size**2 if objective.program is None else objective.program.operations()
    return bool(
        np.multiply(evaluations, operations + LOOP_OPERATIONS * (size + 5)) <= BRIEF_OPERATIONS
    )

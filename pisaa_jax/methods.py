"""PISAA and its rivals, each a choice of settings for the one loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pisaa_jax import moves as box_moves
from pisaa_jax.core import schedules
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.checks import finite_number, whole_number
from pisaa_jax.core.move import Move
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box, Vectors
from pisaa_jax.moves import discrete
from pisaa_jax.xla.jaxprs import is_traced

Moves = Sequence[Move | tuple[Move, float]]


class Method(NamedTuple):
    """Which parts of PISAA a method keeps."""

    bias: bool = True
    crossover: bool = True
    cooling: bool = True
    population: bool = True  # more than one chain
    sharing: bool = True  # one θ for all chains
    shrinking: bool = False


METHODS = {
    "pisaa": Method(),
    "saa": Method(population=False, crossover=False),
    "psaa": Method(sharing=False, crossover=False),
    "samc": Method(cooling=False),
    "sa": Method(bias=False, crossover=False),
    "vfsa": Method(bias=False),
    "asamc": Method(cooling=False, shrinking=True, population=False, crossover=False),
    "aesamc": Method(cooling=False, shrinking=True),
}


def pisaa(
    problem: Problem,
    population: int = 30,
    temperature: Any = None,
    gain: Any = None,
    partition: Partition | None = None,
    moves: Moves | None = None,
    *,
    adaptation: Any = None,
    bound: float = 1e18,
    margin: float | None = None,
    flat_start: tuple[float, int] | None = None,
) -> Algorithm:
    """Build the algorithm: chains that share one bias (θ).

    Args:
        problem: The energy and its space.
        population: κ, the number of chains.
        temperature: τ, a number or a schedule. Default: `schedules.square_root()`.
        gain: γ, likewise; 0 switches the bias off. Default: `schedules.gain(hold=1000)`.
        partition: The subregions. Default: one that follows the best energy.
        moves: Moves, or `(move, rate)` pairs. Default: the problem's own, else `moves.paper()`.
        adaptation: How fast step sizes adapt, a number or a schedule. At 0 they, and the start of
            a following partition, stand still. The default dies away.
        bound: M_0. θ is reset when its norm exceeds this bound, which then grows 1e10-fold.
        margin: ℵ. Reject proposals above the subregion of the best energy plus this margin.
        flat_start: `(temperature, iterations)` of unbiased mutation that `init` runs first.

    Returns:
        An algorithm with `init` and `step`, to pass to `run`.

    Raises:
        ValueError: If a setting is out of range, a move needs a larger population, a discrete
            problem has no moves, or the box has `log`.
        TypeError: If `problem`, `partition` or a move has the wrong type.

    Examples:
        >>> import jax, pisaa_jax as pj
        >>> algorithm = pj.pisaa(pj.problems.rastrigin(2), moves=[pj.moves.metropolis()])
        >>> state, trace = pj.run(algorithm, algorithm.init(jax.random.key(0)), 1000)
        >>> state.population.shape, int(state.iteration)
        ((30, 2), 1000)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r}")
    population = whole_number("population", population)
    if isinstance(problem.space, Box):
        if problem.space.log:
            raise ValueError(
                "only minimize and sample take a Box with log=. Here, give the bounds of the "
                "logarithm, and let the energy take the exponential"
            )
        problem = replace(problem, space=problem.space.astype(working_dtype()))
    if moves is None:
        moves = usable(default_moves(problem), problem, population)
    if partition is None:
        partition = Partition.following(span=16.0)
    if not isinstance(partition, Partition):
        raise TypeError(f"partition must be a Partition, got {partition!r}")
    if temperature is None:
        temperature = schedules.square_root()
    if gain is None:
        gain = schedules.gain(hold=1000)
    if adaptation is None:
        adaptation = schedules.gain(hold=100, power=0.6, high=0.5)
    chosen, rates = _with_rates(moves, population)
    return Algorithm(
        problem,
        population,
        schedules.as_schedule("temperature", temperature, above=0),
        schedules.as_schedule("gain", gain, at_least=0),
        partition,
        chosen,
        rates,
        schedules.as_schedule("adaptation", adaptation, at_least=0),
        finite_number("bound", bound, above=0),
        None if margin is None else finite_number("margin", margin, at_least=0),
        start=None if flat_start is None else _flat_start(problem, population, *flat_start),
    )


def default_moves(problem: Problem) -> Moves:
    if problem.moves is None and isinstance(problem.space, Vectors):
        return discrete.for_space(problem.space)
    if problem.moves is None and not isinstance(problem.space, Box):
        raise ValueError("a problem on a discrete space needs moves")
    return box_moves.paper() if problem.moves is None else problem.moves


def usable(moves: Moves, problem: Problem, population: int, crossover: bool = True) -> Moves:
    """Leave out the moves that this population, dimension or method cannot use."""
    one_dimension = isinstance(problem.space, Box) and problem.space.lower.size == 1

    def applies(move: Move) -> bool:
        if move.partners == 0:
            return True
        nothing_to_swap = one_dimension and move.kind == "exchange"
        return crossover and population >= move.least_population and not nothing_to_swap

    return [(move, rate) for move, rate in as_pairs(moves) if applies(move)]


def as_pairs(moves: Any) -> list[tuple[Move, Any]]:
    entries = moves if isinstance(moves, list | tuple) else [moves]
    pairs = [entry if isinstance(entry, list | tuple) else (entry, 1.0) for entry in entries]
    for pair in pairs:
        if len(pair) != 2 or not isinstance(pair[0], Move):
            raise TypeError(f"moves must hold moves or (move, rate) pairs, got {pair[0]!r}")
    return [(move, finite_number("a move's rate", rate, at_least=0)) for move, rate in pairs]


def _with_rates(moves: Moves, population: int) -> tuple[tuple[Move, ...], Any]:
    pairs = as_pairs(moves)
    for move, _ in pairs:
        if population < move.least_population:
            raise ValueError(
                f"moves: {move.name} needs a population of at least {move.least_population}, "
                f"got {population}"
            )
    rates = [rate for _, rate in pairs]
    if not is_traced(rates) and sum(rates) == 0:
        raise ValueError("moves must hold at least one move, for this method, with a rate above 0")
    weights = (jnp if is_traced(rates) else np).asarray(rates, working_dtype())
    return tuple(move for move, _ in pairs), weights / weights.sum()


def _flat_start(
    problem: Problem, population: int, temperature: float, iterations: int
) -> tuple[Algorithm, int]:
    moves = usable(problem.moves or [box_moves.metropolis()], problem, population, crossover=False)
    flat = pisaa(problem, population, temperature, 0.0, moves=moves)
    return flat, whole_number("flat_start iterations", iterations)

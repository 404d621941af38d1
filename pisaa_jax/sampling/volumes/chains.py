"""The loop at an infinite temperature, where only θ tells one energy from another."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.algorithm import Algorithm, evaluate
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import close, pytree, replace
from pisaa_jax.core.random import Random
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import State
from pisaa_jax.core.step import advance, choose_move, pack, unpack
from pisaa_jax.moves import differential, leap, metropolis
from pisaa_jax.objective.objective import Objective
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.options import Options
from pisaa_jax.sampling.volumes.levels import Levels
from pisaa_jax.xla.compiling import IN_BOUNDS, jit, lookup, store
from pisaa_jax.xla.lane_sums import summed

ROW = 16
FIRST_STEP = 0.2
STEP_SPREAD = 1.0  # of the log of one coordinate's step, since some coordinates are narrower


@pytree
class Edges(Partition):
    """A partition with any edges, filled up with infinite ones, and a step for each subregion."""

    cuts: Any = None  # in rows of ROW
    steps: Any = None  # (moves, subregions); inside the loop, the row of the move in hand

    @classmethod
    def of(cls, levels: Levels, room: int) -> "Edges":
        cuts = np.full((room // ROW + 1, ROW), np.inf, levels.edges.dtype)
        cuts.ravel()[: len(levels.edges)] = levels.edges
        steps = np.pad(np.exp(levels.log_steps), ((0, 0), (0, room - levels.size)), "edge")
        return cls(0.0, 1.0, 0.0, room - 1, 0, False, cuts, steps.astype(cuts.dtype))

    def locate(self, energy: Array, anchor: Any = 0.0, temperature: Any = 1.0) -> Array:
        """The row, then the place in it. Bisection would launch a kernel for each step."""
        row = summed((self.cuts[:, -1:] < energy[None]).astype(energy.dtype), (0,)).astype("i4")
        place = jnp.sum(lookup(self.cuts, row) < energy[:, None], axis=1, dtype="i4")
        return store(row * ROW + place)

    def step_factor(self, subregion: Array) -> Array:
        return lookup(self.steps, subregion)


class Records(NamedTuple):
    energy: Array  # (records, replicates, population)
    counts: Array  # (2, moves, subregions): proposals made from there, and those accepted


def box_moves() -> list[tuple[Move, float]]:
    """No gradient can lead a chain here, since the density is flat between the edges."""
    by_level = {"step": FIRST_STEP, "acceptance": None, "by_subregion": True}
    whole, one = replace(metropolis(), **by_level), replace(Move(_one_coordinate), **by_level)
    across = replace(differential(), acceptance=None)
    return [(whole, 0.5), (one, 0.4), (leap(), 0.04), (across, 0.06)]


def algorithm_for(
    objective: Objective, options: Options, population: int, moves: Any = None
) -> Algorithm:
    moves = moves or box_moves()
    algorithm = settings.build(objective, options, population, moves=moves, gain=0.0)
    problem = algorithm.problem
    # A local move gives its own change, which knows nothing of a stand-in for infinity.
    if not any(move.local for move in algorithm.moves):
        problem = with_finite_energy(problem)
    return replace(algorithm, problem=problem, temperature=PowerLaw(np.inf))


def forbidden() -> float:
    """Stands for an infinite energy, so that chains measure how much of the space has one."""
    return float(np.finfo(working_dtype()).max / 4)


def with_finite_energy(problem: Problem) -> Problem:
    return replace(problem, energy=close(_finite, problem.energy))


@jit
def evaluated(algorithm: Algorithm, state: State) -> State:
    x, energy = evaluate(algorithm.problem, algorithm.lanes, state.population)
    return state._replace(population=x, energy=energy)


@jit
def chunk(algorithm: Algorithm, state: State, lengths: Array) -> tuple[State, Records]:
    """Run for each of `lengths` iterations, with a record after each."""
    edges: Any = algorithm.partition
    tunes = any(move.by_subregion for move in algorithm.moves)
    # XLA leaves out the work for all other fields, which is most of an iteration's.
    moving = ["population", "energy", "energy_residual", "key", "iteration"]
    moving += ["step_sizes"] * any(move.acceptance is not None for move in algorithm.moves)

    def iterate(_: Array, loop: tuple[State, Array]) -> tuple[State, Array]:
        old, counts = loop
        move = choose_move(algorithm.rates, old.iteration[0])
        own = replace(algorithm, partition=replace(edges, steps=edges.steps[move]))
        new, info = advance(own, old)
        if tunes:
            outcome = info.accepted.astype("i4")
            counts = counts.at[outcome, move, edges.locate(old.energy)].add(1, **IN_BOUNDS)
        return old._replace(**{name: getattr(new, name) for name in moving}), counts

    def stretch(loop: tuple[State, Array], length: Array) -> tuple[tuple[State, Array], Array]:
        loop = lax.fori_loop(0, length, iterate, loop)
        return loop, loop[0].energy.reshape(algorithm.population, -1).T

    first = pack(algorithm.lanes, state), jnp.zeros((2, *edges.steps.shape), "i4")
    (state, (rejected, accepted)), energy = lax.scan(stretch, first, lengths)
    counts = jnp.stack([rejected + accepted, accepted])
    return unpack(algorithm.lanes, state), Records(energy, counts)


def _finite(x: Array, energy: Any) -> Array:
    value = jnp.asarray(energy(x)).astype(working_dtype())
    return jnp.where(jnp.isfinite(value), jnp.minimum(value, forbidden()), forbidden())


def _one_coordinate(random: Random, x: Array, context: Context) -> Proposal:
    chosen = lax.iota("i4", x.size) == random.integer(x.size)
    noise, spread = store((random.normal(), STEP_SPREAD * random.normal()))
    step = context.step * jnp.exp(spread) * noise * context.problem.space.scale
    return Proposal(jnp.where(chosen, x + step, x), noise=noise)

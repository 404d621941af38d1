"""The chains' loop. Their state stays on the devices; only draws and counts come back."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.algorithm import Algorithm, iterate
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import State, iterations_done
from pisaa_jax.core.weights import attainable
from pisaa_jax.runtime.plan import Executor
from pisaa_jax.sampling.starts import first_points
from pisaa_jax.xla.compiling import jit

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class ChainSetup:
    """What `sample` and `density_of_states` both know of their chains."""

    algorithm: Algorithm  # without the moves that a warm-up fits
    replicates: int
    seed: tuple[int, ...]
    x0: np.ndarray | None = None  # one point, or one for each chain of all replicates

    @property
    def box(self) -> Box | None:
        space = self.algorithm.problem.space
        return space if isinstance(space, Box) else None

    @property
    def chains(self) -> int:
        return self.replicates * self.algorithm.population

    def costs(self, moves: int) -> np.ndarray:
        """Return the evaluations of an iteration of each move. A fitted one takes one a chain."""
        own = [move.evaluations(self.algorithm.population) for move in self.algorithm.moves]
        return np.int64(self.replicates) * np.array(
            own + [self.algorithm.population] * (moves - len(own))
        )

    def generator(self, *purpose: int) -> np.random.Generator:
        """Return randomness that depends on the seed and the purpose alone."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=purpose))

    def first_chains(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the keys, the points and the energies, not yet known, that chains begin with."""
        generator = self.generator(0)
        x = first_points(self.algorithm, self.x0, self.replicates, generator)
        keys = generator.integers(2**32, size=(self.replicates, 2), dtype="u4")
        return keys, x, np.full(x.shape[:2], np.inf, self.algorithm.rates.dtype)


class Draws(NamedTuple):
    """Records of the chains. Each field is `(records, replicates, population, ...)`."""

    x: np.ndarray
    energy: np.ndarray
    log_weight: np.ndarray
    subregion: np.ndarray

    @classmethod
    def none(cls, population: np.ndarray, energy: np.ndarray) -> "Draws":
        likes = population, energy, energy, np.zeros(energy.shape, "i4")
        return cls(*(np.zeros((0, *like.shape), like.dtype) for like in likes))

    def take(self, records: slice | np.ndarray) -> "Draws":
        return Draws(*(part[records] for part in self))

    def join(self, later: "Draws") -> "Draws":
        return Draws(*map(np.concatenate, zip(self, later, strict=True)))


class Tally(NamedTuple):
    """The loop's 32-bit counters, added up where they cannot wrap. Replicates come first."""

    proposed: np.ndarray  # by each move
    accepted: np.ndarray
    invalid: np.ndarray
    visits: np.ndarray  # to each subregion, in this stage

    @classmethod
    def of(cls, state: State) -> "Tally":
        return cls(*state.counts[:3], state.visits)


def advance(
    executor: Executor,
    algorithms: tuple[Algorithm, ...],
    blocks: tuple[State, ...],
    lengths: np.ndarray,
) -> tuple[tuple[State, ...], Draws, Tally]:
    """Run every block for each of `lengths` iterations, with a record after each."""
    lengths = lengths.astype("i4")
    ends = executor.map(lambda _, *block: chunk(*block, lengths), algorithms, blocks)
    draws, tally = joined(executor.gather([end and end[1:] for end in ends]))
    states = tuple(end and end[0] for end in ends)
    return states, Draws(*(part.swapaxes(0, 1) for part in draws)), tally


def lowest(x: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray, float]:
    return x[np.unravel_index(energy.argmin(), energy.shape)], float(energy.min())


def joined(blocks: tuple[T, ...]) -> T:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def fetch(executor: Executor, blocks: tuple[State, ...]) -> State:
    """Bring all replicates to the host."""
    return joined(executor.gather(blocks))


def send(executor: Executor, state: State) -> tuple[State, ...]:
    size = len(state.energy) // executor.blocks
    return executor.place(lambda i: jax.tree.map(lambda a: a[i * size : (i + 1) * size], state))


@jit
def chunk(algorithm: Algorithm, state: State, lengths: Array) -> tuple[State, Draws, Tally]:
    state, draws = iterate(algorithm, state, lengths, lambda state: record(algorithm, state))
    counts, visits = jax.tree.map(jnp.zeros_like, (state.counts, state.visits))
    return state._replace(counts=counts, visits=visits), draws, Tally.of(state)


def record(algorithm: Algorithm, state: State) -> Draws:
    """Record one replicate, with the weights that turn the biased density into the target."""
    temperature = algorithm.temperature(jnp.maximum(iterations_done(state), 1))
    subregion = algorithm.partition.locate(state.energy, state.anchor, temperature)
    theta = state.theta - jnp.where(state.seen, state.theta, -jnp.inf).max()
    # Dividing by the normalising constant keeps weights comparable if the user's gain moves θ.
    theta -= jax.nn.logsumexp(theta, b=attainable(algorithm.desired, state.seen))
    log_weight = theta[subregion] + state.energy * (1 / temperature - 1)
    log_weight = jnp.where(state.energy < jnp.inf, log_weight, -jnp.inf)
    return Draws._make([state.population, state.energy, log_weight, subregion])

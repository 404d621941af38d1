"""A problem with its settings: `init` and `step`, and `run`, which scans them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core import weights
from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.checks import whole_number
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import close, pytree
from pisaa_jax.core.random import Random, deal
from pisaa_jax.core.settings import Settings
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import LAP, Counts, Info, State, Trace
from pisaa_jax.core.step import advance, pack, unpack
from pisaa_jax.xla.compiling import jit
from pisaa_jax.xla.jaxprs import is_traced


@pytree
class Algorithm(Settings):
    """What `pisaa` returns. It is a pytree: new values of its settings do not recompile."""

    start: "tuple[Algorithm, int] | None" = None  # what `init` runs first, and for how long

    def init(self, key: Array, x0: Any = None) -> State:
        """The first state.

        Args:
            key: A JAX key.
            x0: One individual, or one for each chain. By default they are random.

        Returns:
            A state with `population`, `energy`, `theta`, `truncations`, `step_sizes`, `key`,
                `best_x`, `best_energy`, and `iteration`, which carries into `laps` every 2^30.

        Raises:
            ValueError: If `x0` has the wrong shape, or is missing where a bound is infinite.
        """
        if x0 is not None:
            x0 = self._as_population(x0)
        elif isinstance(self.problem.space, Box):
            self.problem.space.require_bounds()
        return _init(self, jax.random.key_data(key)[:2], x0)

    def step(self, state: State) -> tuple[State, Info]:
        """Take one iteration.

        Args:
            state: From `init`, `step` or `run`.

        Returns:
            The next state.
            The step's `move`, `temperature`, `gain`, `accepted` and `proposed_energy`.
        """
        return _step(self, state)

    def subregion_mass(self, state: State) -> Array:
        """Each subregion's probability at the current temperature, from normalising θ."""
        desired = jnp.broadcast_to(self.desired, state.theta.shape)
        return jnp.exp(weights.log_mass(state.theta, desired, state.seen))

    def _as_population(self, x0: Any) -> Any:
        one = individual(self.problem)
        x0 = (jnp if is_traced(x0) else np).asarray(x0, one.dtype)
        shape = (self.population, *one.shape)
        if x0.shape not in (one.shape, shape):
            raise ValueError(f"x0 must have shape {one.shape} or {shape}, got {x0.shape}")
        return jnp.broadcast_to(x0, shape)


def individual(problem: Problem) -> jax.ShapeDtypeStruct:
    """The shape and dtype of one individual."""
    if isinstance(problem.space, Box):
        return jax.ShapeDtypeStruct(problem.space.lower.shape, working_dtype())
    words = (np.uint32(0), np.uint32(0))
    return jax.eval_shape(lambda space: space.draw(Random(words, working_dtype())), problem.space)


def run(
    algorithm: Algorithm,
    state: State,
    iterations: int,
    records: int = 100,
    keep: Callable[[State], Any] | None = None,
) -> tuple[State, Any]:
    """Take many steps in one compiled loop.

    Args:
        algorithm: From `pisaa`.
        state: Where to begin. A batch of states, as from `jax.vmap(algorithm.init)`, runs as
            replicates; that is faster than mapping over `run`.
        iterations: The steps to take.
        records: The most records in the trace.
        keep: `keep(state)` chooses what is recorded.

    Returns:
        The last state.
        The trace: by default `iteration`, `best_energy`, `energy` and `theta`.

    Raises:
        ValueError: If `iterations` or `records` is not a positive whole number.

    Examples:
        >>> import pisaa_jax as pj
        >>> algorithm = pj.pisaa(pj.problems.rastrigin(2), moves=[pj.moves.metropolis()])
        >>> state, trace = run(algorithm, algorithm.init(jax.random.key(0)), 1000)
        >>> trace.energy.shape
        (100, 30)
    """
    iterations = whole_number("iterations", iterations)
    records = max(min(whole_number("records", records), iterations), -(-iterations // LAP))
    lengths = np.diff([iterations * record // records for record in range(records + 1)])
    return _run(algorithm, state, lengths.astype("i4"), close(keep or _record))


def iterate(algorithm: Algorithm, batch: State, lengths: Array, keep: Any) -> tuple[State, Any]:
    """Run a batch of replicates for each of `lengths` iterations, with a record after each."""

    def stretch(state: State, length: Array) -> tuple[State, Any]:
        state = lax.fori_loop(0, length, lambda _, state: advance(algorithm, state)[0], state)
        return state, jax.vmap(keep)(unpack(algorithm.lanes, state))

    state, kept = lax.scan(stretch, pack(algorithm.lanes, batch), lengths)
    return unpack(algorithm.lanes, state), jax.tree.map(lambda a: a.swapaxes(0, 1), kept)


def begin(algorithm: Algorithm, keys: Any, population: Any, energy: Any) -> State:
    """The first state of a batch of replicates. NumPy arrays give a NumPy state."""
    xp: Any = np if isinstance(energy, np.ndarray) else jnp
    replicates, dtype = len(keys), energy.dtype
    by_subregion = (replicates, algorithm.partition.subregions)
    by_move = (replicates, len(algorithm.moves))
    steps = xp.asarray([move.step for move in algorithm.moves], dtype)
    return State(
        population=population,
        energy=energy,
        energy_residual=xp.zeros_like(energy),
        chain_best_x=population,
        chain_best_energy=energy,
        theta=xp.zeros(by_subregion, dtype),
        theta_residual=xp.zeros(by_subregion, dtype),
        truncations=xp.zeros(replicates, "i4"),
        seen=xp.zeros(by_subregion, bool),
        visits=xp.zeros(by_subregion, "u4"),
        anchor=energy.min(1),
        step_sizes=xp.broadcast_to(steps, by_move),
        counts=Counts(*(xp.zeros(by_move, kind) for kind in ("u4", "u4", "u4", dtype))),
        key=keys,
        iteration=xp.zeros(replicates, "i4"),
        laps=xp.zeros(replicates, "i4"),
    )


def draw(problem: Problem, keys: Array, population: int) -> tuple[Array, Array]:
    """Return the next keys, and a random population for each."""
    lanes = Lanes(problem.space.chain_axis)
    keys, words = deal(keys, population, 2)
    x = lanes.map(lambda words: problem.space.draw(Random(words, working_dtype())))(words)
    return keys, lanes.unpack(x, len(keys))


def evaluate(problem: Problem, lanes: Lanes, population: Array) -> tuple[Array, Array]:
    """Confine a batch of populations to the space, and return them with their energies."""
    x, _ = lanes.map(problem.space.confine)(lanes.pack(population))
    energy = finite_or_infinite(lanes.map(problem.evaluate)(x))
    return lanes.unpack(x, len(population)), lanes.unpack(energy, len(population))


@jit
def _init(algorithm: Algorithm, key: Array, x0: Array | None) -> State:
    keys, drawn = draw(algorithm.problem, key[None], algorithm.population)
    population, energy = evaluate(
        algorithm.problem, algorithm.lanes, drawn if x0 is None else x0[None]
    )
    state = begin(algorithm, keys, population, energy)
    if algorithm.start is not None:
        state = _spread_out(algorithm, state)
    return _only(state)


def _spread_out(algorithm: Algorithm, state: State) -> State:
    """Spread fresh chains out by running `algorithm.start`, and begin again from there."""
    assert algorithm.start is not None
    flat, iterations = algorithm.start
    spread = begin(flat, state.key, state.population, state.energy)
    spread, _ = iterate(flat, spread, jnp.asarray([iterations]), lambda state: state.iteration)
    return begin(algorithm, spread.key, spread.population, spread.energy)._replace(
        chain_best_x=spread.chain_best_x, chain_best_energy=spread.chain_best_energy
    )


@jit
def _step(algorithm: Algorithm, state: State) -> tuple[State, Info]:
    state, info = advance(algorithm, pack(algorithm.lanes, _as_batch(state)))
    return _only(unpack(algorithm.lanes, state)), info


@jit
def _run(algorithm: Algorithm, state: State, lengths: Array, keep: Any) -> tuple[State, Any]:
    if state.energy.ndim == 2:
        return iterate(algorithm, state, lengths, keep)
    return _only(iterate(algorithm, _as_batch(state), lengths, keep))


def _record(state: State) -> Trace:
    return Trace(state.iteration, state.best_energy, state.energy, state.theta)


def _as_batch(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree)


def _only(batch: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], batch)

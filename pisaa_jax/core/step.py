"""One iteration of PISAA for a batch of replicates: move, update θ, truncate."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core import weights
from pisaa_jax.core.acceptance import Outcome, remember
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.random import streams, to_uniform
from pisaa_jax.core.settings import Settings
from pisaa_jax.core.state import LAP, Counts, Info, State, iterations_done
from pisaa_jax.core.step_context import Chains, StepContext
from pisaa_jax.core.sweeps import SPARE_WORDS, sweep
from pisaa_jax.core.target import Target
from pisaa_jax.xla.compiling import IN_BOUNDS, lookup, store

GOLDEN_RATIO = np.uint32(0x9E3779B9)  # its fractional part, times 2**32
ELEMENTS_PER_RECORD = 256


def pack(lanes: Lanes, state: State) -> State:
    """Lay the chains of a batch of replicates side by side, as `advance` takes them."""
    return _with_chains(state, [lanes.pack(field) for field in _chains(state)])


def unpack(lanes: Lanes, state: State) -> State:
    return _with_chains(state, [lanes.unpack(field, len(state.theta)) for field in _chains(state)])


def _chains(state: State) -> Chains:
    """They are the first fields of the state."""
    return Chains._make(state[: len(Chains._fields)])


def _with_chains(state: State, chains: Sequence[Array]) -> State:
    return State._make([*chains, *state[len(chains) :]])


def advance(settings: Settings, state: State) -> tuple[State, Info]:
    """Take one iteration of a packed state."""
    replicates, population, dtype = len(state.theta), settings.population, state.energy.dtype
    t = iterations_done(state)[0] + 1
    temperature, gain, adaptation = (
        jnp.asarray(schedule(t), dtype)
        for schedule in (settings.temperature, settings.gain, settings.adaptation)
    )
    chains = _chains(state)
    target = _target(settings, state, temperature, adaptation)
    key, (*words, last_word) = streams(state.key, population, SPARE_WORDS + 1)
    replicate = store(jnp.tile(jnp.arange(replicates, dtype="i4"), population))
    turn = _same_for_all(state.iteration[0])
    move = choose_move(settings.rates, turn)
    step = store(jnp.tile(state.step_sizes[:, move], population))
    threshold = jnp.log(to_uniform(last_word, dtype))
    shared = settings.problem, target, settings.lanes, settings.measures_travel, key[:, 0]
    context = StepContext(*shared, replicate, step, threshold, tuple(words))

    stranded = target.is_cut_off(replicate, chains.energy)
    chains, outcome = sweep(settings.moves, move, context, chains)
    if any(move.local for move in settings.moves):
        chains = _remember_at_intervals(settings.lanes, chains, turn)

    state = _learn(settings, state, context, chains, outcome, gain)
    state = _tune(settings, state, outcome, stranded, move, adaptation)
    state = _with_chains(state, chains)._replace(
        anchor=target.anchor,
        key=key,
        iteration=(state.iteration + 1) % LAP,
        laps=state.laps + (state.iteration + 1) // LAP,
    )
    return state, Info(move, temperature, gain, outcome.accepted, outcome.energy)


def choose_move(rates: Any, iteration: Any) -> Any:
    """Deal out moves at their rates, in an order that depends on the iteration alone.

    Replicates then take the same branch, and stay independent. Works on NumPy arrays too.
    """
    position = ((iteration.astype(np.uint32) * GOLDEN_RATIO) >> np.uint32(8)).astype(np.int32)
    boundaries = (rates.cumsum()[:-1] * 2**24).astype(np.int32)
    boundaries = boundaries.reshape((1,) * position.ndim + boundaries.shape)
    return (position[..., None] >= boundaries).sum(-1, dtype=np.int32)


@jax.custom_batching.custom_vmap
def _same_for_all(iteration: Array) -> Array:
    """Under a caller's `vmap`, keep the switch between moves a real branch."""
    return iteration


@_same_for_all.def_vmap
def _first_of_batch(size: int, batched: list[bool], iteration: Array) -> tuple[Array, bool]:
    return _same_for_all(iteration[0] if batched[0] else iteration), False


def _target(settings: Settings, state: State, temperature: Array, adaptation: Array) -> Target:
    partition, anchor, ceiling = settings.partition, state.anchor, None
    best = jnp.minimum(state.chain_best_energy, state.energy).reshape(-1, len(anchor)).min(0)
    if partition.follows:
        anchor = jnp.where(adaptation > 0, best, anchor)
    if settings.margin is not None:
        ceiling = partition.locate(best + settings.margin, anchor, temperature)
    return Target(temperature, partition, state.theta, anchor, ceiling)


def _remember_at_intervals(lanes: Lanes, chains: Chains, turn: Array) -> Chains:
    # Copying a large individual at every one-element change would cost more than the change.
    interval = max(1, chains.x.size // chains.energy.size // ELEMENTS_PER_RECORD)
    if interval == 1:
        return remember(lanes, chains, chains.x, chains.energy)

    def record(_: Array, chains: Chains) -> Chains:
        return remember(lanes, chains, chains.x, chains.energy)

    # A loop of one pass or none, because XLA copies what a `cond` leaves alone.
    return lax.fori_loop(0, (turn % interval == 0).astype("i4"), record, chains)


def _learn(
    settings: Settings,
    state: State,
    context: StepContext,
    chains: Chains,
    outcome: Outcome,
    gain: Array,
) -> State:
    partition, target, shape = settings.partition, context.target, state.theta.shape
    row = context.replicate * partition.subregions
    visited = row + target.locate(context.replicate, chains.energy)
    proposed = jnp.where(outcome.energy < jnp.inf, outcome.energy, chains.energy)
    proposed = row + target.locate(context.replicate, proposed)
    visits = jnp.zeros(state.theta.size, "i4").at[visited].add(1, **IN_BOUNDS).reshape(shape)
    seen = state.seen.ravel().at[proposed].set(True, **IN_BOUNDS).reshape(shape) | (visits > 0)
    active = seen
    if target.ceiling is not None:
        active &= jnp.arange(partition.subregions, dtype="i4")[None] <= target.ceiling[:, None]
    theta, residual, truncations = weights.update(
        weights.Weights(state.theta, state.theta_residual, state.truncations),
        visits.astype(gain.dtype) * (1 / settings.population),
        settings.desired[None],
        active,
        gain,
        settings.bound,
        partition.smoothing,
    )
    return state._replace(
        theta=theta,
        theta_residual=residual,
        truncations=truncations,
        seen=seen,
        visits=state.visits + visits.astype("u4"),
    )


def _tune(
    settings: Settings,
    state: State,
    outcome: Outcome,
    stranded: Array,
    move: Array,
    adaptation: Array,
) -> State:
    """Count what the move did, and nudge its step size towards its acceptance rate."""
    dtype, moves = adaptation.dtype, settings.moves
    # A trajectory's step should answer for its own error only: a shorter one cannot undo the bias.
    integrates = lookup(np.array([move.kind == "population" for move in moves]), move)
    success = jnp.where(integrates, outcome.unbiased, outcome.accepted)
    # No step is short enough for a chain above a shrinking method's ceiling, so it has no say.
    votes = (outcome.tested & ~stranded, success & ~stranded)
    columns = (*(getattr(outcome, name) for name in Counts._fields), *votes)
    per_lane = store(jnp.stack(store([column.astype(dtype) for column in columns])))
    per_replicate = per_lane.reshape(len(columns), settings.population, -1).sum(1)
    *sums, trials, successes = per_replicate[..., None]
    used = (jnp.arange(len(moves), dtype="i4") == move)[None]
    counts = jax.tree.map(
        lambda old, new: old + jnp.where(used, new, 0).astype(old.dtype),
        state.counts,
        Counts(*sums),
    )
    adapts = np.array([[move.acceptance is not None for move in moves]])
    wanted = np.array([[move.acceptance or 0 for move in moves]], dtype)
    nudged = state.step_sizes * jnp.exp(adaptation * (successes / trials - wanted))
    nudged = jnp.clip(nudged, jnp.finfo(dtype).eps ** 2, settings.largest_step)
    step_sizes = jnp.where(
        used & adapts & (adaptation > 0) & (trials > 0), nudged, state.step_sizes
    )
    return state._replace(counts=counts, step_sizes=step_sizes)

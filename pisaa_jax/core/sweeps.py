"""Ways to take a population through one move while keeping the product of its targets invariant."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core import patches
from pisaa_jax.core.acceptance import Outcome, settle, step_factor
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.random import Random, threefry, to_integer, to_uniform
from pisaa_jax.core.step_context import Chains, StepContext
from pisaa_jax.xla.compiling import lookup

PARTNER_TEMPERATURE = 0.1  # the paper's τ_KC, τ_SC and τ_LC
SPARE_WORDS = 3  # for each lane; they spare most moves a hash of their own
MOST_WAITING = 1 / 8  # of a population, in a crossover; with more, its halves take turns

# From a number of partners, and as many random words per lane, to those partners.
Partners = Callable[[Sequence[Array]], tuple[Array, ...]]


class Roles(NamedTuple):
    """How each lane takes part in a sweep of all lanes at once."""

    threshold: Array
    mate: Array  # the lane that is accepted or rejected with it, or -1
    waits: Array  # it has too few partners, so it stays where it is


def sweep(
    moves: Sequence[Move], index: Array, context: StepContext, chains: Chains
) -> tuple[Chains, Outcome]:
    """Apply `moves[index]`. Moves that sweep alike share one compiled copy of the energy."""
    patch_sizes = [_patch_size(move, context, chains) for move in moves]
    groups: dict[Hashable, list[int]] = {}
    for i, (move, size) in enumerate(zip(moves, patch_sizes, strict=True)):
        shares = _is_at_once(move, context.population) and size <= patches.SMALL
        groups.setdefault((move.local, size > 0) if shares else i, []).append(i)
    places = {i: (g, group.index(i)) for g, group in enumerate(groups.values()) for i in group}
    branch, place = lookup(np.array([places[i] for i in range(len(moves))], "i4"), index)

    def sweep_group(members: list[int], chains: Chains) -> tuple[Chains, Outcome]:
        first, size = moves[members[0]], max(patch_sizes[i] for i in members)
        if _is_at_once(first, context.population):
            return _at_once([moves[i] for i in members], place, size, context, chains)
        if not first.one_pair:
            return _halves(first, context, chains)
        return (_one_exchange if first.kind == "exchange" else _one_crossover)(
            first, context, chains
        )

    sweeps = [functools.partial(sweep_group, members) for members in groups.values()]
    return lax.switch(branch, sweeps, chains)


def _patch_size(move: Move, context: StepContext, chains: Chains) -> int:
    """How many elements the move changes; 0 if it proposes a whole individual."""
    if not move.local:
        return 0
    anyone = (chains.x,) * move.partners
    places = jax.eval_shape(lambda: _propose(move, context, chains, lambda _: anyone)).where
    return 0 if places is None else len(places)


def _is_at_once(move: Move, population: int) -> bool:
    has_partners = move.kind != "crossover" or move.partners <= MOST_WAITING * population
    return has_partners and not move.one_pair


def _at_once(
    moves: Sequence[Move], index: Array, patch_size: int, context: StepContext, chains: Chains
) -> tuple[Chains, Outcome]:
    """Every lane proposes by `moves[index]`, and the energy is called once."""
    kinds, scales = {move.kind for move in moves}, any(move.by_subregion for move in moves)

    def propose(move: Move) -> tuple[Proposal, Roles]:
        none = jnp.zeros_like(context.replicate)
        roles = Roles(context.threshold, none - 1, none > 0)
        proposers = {"crossover": _in_order, "exchange": _in_pairs}
        proposal, roles = proposers.get(move.kind, _each_alone)(move, context, chains, roles)
        if patch_size:
            proposal = patches.filled_up(proposal, patch_size)
        if scales and not move.by_subregion:
            nothing: Any = (jnp.zeros_like(chains.energy),) * 2
            proposal = proposal._replace(noise=nothing)
        return proposal, roles

    proposal, roles = lax.switch(index, [functools.partial(propose, move) for move in moves])

    def couple(ratio: Array, _: Array) -> Array:
        if "exchange" in kinds:
            mates = context.lanes.take(ratio, jnp.maximum(roles.mate, 0))
            ratio += jnp.where(roles.mate < 0, 0.0, mates)
        return jnp.where(roles.waits, -jnp.inf, ratio)

    chains, outcome = settle(context._replace(threshold=roles.threshold), chains, proposal, couple)
    # Chains that trade coordinates have not explored anything, however far each has gone.
    travel = jnp.where(roles.mate < 0, outcome.travel, 0.0)
    return chains, outcome._replace(tested=~roles.waits, travel=travel)


def _each_alone(
    move: Move, context: StepContext, chains: Chains, roles: Roles
) -> tuple[Proposal, Roles]:
    return _propose(move, context, chains, lambda _: ()), roles


def _in_order(
    move: Move, context: StepContext, chains: Chains, roles: Roles
) -> tuple[Proposal, Roles]:
    """The chains move one after another, from a random first one round to the last.

    Each takes its partners from those after it, which have not moved yet. So all proposals are
    known at the start, and only the last chains have to wait.
    """
    population, chain = context.population, _chain(context)
    last = jnp.tile(to_integer(context.shift, population), population)
    later = _wrapped(last - chain + population, population)

    def partners(words: Sequence[Array]) -> tuple[Array, ...]:
        picks = _distinct(words, jnp.maximum(later, move.partners))
        lanes = (_lane(context, _wrapped(chain + 1 + pick, population)) for pick in picks)
        return tuple(context.lanes.take(chains.x, lane) for lane in lanes)

    return _propose(move, context, chains, partners), roles._replace(waits=later < move.partners)


def _in_pairs(
    move: Move, context: StepContext, chains: Chains, roles: Roles
) -> tuple[Proposal, Roles]:
    """Chain `i` pairs with `shift - i`: a matching that ignores the state."""
    population, chain = context.population, _chain(context)
    shift = to_integer(context.shift, population)
    if population % 2 == 0:
        shift |= 1  # so that no chain is left to pair with itself
    mate = _lane(context, _wrapped(jnp.tile(shift, population) - chain + population, population))
    shared = context.take(jnp.minimum(_lane(context, chain), mate))
    proposal = _propose(move, shared, chains, lambda _: (context.lanes.take(chains.x, mate),))
    return proposal, roles._replace(threshold=shared.threshold, mate=mate)


def _chain(context: StepContext) -> Array:
    return lax.broadcasted_iota("i4", (context.population, context.replicates), 0).ravel()


def _lane(context: StepContext, chain: Array) -> Array:
    return chain * context.replicates + context.replicate


def _wrapped(number: Array, period: Array | int) -> Array:
    """`number % period`, below two periods."""
    return jnp.where(number < period, number, number - period)


def _propose(move: Move, context: StepContext, chains: Chains, partners: Partners) -> Proposal:
    dtype = chains.energy.dtype
    if move.kind == "population":
        return move.propose(context, chains)
    drawn = move.partners if move.kind == "crossover" else 0
    words = (*context.words[:2], *context.words[2 + drawn :])
    step = context.step * step_factor(context, chains.energy) if move.by_subregion else context.step

    def one(words: Any, x: Array, energy: Array, replicate: Array, step: Array, others: Any) -> Any:
        def log_ratio(change: Array) -> Array:
            return context.target.log_ratio(replicate, energy, energy + change, change)

        own = Context(context.problem, step, context.target.temperature, others, log_ratio)
        return _normalise(move, move.propose(Random(words, dtype), x, own), x, dtype)

    # Past the spare words, the key gives more. `Random` counts its calls from 1, so 0 is free.
    more = SPARE_WORDS + 1 + np.arange(2 + drawn - len(context.words))
    hashed = [threefry(context.words[:2], (np.uint32(i), np.uint32(0)))[0] for i in more]
    others = partners([*context.words[2 : 2 + drawn], *hashed])
    arguments = words, chains.x, chains.energy, context.replicate, step, others
    proposal = context.lanes.map(one)(*arguments)
    return proposal if proposal.where is None else patches.as_rows(context.lanes, proposal)


def _normalise(move: Move, returned: Any, x: Array, dtype: Any) -> Proposal:
    if not isinstance(returned, tuple):
        raise TypeError(f"move {move.name} must return (proposal, log_correction) or a Proposal")
    new, log_correction, change, where, noise = Proposal(*returned)
    if move.local != (change is not None):
        raise TypeError(f"move {move.name} must have local=True if and only if it gives `change`")
    if move.by_subregion and noise is None:
        raise TypeError(f"move {move.name} must give `noise` to be scaled by subregion")
    places = None if where is None else patches.flat_places(x.shape, where)
    shape = x.shape if places is None else places.shape
    if jnp.shape(new) != shape:
        raise ValueError(f"move {move.name} must propose shape {shape}, got {jnp.shape(new)}")
    if places is not None:
        new, places = jnp.ravel(new), places.ravel()
    size: Any = None
    if move.by_subregion and noise is not None:
        size = jnp.asarray(noise.size, dtype), jnp.sum(noise**2)
    change = None if change is None else jnp.asarray(change, dtype)
    return Proposal(new.astype(x.dtype), jnp.asarray(log_correction, dtype), change, places, size)


def _first_half(population: int, partners: int) -> int:
    half = population // 2
    even = half + half % 2  # 16 and 14 chains fill SIMD registers better than 15 and 15
    return even if population > 8 and population - even >= partners else half


def _halves(move: Move, context: StepContext, chains: Chains) -> tuple[Chains, Outcome]:
    """Each half moves in turn, against partners from the other, which stands still."""
    middle = _first_half(context.population, move.partners) * context.replicates

    def move_half(half: slice, frozen: Array) -> tuple[Chains, Outcome]:
        part, movers = context.take(half), context.lanes.take(chains, half)
        choices = context.population - part.population

        def partners(words: Sequence[Array]) -> tuple[Array, ...]:
            lanes = [_lane(part, pick) for pick in _distinct(words, choices)]
            return tuple(context.lanes.take(frozen, lane) for lane in lanes)

        return settle(part, movers, _propose(move, part, movers, partners))

    first = move_half(slice(middle), context.lanes.take(chains.x, slice(middle, None)))
    return context.lanes.join(first, move_half(slice(middle, None), first[0].x))


def _distinct(words: Sequence[Array], choices: Array | int) -> list[Array]:
    """A different integer below `choices` for each word, with every sequence equally likely."""
    first = to_integer(words[0], choices)
    gaps: list[Array] = []  # from the first, going round
    for taken in range(len(words) - 1, 0, -1):
        new = to_integer(words[taken], choices - taken)
        gaps = [new, *(gap + (gap >= new).astype(gap.dtype) for gap in gaps)]
    return [first, *(_wrapped(first + 1 + gap, choices) for gap in gaps)]


def _one_crossover(move: Move, context: StepContext, chains: Chains) -> tuple[Chains, Outcome]:
    """The paper's form. The partner's weight ignores the mover, so it needs no correction."""
    weights = _log_weights(context, chains.energy)
    mover, partner = _choose_pair(context, jnp.zeros_like(weights), weights)
    part = context._replace(words=context.words[:-1]).take(mover)
    moving, still = context.lanes.take(chains, mover), context.lanes.take(chains.x, partner)
    moved = settle(part, moving, _propose(move, part, moving, lambda _: (still,)))
    return context.lanes.put((chains, Outcome.idle(chains)), mover, moved)


def _one_exchange(move: Move, context: StepContext, chains: Chains) -> tuple[Chains, Outcome]:
    """The paper's form, corrected for the chance of choosing the same pair again."""
    weights = _log_weights(context, chains.energy)
    first, second = _choose_pair(context, weights, weights)
    pair = jnp.concatenate([first, second])

    def log_chance(energy: Array) -> Array:
        weights = _log_weights(context, energy)
        orders = [
            jax.nn.log_softmax(weights, axis=0).ravel()[one]
            + jax.nn.log_softmax(_without(weights, one), axis=0).ravel()[other]
            for one, other in ((first, second), (second, first))
        ]
        return jnp.logaddexp(*orders)

    def couple(ratio: Array, energy: Array) -> Array:
        choice = log_chance(chains.energy.at[pair].set(energy)) - log_chance(chains.energy)
        return jnp.tile(ratio.reshape(2, -1).sum(0) + choice, 2)

    part = context._replace(words=context.words[:-1]).take(jnp.tile(first, 2))
    moving = context.lanes.take(chains, pair)
    mates = context.lanes.take(chains.x, jnp.concatenate([second, first]))
    moved = settle(part, moving, _propose(move, part, moving, lambda _: (mates,)), couple)
    chains, outcome = context.lanes.put((chains, Outcome.idle(chains)), pair, moved)
    return chains, outcome._replace(travel=jnp.zeros_like(outcome.travel))


def _log_weights(context: StepContext, energy: Array) -> Array:
    energy = jnp.minimum(energy, 1e30).reshape(context.population, context.replicates)
    return (energy.min(0, keepdims=True) - energy) / PARTNER_TEMPERATURE


def _without(weights: Array, lane: Array) -> Array:
    return weights.ravel().at[lane].set(-jnp.inf).reshape(weights.shape)


def _choose_pair(
    context: StepContext, first_weights: Array, second_weights: Array
) -> tuple[Array, Array]:
    """Draw two different lanes of each replicate."""
    uniforms = to_uniform(context.words[-1], first_weights.dtype).reshape(first_weights.shape)

    def choose(weights: Array, uniform: Array) -> Array:
        cumulative = jnp.cumsum(jax.nn.softmax(weights, axis=0), axis=0)
        chain = jnp.sum(cumulative < (uniform * cumulative[-1])[None], axis=0, dtype="i4")
        return chain * context.replicates + context.replicate[: context.replicates]

    first = choose(first_weights, uniforms[0])
    return first, choose(_without(second_weights, first), uniforms[1])

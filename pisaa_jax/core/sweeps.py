"""Ways to take a population through one move while keeping the product of its targets invariant."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.acceptance import Outcome, settle, step_factor
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.random import Random, threefry, to_integer, to_uniform
from pisaa_jax.core.scene import Chains, Scene

PARTNER_TEMPERATURE = 0.1  # the paper's τ_KC, τ_SC and τ_LC

# From a number of partners, and as many random words per lane, to those partners.
Partners = Callable[[Sequence[Array]], tuple[Array, ...]]
Propose = Callable[[Scene, Chains, Partners], Proposal]


def sweep(moves: Sequence[Move], index: Array, scene: Scene, chains: Chains) -> Any:
    """Apply `moves[index]`. Moves that sweep alike share one compiled copy of the energy."""
    groups: dict[Any, list[int]] = {}
    for i, move in enumerate(moves):
        groups.setdefault((_sweeper(move), move.by_subregion, move.local and i + 1), []).append(i)
    places = {
        i: (g, members.index(i)) for g, members in enumerate(groups.values()) for i in members
    }
    group, place = jnp.array([places[i] for i in range(len(moves))])[index]

    def sweep_group(sweeper: Any, members: list[int], chains: Chains) -> Any:
        def propose(*arguments: Any) -> Proposal:
            options = [functools.partial(_propose, moves[i], *arguments) for i in members]
            return lax.switch(place, options)

        if sweeper is _halves:
            partners = max(moves[i].partners for i in members)
            return _halves(scene, chains, propose, _first_half(scene.population, partners))
        return sweeper(scene, chains, propose)

    branches = [functools.partial(sweep_group, key[0], members) for key, members in groups.items()]
    return lax.switch(group, branches, chains)


def _sweeper(move: Move) -> Any:
    if move.kind == "crossover":
        return _one_crossover if move.one_pair else _halves
    if move.kind == "exchange":
        return _one_exchange if move.one_pair else _pairs
    return _everyone


def _propose(move: Move, scene: Scene, chains: Chains, partners: Partners) -> Proposal:
    dtype = chains.energy.dtype
    if move.kind == "population":
        return move.propose(scene, chains)
    drawn = move.partners if move.kind == "crossover" else 0
    words = (*scene.words[:2], *scene.words[2 + drawn :])
    step = scene.step * step_factor(scene, chains.energy) if move.by_subregion else scene.step

    def one(words: Any, x: Array, energy: Array, replicate: Array, step: Array, others: Any) -> Any:
        def log_ratio(change: Array) -> Array:
            return scene.target.log_ratio(replicate, energy, energy + change, change)

        context = Context(scene.problem, step, scene.target.temperature, others, log_ratio)
        return _normalise(move, move.propose(Random(words, dtype), x, context), x, dtype)

    # Past the spare words, the key gives more. `Random` counts its calls from 1, so 0 is free.
    more = range(2 + drawn - len(scene.words))
    hashed = [threefry(scene.words[:2], (np.uint32(i), np.uint32(0)))[0] for i in more]
    others = partners([*scene.words[2 : 2 + drawn], *hashed])
    return scene.lanes.map(one)(words, chains.x, chains.energy, scene.replicate, step, others)


def _normalise(move: Move, returned: Any, x: Array, dtype: Any) -> Proposal:
    if not isinstance(returned, tuple):
        raise TypeError(f"move {move.name} must return (proposal, log_correction) or a Proposal")
    new, log_correction, change, where, noise = Proposal(*returned)
    if move.local != (change is not None):
        raise TypeError(f"move {move.name} must have local=True if and only if it gives `change`")
    if move.by_subregion and noise is None:
        raise TypeError(f"move {move.name} must give `noise` to be scaled by subregion")
    chex.assert_shape(new, x.shape if where is None else x[where].shape)
    size: Any = None
    if move.by_subregion and noise is not None:
        size = jnp.asarray(noise.size, dtype), jnp.sum(noise**2)
    change = None if change is None else jnp.asarray(change, dtype)
    return Proposal(new.astype(x.dtype), jnp.asarray(log_correction, dtype), change, where, size)


def _everyone(scene: Scene, chains: Chains, propose: Propose) -> tuple[Chains, Outcome]:
    return settle(scene, chains, propose(scene, chains, lambda _: ()))


def _first_half(population: int, partners: int) -> int:
    half = population // 2
    even = half + half % 2  # 16 and 14 chains fill SIMD registers better than 15 and 15
    return even if population > 8 and population - even >= partners else half


def _halves(
    scene: Scene, chains: Chains, propose: Propose, first_half: int
) -> tuple[Chains, Outcome]:
    """Each half moves in turn, against partners from the other, which stands still."""
    middle = first_half * scene.replicates

    def move_half(half: slice, frozen: Array) -> tuple[Chains, Outcome]:
        part, movers = scene.take(half), scene.lanes.take(chains, half)
        choices = scene.population - part.population

        def partners(words: Sequence[Array]) -> tuple[Array, ...]:
            lanes = [pick * scene.replicates + part.replicate for pick in _distinct(words, choices)]
            return tuple(scene.lanes.take(frozen, lane) for lane in lanes)

        return settle(part, movers, propose(part, movers, partners))

    first = move_half(slice(middle), scene.lanes.take(chains.x, slice(middle, None)))
    return scene.lanes.join(first, move_half(slice(middle, None), first[0].x))


def _distinct(words: Sequence[Array], choices: int) -> list[Array]:
    """A different integer below `choices` for each word, with every sequence equally likely."""
    first = to_integer(words[0], choices)
    gaps: list[Array] = []  # from the first, going round
    for taken in range(len(words) - 1, 0, -1):
        new = to_integer(words[taken], choices - taken)
        gaps = [new, *(gap + (gap >= new).astype(gap.dtype) for gap in gaps)]
    return [first, *((first + 1 + gap) % choices for gap in gaps)]


def _pairs(scene: Scene, chains: Chains, propose: Propose) -> tuple[Chains, Outcome]:
    """Chain `i` pairs with `shift - i`: a matching that ignores the state."""
    population, replicates = scene.population, scene.replicates
    shift = to_integer(scene.words[-1][:replicates], population)
    if population % 2 == 0:
        shift |= 1  # so that no chain is left to pair with itself
    lane = jnp.arange(population * replicates, dtype="i4")
    mate = shift[None] - jnp.arange(population, dtype="i4")[:, None]
    mate = jnp.where(mate < 0, mate + population, mate).ravel() * replicates + scene.replicate
    shared = scene._replace(words=scene.words[:-1]).take(jnp.minimum(lane, mate))
    proposal = propose(shared, chains, lambda _: (scene.lanes.take(chains.x, mate),))
    return settle(shared, chains, proposal, lambda ratio, _: ratio + scene.lanes.take(ratio, mate))


def _one_crossover(scene: Scene, chains: Chains, propose: Propose) -> tuple[Chains, Outcome]:
    """The paper's form. The partner's weight ignores the mover, so it needs no correction."""
    weights = _log_weights(scene, chains.energy)
    mover, partner = _choose_pair(scene, jnp.zeros_like(weights), weights)
    part = scene._replace(words=scene.words[:-1]).take(mover)
    moving, still = scene.lanes.take(chains, mover), scene.lanes.take(chains.x, partner)
    moved = settle(part, moving, propose(part, moving, lambda _: (still,)))
    return scene.lanes.put((chains, Outcome.idle(chains)), mover, moved)


def _one_exchange(scene: Scene, chains: Chains, propose: Propose) -> tuple[Chains, Outcome]:
    """The paper's form, corrected for the chance of choosing the same pair again."""
    weights = _log_weights(scene, chains.energy)
    first, second = _choose_pair(scene, weights, weights)
    pair = jnp.concatenate([first, second])

    def log_chance(energy: Array) -> Array:
        weights = _log_weights(scene, energy)
        orders = [
            jax.nn.log_softmax(weights, axis=0).ravel()[one]
            + jax.nn.log_softmax(_without(weights, one), axis=0).ravel()[other]
            for one, other in ((first, second), (second, first))
        ]
        return jnp.logaddexp(*orders)

    def couple(ratio: Array, energy: Array) -> Array:
        choice = log_chance(chains.energy.at[pair].set(energy)) - log_chance(chains.energy)
        return jnp.tile(ratio.reshape(2, -1).sum(0) + choice, 2)

    part = scene._replace(words=scene.words[:-1]).take(jnp.tile(first, 2))
    moving = scene.lanes.take(chains, pair)
    mates = scene.lanes.take(chains.x, jnp.concatenate([second, first]))
    moved = settle(part, moving, propose(part, moving, lambda _: (mates,)), couple)
    return scene.lanes.put((chains, Outcome.idle(chains)), pair, moved)


def _log_weights(scene: Scene, energy: Array) -> Array:
    energy = jnp.minimum(energy, 1e30).reshape(scene.population, scene.replicates)
    return (energy.min(0, keepdims=True) - energy) / PARTNER_TEMPERATURE


def _without(weights: Array, lane: Array) -> Array:
    return weights.ravel().at[lane].set(-jnp.inf).reshape(weights.shape)


def _choose_pair(scene: Scene, first_weights: Array, second_weights: Array) -> tuple[Array, Array]:
    """Draw two different lanes of each replicate."""
    uniforms = to_uniform(scene.words[-1], first_weights.dtype).reshape(first_weights.shape)

    def choose(weights: Array, uniform: Array) -> Array:
        cumulative = jnp.cumsum(jax.nn.softmax(weights, axis=0), axis=0)
        chain = jnp.sum(cumulative < (uniform * cumulative[-1])[None], axis=0, dtype="i4")
        return chain * scene.replicates + scene.replicate[: scene.replicates]

    first = choose(first_weights, uniforms[0])
    return first, choose(_without(second_weights, first), uniforms[1])

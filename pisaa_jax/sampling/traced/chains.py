"""PISAA's chains in stages of equal length: they settle, learn the bias, and then draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import either, replace
from pisaa_jax.core.random import stream
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array, State
from pisaa_jax.moves import jumps
from pisaa_jax.sampling import chains
from pisaa_jax.sampling.adaptation import ADAPTATION, BARRIER, JUMP_RATE
from pisaa_jax.sampling.chains import Draws
from pisaa_jax.sampling.traced import components, weighting
from pisaa_jax.sampling.traced.components import Components, in_batches, joined
from pisaa_jax.xla.compiling import lookup

# The gain of θ in each stage. Moves are fitted until it begins, and draws kept once it has ended.
GAINS = (0.0, 0.0, 1.0, 0.1, *[0.0] * 6)
FITTING, DRAWING = 2, 4  # stages before the bias, and before the draws
MOST_DRAWS = 2**15


class Choices(NamedTuple):
    """What the user has left to us."""

    fits_moves: bool
    has_jumps: bool
    places_partition: bool
    sets_gain: bool


class Run(NamedTuple):
    draws: Draws
    state: State
    mixture: Components | None


def rates(algorithm: Algorithm, choices: Choices) -> np.ndarray:
    own = np.asarray(algorithm.rates)
    return np.array([*(1 - JUMP_RATE) * own, JUMP_RATE], own.dtype) if choices.has_jumps else own


def run(
    algorithm: Algorithm,
    choices: Choices,
    x: Array,
    mixture: Components | None,
    iterations: int,
    key: Array,
) -> Run:
    """Start from `x`, which has a population for each replicate. `iterations` are of one stage."""
    box, real, count = algorithm.problem.space, algorithm.rates.dtype, x.shape[0] * x.shape[1]
    records = int(np.clip(MOST_DRAWS / (len(GAINS) - DRAWING) / count, 1, iterations))
    lengths: Array = np.diff(iterations * np.arange(records + 1) // records).astype("i4")

    def tuned(mixture: Components | None, ends: Array, stage: Array) -> Algorithm:
        rate: Array = jnp.select(
            [stage < FITTING, stage < DRAWING], [0.3, ADAPTATION["learning"]], 0.0
        )
        own = replace(algorithm, adaptation=PowerLaw(rate.astype(real)))
        if choices.sets_gain:
            own = replace(own, gain=PowerLaw(lookup(np.array(GAINS, real), stage)))  # type: ignore[arg-type]
        if choices.places_partition:
            own = replace(own, partition=replace(own.partition, low=ends[0], high=ends[1]))
        if mixture is None or not isinstance(box, Box) or not choices.fits_moves:
            return own
        widths = jnp.exp(jnp.sum(mixture.mass[:, None] * jnp.log(mixture.widths), 0))
        own = replace(
            own, problem=replace(own.problem, space=replace(box, scale=box.scale * widths))
        )
        jump = (jumps.jump(mixture.for_jumps(box)),) if choices.has_jumps else ()
        return replace(own, moves=(*own.moves, *jump), rates=rates(algorithm, choices))

    def one_stage(
        loop: tuple[State, Components | None, Array], stage: Array
    ) -> tuple[tuple, Draws]:
        state, mixture, ends = loop
        own = tuned(mixture, ends, stage)
        state, draws = core.iterate(own, state, lengths, lambda state: chains.record(own, state))
        is_fitting = stage < FITTING
        if mixture is not None and isinstance(box, Box):
            mixture = lax.cond(
                is_fitting, lambda: _refitted(box, mixture, draws, key, stage), lambda: mixture
            )
        if choices.places_partition:
            # The first subregion must hold real mass, or the bias would trap chains in it.
            late = draws.energy[:, records // 2 :]
            low, high = jnp.nanquantile(
                jnp.where(late < np.inf, late, np.nan), jnp.array([0.2, 0.95], real)
            )
            placed = jnp.nan_to_num(jnp.stack([low, high + BARRIER + 1e-5 * abs(high)]))
            ends = jnp.where(is_fitting, placed, ends)
            cleared = jax.tree.map(jnp.zeros_like, (state.theta, state.seen))
            theta, seen = either(is_fitting, cleared, (state.theta, state.seen))
            state = state._replace(theta=theta, seen=seen)
        # A subregion first met from now on must not attract chains: its bias cannot adjust.
        highest = jnp.where(state.seen, state.theta, state.theta.min(1, keepdims=True)).max(1)
        is_unseen = (stage == DRAWING - 1) & ~state.seen
        state = state._replace(theta=jnp.where(is_unseen, highest[:, None], state.theta))
        return (state, mixture, ends), draws

    ends, keys = jnp.array([0, 1], real), stream(key, 4).bits((len(x), 2))
    evaluated = core.evaluate(algorithm.problem, algorithm.lanes, x)
    state = core.begin(tuned(mixture, ends, jnp.int32(0)), keys, *evaluated)
    (state, mixture, _), draws = lax.scan(one_stage, (state, mixture, ends), jnp.arange(len(GAINS)))
    # From (stages, replicates, records, ...) to (records, replicates, ...).
    kept = (a[DRAWING:].swapaxes(1, 2).reshape(-1, a.shape[1], *a.shape[3:]) for a in draws)
    return Run(Draws(*kept), state, mixture)


def weights_of(draws: Draws) -> Array:
    """Each replicate has a bias of its own, so each is normalised alone and gets an equal share."""
    weights = jax.vmap(weighting.normalised, 1, 1)(draws.log_weight)
    return weights / jnp.maximum(weights.sum(), 1e-30)


def effective_size(draws: Draws, weights: Array) -> Array:
    """Return that of the least precise mean, from how much the chains differ."""
    values = jnp.concatenate([draws.x.reshape(*weights.shape, -1), draws.energy[..., None]], -1)
    values = jnp.where(weights[..., None] > 0, values - values[-1, 0, 0], 0).astype(weights.dtype)
    centred = values - jnp.sum(weights[..., None] * values, (0, 1, 2))
    parts = weights[..., None] * centred
    spans = jnp.array_split(parts, min(len(parts), -(-32 // weights[0].size)))
    by_chain = sum(jnp.sum(span.sum(0) ** 2, (0, 1)) for span in spans)
    sizes = jnp.sum(parts * centred, (0, 1, 2)) / by_chain
    return jnp.fmin(jnp.nanmin(sizes), weighting.effective_size(weights))


def _refitted(box: Box, mixture: Components, draws: Draws, key: Array, stage: Array) -> Components:
    """Follow the chains, and put components where they are covered worst, and so stick."""
    width = draws.energy.shape[0] * draws.energy.shape[2]
    x, energy = draws.x.reshape(-1, len(box.scale)).T, draws.energy.ravel()
    luck = stream(key, 5, stage).uniform(energy.shape)
    found = in_batches(lambda *a: components.log_density(box, mixture, *a), width, x, luck)
    log_proposal, labels = map(joined, found)
    weights = (energy < np.inf).astype(x.dtype)
    refitted = components.refit(
        box, mixture, x, weights, labels, width, repeats=len(energy) / width / 2
    )
    shortfall = (-energy - log_proposal).reshape(-1, width)[-1]
    rows = len(energy) - width + jnp.argsort(-shortfall)[: weighting.BIRTHS]
    return components.with_births(box, refitted, x.T[rows], labels[rows], weights[rows] > 0)

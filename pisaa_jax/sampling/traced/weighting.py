"""Rounds of importance sampling, with the mixture refitted between them.

A round's proposal and its share of the estimate are fixed before it is drawn. To bound the memory,
each place in a round keeps one of the draws that have passed through it, chosen by weight, and
carries the sum of their weights.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import either
from pisaa_jax.core.random import stream
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.sampling.discovery import MATTERS
from pisaa_jax.sampling.traced import components
from pisaa_jax.sampling.traced.components import Components, in_batches, joined
from pisaa_jax.sampling.traced.search import Modes, energies

ROUNDS, FEWEST_DRAWS, MOST_DRAWS = 14, 32, 2**14  # the latter two in a round
TRAINING_SHARE, BIRTHS_SHARE = 0.3, 0.7  # of the rounds: those that only train; those with births
BIRTHS = 3  # in a round
LARGE_WEIGHT = 5.0  # times the mean: a draw with more shows where the mixture fell short


class Sizes(NamedTuple):
    rounds: int
    draws: int
    width: int  # that are evaluated at once

    @classmethod
    def within(cls, evaluations: float, batch: int) -> "Sizes":
        draws = int(min(np.clip(evaluations / ROUNDS, FEWEST_DRAWS, MOST_DRAWS), evaluations))
        width = min(batch, draws)
        draws -= draws % width
        return cls(int(evaluations / draws), draws, width)


class Pool(NamedTuple):
    x: Array  # columns
    energy: Array
    log_weight: Array  # with `share`, their mean is the evidence
    share: Array  # the sum of those of the rounds

    @property
    def weights(self) -> Array:
        return normalised(self.log_weight)

    @property
    def log_evidence(self) -> Array:
        return logsumexp(self.log_weight) - jnp.log(self.share * len(self.energy))

    @property
    def error(self) -> Array:
        """Of the log evidence. Neighbouring places share a component, so they differ by chance."""
        return jnp.sqrt(jnp.sum(jnp.diff(self.weights) ** 2) / 2)


def normalised(log_weight: Array) -> Array:
    return jnp.where(log_weight > -np.inf, jnp.exp(log_weight - logsumexp(log_weight)), 0)


def effective_size(weights: Array) -> Array:
    return jnp.where(weights.any(), 1 / jnp.sum(weights**2), 0)


def run(
    problem: Problem, modes: Modes, mixture: Components, sizes: Sizes, key: Array
) -> tuple[Pool, Components]:
    box, (rounds, count, width), real = problem.space, sizes, mixture.means.dtype
    assert isinstance(box, Box)

    def one_round(
        number: Array, loop: tuple[Pool, Components, Array]
    ) -> tuple[Pool, Components, Array]:
        pool, mixture, expected = loop

        def randomness(indices: Array) -> Array:
            random = stream(key, 2, number * count + indices[0])
            noise = components.noise(random, len(box.scale), width)
            return jnp.concatenate([random.uniform((3, width)), noise])

        def drawn(random: Array, indices: Array) -> tuple[Array, Array]:
            return components.draw(box, mixture, random[3:], (indices + random[0]) / count)

        def weighed(x: Array, is_inside: Array, luck: Array) -> tuple[Array, Array, Array]:
            energy = jnp.where(is_inside, energies(problem, x), np.inf)
            log_proposal, labels = components.log_density(box, mixture, x, luck)
            return energy, jnp.where(energy < np.inf, -energy - log_proposal, -np.inf), labels

        # In three loops, or the caller's XLA would draw each number again wherever it is used.
        random = joined(in_batches(randomness, width, jnp.arange(count)))
        x, is_inside = map(joined, in_batches(drawn, width, random, jnp.arange(count, dtype=real)))
        energy, ratios, labels = map(joined, in_batches(weighed, width, x, is_inside, random[1]))
        # A pool that a few huge weights have spoilt is worth less than one new round.
        is_spoilt = (effective_size(pool.weights) < expected / 2) & (number < rounds - 2)
        pool = either(is_spoilt | (number <= int(TRAINING_SHARE * rounds)), empty, pool)
        log_weight = jnp.logaddexp(pool.log_weight, ratios + jnp.log(expected))
        is_taken = jnp.log(random[2]) < ratios + jnp.log(expected) - log_weight
        kept = either(is_taken, (x, energy), pool[:2])
        pool = Pool(kept[0], kept[1], log_weight, pool.share + expected)
        may_grow = number < BIRTHS_SHARE * rounds
        mixture = adapted(box, mixture, x, ratios, labels, may_grow, width)
        mixture = with_lost_mode(box, mixture, modes, logsumexp(ratios) - math.log(count))
        return pool, mixture, jnp.maximum(effective_size(normalised(ratios)), 1)

    endless = jnp.full(count, np.inf, real)
    empty = Pool(jnp.tile(mixture.means[:1].T, count), endless, -endless, jnp.zeros((), real))
    return lax.fori_loop(0, rounds, one_round, (empty, mixture, jnp.ones((), real)))[:2]


def adapted(
    box: Box,
    mixture: Components,
    x: Array,
    ratios: Array,
    labels: Array,
    may_grow: Array,
    width: int,
) -> Components:
    """Refit the mixture to draws with these log weights, and add components at the largest."""
    # The largest weights are cut down, or a few draws would decide the fit.
    groups = max(g for g in range(1, int(2 * math.sqrt(len(ratios))) + 1) if len(ratios) % g == 0)
    tops = jnp.sort(ratios.reshape(-1, groups).max(0))
    cap = jnp.where(tops[groups // 3] > -np.inf, tops[groups // 3], tops[-1])
    weights = jnp.where(ratios > -np.inf, jnp.exp(jnp.minimum(ratios - cap, 0)), 0)
    refitted = components.refit(box, mixture, x, weights, labels, width)
    # Each birth comes from its own third of the draws, so that they seldom land together.
    rows = ratios[: len(ratios) // BIRTHS * BIRTHS].reshape(-1, BIRTHS).argmax(0) * BIRTHS
    rows += jnp.arange(BIRTHS)
    is_large = ratios[rows] - cap > jnp.log(LARGE_WEIGHT * weights.mean())
    return components.with_births(box, refitted, x.T[rows], labels[rows], is_large & may_grow)


def with_lost_mode(box: Box, mixture: Components, modes: Modes, log_evidence: Array) -> Components:
    """Give a mode its component back, if refitting has widened that to cover what lies around it.

    No draw would show the loss, since none comes near a narrow peak in many dimensions.
    """
    peaks, is_free = modes.shapes.means.T, box.scale > 0
    log_proposal = components.log_density(box, mixture, peaks, jnp.zeros_like(modes.energy))[0]
    units = jnp.log(jnp.where(is_free, math.sqrt(2 * math.pi) * box.scale, 1)).sum()
    is_short = -modes.energy - log_proposal - log_evidence > math.log(LARGE_WEIGHT)
    lost = jnp.where(is_short, modes.log_mass + units - log_evidence, -np.inf)
    mode = jax.tree.map(lambda a: a[lost.argmax()][None], modes.shapes)
    return components.replacing_lightest(mixture, mode, lost.max()[None] > math.log(MATTERS))

"""The default moves for spins, bits and permutations. Every proposal is symmetric."""

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Bits, Permutations, Vectors
from pisaa_jax.moves.crossovers import k_point_crossover
from pisaa_jax.xla.compiling import lookup, store


def for_space(space: Vectors) -> list[tuple[Move, float]]:
    if isinstance(space, Permutations):
        mutations = [(Move(each, acceptance=None), 1.0) for each in (_swap, _reverse, _insert)]
        return [*mutations, (Move(_cycle_crossover, "exchange", acceptance=None), 0.1)]
    return [
        (Move(_flip, acceptance=None), 1.0),
        (Move(_flip_two, acceptance=None), 0.5),
        (Move(_flip_difference, "crossover", partners=2, acceptance=None), 0.05),
        *[(k_point_crossover(), 0.05)] * (space.size > 1),
    ]


def _flipped(x: Array, is_chosen: Array, context: Context) -> Proposal:
    return Proposal(jnp.where(is_chosen, isinstance(context.problem.space, Bits) - x, x))


def _flip(random: Random, x: Array, context: Context) -> Proposal:
    return _flipped(x, _places(x) == random.integer(x.size), context)


def _flip_two(random: Random, x: Array, context: Context) -> Proposal:
    """It can keep a count fixed, which a penalty may demand. Now and then it flips nothing."""
    one, other = (_places(x) == random.integer(x.size) for _ in range(2))
    return _flipped(x, one ^ other, context)


def _flip_difference(random: Random, x: Array, context: Context) -> Proposal:
    """Flip where two partners differ, which is a set that other chains have flipped as a whole."""
    return _flipped(x, jnp.not_equal(*context.partners), context)


def _swap(random: Random, x: Array, context: Context) -> Proposal:
    place, (one, other) = _places(x), _two_places(random, x)
    swapped = jnp.where(place == other, lookup(x, one), x)
    return Proposal(jnp.where(place == one, lookup(x, other), swapped))


def _reverse(random: Random, x: Array, context: Context) -> Proposal:
    """Turn a stretch round, which changes only two links of a tour."""
    place, ends = _places(x), _two_places(random, x)
    low, high = jnp.minimum(*ends), jnp.maximum(*ends)
    is_within = (low <= place) & (place <= high)
    return Proposal(lookup(x, store(jnp.where(is_within, low + high - place, place))))


def _insert(random: Random, x: Array, context: Context) -> Proposal:
    """Move one element to another place, and shift those between."""
    place, (source, goal) = _places(x), _two_places(random, x)
    shifted = jnp.where((source <= place) & (place < goal), jnp.roll(x, -1), x)
    shifted = jnp.where((goal < place) & (place <= source), jnp.roll(x, 1), shifted)
    return Proposal(jnp.where(place == goal, lookup(x, source), shifted))


def _cycle_crossover(random: Random, x: Array, context: Context) -> Proposal:
    """Trade a set of places that hold the same elements in both (Oliver, Smith and Holland, 1987).

    Both chains find the same set, and trading it again undoes the move.
    """
    place, (partner,) = _places(x), context.partners
    following = lookup(jnp.zeros_like(place).at[x].set(place), partner)
    is_in_cycle = place == random.integer(x.size)
    for _ in range((x.size - 1).bit_length()):  # each pass doubles the stretch that is known
        is_in_cycle = store(is_in_cycle | lookup(is_in_cycle, following))
        following = store(lookup(following, following))
    return Proposal(jnp.where(is_in_cycle, partner, x))


def _places(x: Array) -> Array:
    return jnp.arange(x.size, dtype="i4")


def _two_places(random: Random, x: Array) -> tuple[Array, Array]:
    return random.integer(x.size), random.integer(x.size)

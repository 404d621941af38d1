"""Moves that use other chains."""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.checks import whole_number
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.pytree import close
from pisaa_jax.core.random import Random
from pisaa_jax.xla.compiling import store

WHOLE_DIFFERENCE_RATE = 0.1


def k_point_crossover(k: int = 2, one_pair: bool = False) -> Move:
    """Cut two individuals at the same `k` places, and swap every other piece."""
    propose = close(_k_point_crossover, whole_number("k", k), trace_integers=False)
    return Move(propose, "exchange", acceptance=None, one_pair=one_pair, name="k_point_crossover")


def snooker(step: float = 0.1, by_subregion: bool = False, one_pair: bool = False) -> Move:
    """Take a normal step along the line through a partner."""
    return Move(_snooker, "crossover", step=step, by_subregion=by_subregion, one_pair=one_pair)


def linear(one_pair: bool = False) -> Move:
    """Add a partner, times a number uniform on (-1, 1). This depends on where the origin is."""
    return Move(_linear, "crossover", acceptance=None, one_pair=one_pair)


def differential(step: float = 0.3) -> Move:
    """Add a multiple of the difference between two partners (ter Braak, 2006).

    One time in ten it adds the whole difference, which carries a chain from one mode to another.
    """
    return Move(_differential, "crossover", partners=2, step=step)


def _swapped_pieces(random: Random, size: int, k: int) -> Array:
    """Mark the elements between each odd cut and the next."""
    place = jnp.arange(size, dtype="i4")
    cuts = (place > cut for cut in store(random.distinct(size - 1, min(k, size - 1))))
    return functools.reduce(operator.xor, cuts, jnp.zeros(size, bool))


def _k_point_crossover(random: Random, x: Array, context: Context, k: int) -> Proposal:
    swapped = _swapped_pieces(random, x.size, k).reshape(x.shape)
    return Proposal(jnp.where(swapped, context.partners[0], x))


def _snooker(random: Random, x: Array, context: Context) -> Proposal:
    space, noise = context.problem.space, random.normal()
    away = space.displacement(x, context.partners[0])
    stretch = store(context.step * noise / jnp.sqrt(jnp.sum(away**2)))
    # Shells around the partner grow as radius ** (d - 1). The paper leaves this factor out.
    dimension = jnp.sum(space.scale > 0, dtype=x.dtype)
    log_correction = (dimension - 1) * jnp.log(jnp.abs(1 + stretch))
    reversible = jnp.isfinite(stretch)
    if space.has_periods:
        # Past half a period, the way back would follow another line.
        reach = jnp.where(space.periodic, (space.upper - space.lower) / 2, jnp.inf)
        beyond = jnp.abs(store(1 + stretch) * away * space.scale) > reach
        reversible &= jnp.sum(store(jnp.where(beyond, 1.0, 0.0))) == 0
    moved = x + store(jnp.where(reversible, stretch, 0.0)) * away * space.scale
    return Proposal(moved, jnp.where(reversible, log_correction, -jnp.inf), noise=noise)


def _linear(random: Random, x: Array, context: Context) -> Proposal:
    moved = x + store(2 * random.uniform() - 1) * context.partners[0]
    return Proposal(jnp.where(context.problem.space.scale > 0, moved, x))


def _differential(random: Random, x: Array, context: Context) -> Proposal:
    space, uniform = context.problem.space, random.uniform()
    # A random multiple keeps the chains off the lattice that their differences would span.
    multiple = store(jnp.where(uniform < WHOLE_DIFFERENCE_RATE, 1.0, 2 * uniform * context.step))
    return Proposal(x + multiple * space.displacement(*context.partners) * space.scale)

"""Moves of one chain on its own."""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.checks import finite_number, whole_number
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.pytree import close
from pisaa_jax.core.random import Random
from pisaa_jax.xla.compiling import store

SHORTEST_LEAP = 1e-3


def metropolis(step: float = 0.1, by_subregion: bool = False) -> Move:
    """Add a normal step to every coordinate."""
    return Move(_metropolis, step=step, by_subregion=by_subregion)


def hit_and_run(step: float = 0.1, by_subregion: bool = False) -> Move:
    """Take a normal step along a uniformly random direction."""
    return Move(_hit_and_run, step=step, by_subregion=by_subregion)


def k_point_mutation(k: int = 1, step: float = 0.1, by_subregion: bool = False) -> Move:
    """Add the same normal step to `k` random coordinates."""
    propose = close(_k_point_mutation, whole_number("k", k), trace_integers=False)
    return Move(propose, step=step, by_subregion=by_subregion, name="k_point_mutation")


def leap() -> Move:
    """Move one coordinate by a length that is log-uniform up to the box's scale.

    It does not adapt, so it keeps crossing barriers after the other steps have shrunk.
    """
    return Move(_leap, acceptance=None)


def ingber(rate: float = 1.0) -> Move:
    """Ingber's step in every coordinate: `sgn(u - ½) T ((1 + 1/T)^|2u - 1| - 1)` box widths.

    `T` is the temperature times `rate`.
    """
    propose = close(_ingber, finite_number("rate", rate, above=0))
    return Move(propose, acceptance=None, name="ingber")


def _metropolis(random: Random, x: Array, context: Context) -> Proposal:
    noise = random.normal(x.shape)
    return Proposal(x + context.step * noise * context.problem.space.scale, noise=noise)


def _hit_and_run(random: Random, x: Array, context: Context) -> Proposal:
    space, direction, noise = context.problem.space, random.normal(x.shape), random.normal()
    length = store(context.step * noise / jnp.sqrt(jnp.sum(direction**2)))
    return Proposal(x + length * direction * space.scale, noise=noise)


def _k_point_mutation(random: Random, x: Array, context: Context, k: int) -> Proposal:
    noise, coordinate = random.normal(), jnp.arange(x.size, dtype="i4")
    picks = (coordinate == pick for pick in random.distinct(x.size, min(k, x.size)))
    moved = x + context.step * noise * context.problem.space.scale
    return Proposal(jnp.where(functools.reduce(operator.or_, picks), moved, x), noise=noise)


def _leap(random: Random, x: Array, context: Context) -> Proposal:
    signed = 2 * random.uniform() - 1
    length = store(jnp.sign(signed) * jnp.exp(jnp.abs(signed) * jnp.log(SHORTEST_LEAP)))
    chosen = jnp.arange(x.size, dtype="i4") == random.integer(x.size)
    return Proposal(jnp.where(chosen, x + length * context.problem.space.scale, x))


def _ingber(random: Random, x: Array, context: Context, rate: float) -> Proposal:
    signed, spread = 2 * random.uniform(x.shape) - 1, rate * context.temperature
    length = jnp.sign(signed) * spread * jnp.expm1(jnp.abs(signed) * jnp.log1p(1 / spread))
    return Proposal(x + length * context.problem.space.scale)

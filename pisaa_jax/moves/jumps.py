"""Independence moves, from what a pilot run has found: of a whole point, or of one coordinate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.pytree import close
from pisaa_jax.core.random import Random
from pisaa_jax.xla.compiling import lookup, store

# Or the dimension if that is more: else the radius would vary far more than a Gaussian's does.
DEGREES_OF_FREEDOM = 8


class Mixture(NamedTuple):
    """Student-t components, in the coordinates' own units."""

    means: np.ndarray  # (components, d)
    factors: np.ndarray  # (components, d, d): square roots of the scale matrices
    inverses: np.ndarray
    weights: np.ndarray
    log_heights: np.ndarray  # log weight - log determinant of the factor, up to a constant


class Marginals(NamedTuple):
    edges: np.ndarray  # (d, bins + 1): of bins that are equally likely
    chances: np.ndarray  # (d,): of choosing each coordinate


def jump(mixture: Mixture) -> Move:
    """Propose a point from the mixture, wherever the chain is."""
    return Move(close(_jump, mixture), acceptance=None, name="jump")


def redraw(marginals: Marginals) -> Move:
    """Propose one coordinate from its histogram.

    Where coordinates have modes of their own, their combinations are too many for any mixture.
    """
    return Move(close(_redraw, marginals), acceptance=None, name="redraw")


def _choose(random: Random, chances: np.ndarray) -> Array:
    cumulative = jnp.cumsum(chances)
    return jnp.sum(cumulative[:-1] < random.uniform() * cumulative[-1], dtype="i4")


def _jump(random: Random, x: Array, context: Context, mixture: Mixture) -> Proposal:
    space, freedom = context.problem.space, max(DEGREES_OF_FREEDOM, x.size)
    free, origin = space.scale > 0, mixture.means[0]
    dimension = jnp.sum(free, dtype=x.dtype)

    def whiten(offsets: Array) -> Array:
        return jnp.einsum("kij,kj->ki", mixture.inverses, offsets, precision="highest")

    def log_density(point: Array) -> Array:
        if space.has_periods:
            offsets = jax.vmap(space.displacement, (None, 0))(point, mixture.means)
            whitened = whiten(offsets * space.scale[None])
        else:  # one large product is many times faster than one for each component
            rows = jnp.reshape(mixture.inverses, (-1, x.size))
            whitened = jnp.matmul(rows, point - origin, precision="highest").reshape(-1, x.size)
            whitened -= whiten(mixture.means - origin[None])
        spread = jnp.log(1 + jnp.sum(whitened**2, axis=1) / freedom)
        return jax.nn.logsumexp(store(mixture.log_heights - (freedom + dimension) / 2 * spread))

    component = store(_choose(random, mixture.weights))
    chi_squared = jnp.sum(random.normal((freedom,)) ** 2)
    noise = jnp.where(free, random.normal(x.shape), 0.0) * jnp.sqrt(freedom / chi_squared)
    offset = store(jnp.sum(lookup(mixture.factors, component) * store(noise)[None], axis=1))
    new = store(jnp.where(free, lookup(mixture.means, component) + offset, x))
    # The density counts each component only within half a period of its mean.
    beyond = space.periodic & (2 * jnp.abs(offset) > space.upper - space.lower)
    return Proposal(new, jnp.where(beyond.any(), -jnp.inf, log_density(x) - log_density(new)))


def _redraw(random: Random, x: Array, context: Context, marginals: Marginals) -> Proposal:
    coordinate, bins = store(_choose(random, marginals.chances)), marginals.edges.shape[1] - 1
    chosen = jnp.arange(x.size, dtype="i4") == coordinate
    edges = lookup(marginals.edges, coordinate)

    def bin_at(index: Array) -> tuple[Array, Array]:
        low, high = (lookup(marginals.edges, (coordinate, index + side)) for side in (0, 1))
        return low, high - low

    old = jnp.sum(jnp.where(chosen, x, 0.0))
    old_low, old_width = bin_at(jnp.sum(edges[1:-1] <= old, dtype="i4"))
    low, width = bin_at(random.integer(bins))
    # There is no way back to a point beyond the histogram, nor out of a bin of no width.
    reversible = (old >= old_low) & (old <= edges[-1]) & (old_width > 0) & (width > 0)
    new = jnp.where(chosen, low + width * random.uniform(), x)
    return Proposal(new, jnp.where(reversible, jnp.log(width / old_width), -jnp.inf))

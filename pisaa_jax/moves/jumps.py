"""An independence move between the modes that a pilot run has found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.compiling import total
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.pytree import close
from pisaa_jax.core.random import Random

DEGREES_OF_FREEDOM = 8


class Mixture(NamedTuple):
    """Student-t components, in the coordinates' own units."""

    means: Any  # (components, d)
    factors: Any  # (components, d, d): lower Cholesky factors
    inverses: Any
    weights: Any
    log_heights: Any  # log weight - log determinant of the factor, up to a constant


def jump(mixture: Mixture) -> Move:
    """Propose a point from the mixture, wherever the chain is."""
    return Move(close(_jump, mixture), acceptance=None, name="jump")


def _jump(random: Random, x: Array, context: Context, mixture: Mixture) -> Proposal:
    space = context.problem.space
    free = space.scale > 0
    dimension = jnp.sum(free, dtype=x.dtype)

    def log_density(point: Array) -> Array:
        offsets = jax.vmap(space.displacement, (None, 0))(point, mixture.means) * space.scale[None]
        whitened = jnp.einsum("kij,kj->ki", mixture.inverses, offsets, precision="highest")
        spread = jnp.log1p(jnp.sum(whitened**2, axis=1) / DEGREES_OF_FREEDOM)
        return jax.nn.logsumexp(mixture.log_heights - (DEGREES_OF_FREEDOM + dimension) / 2 * spread)

    cumulative = jnp.cumsum(mixture.weights)
    component = jnp.sum(cumulative < random.uniform() * cumulative[-1], dtype="i4")
    chosen = (jnp.arange(len(cumulative), dtype="i4") == component)[:, None]
    chi_squared = total(random.normal((DEGREES_OF_FREEDOM,)) ** 2)
    noise = jnp.where(free, random.normal(x.shape), 0.0) * jnp.sqrt(
        DEGREES_OF_FREEDOM / chi_squared
    )
    offsets = jnp.einsum("kij,j->ki", mixture.factors, noise, precision="highest")
    offset, mean = (jnp.where(chosen, rows, 0.0).sum(0) for rows in (offsets, mixture.means))
    new = jnp.where(free, mean + offset, x)
    # The density counts each component only within half a period of its mean.
    beyond = space.periodic & (2 * jnp.abs(offset) > space.upper - space.lower)
    return Proposal(new, jnp.where(beyond.any(), -jnp.inf, log_density(x) - log_density(new)))

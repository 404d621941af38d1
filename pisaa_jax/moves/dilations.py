"""A move along a funnel, where one coordinate sets the width of others."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.pytree import close
from pisaa_jax.core.random import Random
from pisaa_jax.xla.compiling import lookup, store


class Funnels(NamedTuple):
    """Each is a flow `x -> centre + axes exp(s powers) duals (x - centre) + s shift`."""

    centres: np.ndarray  # (funnels, d)
    axes: np.ndarray  # (funnels, d, d), in columns
    duals: np.ndarray  # their inverses
    powers: np.ndarray  # (funnels, d)
    shifts: np.ndarray  # (funnels, d): only along axes of power 0


def dilate(funnels: Funnels) -> Move:
    """Follow one of the flows for a normal time `s`. The way back takes `-s`."""
    return Move(close(_dilate, funnels), step=0.3, acceptance=0.4, name="dilate")


def _dilate(random: Random, x: Array, context: Context, funnels: Funnels) -> Proposal:
    chosen, time = store((random.integer(len(funnels.centres)), context.step * random.normal()))
    centre, axes, duals, powers, shift = (lookup(part, chosen) for part in funnels)
    growth = store(jnp.sum(duals * (x - centre)[None], axis=1) * jnp.expm1(time * powers))
    return Proposal(x + jnp.sum(axes * growth[None], axis=1) + time * shift, time * jnp.sum(powers))

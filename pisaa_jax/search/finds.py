"""The lowest point of each independent search.

A search's `origin` is a number that it gets when it starts from random points, and that passes to
whatever goes on from its results. It belongs to replicate `origin % replicates`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pisaa_jax.core.state import Array

RAW, STALLED, SETTLED = range(3)  # not descended; descended to a kink or a step; at the bottom


class Finds(NamedTuple):
    x: Array
    energy: Array
    origin: Array
    depth: Array  # RAW, STALLED or SETTLED

    def row(self, index: Array | int) -> "Finds":
        return jax.tree.map(lambda column: column[index], self)


def found(x: Array, energy: Array, origin: Array, depth: Array | int = RAW) -> Finds:
    """One point or a row of points."""
    if energy.ndim == 0:
        x, energy = x[None], energy[None]
    columns = (jnp.broadcast_to(c, energy.shape).astype("i4") for c in (origin, depth))
    return Finds(x, energy, *columns)


def joined(*finds: Finds) -> Finds:
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *finds)


def lowest(finds: Finds, count: int) -> Finds:
    """The `count` lowest, in order, with each origin once."""
    energy, place = finds.energy, jnp.arange(len(finds.energy))
    related = finds.origin[:, None] == finds.origin[None]
    is_tied = (energy[None] == energy[:, None]) & (place[None] < place[:, None])
    is_beaten = (related & ((energy[None] < energy[:, None]) | is_tied)).any(1)
    # Two programs may round one point's energy differently.
    reach = energy + 16 * jnp.finfo(energy.dtype).eps * jnp.abs(energy)
    depth = jnp.where(related & (energy[None] <= reach[:, None]), finds.depth[None], RAW).max(1)
    finds = finds._replace(energy=jnp.where(is_beaten, jnp.inf, energy), depth=depth)
    return finds.row(jnp.argsort(finds.energy)[:count])


def by_replicate(finds: Finds, replicates: int) -> Finds:
    """The lowest of each replicate. The first rows must hold one for each."""
    owns = finds.origin[None] % replicates == jnp.arange(replicates)[:, None]
    energy = jnp.where(owns, finds.energy[None], jnp.inf)
    return finds.row(jnp.where(energy.min(1) < jnp.inf, energy.argmin(1), jnp.arange(replicates)))

"""Proposals that change a few elements of an individual, and leave the rest where it lies."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.move import Proposal
from pisaa_jax.xla.compiling import store

SMALL = 8  # elements; such patches are filled up to one size, so that their moves share a program
NOWHERE = 2**31 - 1


def flat_places(shape: tuple[int, ...], where: object) -> Array:
    """Where the elements of `x[where]` lie in `x.ravel()`; `NOWHERE` for those outside."""
    size, indices = int(np.prod(shape)), where if isinstance(where, tuple) else (where,)
    if len(indices) != len(shape) or not all(map(_is_integer, indices)):
        return lax.iota("i4", size).reshape(shape).at[where].get(mode="fill", fill_value=NOWHERE)
    # The same by arithmetic, which vectorises.
    place, inside = jnp.int32(0), jnp.array(True)
    for index, length in zip(jnp.broadcast_arrays(*indices), shape, strict=True):
        index = index.astype("i4")
        place = place * length + jnp.where(index < 0, index + length, index)
        inside &= (index >= -length) & (index < length)
    return jnp.where(inside, place, NOWHERE)


def _is_integer(index: object) -> bool:
    is_array = isinstance(index, np.ndarray | np.generic | Array)
    return type(index) is int or (is_array and index.dtype.kind in "iu")  # type: ignore[attr-defined]


def as_rows(lanes: Lanes, proposal: Proposal) -> Proposal:
    """From vectors of places and values for each lane to arrays with the lanes last."""

    def rows(vectors: Array) -> Array:
        array = jnp.moveaxis(vectors, lanes.axis, -1)
        return array if len(array) > SMALL else jnp.stack(store(list(array)))

    return proposal._replace(x=rows(proposal.x), where=rows(proposal.where))


def filled_up(proposal: Proposal, size: int) -> Proposal:
    """With further rows that change nothing."""
    spare = np.full((size - len(proposal.x), proposal.x.shape[1]), NOWHERE, "i4")
    values = jnp.concatenate([proposal.x, np.zeros(spare.shape, proposal.x.dtype)])
    return proposal._replace(x=values, where=jnp.concatenate([proposal.where, spare]))


def apply(lanes: Lanes, x: Array, places: Array, values: Array, accepted: Array) -> Array:
    """Write the accepted lanes' patches, which are given as rows."""
    if x.size >= NOWHERE:
        raise ValueError(f"local moves need under 2**31 elements in all chains, got {x.size}")
    count = len(accepted)
    lane = lax.iota("i4", count)[None]
    flat = places + lane * (x.size // count) if lanes.axis == 0 else places * count + lane
    flat = store(jnp.where(accepted[None] & (places != NOWHERE), flat, NOWHERE)).ravel()
    written = x.ravel().at[flat].set(values.ravel(), mode="drop", wrap_negative_indices=False)
    return written.reshape(x.shape)

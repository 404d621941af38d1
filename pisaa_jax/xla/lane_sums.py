"""Sums that vectorise over the lanes on CPU, where XLA's own run one number at a time."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.xla.compiling import lookup, store

FUSED_SUM = 16  # terms: LLVM unrolls no longer sum, and so leaves it unvectorised
GROUP = 8  # rows that are added up before they are scattered


def summed(values: Array, axes: tuple[int, ...]) -> Array:
    """Return `values.sum(axes)`, in pieces short enough for LLVM to unroll.

    XLA itself cuts a long sum into pieces, and leaves only those of middling length unvectorised.
    """
    length = math.prod(values.shape[axis] for axis in axes)
    if not FUSED_SUM < length <= 4 * FUSED_SUM:
        return values.sum(axes)
    terms = jnp.moveaxis(store(values), axes, range(len(axes)))
    terms = terms.reshape(length, *terms.shape[len(axes) :])
    pieces = [terms[i : i + FUSED_SUM].sum(0) for i in range(0, length, FUSED_SUM)]
    return store(sum(pieces[1:], pieces[0]))


def running_sum(values: Array, axis: int, reverse: bool) -> Array:
    """`cumsum` by shifts that double. Slices vectorise, and XLA's sums over windows do not."""
    length, values = values.shape[axis], store(values)
    for doubling in range((length - 1).bit_length()):
        shift = 2**doubling
        zeros = jnp.zeros_like(lax.slice_in_dim(values, 0, shift, axis=axis))
        if reverse:
            shifted = [lax.slice_in_dim(values, shift, length, axis=axis), zeros]
        else:
            shifted = [zeros, lax.slice_in_dim(values, 0, length - shift, axis=axis)]
        values = store(values + lax.concatenate(shifted, axis))
    return values


def grouped(indices: np.ndarray, updates: Array, axis: int) -> tuple[np.ndarray, Array]:
    """Fewer indices and updates that scatter to the same sums. Updates run along `axis`."""
    order = np.argsort(indices, kind="stable")
    place = np.arange(len(order)) - np.searchsorted(indices[order], indices[order])
    is_first = place % GROUP == 0
    if is_first.sum() > len(order) / 2.5:
        return indices, updates
    rows = np.full((GROUP, is_first.sum()), -1, "i4")
    rows[place % GROUP, is_first.cumsum() - 1] = order
    shape = (-1,) + (1,) * (updates.ndim - axis - 1)
    members = (
        jnp.where(row.reshape(shape) >= 0, lookup(updates, (*[slice(None)] * axis, row.clip(0))), 0)
        for row in rows
    )
    return indices[order][is_first], store(sum(members))

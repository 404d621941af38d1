"""Lennard-Jones energy of a chain of unit bonds, laid out for SIMD.

Pairs are listed by their offset around a ring, so each is met once and read by plain slices.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.xla.compiling import lookup, store


class Pairs(NamedTuple):
    """A pair at distance `r` adds `repulsion / r^12 - attraction / r^6`.

    Entry `[k - 1, i]` is for monomers `i` and `(i + k) % n`, and is zero for bonded neighbours.
    """

    repulsion: Array
    attraction: Array


def ring_pairs(repulsion: np.ndarray, attraction: np.ndarray) -> Pairs:
    """Rearrange `(n, n)` matrices of coefficients."""
    n = len(repulsion)
    first, offset = np.meshgrid(np.arange(n), np.arange(1, n // 2 + 1))
    second = (first + offset) % n
    # Halfway round an even ring, each pair is met from both ends.
    weight = (abs(first - second) > 1) * np.where(2 * offset == n, 0.5, 1.0)
    return Pairs(*(weight * matrix[first, second] for matrix in (repulsion, attraction)))


def _ring(bonds: Array, first: int, end: int) -> Array:
    """From `(dim, n - 1)` bonds to the monomers `first` to `end`, counted round the ring."""
    monomers = np.arange(first, end, dtype="i4") % (bonds.shape[1] + 1)
    return store(lookup(_sums_before(bonds), (slice(None), monomers)))


@jax.custom_jvp
def pair_energy(bonds: Array, pairs: Pairs) -> Array:
    """The sum over all pairs of monomers that are not bonded."""
    reach, n = pairs.repulsion.shape
    ring = _ring(bonds, 0, n + reach)

    def at_offset(k: int) -> Array:
        inverse = 1 / sum((axis[:n] - axis[k : k + n]) ** 2 for axis in ring)
        sixth = inverse * inverse * inverse
        return sixth * (pairs.repulsion[k - 1] * sixth - pairs.attraction[k - 1])

    return jnp.sum(store(_add(at_offset(k) for k in range(1, reach + 1))))


@pair_energy.defjvp
def _derivative(primals: tuple[Array, Pairs], tangents: tuple[Array, Pairs]) -> tuple[Array, Array]:
    return pair_energy(*primals), jnp.sum(_gradient(*primals) * tangents[0])


def _gradient(bonds: Array, pairs: Pairs) -> Array:
    reach, n = pairs.repulsion.shape
    ring = _ring(bonds, -reach, n + reach)
    # Stiffnesses start `reach` monomers early, so that those behind a monomer are a slice too.
    ahead = np.arange(n + reach, dtype="i4") + np.arange(1, reach + 1, dtype="i4")[:, None]
    repulsion, attraction = store([jnp.concatenate([c[:, n - reach :], c], 1) for c in pairs])
    inverse = 1 / sum((axis[None, : n + reach] - lookup(axis, ahead)) ** 2 for axis in ring)
    sixth = inverse * inverse * inverse
    stiffness = store(inverse * sixth * (6 * attraction - 12 * repulsion * sixth))

    def pull(k: int) -> Array:
        first = reach + min(k, 0)
        others = ring[:, reach + k : reach + k + n]
        return stiffness[None, abs(k) - 1, first : first + n] * (
            ring[:, reach : reach + n] - others
        )

    by_monomer = _add(pull(k) + pull(-k) for k in range(1, reach + 1))
    # A bond carries all later monomers; their forces balance those on the earlier ones.
    return store(-_sums_before(store(by_monomer[:, :-1]))[:, 1:n])


def _sums_before(values: Array) -> Array:
    """0 and then `cumsum` along the last axis, and some spare entries.

    It adds up within blocks of about `sqrt(n)`, and then across them.
    """
    dim, n = values.shape
    width = math.isqrt(n) + 1
    count = n // width + 1
    padded = jnp.pad(values, ((0, 0), (1, count * width - n - 1)))
    blocks = store(padded).reshape(dim, count, width)
    reaches, follows = np.tri(width, dtype=values.dtype), np.tri(count, k=-1, dtype=values.dtype)
    within = store(_add(blocks[..., i, None] * reaches[None, None, :, i] for i in range(width)))
    before = store(_add(within[:, i, -1, None] * follows[None, :, i] for i in range(count)))
    return (within + before[..., None]).reshape(dim, -1)


def _add(terms: Iterable[Array]) -> Array:
    """Add pairwise, so that the additions do not wait for one another."""
    terms = list(terms)
    half = len(terms) // 2
    return _add(terms[:half]) + _add(terms[half:]) if half else terms[0]

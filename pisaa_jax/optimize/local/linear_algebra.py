"""Products and factorisations of a small matrix in each lane.

In a trace they are plain loops: LAPACK would take the lanes one at a time, if it is there at all.
"""

import functools

import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import namespace, repeat

UNROLLED = 12  # terms. With a caller's options, XLA hands each reduction to a library, at a cost
JACOBI_SWEEPS = 8  # they converge quadratically


def dot(one: Array, other: Array) -> Array:
    return np.vecdot(one, other) if isinstance(one, np.ndarray) else _folded(one * other)


def times(matrix: Array, vector: Array) -> Array:
    if isinstance(vector, np.ndarray) and isinstance(matrix, np.ndarray):
        return (matrix @ vector[..., None])[..., 0]
    return _folded(matrix * vector[..., None, :])


def product(one: Array, other: Array) -> Array:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one @ other
    return jnp.matmul(one, other, precision="highest")


def largest(vectors: Array) -> Array:
    """The size of each one's largest entry."""
    if isinstance(vectors, np.ndarray) or vectors.shape[-1] > UNROLLED:
        return abs(vectors).max(-1)
    return functools.reduce(jnp.maximum, jnp.unstack(abs(vectors), axis=-1))


def _folded(terms: Array) -> Array:
    if not 0 < terms.shape[-1] <= UNROLLED:
        return terms.sum(-1)
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=-1))


def outer(one: Array, other: Array) -> Array:
    return one[..., :, None] * other[..., None, :]


def norm(vectors: Array) -> Array:
    """Along the last axis, with no square that could overflow."""
    xp = namespace(vectors)
    size = largest(vectors)
    scaled = vectors / xp.where(size > 0, size, 1.0)[..., None]
    return size * xp.sqrt(dot(scaled, scaled))


def triangular_factor(matrix: Array) -> Array:
    """The square R of a QR decomposition."""
    lanes, rows, size = matrix.shape
    if isinstance(matrix, np.ndarray):
        if rows < size:
            matrix = np.concatenate([matrix, np.zeros((lanes, size - rows, size))], 1)
        return np.linalg.qr(matrix, "r")

    def eliminate(j: Array, work: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, factor = work  # modified Gram-Schmidt
        length = norm(columns[:, j])
        unit = columns[:, j] / jnp.where(length > 0, length, 1.0)[:, None]
        row = jnp.where(jnp.arange(size) >= j, times(columns, unit), 0.0)
        return columns - outer(row, unit), factor.at[:, j].set(row)

    zeros = jnp.zeros((lanes, size, size), matrix.dtype)
    return repeat(jnp, size, eliminate, (matrix.mT, zeros))[1]


def least_squares(matrix: Array, wanted: Array) -> Array:
    """The `x` that brings `matrix @ x` nearest to `wanted`. The columns must be independent."""
    xp, size = namespace(matrix), matrix.shape[-1]
    factor = triangular_factor(xp.concatenate([matrix, wanted[..., None]], -1))
    if xp is np:
        return np.linalg.solve(
            factor[:, :size, :size] + 1e-300 * np.eye(size), factor[:, :size, -1:]
        )[..., 0]

    def substitute(done: Array, x: Array) -> Array:
        j = size - 1 - done
        row = factor[:, j]
        return x.at[:, j].set((row[:, -1] - dot(row[:, :-1], x)) / row[:, j])

    return repeat(xp, size, substitute, xp.zeros_like(matrix[:, 0]))


def conjugate_axes(curvature: Array) -> Array:
    """Rows `W` with `W @ curvature @ W.T` the identity: along them a quadratic is round."""
    xp, size = namespace(curvature), curvature.shape[-1]
    places = xp.arange(size)

    def eliminate(j: Array, axes: Array) -> Array:
        image = times(curvature, axes[:, j])
        length = xp.sqrt(dot(image, axes[:, j]))[:, None]
        unit, shares = axes[:, j] / length, times(axes, image) / length
        axes = axes - outer(xp.where(places > j, shares, 0.0), unit)
        return xp.where((places == j)[:, None], unit[:, None], axes)

    return repeat(
        xp, size, eliminate, xp.zeros_like(curvature) + xp.eye(size, dtype=curvature.dtype)
    )


def singular(matrix: Array) -> tuple[Array, Array]:
    """The singular values of one matrix, in no order, and its right singular vectors as rows."""
    factor, size = triangular_factor(matrix[None])[0], matrix.shape[1]
    if isinstance(factor, np.ndarray):
        return np.linalg.svd(factor)[1:]
    one, other = map(jnp.asarray, np.triu_indices(size, 1))

    def rotate(turn: Array, columns: Array) -> Array:
        i, j = one[turn % len(one)], other[turn % len(one)]  # one-sided Jacobi
        a, b = columns[i], columns[j]
        overlap, excess = dot(a[:size], b[:size]), dot(b[:size], b[:size]) - dot(a[:size], a[:size])
        reach = jnp.abs(excess) + jnp.hypot(excess, 2 * overlap)
        tangent = jnp.where(reach > 0, 2 * overlap / reach, 0.0) * jnp.where(excess < 0, -1, 1)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        return columns.at[i].set(cosine * (a - tangent * b)).at[j].set(cosine * (b + tangent * a))

    columns = jnp.concatenate([factor.T, jnp.eye(size, dtype=factor.dtype)], 1)
    if size > 1:
        columns = repeat(jnp, JACOBI_SWEEPS * len(one), rotate, columns)
    return norm(columns[:, :size]), columns[:, size:]

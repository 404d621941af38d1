"""Products and factorisations of a small matrix in each lane.

In a trace they are plain loops: LAPACK would take the lanes one at a time, if it is there at all.
"""

import functools

import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import finite, namespace, repeat

UNROLLED = 12  # terms. With a caller's options, XLA hands each reduction to a library, at a cost
MANY_VECTORS = 500  # from which one NumPy call for each entry is quicker than a reduction
JACOBI_SWEEPS = 8  # they converge quadratically
FEWEST_FOR_CHOLESKY = 12  # columns; with fewer, QR takes less time than Cholesky's extra calls
FEWEST_FOR_LAPACK = 24  # coordinates, from which the host takes the lanes' matrices one at a time
LEAST_PIVOT = 1e-3  # of Cholesky's factor, for columns of length 1; above it, six digits are left
JITTER = 1e-10  # on a diagonal of ones: more than rounding, so that Cholesky's method cannot fail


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
    """Return the size of each one's largest entry."""
    xp, length = namespace(vectors), vectors.shape[-1]
    # NumPy too is slow to reduce a short last axis, which matters where there are many vectors.
    if length > UNROLLED or (xp is np and vectors.size < MANY_VECTORS * length):
        return abs(vectors).max(-1)
    return functools.reduce(xp.maximum, xp.moveaxis(abs(vectors), -1, 0))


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


def cholesky_factor(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R from the products of a matrix's columns, on the host; and whether it is precise.

    This is several times faster than QR, but loses its digits where columns are nearly dependent.
    The last column, which is the right-hand side of a least-squares problem, may be.
    """
    lengths = np.sqrt(gram.diagonal(0, 1, 2))
    inverses = np.where(lengths > 1e-140, 1 / lengths, 0.0)  # the squares of less lose digits
    cosines = finite(gram * outer(inverses, inverses))
    factor = np.linalg.cholesky(np.where(np.eye(gram.shape[1]), 1 + JITTER, cosines)).mT
    is_precise = (factor.diagonal(0, 1, 2)[:, :-1] > LEAST_PIVOT).all(1)
    return factor * lengths[:, None], is_precise & np.isfinite(lengths).all(1)


def least_squares(matrix: Array, wanted: Array, damping: Array) -> Array:
    """The `x` with the least `|matrix @ x - wanted|² + damping |x|²`."""
    xp, size = namespace(matrix), matrix.shape[-1]
    both, places = xp.concatenate([matrix, wanted[..., None]], -1), xp.arange(size)
    ridge = damping[:, None, None] * xp.eye(size + 1, dtype=matrix.dtype)

    def by_qr(rows: Array | slice) -> Array:
        return triangular_factor(xp.concatenate([both[rows], xp.sqrt(ridge[rows, :size])], 1))

    if xp is np and size >= FEWEST_FOR_CHOLESKY:
        factor, is_precise = cholesky_factor(both.mT @ both + ridge)
        factor[~is_precise] = by_qr(~is_precise)
    else:
        factor = by_qr(slice(None))

    def substitute(done: Array, x: Array) -> Array:
        j = size - 1 - done
        row = factor[:, j]
        entry = (row[:, -1] - dot(row[:, :-1], x)) / row[:, j]
        return xp.where(places == j, entry[:, None], x)

    return repeat(xp, size, substitute, xp.zeros_like(matrix[:, 0]))


def conjugate_axes(curvature: Array) -> Array:
    """Return the rows `W` that make `W @ curvature @ W.T` the identity; NaN if there are none."""
    xp, size = namespace(curvature), curvature.shape[-1]
    if xp is np and size >= FEWEST_FOR_LAPACK:
        return np.array([_inverse_factor(lane) for lane in curvature])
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


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack  # importing it takes longer than a small problem's search

    factor, has_failed = lapack.dpotrf(matrix.T, lower=True)
    return np.full_like(matrix, np.nan) if has_failed else lapack.dtrtri(factor, lower=True)[0]


def plus_diagonal(matrix: Array, entries: Array) -> Array:
    places = np.arange(entries.shape[1])
    if not isinstance(matrix, np.ndarray):
        return matrix + jnp.where(places == places[:, None], entries[:, None], 0)
    matrix = matrix.copy()
    matrix[:, places, places] += entries
    return matrix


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

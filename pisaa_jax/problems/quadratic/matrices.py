"""Users' matrices and dimod's models, checked and read as lists of entries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pisaa_jax.core.state import Array
from pisaa_jax.xla.jaxprs import is_traced

MOST_SPINS, MOST_ENTRIES = 2**24, 2**28
SYMMETRY = 1e-6  # of the largest entry: the most by which rounding may break it


class Entries(NamedTuple):
    """A square matrix. Only the values may be traced."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: Array

    def where(self, is_kept: np.ndarray) -> "Entries":
        return Entries(self.size, self.rows[is_kept], self.columns[is_kept], self.values[is_kept])

    def sparse(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.values, (self.rows, self.columns)), (self.size,) * 2)


def read(name: str, matrix: Any) -> Entries:
    """From an array, a sparse matrix, or `(values, (rows, columns))` as SciPy takes them."""
    if hasattr(matrix, "nse"):  # JAX's own sparse matrices
        listed = matrix.to_bcoo() if hasattr(matrix, "indptr") else matrix
        rows, columns = _places(name, listed.indices.T)
        entries = Entries(_size(name, matrix.shape), rows, columns, listed.data)
        entries = entries.where(np.maximum(entries.rows, entries.columns) < entries.size)
    elif _is_listed(matrix):
        values, (rows, columns) = numbers(name, matrix[0]), _places(name, matrix[1])
        if not values.shape == rows.shape == (rows.size,) != (0,):
            raise ValueError(f"{name} must list a row and a column for each of its values")
        size = _size(name, (1 + int(max(rows.max(), columns.max())),) * 2)
        entries = Entries(size, rows, columns, values)
    elif scipy.sparse.issparse(matrix):
        size, listed = _size(name, matrix.shape), scipy.sparse.coo_array(matrix)
        entries = Entries(size, listed.row, listed.col, listed.data)
    else:
        matrix = square(name, matrix)
        rows, columns = np.ones(matrix.shape).nonzero() if is_traced(matrix) else matrix.nonzero()
        entries = Entries(len(matrix), rows, columns, matrix[rows, columns])
    if len(entries.rows) > MOST_ENTRIES:
        raise ValueError(
            f"{name} may have at most {MOST_ENTRIES:,} entries, got {len(entries.rows):,}"
        )
    values = numbers(name, entries.values)
    return entries._replace(values=values)


def square(name: str, matrix: Any) -> Array:
    matrix = numbers(name, matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)
    _size(name, matrix.shape)
    return matrix


def numbers(name: str, given: Any) -> Array:
    """Return an array of finite floats."""
    if is_traced(given):
        return jnp.asarray(given) * 1.0
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        array = np.ma.filled(np.ma.asarray(given, float), np.nan).view(np.ndarray)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array


def each_pair_once(name: str, entries: Entries) -> Entries:
    """Read a symmetric or a triangular matrix, and return entries that add up to each coupling."""
    entries = entries.where(entries.rows != entries.columns)
    is_upper = entries.rows < entries.columns
    if is_traced(entries.values):  # no error can be raised, so what is neither becomes NaN
        sizes = [jnp.abs(entries.values[side]).sum() for side in (is_upper, ~is_upper)]
        signed = summed_pairs(entries._replace(values=entries.values * (2 * is_upper - 1))).values
        is_symmetric = jnp.abs(signed).max(initial=0) <= SYMMETRY * jnp.abs(entries.values).max(
            initial=0
        )
        share = jnp.select([(sizes[0] == 0) | (sizes[1] == 0), is_symmetric], [1.0, 0.5], np.nan)
        return entries._replace(values=entries.values * share)
    matrix = entries.sparse()
    if not (
        scipy.sparse.triu(matrix).count_nonzero() and scipy.sparse.tril(matrix).count_nonzero()
    ):
        return entries
    gaps = abs(matrix - matrix.T).tocoo()
    if gaps.nnz and gaps.data.max() > SYMMETRY * abs(matrix).max():
        i, j = sorted((gaps.row[gaps.data.argmax()], gaps.col[gaps.data.argmax()]))
        raise ValueError(
            f"{name} must be symmetric or triangular, or it is ambiguous whether a pair's two "
            f"entries add up: [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is {matrix[j, i]:g}. "
            "Pass M + M.T if they do, or else one triangle"
        )
    return entries._replace(values=entries.values / 2)


def summed_pairs(entries: Entries) -> Entries:
    """Return an upper triangle, in which each pair's entries are added up."""
    low, high = np.minimum(entries.rows, entries.columns), np.maximum(entries.rows, entries.columns)
    pairs, places = np.unique(low.astype(np.int64) * entries.size + high, return_inverse=True)
    rows, columns = (each.astype("i4") for each in np.divmod(pairs, entries.size))
    return Entries(entries.size, rows, columns, added(places, entries.values, len(pairs)))


def added(places: np.ndarray, values: Array, size: int) -> Array:
    """Return the sum of the values at each place."""
    if is_traced(values):
        return jnp.zeros(size, values.dtype).at[places].add(values)
    return np.bincount(places, values, size).astype(float)


def _is_listed(matrix: object) -> bool:
    is_pair = isinstance(matrix, tuple) and len(matrix) == 2 and isinstance(matrix[1], tuple)
    return is_pair and all(np.ndim(each) == 1 for each in matrix[1])  # type: ignore[index]


def _places(name: str, given: Any) -> np.ndarray:
    if is_traced(given):
        raise TypeError(
            f"where the entries of {name} lie shapes the program, so it cannot be traced. Pass "
            "(values, (rows, columns)), with NumPy's arrays for the rows and the columns"
        )
    if len({len(each) for each in given}) > 1 or len(given) != 2:
        raise ValueError(f"{name} must list a row and a column for each of its values")
    if (places := np.asarray(given)).dtype.kind not in "iu" or (places < 0).any():
        raise ValueError(f"the rows and columns of {name} must be whole numbers from 0")
    return places


def _size(name: str, shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"{name} must be a square matrix, got shape {tuple(shape)}")
    if shape[0] > MOST_SPINS:
        raise ValueError(f"{name} may have at most {MOST_SPINS:,} rows, got {shape[0]:,}")
    return shape[0]

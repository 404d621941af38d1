"""A user's function of one draw, applied to many."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.problem import working_dtype
from pisaa_jax.core.pytree import in_order, key_orders
from pisaa_jax.objective.function import call_with_jax_arrays
from pisaa_jax.objective.paths import JAX_TOLERANCE, NUMPY_TOLERANCE, are_close
from pisaa_jax.xla import conversions
from pisaa_jax.xla.compiling import jit

COMPARED_ROWS = 8


def map_rows(f: Callable[[Any], Any], rows: Any) -> Any:
    """`f` at each row of a pytree of arrays, as NumPy arrays.

    It runs under `vmap`, in float64 if it can, where that agrees with plain calls on some rows.
    Otherwise it is called on one row at a time.
    """
    orders, rows = key_orders(rows), jax.tree.map(np.asarray, rows)
    count = len(jax.tree.leaves(rows)[0])

    def ordered(row: Any) -> Any:
        return f(in_order(row, orders))

    def plain(index: int) -> Any:
        row = jax.tree.map(lambda array: array[index].copy(), rows)
        try:
            return ordered(row)
        except (AttributeError, TypeError):  # it may want what only JAX's arrays have
            return call_with_jax_arrays(ordered, row)

    conversions.refresh()
    first = plain(0)
    uses_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first))
    tolerance = JAX_TOLERANCE if uses_jax else NUMPY_TOLERANCE
    compared = np.unique(np.linspace(0, count - 1, COMPARED_ROWS).astype(int))
    for x64 in (True, False) if uses_jax and working_dtype() == np.float32 else (True,):
        try:
            with jax.enable_x64(x64):
                values = jax.tree.map(np.asarray, jit(jax.vmap(ordered), unoptimised=True)(rows))
                expected = _stack([plain(index) for index in compared])
        except Exception:  # not traceable; an error of the function's own comes again below
            continue
        pairs = zip(jax.tree.leaves(expected), jax.tree.leaves(values), strict=True)
        if all(are_close(a * 1.0, b[compared] * 1.0, tolerance) for a, b in pairs):
            return in_order(values, key_orders(first))
    return in_order(_stack([first, *map(plain, range(1, count))]), key_orders(first))


def _stack(values: list[Any]) -> Any:
    return jax.tree.map(lambda *column: np.array(column), *values)

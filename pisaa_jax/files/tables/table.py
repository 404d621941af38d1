"""A table, and the limits on its size."""

from typing import NamedTuple

import numpy as np

MAX_ROWS = 10_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 200_000_000
MAX_LEVELS = 255


class Table(NamedTuple):
    """Categorical data: row `i` has the value `levels[j][codes[i, j]]` in column `names[j]`."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    codes: np.ndarray


def most_rows(columns: int) -> int:
    return min(MAX_ROWS, MAX_CELLS // columns)


def check_size(rows: int, columns: int) -> None:
    for size, limit, unit in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise ValueError(f"the table is over the limit of {limit:,} {unit}; use a part of it")

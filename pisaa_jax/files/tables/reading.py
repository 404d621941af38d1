"""Read a table of categorical data into level codes."""

import os
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from pisaa_jax.files.tables import cells
from pisaa_jax.files.tables.coding import Missing, encode
from pisaa_jax.files.tables.delimited import open_rows
from pisaa_jax.files.tables.refusals import kept
from pisaa_jax.files.tables.rows import from_memory, split_header
from pisaa_jax.files.tables.table import MAX_LEVELS, Table, check_size


def read_table(
    source: Any,
    *,
    header: bool | None = None,
    missing: Missing = "error",
    delimiter: str | None = None,
    encoding: str | None = None,
    ignore: Sequence[str] = (),
) -> Table:
    """Read categorical data, or raise a ValueError that says what is wrong or ambiguous.

    Args:
        source: The path of a CSV or TSV file, a `Table`, a 2-D array, a list of rows, a dict of
            columns or a DataFrame.
        header: Whether the first row names the columns. By default the data decide. Columns
            without names are called X1, X2 and so on.
        missing: What a blank cell or a marker such as NA leads to: an "error", to "drop" its row,
            or a "level" of its own.
        delimiter: The character between a file's cells. By default it is detected.
        encoding: A file's text encoding. By default it is detected.
        ignore: The names of columns to leave out.

    Levels are sorted: numbers by value, then text.
    """
    if missing not in ("error", "drop", "level"):
        raise ValueError(f"missing (--missing) must be 'error', 'drop' or 'level', got {missing!r}")
    if header not in (None, True, False):
        raise ValueError(f"header must be True, False or None, got {header!r}")
    ignore = [cells.text(name) for name in ([ignore] if isinstance(ignore, str) else ignore)]
    if isinstance(source, Table):
        return _checked(source, ignore)
    if not isinstance(source, str | os.PathLike):
        return encode(*from_memory(source, header), missing, ignore)
    try:
        with open_rows(source, delimiter, encoding) as (rows, delimiter):
            names, body = split_header(rows, header, titles=True)
            return encode(names, body, missing, ignore, decimal_comma=delimiter == ";")
    except ValueError as error:
        raise ValueError(f"{os.fspath(source)}: {error}") from None


def _checked(table: Table, ignore: Sequence[str]) -> Table:
    names, levels, codes = table.names, table.levels, np.asarray(table.codes)
    if codes.dtype.kind not in "iu" or codes.ndim != 2 or not codes.size:
        raise ValueError("a Table's codes must be a (rows, columns) array of integers, not empty")
    if not len(names) == len(levels) == codes.shape[1]:
        raise ValueError("a Table needs a name and a tuple of levels for each column of codes")
    check_size(*codes.shape)
    counts = np.array([len(column) for column in levels])
    if counts.max() > MAX_LEVELS or codes.min() < 0 or (codes.max(axis=0) >= counts).any():
        raise ValueError(f"a Table's codes must index its levels, at most {MAX_LEVELS} a column")
    keep = kept(names, ignore)
    return Table(
        tuple(compress(names, keep)),
        tuple(map(tuple, compress(levels, keep))),
        (codes if all(keep) else codes[:, keep]).astype(np.uint8, copy=False),
    )

"""From a table in memory, or the rows of a file, to column names and rows of data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from pisaa_jax.files.tables import cells
from pisaa_jax.files.tables.cells import HEADER_OPTION, Row
from pisaa_jax.files.tables.refusals import check_unique, preview
from pisaa_jax.files.tables.table import check_size

Rows = Iterator[tuple[int, Row]]  # Each with its line in the file, or 0 for data in memory.
_SAMPLE_ROWS = 1_000


def from_memory(source: Any, header: bool | None) -> tuple[list[str], Rows]:
    keys = source if isinstance(source, Mapping) else getattr(source, "columns", None)
    if keys is None and isinstance(source, np.ndarray):
        keys = source.dtype.names
    if keys is not None:
        names = [cells.text(key) for key in keys]
        check_unique(names)
        columns = [source[key] for key in keys]
        lengths = {_length(column, "each column") for column in columns}
        if len(lengths) > 1:
            raise ValueError(f"the columns differ in length: {min(lengths)} to {max(lengths)}")
        check_size(max(lengths, default=0), len(names))
        return names, ((0, row) for row in zip(*map(_items, columns), strict=True))

    count = _length(source, "a table that is not a path, a dict or a DataFrame")
    if hasattr(source, "shape") and len(source.shape) != 2:
        raise ValueError(f"a table must have shape (rows, columns), got {source.shape}")
    if count:
        check_size(count - (header is not False), _length(source[0], "each row"))
    return split_header(((0, _row(row)) for row in _items(source)), header, titles=False)


def _length(values: Any, what: str) -> int:
    listed = isinstance(values, Sequence) and not isinstance(values, str | bytes)
    if not listed and not getattr(values, "shape", ()):
        raise ValueError(f"{what} must be a list or an array, got {type(values).__name__}")
    return len(values)


def _items(values: Any) -> Iterable[Any]:
    """Iterate over Python values, which hash much faster than NumPy's, a block at a time."""
    if not hasattr(values, "__array__"):
        return values
    block = np.asanyarray(values)
    if block.dtype.kind in "Mm":  # In nanoseconds, they would become whole numbers.
        block = block.astype(f"{block.dtype.kind}8[us]")
    return chain.from_iterable(block[i : i + 1024].tolist() for i in range(0, len(block), 1024))


def _row(values: Any) -> Row:
    if not isinstance(values, list | tuple):
        _length(values, "each row")
        values = list(_items(values))
    try:
        hash(tuple(values))
    except TypeError:
        raise ValueError(f"cells must be numbers or text, got the row {values!r:.80}") from None
    return values


def split_header(rows: Rows, header: bool | None, titles: bool) -> tuple[list[str], Rows]:
    head = list(islice(rows, 1))
    if not head:
        raise ValueError("the table is empty")
    check_size(1, cells.used_width(head[0][1]))
    head += islice(rows, _SAMPLE_ROWS)
    if titles:
        del head[: cells.count_title_rows([row for _, row in head])]
    sample = [row for _, row in head]
    line, first = head[0]
    if header is None and (header := cells.is_header(sample)) is None:
        raise ValueError(f"cannot tell if {preview(first)} is a header; {HEADER_OPTION}")

    # Delimiters at the ends of a file's lines add no column.
    width = min(len(first), max(map(cells.used_width, sample))) if titles else len(first)
    if not header:
        return [f"X{i + 1}" for i in range(width)], chain(head, rows)
    names = [cells.text(cell) for cell in first[:width]]
    if "" in names[1:]:  # The first is blank above the row labels that pandas and R write.
        raise ValueError(
            f"column {names.index('', 1) + 1} has no name in the header {preview(first)}; "
            "keep one header row that names every column, or set header=False (--no-header)"
        )
    return [name or "X1" for name in names], chain(head[1:], rows)

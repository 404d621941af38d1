"""Read a table of categorical data into level codes."""

import os
import re
import unicodedata
import warnings
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, compress, islice
from operator import getitem
from typing import Any, Literal, NamedTuple

import numpy as np

from pisaa_jax.files import cells
from pisaa_jax.files.cells import GAPS, HEADER_OPTION, Row
from pisaa_jax.files.delimited import open_rows

MAX_ROWS = 10_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 200_000_000
MAX_LEVELS = 255

Missing = Literal["error", "drop", "level"]
_Rows = Iterator[tuple[int, Row]]  # Each with its line in the file, or 0 for data in memory.

_SAMPLE_ROWS = 1_000
_MANY_LEVELS = 20
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class Table(NamedTuple):
    """Categorical data: row `i` has the value `levels[j][codes[i, j]]` in column `names[j]`."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    codes: np.ndarray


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
        return _encode(*_from_memory(source, header), missing, ignore)
    try:
        with open_rows(source, delimiter, encoding) as (rows, delimiter):
            names, body = _split_header(rows, header, titles=True)
            return _encode(names, body, missing, ignore, decimal_comma=delimiter == ";")
    except ValueError as error:
        raise ValueError(f"{os.fspath(source)}: {error}") from None


# From each kind of source to names and rows


def _from_memory(source: Any, header: bool | None) -> tuple[list[str], _Rows]:
    keys = source if isinstance(source, Mapping) else getattr(source, "columns", None)
    if keys is None and isinstance(source, np.ndarray):
        keys = source.dtype.names
    if keys is not None:
        names = [cells.text(key) for key in keys]
        _check_unique(names)
        columns = [source[key] for key in keys]
        lengths = {_length(column, "each column") for column in columns}
        if len(lengths) > 1:
            raise ValueError(f"the columns differ in length: {min(lengths)} to {max(lengths)}")
        _check_size(max(lengths, default=0), len(names))
        return names, ((0, row) for row in zip(*map(_items, columns), strict=True))

    count = _length(source, "a table that is not a path, a dict or a DataFrame")
    if hasattr(source, "shape") and len(source.shape) != 2:
        raise ValueError(f"a table must have shape (rows, columns), got {source.shape}")
    if count:
        _check_size(count - (header is not False), _length(source[0], "each row"))
    return _split_header(((0, _row(row)) for row in _items(source)), header, titles=False)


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


def _split_header(rows: _Rows, header: bool | None, titles: bool) -> tuple[list[str], _Rows]:
    head = list(islice(rows, 1))
    if not head:
        raise ValueError("the table is empty")
    _check_size(1, cells.used_width(head[0][1]))
    head += islice(rows, _SAMPLE_ROWS)
    if titles:
        del head[: cells.count_title_rows([row for _, row in head])]
    sample = [row for _, row in head]
    line, first = head[0]
    if header is None and (header := cells.is_header(sample)) is None:
        raise ValueError(f"cannot tell if {_preview(first)} is a header; {HEADER_OPTION}")

    # Delimiters at the ends of a file's lines add no column.
    width = min(len(first), max(map(cells.used_width, sample))) if titles else len(first)
    if not header:
        return [f"X{i + 1}" for i in range(width)], chain(head, rows)
    names = [cells.text(cell) for cell in first[:width]]
    if "" in names[1:]:  # The first is blank above the row labels that pandas and R write.
        raise ValueError(
            f"column {names.index('', 1) + 1} has no name in the header {_preview(first)}; "
            "keep one header row that names every column, or set header=False (--no-header)"
        )
    return [name or "X1" for name in names], chain(head[1:], rows)


def _checked(table: Table, ignore: Sequence[str]) -> Table:
    names, levels, codes = table.names, table.levels, np.asarray(table.codes)
    if codes.dtype.kind not in "iu" or codes.ndim != 2 or not codes.size:
        raise ValueError("a Table's codes must be a (rows, columns) array of integers, not empty")
    if not len(names) == len(levels) == codes.shape[1]:
        raise ValueError("a Table needs a name and a tuple of levels for each column of codes")
    _check_size(*codes.shape)
    counts = np.array([len(column) for column in levels])
    if counts.max() > MAX_LEVELS or codes.min() < 0 or (codes.max(axis=0) >= counts).any():
        raise ValueError(f"a Table's codes must index its levels, at most {MAX_LEVELS} a column")
    keep = _kept(names, ignore)
    return Table(
        tuple(compress(names, keep)),
        tuple(map(tuple, compress(levels, keep))),
        (codes if all(keep) else codes[:, keep]).astype(np.uint8, copy=False),
    )


# From rows to codes


class _Column(dict[Any, int]):
    """Maps a cell to its code. A spelling is interpreted only the first time that it is met."""

    def __init__(self, name: str, decimal_comma: bool):
        self.name = name
        self.decimal_comma = decimal_comma
        self.levels: dict[str, int] = {}

    def __missing__(self, cell: Any) -> int:
        code = self.levels.setdefault(cells.label(cell, self.decimal_comma), len(self.levels))
        if code >= MAX_LEVELS:
            raise _not_categorical(self.name, f"more than {MAX_LEVELS} different values")
        if len(self) < 16 * MAX_LEVELS:  # No NaN equals another, so they could pile up.
            self[cell] = code
        return code


def _encode(
    names: list[str],
    rows: _Rows,
    missing: Missing,
    ignore: Sequence[str],
    decimal_comma: bool = False,
) -> Table:
    keep = _kept(names, ignore)
    columns = [_Column(name, decimal_comma) for name in compress(names, keep)]
    codes, lines = _scan(rows, columns, keep)
    table = Table(tuple(c.name for c in columns), tuple(tuple(c.levels) for c in columns), codes)
    counts = [np.bincount(column) for column in codes.T]
    if lines[0]:
        _check_stray_rows(table, counts, lines)
    for name, levels, count in zip(table.names, table.levels, counts, strict=True):
        _check_levels(name, {k: n for k, n in zip(levels, count, strict=True) if k not in GAPS})
    if missing != "level":
        table = _without_gaps(table, lines, missing)
    return _sorted(table)


def _scan(rows: _Rows, columns: list[_Column], keep: list[bool]) -> tuple[np.ndarray, array]:
    """Code the rows as they stream past, in one byte a cell."""
    width, keep_all = len(keep), all(keep)
    _check_size(0, width)
    most_rows = min(MAX_ROWS, MAX_CELLS // width)
    codes, lines = bytearray(), array("L")
    for index, (line, row) in enumerate(rows):
        if index == most_rows:
            _check_size(index + 1, width)
        if len(row) != width and (len(row) < width or cells.used_width(row) > width):
            advice = "; mend or delete it, or set delimiter= (--delimiter)" if line else ""
            raise ValueError(
                f"{_place(index, line)} has {len(row)} cells where the first row has {width}: "
                f"{_preview(row)}{advice}"
            )
        try:
            codes.extend(map(getitem, columns, row if keep_all else compress(row, keep)))
        except TypeError:
            raise ValueError(f"{_place(index, line)}: cells must be numbers or text") from None
        lines.append(line)
    if not lines:
        raise ValueError("the table has column names but no rows of data")
    return np.frombuffer(codes, np.uint8).reshape(len(lines), -1), lines


def _without_gaps(table: Table, lines: array, missing: Missing) -> Table:
    incomplete = np.zeros(len(lines), bool)
    for name, levels, codes in zip(*table[:2], table.codes.T, strict=True):
        if GAPS.issuperset(levels):
            raise ValueError(f"column {name!r} has no values; {_ignore_option(name)}")
        if GAPS.intersection(levels):
            incomplete |= np.array([level in GAPS for level in levels])[codes]
    if not incomplete.any():
        return table
    if missing == "error":
        row = int(incomplete.argmax())
        name, gap = next(pair for pair in _values(table, row).items() if pair[1] in GAPS)
        raise ValueError(
            f"{_place(row, lines[row])}, column {name!r} is "
            f"{f'marked as missing ({gap})' if gap else 'blank'}, and {incomplete.sum():,} of "
            f"{len(lines):,} rows are incomplete; drop them with missing='drop' (--missing drop), "
            "or keep such cells as a level with missing='level' (--missing level)"
        )
    if incomplete.all():
        raise ValueError(
            "every row has a missing value; set missing='level' (--missing level), "
            "or leave out the emptiest columns with ignore= (--ignore)"
        )
    return table._replace(codes=table.codes[~incomplete])


def _sorted(table: Table) -> Table:
    """Renumber in place, so that codes do not depend on row order and no level is unused."""

    def order(level: str) -> tuple[bool, Any, str]:
        value = cells.number(level)
        return value is None, value or 0, level

    result = []
    for levels, codes in zip(table.levels, table.codes.T, strict=True):
        used = sorted(compress(levels, np.bincount(codes)), key=order)
        renumber = [used.index(level) if level in used else 0 for level in levels]
        codes[:] = np.array(renumber, np.uint8)[codes]
        result.append(tuple(used))
    return table._replace(levels=tuple(result))


# Refusals


def _check_size(rows: int, columns: int) -> None:
    for size, limit, unit in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise ValueError(f"the table is over the limit of {limit:,} {unit}; use a part of it")


def _kept(names: Sequence[str], ignore: Sequence[str]) -> list[bool]:
    for name in ignore:
        if name not in names:
            raise ValueError(
                f"ignore (--ignore) names {name!r}, which is not among the columns "
                f"{_preview(names)}"
            )
    keep = [name not in ignore for name in names]
    if not any(keep):
        raise ValueError("the table has no columns to read")
    _check_unique(compress(names, keep))
    return keep


def _check_unique(names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(
                f"{count} columns are named {name!r}; rename them, or set header=False "
                "(--no-header) if the first row is data"
            )


def _check_levels(name: str, counts: dict[str, int]) -> None:
    """Refuse IDs and measurements, and warn of levels that look like slips."""
    levels, rows = len(counts), sum(counts.values())
    words = list(filter(cells.is_word, counts))
    numeric = levels - len(words) > _MANY_LEVELS
    fractions = any("." in level or "," in level for level in counts.keys() - words)
    if levels == rows >= 5 or levels > max(10, rows / 2) or (numeric and fractions):
        raise _not_categorical(name, f"{levels} different values in {rows:,} rows")

    doubts = []
    if numeric:
        doubts.append(f"{levels} different values, so group them if they are measurements")
    if len(words) == 1 and counts[words[0]] == 1 and levels > 2 and words != ["None"]:
        doubts.append(f"a single {words[0]!r} among numbers")
    spellings: dict[str, str] = {}
    for level in counts:
        loose = unicodedata.normalize("NFKC", level).casefold().rstrip(".").replace(",", ".")
        if (other := spellings.setdefault(cells.label(loose), level)) != level:
            doubts.append(f"both {other!r} and {level!r}")
    if doubts:
        warnings.warn(
            f"column {name!r} has {doubts[0]}; each counts as a level of its own", stacklevel=4
        )


def _check_stray_rows(table: Table, counts: list[np.ndarray], lines: array) -> None:
    """Refuse units, totals and repeated headers, which would pass as rare levels."""
    for row in (0, len(lines) - 1):
        filled, lone, lone_words = 0, [], 0
        for levels, count, code in zip(table.levels, counts, table.codes[row], strict=True):
            filled += levels[code] not in GAPS
            if count[code] == 1 and levels[code] not in GAPS:
                lone.append(levels[code])
                lone_words += list(filter(cells.is_word, levels)) == [levels[code]]
        unlike = len(lone) == filled > 1 and len(lines) >= 20 and any(map(cells.is_word, lone))
        repeats = any(count.max() > 1 for count in counts)  # Or else every row is unlike the rest.
        total = row > 0 and any(map(_TOTAL.fullmatch, lone))
        if total or (repeats and (unlike or lone_words > 1)):
            raise ValueError(
                f"{_place(row, lines[row])} looks like names, units or totals rather than data: "
                f"{_preview(list(_values(table, row).values()))}; delete it"
            )

    named = list(zip(table.names, table.levels, strict=True))
    if all(cells.is_word(name) and name in levels for name, levels in named):
        header = [levels.index(name) for name, levels in named]
        copies = np.flatnonzero((table.codes == np.array(header, np.uint8)).all(axis=1))
        only_there = all(n[code] == len(copies) for n, code in zip(counts, header, strict=True))
        if only_there and len(copies) < max(2, len(lines) / 10):
            raise ValueError(
                f"{_place(copies[0], lines[copies[0]])} repeats the header; delete it, "
                "or set header=False (--no-header) if both are data"
            )


def _not_categorical(name: str, finding: str) -> ValueError:
    return ValueError(
        f"column {name!r} has {finding}, so it looks like an ID or a measurement; "
        f"group its values into a few levels, or {_ignore_option(name)}"
    )


def _ignore_option(name: str) -> str:
    return f"leave it out with ignore=[{name!r}] (--ignore {name!r})"


def _values(table: Table, row: int) -> dict[str, str]:
    return {
        name: levels[code] for name, levels, code in zip(*table[:2], table.codes[row], strict=True)
    }


def _place(index: int, line: int) -> str:
    return f"row {index + 1} (line {line})" if line else f"row {index + 1}"


def _preview(row: Row) -> str:
    shown = [f"{cells.text(cell)[:30]!r}" for cell in row[:8]]
    return "[" + ", ".join(shown + ["..."] * (len(row) > 8)) + "]"

"""From rows of cells to level codes."""

import warnings
from array import array
from collections.abc import Sequence
from itertools import compress
from operator import getitem
from typing import Any, Literal

import numpy as np

from pisaa_jax.files.tables import cells
from pisaa_jax.files.tables.cells import GAPS
from pisaa_jax.files.tables.columns import doubts, flaw, ignore_option, refuse_columns
from pisaa_jax.files.tables.refusals import check_stray_rows, kept, place, preview, row_values
from pisaa_jax.files.tables.rows import Rows
from pisaa_jax.files.tables.table import MAX_LEVELS, Table, check_size, most_rows

Missing = Literal["error", "drop", "level"]


class _Column(dict[Any, int]):
    """Maps a cell to its code. A spelling is interpreted only the first time that it is met.

    `decimal_comma` is None for data in memory, where a string is a label even if it has digits.
    """

    def __init__(self, name: str, decimal_comma: bool | None):
        self.name = name
        self.decimal_comma = decimal_comma
        self.levels: dict[str, int] = {}
        self.overflows = False

    def __missing__(self, cell: Any) -> int:
        if self.overflows:  # It will be refused, along with any other column that is of no use.
            return 0
        level = self._level(cell)
        if level not in self.levels and len(self.levels) == MAX_LEVELS:
            self.overflows = True
            return 0
        code = self.levels.setdefault(level, len(self.levels))
        if len(self) < 16 * MAX_LEVELS:  # No NaN equals another, so they could pile up.
            self[cell] = code
        return code

    def _level(self, cell: Any) -> str:
        if self.decimal_comma is None and isinstance(cell, str | bytes):
            return cells.text(cell)
        return cells.label(cell, bool(self.decimal_comma))

    def merged(self) -> list[str]:
        """The first spellings in a file that differ and were read as one number."""
        spellings: dict[int, set[str]] = {}
        if self.decimal_comma is not None:
            for cell, code in self.items():
                spellings.setdefault(code, set()).add(cells.text(cell))
        return next((sorted(same) for same in spellings.values() if len(same) > 1), [])


def encode(
    names: list[str],
    rows: Rows,
    missing: Missing,
    ignore: Sequence[str],
    decimal_comma: bool | None = None,
) -> Table:
    keep = kept(names, ignore)
    columns = [_Column(name, decimal_comma) for name in compress(names, keep)]
    codes, lines = _scan(rows, columns, keep)
    table = Table(tuple(c.name for c in columns), tuple(tuple(c.levels) for c in columns), codes)
    counts = [np.bincount(column) for column in codes.T]
    if lines[0] and not any(column.overflows for column in columns):
        check_stray_rows(table, counts, lines)
    tallies = [
        {level: n for level, n in zip(levels, count, strict=True) if level not in GAPS}
        for levels, count in zip(table.levels, counts, strict=True)
    ]
    flaws = {
        column.name: flaw(tally, column.overflows)
        for column, tally in zip(columns, tallies, strict=True)
        if tally or missing != "level"
    }
    refuse_columns({name: found for name, found in flaws.items() if found})
    for column, tally in zip(columns, tallies, strict=True):
        for doubt in doubts(tally, column.merged()):
            warnings.warn(f"column {column.name!r} has {doubt}", stacklevel=3)
    if missing != "level":
        table = _without_gaps(table, lines, missing)
    return _sorted(table)


def _scan(rows: Rows, columns: list[_Column], keep: list[bool]) -> tuple[np.ndarray, array]:
    """Code the rows as they stream past, in one byte a cell."""
    width, keep_all = len(keep), all(keep)
    check_size(0, width)
    limit = most_rows(width)
    codes, lines = bytearray(), array("L")
    for index, (line, row) in enumerate(rows):
        if index == limit:
            check_size(index + 1, width)
        if len(row) != width and (len(row) < width or cells.used_width(row) > width):
            advice = "; mend or delete it, or set delimiter= (--delimiter)" if line else ""
            raise ValueError(
                f"{place(index, line)} has {len(row)} cells where the first row has {width}: "
                f"{preview(row)}{advice}"
            )
        try:
            codes.extend(map(getitem, columns, row if keep_all else compress(row, keep)))
        except TypeError:
            raise ValueError(f"{place(index, line)}: cells must be numbers or text") from None
        lines.append(line)
    if not lines:
        raise ValueError("the table has column names but no rows of data")
    return np.frombuffer(codes, np.uint8).reshape(len(lines), -1), lines


def _without_gaps(table: Table, lines: array, missing: Missing) -> Table:
    incomplete, sparse = np.zeros(len(lines), bool), []
    for name, levels, codes in zip(*table[:2], table.codes.T, strict=True):
        if GAPS.intersection(levels):
            gaps = np.array([level in GAPS for level in levels])[codes]
            incomplete |= gaps
            if gaps.mean() > 0.5:
                sparse.append(name)
    if not incomplete.any():
        return table
    empty = "".join(f"column {name!r} is mostly empty, " for name in sparse)
    advice = f"{empty}so {ignore_option(sparse)}; or " if sparse else ""
    count = f"{incomplete.sum():,} of {len(lines):,} rows"
    if missing == "error":
        row = int(incomplete.argmax())
        name, gap = next(pair for pair in row_values(table, row).items() if pair[1] in GAPS)
        raise ValueError(
            f"{place(row, lines[row])}, column {name!r} is "
            f"{f'marked as missing ({gap})' if gap else 'blank'}, and {count} are incomplete; "
            f"{advice}drop them with missing='drop' (--missing drop), "
            "or keep such cells as a level with missing='level' (--missing level)"
        )
    if incomplete.all():
        raise ValueError(
            f"every row has a missing value; {advice}set missing='level' (--missing level), "
            "or leave out the emptiest columns with ignore= (--ignore)"
        )
    if incomplete.mean() > 0.25:
        warnings.warn(
            f"{count} are incomplete and were dropped; {advice}to keep them, set missing='level' "
            "(--missing level)",
            stacklevel=4,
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

"""Refuse what is not categorical data, in words that say what to do."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from pisaa_jax.files.tables import cells
from pisaa_jax.files.tables.cells import DASHES, GAPS, Row
from pisaa_jax.files.tables.table import Table

_UNIT = re.compile(rf"[{DASHES}%#/]+|\(.*\)|\[.*\]")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def kept(names: Sequence[str], ignore: Sequence[str]) -> list[bool]:
    for name in ignore:
        if name not in names:
            raise ValueError(
                f"ignore (--ignore) names {name!r}, which is not among the columns {preview(names)}"
            )
    keep = [name not in ignore for name in names]
    if not any(keep):
        raise ValueError("the table has no columns to read")
    check_unique(compress(names, keep))
    return keep


def check_unique(names: Iterable[str]) -> None:
    twins = [f"{n} columns are named {name!r}" for name, n in Counter(names).items() if n > 1]
    if twins:
        raise ValueError(
            f"{', '.join(twins)}; rename them, or set header=False (--no-header) if the first row "
            "is data"
        )


def check_stray_rows(table: Table, counts: list[np.ndarray], lines: array) -> None:
    """Refuse units, totals and repeated headers, which would pass as rare levels."""
    for row in (0, len(lines) - 1):
        filled, lone, lone_words = 0, [], 0
        for levels, count, code in zip(table.levels, counts, table.codes[row], strict=True):
            filled += levels[code] not in GAPS
            if count[code] == 1 and levels[code] not in GAPS:
                lone.append(levels[code])
                lone_words += list(filter(cells.is_word, levels)) == [levels[code]]
        unlike = (
            len(lone) == filled > 1
            and len(lines) >= cells.ENOUGH_ROWS
            and any(map(cells.is_word, lone))
        )
        repeats = any(count.max() > 1 for count in counts)  # Or else every row is unlike the rest.
        total = row > 0 and any(map(_TOTAL.fullmatch, lone))
        units = row == 0 and _is_units_row(table, counts)
        if total or (repeats and (units or unlike or lone_words > 1)):
            raise ValueError(
                f"{place(row, lines[row])} looks like names, units or totals rather than data: "
                f"{preview(list(row_values(table, row).values()))}; delete it"
            )

    named = list(zip(table.names, table.levels, strict=True))
    if all(cells.is_word(name) and name in levels for name, levels in named):
        header = [levels.index(name) for name, levels in named]
        copies = np.flatnonzero((table.codes == np.array(header, np.uint8)).all(axis=1))
        only_there = all(n[code] == len(copies) for n, code in zip(counts, header, strict=True))
        if only_there and len(copies) < max(2, len(lines) / 10):
            raise ValueError(
                f"{place(copies[0], lines[copies[0]])} repeats the header; delete it, "
                "or set header=False (--no-header) if both are data"
            )


def _is_units_row(table: Table, counts: list[np.ndarray]) -> bool:
    """Whether the first row holds nothing but blanks, dashes and what could be units."""
    first = [
        (levels[code], count[code] == 1, list(filter(cells.is_word, levels)))
        for levels, count, code in zip(table.levels, counts, table.codes[0], strict=True)
    ]
    filled = [(cell, lone, words) for cell, lone, words in first if cell not in GAPS]
    if not all(
        cells.is_word(cell) and (lone or not cell.strip(DASHES)) for cell, lone, _ in filled
    ):
        return False
    if any(lone and _UNIT.fullmatch(cell) for cell, lone, _ in filled):
        return True
    # A rare label beside gaps could be data, unless it tops numbers or the gaps are the only ones.
    blanks = [lone for cell, lone, _ in first if cell == ""]
    if blanks and any(lone and words == [cell] for cell, lone, words in filled):
        return True
    return (
        len(table.codes) >= cells.ENOUGH_ROWS and len(blanks) > 1 and all(blanks) and bool(filled)
    )


def row_values(table: Table, row: int) -> dict[str, str]:
    return {
        name: levels[code] for name, levels, code in zip(*table[:2], table.codes[row], strict=True)
    }


def place(index: int, line: int) -> str:
    return f"row {index + 1} (line {line})" if line else f"row {index + 1}"


def preview(row: Row) -> str:
    shown = [f"{cells.text(cell)[:30]!r}" for cell in row[:8]]
    return "[" + ", ".join(shown + ["..."] * (len(row) > 8)) + "]"

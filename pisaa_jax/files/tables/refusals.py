"""Refuse what is not categorical data, in words that say what to do."""

import re
import unicodedata
import warnings
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from pisaa_jax.files.tables import cells
from pisaa_jax.files.tables.cells import GAPS, Row
from pisaa_jax.files.tables.table import Table

_MANY_LEVELS = 20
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
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(
                f"{count} columns are named {name!r}; rename them, or set header=False "
                "(--no-header) if the first row is data"
            )


def check_levels(name: str, counts: dict[str, int]) -> None:
    """Refuse IDs and measurements, and warn of levels that look like slips."""
    levels, rows = len(counts), sum(counts.values())
    words = list(filter(cells.is_word, counts))
    numeric = levels - len(words) > _MANY_LEVELS
    fractions = any("." in level or "," in level for level in counts.keys() - words)
    if levels == rows >= 5 or levels > max(10, rows / 2) or (numeric and fractions):
        raise not_categorical(name, f"{levels} different values in {rows:,} rows")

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


def check_stray_rows(table: Table, counts: list[np.ndarray], lines: array) -> None:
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


def not_categorical(name: str, finding: str) -> ValueError:
    return ValueError(
        f"column {name!r} has {finding}, so it looks like an ID or a measurement; "
        f"group its values into a few levels, or {ignore_option(name)}"
    )


def ignore_option(name: str) -> str:
    return f"leave it out with ignore=[{name!r}] (--ignore {name!r})"


def row_values(table: Table, row: int) -> dict[str, str]:
    return {
        name: levels[code] for name, levels, code in zip(*table[:2], table.codes[row], strict=True)
    }


def place(index: int, line: int) -> str:
    return f"row {index + 1} (line {line})" if line else f"row {index + 1}"


def preview(row: Row) -> str:
    shown = [f"{cells.text(cell)[:30]!r}" for cell in row[:8]]
    return "[" + ", ".join(shown + ["..."] * (len(row) > 8)) + "]"

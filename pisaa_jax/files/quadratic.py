"""Gset, QUBO and QAPLIB files: lines of numbers, as an editor or a spreadsheet has saved them."""

import contextlib
import io
import math
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pisaa_jax.files.atomic import FilePath
from pisaa_jax.files.tables.delimited import find_encoding

MOST_BYTES, MOST_NODES = 2**29, 2**24
_NUMBER_FIRST = re.compile(r"[-+]?(\.?\d|nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"(#|%|//).*")
_LETTERED_COMMENT = re.compile(r"c\b")
_QBSOLV = re.compile(r"p[\s,;]+qubo[\s,;]+\S+?[\s,;]+(\d+)[\s,;]+(\d+)[\s,;]+(\d+)")


class Line(NamedTuple):
    number: int
    values: list[float]


def read_graph(path: FilePath) -> scipy.sparse.csr_array:
    """Read "nodes edges" and then "i j weight", counted from 1. Return an upper triangle."""
    with _naming(path):
        (header, *edges), _ = _lines(path)
        if len(header.values) != 2:
            raise ValueError(
                f"line {header.number} must hold the numbers of nodes and of edges. If it is an "
                "edge, add such a line above it, and count the nodes from 1"
            )
        size = _size(header, len(edges))
        if all(len(edge.values) == 2 for edge in edges):
            edges = [Line(number, [*ends, 1.0]) for number, ends in edges]
        one, other, weights = _entries(edges, size, first=1)
        low, high = np.minimum(one, other), np.maximum(one, other)
        _refuse_repeats(edges, low * size + high)
        return scipy.sparse.csr_array((weights, (low, high)), (size, size))


def read_qubo(path: FilePath) -> tuple[scipy.sparse.csr_array, int]:
    """Read entries "i j value", which each count once. Also return the first one's number.

    After qbsolv's "p qubo" line, and with no header, variables count from 0. After a line
    "variables entries" they count from 1, unless one of them is 0.
    """
    with _naming(path):
        lines, text = _lines(path)
        if re.search(r"vartype\s*[=:]\s*spin", text, re.IGNORECASE):
            raise ValueError("it holds spins and not bits. Read it with dimod, and use ising")
        size, first = MOST_NODES, 0
        if declared := _QBSOLV.search(text):
            nodes, diagonal, couplers = map(float, declared.groups())
            size = _size(
                Line(text.count("\n", 0, declared.start()) + 1, [nodes, diagonal + couplers]),
                len(lines),
            )
        elif len(lines[0].values) == 2:
            header, *lines = lines
            size, first = _size(header, len(lines)), int(all(0 not in e.values[:2] for e in lines))
        rows, columns, values = _entries(lines, size, first)
        size = int(max(rows.max(), columns.max())) + 1 if size == MOST_NODES else size
        _refuse_repeats(lines, rows * size + columns)
        return scipy.sparse.csr_array((values, (rows, columns)), (size, size)), first


def read_assignment(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Read the size n and then two n by n matrices, whose rows may run over several lines."""
    with _naming(path):
        (header, *rest), _ = _lines(path)
        size, *numbers = header.values + [value for line in rest for value in line.values]
        if size < 1 or size % 1:
            raise ValueError(f"line {header.number} must begin with the size, got {size:g}")
        # Some collections put known costs after the size.
        if len(numbers) - len(header.values) + 1 == 2 * size**2:
            numbers = numbers[len(header.values) - 1 :]
        if len(numbers) != 2 * size**2:
            raise ValueError(
                f"two {size:.0f} by {size:.0f} matrices take {2 * size**2:,.0f} numbers, but "
                f"{len(numbers):,} follow the size"
            )
        flows, distances = np.reshape(numbers, (2, int(size), int(size)))
        return flows, distances


@contextlib.contextmanager
def _naming(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {os.fspath(path)}: {why}") from None


def _lines(path: FilePath) -> tuple[list[Line], str]:
    """Return the lines that begin with a number, and the whole text with its comments."""
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES >> 20} MB")
    # The numbers are ASCII in any code page, and nothing else is used.
    is_wide = b"\0" in data[:4096]
    text = data.decode(find_encoding(io.BytesIO(data)) if is_wide else "utf-8", "replace")
    text = text.translate({0xFEFF: None, 0xFFFD: " ", 0x1A: None, 0x2212: "-", ord('"'): None})
    kept: list[tuple[int, str]] = []
    for number, whole in enumerate(text.splitlines(), 1):
        line = _COMMENT.sub("", whole).strip().strip(",;|").strip()
        # Among the data, a line that holds digits is a damaged entry and not a title.
        is_among_data = kept and not _LETTERED_COMMENT.match(line) and re.search(r"\d", line)
        if _NUMBER_FIRST.match(line) or is_among_data:
            kept.append((number, line))
    if not kept:
        raise ValueError("it holds no line of numbers")
    return [Line(number, _values(number, line)) for number, line in kept], text


def _values(number: int, line: str) -> list[float]:
    """A comma between digits is a decimal point where something else parts the numbers."""
    cells = re.split(r"\s*(?:[;|\s]|,\s)\s*", line)
    cells = cells[0].split(",") if len(cells) == 1 else [cell for cell in cells if cell]
    values = []
    for cell in cells:
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
            raise ValueError(f"line {number}: {cell} could be thousands or a decimal; use a point")
        try:
            values.append(float(cell.replace(",", ".")))
        except ValueError:
            raise ValueError(f"line {number}: {cell[:30]!r} is not a number") from None
        if not math.isfinite(values[-1]):
            raise ValueError(f"line {number}: {cell} is not finite")
    return values


def _size(header: Line, count: int) -> int:
    size, entries = header.values
    if not 1 <= size < MOST_NODES or size % 1:
        raise ValueError(
            f"line {header.number}, read as the header, must begin with a size from 1 to "
            f"{MOST_NODES - 1:,}; got {size:g}"
        )
    if entries != count:
        raise ValueError(
            f"line {header.number}, read as the header, promises {entries:,.0f} entries, but "
            f"{count:,} follow"
        )
    return int(size)


def _entries(lines: list[Line], size: int, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    for line in lines:
        if len(line.values) != 3:
            raise ValueError(
                f'line {line.number} must hold "i j value", not {len(line.values)} numbers'
            )
    table = np.reshape([line.values for line in lines], (-1, 3))
    places = table[:, :2] - first
    if (is_wrong := ((places < 0) | (places >= size) | (places % 1 != 0)).any(1)).any():
        raise ValueError(
            f"line {lines[is_wrong.argmax()].number}: i and j must be whole numbers from {first} "
            f"to {size - 1 + first:,}"
        )
    return places[:, 0].astype(int), places[:, 1].astype(int), table[:, 2]


def _refuse_repeats(lines: list[Line], keys: np.ndarray) -> None:
    order = np.argsort(keys, kind="stable")
    for place in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
        one, other = (lines[order[place + step]].number for step in (0, 1))
        raise ValueError(
            f"lines {one} and {other} give the same pair, so it is ambiguous whether they add up. "
            "List each pair once"
        )

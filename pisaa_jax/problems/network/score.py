"""The BDeu score, in float64 on the host.

A family scores `evidence(parents) - evidence(parents and child)`, so work on one set of columns
serves every family that contains it.
"""

import math
import time

import numpy as np
from scipy.special import gammaln

from pisaa_jax.files.tables.table import Table

BATCH_CELLS = 2**17  # rows times sets at once; this much stays in the cache
MOST_CELLS = 2**20  # of a batch's contingency tables, before empty cells are squeezed out


class Scorer:
    def __init__(self, table: Table, edge_penalty: float, equivalent_sample_size: float) -> None:
        self.edge_penalty, self._prior = edge_penalty, equivalent_sample_size
        self.nodes = len(table.names)
        rows, _, repeats = _distinct_rows(table.codes)
        self._repeats = repeats.astype(float)
        # One more column, with one level, stands for "no parent".
        self._columns = np.vstack([rows.T, np.zeros(len(rows), rows.dtype)])
        self._levels = np.array([*map(len, table.levels), 1])

    @property
    def distinct_rows(self) -> int:
        return len(self._repeats)

    def energies(
        self, children: np.ndarray, parents: np.ndarray, deadline: float = math.inf
    ) -> np.ndarray:
        """The energy of each child with its row of parents, padded with the number of nodes.

        It is NaN for those not reached by `deadline`, a reading of `time.monotonic`.
        """
        if not len(children) or time.monotonic() > deadline:
            return np.full(len(children), np.nan)
        none = np.full((len(children), 1), self.nodes)
        sets = np.vstack([np.hstack([parents, last]) for last in (none, children[:, None])])
        sets, place, _ = _distinct_rows(np.sort(sets.astype(np.uint16), axis=1))
        step = max(1, BATCH_CELLS // self.distinct_rows)
        evidence = np.full(len(sets), np.nan)
        # From the end, so that a set of parents tends to be reached before its families.
        for stop in range(len(sets), 0, -step):
            batch = slice(max(0, stop - step), stop)
            evidence[batch] = self._evidence(sets[batch])
            if time.monotonic() > deadline:
                break
        without, with_child = evidence[place].reshape(2, -1)
        return without - with_child + self.edge_penalty * (parents < self.nodes).sum(1)

    def _evidence(self, sets: np.ndarray) -> np.ndarray:
        """`Σ log Γ(α + count) - log Γ(α)` over the cells of each set's table."""
        owner: np.ndarray = np.arange(len(sets))  # of each cell
        cell: np.ndarray = np.repeat(owner.astype(np.int32)[:, None], self.distinct_rows, axis=1)
        span = 1  # cells for each entry of `owner`
        for columns in sets.T:
            radix = int(self._levels[columns].max())
            if len(owner) * span * radix > MOST_CELLS:
                occupied, place = np.unique(cell, return_inverse=True)
                owner, span, cell = owner[occupied // span], 1, place.reshape(cell.shape)
            if radix > 1:
                cell *= radix
                cell += self._columns[columns]
                span *= radix
        if len(owner) * span > MOST_CELLS:
            occupied, cell = np.unique(cell, return_inverse=True)
            owner, span = owner[occupied // span], 1
        counts = np.bincount(cell.ravel(), np.tile(self._repeats, len(sets)))
        occupied = np.flatnonzero(counts)
        owner = owner[occupied // span]
        prior = self._prior / self._levels[sets].prod(1, dtype=float)
        terms = gammaln(prior[owner] + counts[occupied]) - gammaln(prior)[owner]
        return np.bincount(owner, terms, len(sets))


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`np.unique(rows, axis=0)` with places and counts, many times faster, by packing rows."""
    key, size = np.zeros(len(rows), np.int64), 1
    for column in rows.T:
        radix = int(column.max()) + 1
        if size * radix >= 2**62:
            key, size = np.unique(key, return_inverse=True)[1], len(rows)
        key, size = key * radix + column, size * radix
    _, first, place, counts = np.unique(key, True, True, True)
    return rows[first], place, counts

"""The latest values of a Python objective, so that a run that failed need not repeat them.

A checkpoint holds a run between two steps. A resumed run asks for the same points again, and gets
the values that the broken step had already paid for.
"""

import collections

import numpy as np

MOST_NUMBERS = 2**22  # in the points and values that are kept: 32 MB


class Journal:
    def __init__(self) -> None:
        self._batches: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque()
        self._numbers = 0
        self._owed: dict[bytes, np.ndarray] = {}

    def record(self, points: np.ndarray, values: np.ndarray) -> None:
        self._batches.append((points, values))
        self._numbers += points.size + values.size
        while self._numbers > MOST_NUMBERS and len(self._batches) > 1:
            self._numbers -= sum(part.size for part in self._batches.popleft())

    def latest(self, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The last `count` points with their values, and any that have yet to be replayed."""
        rows = [row for batch in self._batches for row in zip(*batch, strict=True)]
        rows = rows[max(0, len(rows) - count) :]
        rows += [(np.frombuffer(point), value) for point, value in self._owed.items()]
        if not rows:
            return None
        return np.array([point for point, _ in rows]), np.array([value for _, value in rows])

    def restore(self, points: np.ndarray, values: np.ndarray) -> None:
        self._owed = dict(zip((point.tobytes() for point in points), values, strict=True))

    def replay(self, points: np.ndarray) -> dict[int, np.ndarray]:
        """The restored values among these points, by index. Each is given once."""
        keys = enumerate(point.tobytes() for point in points) if self._owed else ()
        return {index: self._owed.pop(key) for index, key in keys if key in self._owed}

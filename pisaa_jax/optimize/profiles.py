"""Profile likelihood intervals. One coordinate is held, and the others are minimised again.

Each side of each interval is a walk, written as a generator that yields the descents it needs.
Where a walk ends, descents from other minima and from random points try to get further, so an
interval does not stop at the end of the fit's own valley.
"""

import dataclasses
import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.optimize.archive import are_close

STRIDE = (
    0.3  # of a walk, in the root of the rise over the threshold, which is linear for a parabola
)
GROWTH = 4.0  # the most from one step to the next
CLOSE = 1e-3  # of that root, or of the distance walked: a limit is found
MOST_STEPS = 60  # of one walk
FURTHEST = 1e8  # times its first step or its start: a walk with no bound ends there, as open
RANDOM_STARTS, KNOWN_STARTS = 4, 3  # that try to pass each limit
FIRST_STARTS = 16  # that look for minima which the fit has not listed
MARGIN = 0.01  # of the threshold; smaller differences may be those of unfinished descents
MOST_PIECES = 8  # of one interval, beside the fit's own


class Point(NamedTuple):
    x: np.ndarray
    energy: float


class Request(NamedTuple):
    """Descend from each row, with this coordinate held if there is one."""

    starts: np.ndarray
    held: int | None = None
    only_lowest: bool = False  # descend only from the lowest start


Task = Generator["Request | list[Task]", list[Point], None]  # a list is of tasks to run together


@dataclasses.dataclass
class Piece:
    """An interval of one coordinate. A limit is NaN until it is found, and infinite if open."""

    limits: list[float] = dataclasses.field(default_factory=lambda: [math.nan, math.nan])


class Profiler:
    """Places of a periodic coordinate are counted from the fit's, and may pass its bounds."""

    def __init__(
        self,
        box: Box,
        minima: Sequence[Point],
        covariance: np.ndarray,
        threshold: float,
        draw: Callable[[int], np.ndarray],
    ) -> None:
        self._box, self._covariance, self._draw = box, covariance, draw
        self.best, self.threshold, self._minima = minima[0], threshold, list(minima[:1])
        self.pieces: dict[int, list[Piece]] = {}
        self.curves: dict[int, list[tuple[float, float]]] = {}  # places and their energies
        self.has_copies, self.is_truncated = False, False
        for minimum in minima[1:]:
            self._keep(minimum)

    def all(self, coordinates: Sequence[int]) -> Task:
        """Profile these coordinates; and again, for as long as that meets a lower minimum."""
        for end in (yield Request(np.vstack([self.best.x, self._draw(FIRST_STARTS)]))):
            self._keep(end)
        while not self.pieces or self._height(self.lowest) < -MARGIN:
            if self._height(self.lowest) < -MARGIN:
                self.best, self._covariance = self.lowest, np.diag(np.diag(self._covariance))
            self.pieces = {index: [] for index in coordinates}
            self.curves = {index: [] for index in coordinates}
            # One coordinate's walk may find a minimum that another's interval lacks.
            while tasks := [self._piece(i, seed) for i in coordinates if (seed := self._seed(i))]:
                yield tasks

    @property
    def lowest(self) -> Point:
        return min(self._minima, key=lambda minimum: minimum.energy)

    def _height(self, point: Point) -> float:
        """Return how far a point lies above the best, in thresholds."""
        return (point.energy - self.best.energy) / self.threshold

    def _place(self, index: int, x: np.ndarray) -> float:
        shift = self._box.displacement(x, self.best.x, np)[index] * self._box.scale[index]
        return float(self.best.x[index] + shift if self._box.periodic[index] else x[index])

    def _keep(self, end: Point) -> bool:
        """List the end of a free descent. Return False if it only relabels a known minimum."""
        if not self._height(end) < 1:
            return True
        tied = [m.x for m in self._minima if abs(m.energy - end.energy) < MARGIN * self.threshold]
        if tied and are_close(self._box, np.array(tied), end.x).any():
            return True
        errors = np.sqrt(np.nan_to_num(np.diag(self._covariance), posinf=0))
        for x in tied:
            slack = 0.05 * errors + 1e-4 * np.abs(x)
            reordered = np.sort(end.x)[x.argsort().argsort()]
            if (np.abs(reordered - x) <= slack).all() and (np.abs(end.x - x) > slack).any():
                self.has_copies = True
                return False
        self._minima.append(end)
        return True

    def _seed(self, index: int) -> Point | None:
        """Return the fit at first, and then the furthest minimum that lies in no piece yet."""
        pieces, centre = self.pieces[index], self.best.x[index]
        if not pieces:
            return self.best
        if self._height(self.lowest) < -MARGIN:
            return None
        places = {self._place(index, m.x): m for m in self._minima if self._height(m) < 1 - MARGIN}
        # A comparison with a limit that was not found is false, so nothing is sought beyond it.
        outside = [p for p in places if all(p < e.limits[0] or p > e.limits[1] for e in pieces)]
        if outside and len(pieces) > MOST_PIECES:
            self.is_truncated = True
            return None
        ends = [min(outside), max(outside)] if outside else []
        hull = min(p.limits[0] for p in pieces), max(p.limits[1] for p in pieces)
        ends.sort(key=lambda place: (not hull[0] <= place <= hull[1], abs(place - centre)))
        return places[ends[-1]] if ends else None

    def _piece(self, index: int, seed: Point) -> Task:
        self.pieces[index].append(piece := Piece())
        self.curves[index].append((self._place(index, seed.x), seed.energy))
        if self._box.scale[index] == 0:
            piece.limits = [float(seed.x[index])] * 2
        else:
            yield [self._walk(index, seed, side, piece) for side in (-1, 1)]

    def _walk(self, index: int, seed: Point, side: int, piece: Piece) -> Task:
        """Step outwards until the threshold is passed, and then close in on the crossing."""
        box, origin = self._box, self._place(index, seed.x)
        step, slope = self._first_step(index, seed)
        room = (box.upper[index] - origin) if side > 0 else (origin - box.lower[index])
        room = box.upper[index] - box.lower[index] if box.periodic[index] else room
        room = min(room, FURTHEST * max(step, abs(origin)))

        def root(point: Point) -> float:
            return math.sqrt(max(self._height(point), 0))

        def moved(rows: np.ndarray, distance: float) -> np.ndarray:
            rows = np.where(np.arange(rows.shape[1]) == index, origin + side * distance, rows)
            return box.nearest(rows, np)

        near, inside, far, outside, slope = 0.0, seed, math.inf, seed, side * slope
        for turn in range(MOST_STEPS):
            if far == math.inf and near >= room:
                piece.limits[side > 0] = side * math.inf
                return
            distance = min(near + step, room)
            if far < math.inf:  # by false position, with a bisection now and then
                share = (1 - root(inside)) / (root(outside) - root(inside))
                distance = near + (far - near) * (share if share > 0 and turn % 4 else 0.5)
            starts = moved(inside.x + np.outer([0, distance - near], slope), distance)
            (end,) = yield Request(starts, index, only_lowest=True)
            is_limit = abs(root(end) - 1) < CLOSE or far - near < CLOSE * far < math.inf
            if is_limit:
                rival = yield from self._rival(index, moved, distance if root(end) > 0.9 else far)
                if rival is None:
                    self.curves[index].append((origin + side * distance, end.energy))
                    is_smooth = abs(root(end) - 1) < CLOSE
                    piece.limits[side > 0] = origin + side * (distance if is_smooth else near)
                    return
                distance = distance if root(end) > 0.9 else far
                near, inside, far, slope = distance, rival, math.inf, 0 * slope
                self.curves[index].append((origin + side * distance, rival.energy))
                continue
            self.curves[index].append((origin + side * distance, end.energy))
            if root(end) > 1:
                far, outside = distance, end
                continue
            gained, taken = abs(root(end) - root(inside)), distance - near
            slope = box.displacement(end.x, inside.x, np) * box.scale / taken
            near, inside, step = distance, end, taken * min(STRIDE / max(gained, 1e-9), GROWTH)

    def _first_step(self, index: int, seed: Point) -> tuple[float, np.ndarray]:
        """Return its length, and how the other coordinates should follow, by the covariance."""
        box, column = self._box, self._covariance[index]
        most = min((box.upper[index] - box.lower[index]) / 20, 100 * box.scale[index])
        if not 0 < column[index] < math.inf:
            return min(most, 0.01 * box.scale[index]), np.zeros_like(column)
        slope = np.nan_to_num(column / column[index], posinf=0, neginf=0) * (seed is self.best)
        return min(most, STRIDE * math.sqrt(column[index])), slope

    def _rival(
        self, index: int, moved: Callable[[np.ndarray, float], np.ndarray], distance: float
    ) -> Generator[Request, list[Point], Point | None]:
        """Return a point at this distance that lies well under the threshold, if one is found."""
        if np.count_nonzero(self._box.scale) < 2:
            return None
        place = moved(self.best.x[None], distance)[0, index]
        known = sorted(self._minima, key=lambda minimum: abs(minimum.x[index] - place))
        starts = np.vstack([*(m.x for m in known[:KNOWN_STARTS]), self._draw(RANDOM_STARTS)])
        ends = yield Request(moved(starts, distance), index)
        for rival in sorted(ends, key=lambda end: end.energy):
            if self._height(rival) < 1 - MARGIN and self._keep((yield Request(rival.x[None]))[0]):
                return rival
        return None


def merged(pieces: Sequence[Piece]) -> np.ndarray:
    """Return the union of the pieces, as rising rows of a lower and an upper limit."""
    rows: list[list[float]] = []
    for low, high in sorted(
        (piece.limits for piece in pieces), key=lambda pair: np.fmin.reduce(pair)
    ):
        if rows and not low > rows[-1][1]:
            rows[-1] = [np.minimum(rows[-1][0], low), np.maximum(rows[-1][1], high)]
        else:
            rows.append([low, high])
    return np.array(rows or [[math.nan, math.nan]])

"""The topographical method (Törn and Viitanen, 1992): fill the box with points, and descend only
from those that are lower than their neighbours. That is about one start in each basin.

Point `n` is `shift + n * stride`, modulo 1 (a Kronecker sequence). So every point has its nearest
neighbours at the same offsets in `n`, and they need no tree.
"""

import dataclasses
import math

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.optimize.archive import Finish
from pisaa_jax.optimize.phases.descents import Descents, first_descents
from pisaa_jax.optimize.state import Context

SAMPLE_SHARE = 2 / 3  # of the phase's effort; the descents get the rest
MOST_POINTS = 2**17  # in one sample, which a checkpoint has to hold
BATCH, BATCH_IN_PYTHON = 4096, 256  # points in one step
ALONG_THE_WAY = np.array([0.1, 0.3, 0.6])  # to a known minimum: where a hill is looked for
CONFIRMING = 6  # of the lowest points, which are starts even where they share a basin
OFFSETS = 4  # for each coordinate; a point has about as many neighbours
MOST_OFFSETS = 24  # in more dimensions than this allows for, no point is near another anyway
# The first sample of a search with no budget must not delay an easy answer.
FIRST_OPERATIONS = 1e8  # of a compiled function, which take a few tenths of a second
OWN_OPERATIONS = 100  # that making and comparing a point cost, for each coordinate
FIRST_POINTS_IN_PYTHON = 2048  # whose cost is unknown, since no clock may steer a search


@dataclasses.dataclass
class Topography(Descents):
    """The sample grows from round to round. Once it is full, a new one begins."""

    name = "topography"
    shift: np.ndarray | None = None
    energies: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    size: int = 0  # that the sample is to reach in this round
    # Points, by their numbers:
    tried: tuple[int, ...] = ()
    waiting: np.ndarray | None = None  # the lowest first; None while the sample grows

    def begin(self, context: Context) -> bool:
        configuration, box = context.configuration, context.configuration.box
        more = SAMPLE_SHARE * context.allowance.evaluations
        if context.is_survey:
            cost = context.evaluator.operations + OWN_OPERATIONS * box.scale.size
            wanted = FIRST_POINTS_IN_PYTHON if configuration.in_python else FIRST_OPERATIONS / cost
            more = min(more, wanted)
        if self.shift is None or len(self.energies) == MOST_POINTS:
            self.shift = context.search.generator.random(box.scale.size)
            self.energies, self.tried = np.zeros(0), ()
        self.size, self.waiting = int(min(len(self.energies) + more, MOST_POINTS)), None
        is_finite = np.isfinite(box.upper - box.lower).all()
        return configuration.descends and is_finite and more > MOST_OFFSETS

    def step(self, context: Context) -> bool:
        if self.waiting is not None:
            return super().step(context)
        configuration, done = context.configuration, len(self.energies)
        most = BATCH_IN_PYTHON if configuration.in_python else BATCH
        # The first batches are small, since the function may be slow.
        count = min(max(min(done // 4 + 16, most), configuration.workers), self.size - done)
        points = self._points(context, np.arange(done, done + count))
        self.energies = np.append(self.energies, context.evaluator.energies(points))
        context.search.surveyed += count * context.is_survey
        context.evaluator.surveyed = context.search.surveyed
        if len(self.energies) == self.size or context.progress >= SAMPLE_SHARE:
            self.waiting = self._starts(context)
        return True

    def still_wanted(self, context: Context) -> float:
        assert self.waiting is not None
        return len(self.waiting) if context.progress < 1 else 0

    def draw(self, context: Context, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert self.waiting is not None
        chosen = self.waiting[:0]
        while len(chosen) < count and len(self.waiting):
            more, self.waiting = np.split(self.waiting, [count - len(chosen)])
            self.tried += tuple(more.tolist())
            is_known = _in_known_basin(context, self._points(context, more), self.energies[more])
            chosen = np.append(chosen, more[~is_known])
        origins = np.array([context.search.new_origins(1)[0] for _ in chosen], int)
        return self._points(context, chosen), origins, np.zeros(len(chosen), bool)

    def _points(self, context: Context, numbers: np.ndarray) -> np.ndarray:
        box = context.configuration.box
        width = box.upper.astype(float) - box.lower
        return box.nearest(box.lower + width * _in_cube(box, self.shift, numbers), np)

    def _starts(self, context: Context) -> np.ndarray:
        starts = lowest_among_neighbours(context.configuration.box, self.shift, self.energies)
        if context.configuration.stops_by_itself:
            starts = np.union1d(starts, self.energies.argsort()[:CONFIRMING])
        starts = np.setdiff1d(starts, self.tried)
        most = first_descents(context) if context.is_survey else None
        return starts[self.energies[starts].argsort(kind="stable")[:most]]


def enough_points(dimension: int) -> float:
    """A sample shows basins only once it has a few points along each axis."""
    return 50 * 3 ** min(dimension, 20)


def _in_known_basin(context: Context, points: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Whether the way from each point to the nearest known minimum is all downhill (after Ursem's
    hill-valley test, 1999). With no budget, a descent from there is still wanted as evidence."""
    box = context.configuration.box
    minima = [m for m in context.search.archive.minima if m.finish > Finish.ABANDONED]
    if context.configuration.stops_by_itself or not minima:
        return np.zeros(len(points), bool)
    shifts = box.displacement(np.array([minimum.x for minimum in minima]), points[:, None], np)
    nearest = np.square(shifts).sum(2).argmin(1)
    way = shifts[np.arange(len(points)), nearest] * box.scale
    between = box.nearest(points + ALONG_THE_WAY[:, None, None] * way, np)
    passed = context.evaluator.energies(np.concatenate(between)).reshape(-1, len(points))
    floors = [minima[index].energy for index in nearest]
    return np.diff(np.vstack([energies, passed, floors]), axis=0).max(0) <= 0


def lowest_among_neighbours(box: Box, shift: np.ndarray | None, energies: np.ndarray) -> np.ndarray:
    """Return the numbers of the points that are lower than their neighbours."""
    count, stride = len(energies), _stride(box)
    gaps = np.c_[:count] * stride
    gaps -= gaps.round()
    nearest = np.argsort(np.einsum("ij,ij->i", gaps, gaps))
    rows = np.flatnonzero(energies < np.inf)
    for offset in nearest[1 : 1 + min(OFFSETS * int(np.count_nonzero(stride)), MOST_OFFSETS)]:
        for sign in (1, -1):
            other = rows + sign * offset
            is_beaten = (other >= 0) & (other < count) & (energies[other % count] <= energies[rows])
            # A neighbour that has wrapped round the box is far away, unless that is periodic.
            there = _in_cube(box, shift, rows[is_beaten]) + sign * gaps[offset]
            is_beaten[is_beaten] = ((np.floor(there) == 0) | box.periodic).all(1)
            rows = rows[~is_beaten]
    return rows


def _stride(box: Box) -> np.ndarray:
    """Powers of the root of `x^(d+1) = x + 1`, which generalises the golden ratio."""
    is_free, root = box.scale > 0, 2.0
    for _ in range(40):
        root = math.pow(1 + root, 1 / (np.count_nonzero(is_free) + 1))
    return is_free * root ** -np.cumsum(is_free)


def _in_cube(box: Box, shift: np.ndarray | None, numbers: np.ndarray) -> np.ndarray:
    points = shift + numbers[:, None] * _stride(box)
    return points - np.floor(points)

"""A global search along one coordinate after another, which solves separable functions.

Each line gets a grid. Three neighbouring points whose middle is lowest bracket a minimum, and the
most promising brackets are narrowed down by parabolas.
"""

import dataclasses

import numpy as np

from pisaa_jax.optimize.archive import Minimum
from pisaa_jax.optimize.state import Context, Phase

GRID = 40  # points on a line
BRACKETS, NARROWINGS = 4, 4  # the most that are narrowed on one line, and how often
LINE = GRID + 2 * BRACKETS * NARROWINGS  # evaluations
REACH = 3  # scales to each side, where there is no bound
WORKERS_FOR_A_BRACKET = 8  # with so many, one wave of calls narrows it as the parabolas would
FOCUS = 2.5  # on every other pass the grid is a power of this, to see ripples near the point
OPTIMISM = 0.5  # a wide bracket may hold a minimum lower than its parabola's
GOLDEN = 0.38  # of a bracket's wider side, as in a golden-section search
JUMP = 0.01  # of the scale. Other methods are better at small steps, so those are no gain
PATIENCE = 2  # lines, to begin with; and as many more for each that gains


@dataclasses.dataclass
class CoordinateSearch(Phase):
    name = "coordinate search"
    point: Minimum | None = None
    start: float = np.inf  # its energy when this sweep began
    lines: int = 0  # in all sweeps; they take the coordinates in turn
    patience: int = 0  # lines that may yet gain nothing
    gains: int = 0  # lines that gained, in this sweep
    most_lines: int = 0

    def begin(self, context: Context) -> bool:
        minima, size = context.search.archive.minima, context.configuration.dimension
        if not minima or context.left.evaluations < LINE:
            return False
        self.point = minima[0]
        # What a sweep has solved once, a sweep from another search's minimum can confirm.
        if context.configuration.stops_by_itself and self.gains:
            strangers = (m for m in minima if not set(m.origins) & set(minima[0].origins))
            self.point = next(strangers, self.point)
        self.start, self.patience = self.point.energy, min(PATIENCE * (1 + self.gains), size)
        self.gains, self.most_lines = 0, self.lines + 2 * size
        return True

    def step(self, context: Context) -> bool:
        assert self.point is not None
        box, old = context.configuration.box, self.point
        free = np.flatnonzero(box.scale)
        if not free.size:
            return False
        passes, turn = divmod(self.lines, len(free))
        x, energy = _lowest_on_line(context, old, free[turn], is_focused=passes % 2 == 1)
        has_gained = bool(abs(x - old.x)[free[turn]] > JUMP * box.scale[free[turn]])
        self.point = old._replace(x=x, energy=energy)
        self.lines = self.lines + 1
        self.gains = self.gains + has_gained
        self.patience = min(self.patience + (PATIENCE if has_gained else -1), len(free))
        return self.patience > 0 and self.lines < self.most_lines

    def end(self, context: Context) -> None:
        tolerance = context.search.archive.tolerance(self.start)
        if self.point and self.point.energy < self.start - tolerance:
            context.suggest(self.point.x, self.point.energy, self.point.origins[0])


def _lowest_on_line(
    context: Context, point: Minimum, i: int, is_focused: bool
) -> tuple[np.ndarray, float]:
    box, here = context.configuration.box, point.x[i]
    low = max(box.lower[i] - here, -REACH * box.scale[i])
    high = min(box.upper[i] - here, REACH * box.scale[i])
    workers = context.configuration.workers  # a wave of calls takes as long as one
    grid = GRID + -GRID % workers
    share = (np.arange(grid) + context.search.generator.random()) / grid
    focused = np.where(share < 0.5, low, high) * np.abs(2 * share - 1) ** FOCUS
    new = here + (focused if is_focused else low + (high - low) * share)
    points, energies = point.x[None], np.array([point.energy])
    at_once = workers if workers >= WORKERS_FOR_A_BRACKET * BRACKETS else 0
    for _ in range(1 + (1 if at_once else NARROWINGS)):
        if new.size:
            rows = box.nearest(np.where(np.arange(point.x.size) == i, new[:, None], point.x), np)
            points = np.vstack([points, rows])
            energies = np.append(energies, context.evaluator.energies(rows))
        new = _narrowing_places(points[:, i], energies, at_once)
    return points[energies.argmin()], float(energies.min())


def _narrowing_places(places: np.ndarray, energies: np.ndarray, count: int) -> np.ndarray:
    """Return two new places in each bracket whose parabola goes lowest, or `count` in all."""
    order = np.argsort(places)
    places, energies = places[order], energies[order]
    left, right = places[:-2] - places[1:-1], places[2:] - places[1:-1]
    rise_left, rise_right = energies[:-2] - energies[1:-1], energies[2:] - energies[1:-1]
    bend = (rise_right / right - rise_left / left) / (right - left)
    vertex = (right - rise_right / right / bend) / 2
    bottom = energies[1:-1] - bend * (vertex**2 - OPTIMISM * left * right)
    best = np.flatnonzero((rise_left >= 0) & (rise_right >= 0) & np.isfinite(bottom))
    best = best[np.argsort(bottom[best])[:BRACKETS]]
    if count and best.size:
        share = np.linspace(0, 1, count // best.size + 1)[1:-1, None]
        offsets = np.vstack([vertex[best], left[best] + share * (right - left)[best]])
        return (places[1:-1][best] + offsets).ravel()
    wider = np.where(right > -left, right, left)[best]
    return np.concatenate([places[1:-1][best] + vertex[best], places[1:-1][best] + GOLDEN * wider])

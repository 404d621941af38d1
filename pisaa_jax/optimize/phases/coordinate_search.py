"""A global search along one coordinate after another, which solves separable functions.

Each line gets a grid, and then its most promising dips are narrowed down by parabolas.
"""

import dataclasses

import numpy as np

from pisaa_jax.optimize.archive import Minimum
from pisaa_jax.optimize.state import Context, Phase

GRID, DIPS, NARROWINGS = 40, 4, 4
LINE = GRID + 2 * DIPS * NARROWINGS  # evaluations
REACH = 3  # scales to each side, where there is no bound
FEWEST_IN_A_DIP = 8  # workers for each dip, for one wave to narrow it as the parabolas would
FOCUS = 2.5  # on every other pass the grid is a power of this, to see ripples near the point
OPTIMISM = 0.5  # a dip that is known only coarsely may go lower than its parabola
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
        if self.point and self.point.energy < self.start - context.search.archive.tolerance(
            self.start
        ):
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
    at_once = workers if workers >= FEWEST_IN_A_DIP * DIPS else 0
    for _ in range(1 + (1 if at_once else NARROWINGS)):
        if new.size:
            rows = box.nearest(np.where(np.arange(point.x.size) == i, new[:, None], point.x), np)
            points = np.vstack([points, rows])
            energies = np.append(energies, context.evaluator.energies(rows))
        new = _in_the_dips(points[:, i], energies, at_once)
    return points[energies.argmin()], float(energies.min())


def _in_the_dips(places: np.ndarray, energies: np.ndarray, count: int) -> np.ndarray:
    """Two new places in each of the dips whose parabolas go lowest, or `count` in all."""
    order = np.argsort(places)
    places, energies = places[order], energies[order]
    left, right = places[:-2] - places[1:-1], places[2:] - places[1:-1]
    rise_left, rise_right = energies[:-2] - energies[1:-1], energies[2:] - energies[1:-1]
    bend = (rise_right / right - rise_left / left) / (right - left)
    vertex = (right - rise_right / right / bend) / 2
    bottom = energies[1:-1] - bend * (vertex**2 - OPTIMISM * left * right)
    dips = np.flatnonzero((rise_left >= 0) & (rise_right >= 0) & np.isfinite(bottom))
    dips = dips[np.argsort(bottom[dips])[:DIPS]]
    if count and dips.size:
        share = np.linspace(0, 1, count // dips.size + 1)[1:-1, None]
        offsets = np.vstack([vertex[dips], left[dips] + share * (right - left)[dips]])
        return (places[1:-1][dips] + offsets).ravel()
    wider = np.where(right > -left, right, left)[dips]
    return np.concatenate([places[1:-1][dips] + vertex[dips], places[1:-1][dips] + 0.38 * wider])

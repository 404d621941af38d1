"""A start for a curve that was given none, from the data.

The parameters in which the model is linear are solved for (variable projection; Golub and Pereyra,
1973). Any other is likely to be a place on the x axis, a width, a rate, a pure number or a level of
y, so it is drawn as each of those.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.evaluator import Exhausted

LINEARITY_TRIALS = 48  # most draws miss a narrow peak, and a model that is 0 looks linear
LINEAR = 1e-6  # of the model's size: a bend under this may be rounding, also in float32
DRAWS, MOST_DRAWS = 200, 1000  # for each parameter that is not linear, and for all


class Guesser:
    """Seeks parameters at which `predict` matches `target`. `x` has a row for each predictor."""

    def __init__(
        self,
        predict: Callable[[np.ndarray], np.ndarray],
        target: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        box: Box,
    ) -> None:
        self._predict, self._target, self._x, self._y, self._box = predict, target, x, y, box
        self._random = np.random.default_rng(0)  # the guess is the same whatever the seed
        self._is_linear = np.zeros(box.scale.size, bool)

    def best(self, start: np.ndarray) -> np.ndarray:
        """Return the closest match among `start`, some draws, and changes to the best of those."""
        best, lowest = start, np.inf
        with contextlib.suppress(Exhausted), np.errstate(all="ignore"):
            for index in np.flatnonzero(self._box.scale):
                self._is_linear[index] = True
                self._is_linear[index] = all(map(self._looks_linear, range(LINEARITY_TRIALS)))
            others = np.flatnonzero(~self._is_linear & (self._box.scale > 0))
            count = min(DRAWS * len(others), MOST_DRAWS)
            best, lowest = self._solved(start)
            for turn in range(count):
                drawn = self._drawn() if turn < count / 2 else self._changed(best, others)
                point, squares = self._solved(drawn)
                if squares < lowest:
                    best, lowest = point, squares
            for index in others[best[others] < 0]:  # where a square hides the sign, it is positive
                flipped = np.where(np.arange(best.size) == index, -best, best)
                point, squares = self._solved(self._box.nearest(flipped, np))
                best = point if squares <= lowest * (1 + LINEAR) else best
        return best

    def _drawn(self) -> np.ndarray:
        random, box, size = self._random, self._box, self._box.scale.size
        x = self._x[random.integers(len(self._x))]
        ends = random.choice(x, (2, size))
        places = ends[0] + (ends[1] - ends[0]) * random.random(size) ** 2
        widths = np.ptp(x) * 10 ** random.uniform(-2, 0.5, size)
        signs = np.where(random.random(size) < 0.3, -1, 1)
        numbers = signs * 10 ** random.uniform(-1, 0.7, size)
        kinds = np.array([places, widths, signs / widths, numbers, random.choice(self._y, size)])
        point = kinds[random.integers(len(kinds), size=size), np.arange(size)]
        is_inside = (box.lower < point) & (point < box.upper)
        anywhere = box.lower + (box.upper - box.lower) * random.random(size)
        mirrored = 2 * box.nearest(point, np) - point
        return np.select([is_inside, np.isfinite(anywhere)], [point, anywhere], mirrored)

    def _changed(self, point: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Draw one coordinate again, or move it part of the way to a new draw."""
        index, point = self._random.choice(indices), point.copy()
        way = min(1.0, 10 ** self._random.uniform(-1, 1))
        point[index] = (1 - way) * point[index] + way * self._drawn()[index]
        return self._box.nearest(point, np)

    def _looks_linear(self, _: int) -> bool:
        """Whether the model is straight along one random line in the linear parameters."""
        one = self._drawn()
        other = np.where(self._is_linear, self._drawn(), one)
        first, middle, last = map(self._predict, (one, (one + other) / 2, other))
        size = abs(first).max() + abs(last).max() + 1e-300
        return not abs(first + last - 2 * middle).max() > LINEAR * size

    def _solved(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the point with its best linear parameters, and its sum of squares."""
        box, is_linear = self._box, self._is_linear
        base = np.where(is_linear, box.nearest(0 * point, np), point)
        reach = np.where(box.upper > base, 1, -1) * (abs(base) + abs(self._y).max())
        moved = box.nearest(base + np.diag(reach)[is_linear], np)
        values = self._predict(base)
        columns = np.reshape([self._predict(row) - values for row in moved], (-1, values.size))
        if not (np.isfinite(columns).all() and np.isfinite(values).all()):
            return point, np.inf
        sizes = abs(columns).max(1) + 1e-300
        shares = np.linalg.lstsq(columns.T / sizes, self._target - values)[0] / sizes
        point = box.nearest(base + shares @ (moved - base), np)
        shares = (point - base)[is_linear] / (moved - base).sum(1)
        squares = np.sum((values + shares @ columns - self._target) ** 2)
        return point, squares if squares < np.inf else np.inf

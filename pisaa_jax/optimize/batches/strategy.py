"""CMA-ES that also runs on a regression of all its earlier points, and so needs fewer batches.

After each real generation come as many on the regression as its accuracy earns (after Loshchilov,
Schoenauer and Sebag, 2012). It takes no differences, so a solver's jitter does not upset it. It
learns from any points, whoever chose them. Nothing here evaluates the user's function.
"""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.layout import Layout
from pisaa_jax.optimize.archive import Archive, Finish, Minimum
from pisaa_jax.optimize.batches import regression
from pisaa_jax.optimize.batches.regression import Regression
from pisaa_jax.optimize.local import cma
from pisaa_jax.optimize.phases.cma_es import GLOBAL_SPREAD, WIDENING

MOST_GENERATIONS, LEAST_ACCURACY = 6, 0.5  # on the regression; and the accuracy that earns none
MODEL_SAMPLES = 32  # in such a generation
MOST_WIDENINGS = 20  # of the Gaussian, to fill a batch with points that have not been tried
RECENT = 2000  # points of a run that a regression may choose among
REPEATS_AT = (1, 4, 16)  # the batches that evaluate the best point again, to see if it is noisy
FEWEST_WITH_REPEAT = 8  # points; under noise, each batch of so many repeats the best
NOISE_PAIRS = 8  # the lowest pairs of repeats, since noise often shrinks with the value
LUCK = 5  # standard deviations of noise, by which the best point may lie above the luckiest
ROUNDING = 1e-11  # relative; values that differ by less are equal
NARROWEST_INTEGER = 0.2  # of a cell, so that a Gaussian still tries the neighbouring integers
STAGNANT = 12  # generations with no lower value, beyond the dimension, before a restart
FLAT_WEIGHT = 5  # a generation whose better half all tie counts as so many of those
NARROWEST = 1e-14  # of the box's scale; a Gaussian that has contracted so far restarts too


@dataclasses.dataclass
class Trials:
    """All that the strategy knows. Points are rows, as they are searched."""

    generator: np.random.Generator
    x: np.ndarray
    values: np.ndarray  # infinite where a run failed
    gaussian: cma.Gaussian
    learned: int = 0  # the rows that the Gaussian has followed
    restarts: tuple[int, ...] = (0,)  # the first row of each independent run
    stagnant: int = 0
    starts: tuple[int, ...] = ()  # the rows that there were when each batch was proposed

    def with_results(self, x: np.ndarray, values: np.ndarray) -> "Trials":
        values = np.append(self.values, np.where(values > -np.inf, values, np.inf))
        return dataclasses.replace(self, x=np.vstack([self.x, x]), values=values)

    @property
    def noise(self) -> float:
        """The standard deviation of repeated evaluations near the lowest, or 0 if they agree."""
        rows = np.flatnonzero(self.values < np.inf)
        rows = rows[np.lexsort(self.x[rows].T)]
        is_repeat = (self.x[rows[1:]] == self.x[rows[:-1]]).all(1)
        # A point is first repeated because it was lucky, so later pairs are the better measure.
        is_later = is_repeat & np.append(False, is_repeat[:-1])
        pairs = np.flatnonzero(is_later if is_later.sum() >= NOISE_PAIRS / 2 else is_repeat)
        first, second = self.values[rows[pairs]], self.values[rows[pairs + 1]]
        gaps = np.abs(first - second)[np.argsort(first + second)[:NOISE_PAIRS]]
        is_noisy = (np.abs(first - second) > ROUNDING * np.abs(first)).any()
        return float(np.sqrt(np.mean(gaps**2) / 2)) if is_noisy else 0.0


class Strategy(NamedTuple):
    box: Box
    layout: Layout
    x0: np.ndarray | None = None

    def init(self, seed: tuple[int, ...]) -> Trials:
        box = self.box
        mean = (box.lower + box.upper) / 2 if self.x0 is None else np.atleast_2d(self.x0)[0]
        mean = mean.astype(float)
        none = np.zeros((0, box.scale.size)), np.zeros(0)
        return Trials(np.random.default_rng(seed), *none, cma.init(mean, GLOBAL_SPREAD))

    def proposed(self, old: Trials, count: int) -> tuple[Trials, np.ndarray]:
        """Learn from the new results, and return the next `count` points to evaluate."""
        trials, model, known = copy.deepcopy(old), None, old.starts[-1] if old.starts else 0
        # The order in which results arrived must not matter.
        order = known + np.lexsort([old.values[known:], *old.x[known:].T])
        trials.x[known:], trials.values[known:] = old.x[order], old.values[order]
        chosen = [np.atleast_2d(self.x0)] if self.x0 is not None and len(old.restarts) == 1 else []
        least = max(cma.usual_samples(self._dimension), count) * 2 ** (len(old.restarts) - 1)
        with np.errstate(all="ignore"):
            if len(trials.x) - trials.learned >= least:
                self._learn(trials)
                model = self._model(trials)
            if model is not None:
                self._run_on(model, trials)
            trials.gaussian = self._wide_enough(trials.gaussian)
            points = self._filled(trials, chosen, count)
        is_due = len(old.starts) in REPEATS_AT or (trials.noise > 0 and count >= FEWEST_WITH_REPEAT)
        if is_due and np.isfinite(own := trials.values[trials.restarts[-1] :]).any():
            points[-1] = trials.x[trials.restarts[-1] + own.argmin()]
        trials.starts += (len(trials.x),)
        return trials, points

    def estimate(self, trials: Trials) -> tuple[np.ndarray, float]:
        """Return the best point and its value. Under noise, a regression judges them."""
        noise, lowest = trials.noise, trials.values.min()
        if not noise:
            return trials.x[trials.values.argmin()], float(lowest)
        x, places, counts = np.unique(trials.x, return_inverse=True, return_counts=True, axis=0)
        means = np.bincount(places.ravel(), trials.values) / counts
        rivals = means <= means.min() + LUCK * noise
        x, means, counts = x[rivals], means[rivals], counts[rivals]
        recent = np.flatnonzero(trials.values < np.inf)[-regression.FEWEST_POINTS :]
        recent = recent[trials.values[recent] <= np.quantile(trials.values[recent], 0.9)]
        ranks = self._ranks(trials, np.vstack([x, trials.x[recent]]))
        # A rank far below those of the recent points is an extrapolation, and earns no trust.
        ranks = np.abs(ranks - ranks[len(x) :].min())
        # A line through the recent points turns ranks into values.
        design = np.c_[np.ones(len(ranks)), ranks]
        line = np.linalg.lstsq(design[len(x) :], trials.values[recent])[0]
        if line[1] <= 0:
            line = np.array([trials.values[recent].mean(), 0.0])
        expected, fitted = np.split(design @ line, [len(x)])
        expected = expected.clip(means.min() - LUCK * noise, means.max())
        # Each mean shrinks towards that, unless the line misses by clearly more than the noise.
        misfit = max(np.mean((trials.values[recent] - fitted) ** 2) - 2 * noise**2, 0.0)
        values = expected + (means - expected) * misfit / (misfit + noise**2 / counts)
        return x[np.lexsort([ranks[: len(x)], values])[0]], float(values.min())

    def minima(self, trials: Trials) -> Archive:
        """Return the ends of the runs, of which those that agree are one minimum."""
        finite = trials.values[trials.values < np.inf]
        typical = float(np.median(finite[:64])) if finite.size else np.inf
        archive = Archive(epsilon=float(np.finfo(float).eps), typical=typical)
        for run, rows in enumerate(np.split(np.arange(len(trials.x)), trials.restarts[1:])):
            if len(rows):
                best, is_over = rows[trials.values[rows].argmin()], run + 1 < len(trials.restarts)
                finish = Finish.REFINED if is_over else Finish.ABANDONED
                archive.add(self.box, Minimum(trials.x[best], trials.values[best], (run,), finish))
        return archive

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest points that lie in the box and hold whole numbers where they must."""
        points, layout = self.box.nearest(points, np), self.layout
        if not any(layout.integers):
            return points
        whole = layout.rounded(layout.from_log(points))
        return np.where(layout.integers, (layout.log_box or self.box).to_log(whole), points)

    @property
    def _dimension(self) -> int:
        return max(1, int(np.count_nonzero(self.box.scale)))

    def _ranks(self, trials: Trials, x: np.ndarray) -> np.ndarray:
        """Return numbers that rise with the values that are expected at these points.

        Where noise swamps the regression, the best guess is the Gaussian's centre.
        """
        with np.errstate(all="ignore"):
            model = self._model(trials)
            if model is not None and model.regression.accuracy >= LEAST_ACCURACY:
                return np.nan_to_num(model.ranks(x), posinf=0)
            return np.nan_to_num(np.sum(_whitened(self.box, trials.gaussian, x) ** 2, 1), posinf=0)

    def _learn(self, trials: Trials) -> None:
        """Take one real generation, and begin anew if this run has nothing more to gain."""
        x, values = trials.x[trials.learned :], trials.values[trials.learned :]
        before = trials.values[trials.restarts[-1] : trials.learned].min(initial=np.inf)
        trials.learned, size = len(trials.x), self._dimension
        normals = _whitened(self.box, trials.gaussian, x)
        # Points that the Gaussian did not draw may lie far out (Hansen, 2011).
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        normals *= np.minimum(1, (size**0.5 + 2 * size / (size + 2)) / lengths)
        order = np.argsort(values, kind="stable")
        lowest, median = values[order[0]], values[order[len(order) // 2]]
        is_flat = not median - lowest > 4 * np.finfo(float).eps * abs(lowest)
        growth = WIDENING if is_flat else -1.0
        trials.gaussian = cma.update(self.box, trials.gaussian, normals[order], size, growth)
        has_gained = lowest < before - ROUNDING * abs(lowest)
        trials.stagnant = 0 if has_gained else trials.stagnant + (FLAT_WEIGHT if is_flat else 1)
        factor = trials.gaussian.factor[self.box.scale > 0][:, self.box.scale > 0]
        widths = np.linalg.svd(np.nan_to_num(factor), compute_uv=False)
        is_stuck = trials.stagnant > STAGNANT + size and not trials.noise
        if is_stuck or not widths.min(initial=1) > NARROWEST:
            self._restart(trials)

    def _restart(self, trials: Trials) -> None:
        first = self.init((0,)).gaussian
        mean = self._drawn(trials.generator, first, 1)[1][0]
        trials.gaussian, trials.stagnant = cma.init(mean, GLOBAL_SPREAD), 0
        trials.restarts += (len(trials.x),)

    def _model(self, trials: Trials) -> "Model | None":
        rows = slice(max(trials.restarts[-1], len(trials.x) - RECENT), None)
        points, values = _whitened(self.box, trials.gaussian, trials.x[rows]), trials.values[rows]
        found = regression.fitted(points[:, self.box.scale > 0], values)
        return found and Model(self.box, trials.gaussian, found, points, values == np.inf)

    def _run_on(self, model: "Model", trials: Trials) -> None:
        """Move the Gaussian as far as the model has earned."""
        trust = max(0, (model.regression.accuracy - LEAST_ACCURACY) / (1 - LEAST_ACCURACY))
        gaussian = trials.gaussian
        for _ in range(round(MOST_GENERATIONS * trust)):
            normals, points = self._drawn(trials.generator, gaussian, MODEL_SAMPLES)
            ranks = model.ranks(points)
            spread = np.nan_to_num(np.median(ranks) - ranks.min(), posinf=0)
            order = cma.ranking(
                self.box, gaussian, cma.ask(self.box, gaussian, normals), ranks, spread
            )
            gaussian = cma.update(self.box, gaussian, normals[order], self._dimension)
        trials.gaussian = gaussian

    def _drawn(
        self, generator: np.random.Generator, gaussian: cma.Gaussian, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        normals = generator.standard_normal((count, self.box.scale.size)) * (self.box.scale > 0)
        return normals, self.snapped(cma.ask(self.box, gaussian, normals))

    def _wide_enough(self, gaussian: cma.Gaussian) -> cma.Gaussian:
        if not any(self.layout.integers):
            return gaussian
        is_log = np.array(self.layout.log_box.log if self.layout.log_box else False)
        cells = np.where(is_log, np.exp(-gaussian.mean), 1.0) * self.layout.integers
        widths = np.linalg.norm(gaussian.factor, axis=1) * self.box.scale
        growth = np.fmax(1.0, NARROWEST_INTEGER * cells / np.where(widths > 0, widths, np.inf))
        return gaussian._replace(factor=gaussian.factor * growth[:, None])

    def _filled(self, trials: Trials, chosen: list[np.ndarray], count: int) -> np.ndarray:
        """Fill a batch with draws that have not been tried, unless the space holds too few."""
        seen, new, gaussian = {row.tobytes() for row in trials.x[-RECENT:]}, [], trials.gaussian
        for _ in range(MOST_WIDENINGS):
            draws = self._drawn(trials.generator, gaussian, 4 * count)[1]
            for row in self.snapped(np.vstack([*chosen, draws])):
                if row.tobytes() not in seen:
                    seen.add(row.tobytes())
                    new.append(row)
            if len(new) >= count:
                break
            gaussian = gaussian._replace(factor=1.5 * gaussian.factor)
        return np.array([*new, *draws][:count])


class Model(NamedTuple):
    """A regression in the units of a Gaussian, and where runs have failed."""

    box: Box
    gaussian: cma.Gaussian
    regression: Regression
    points: np.ndarray
    has_failed: np.ndarray

    def ranks(self, x: np.ndarray) -> np.ndarray:
        """A point whose nearest neighbour has failed is expected to fail too."""
        points = _whitened(self.box, self.gaussian, x)
        ranks = self.regression.ranks(points[:, self.box.scale > 0])
        if not self.has_failed.any():
            return ranks
        distances = np.sum(self.points**2, 1) - 2 * points @ self.points.T
        return np.where(self.has_failed[distances.argmin(1)], np.inf, ranks)


def _whitened(box: Box, gaussian: cma.Gaussian, x: np.ndarray) -> np.ndarray:
    return np.linalg.solve(gaussian.factor, box.displacement(x, gaussian.mean, np).T).T

"""The first look at a function: a few points, and whether its values are noisy or rounded."""

import dataclasses

import numpy as np

from pisaa_jax.optimize import penalties, starts
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.state import Context, Noise, Phase

FIRST_POINTS = 16
MOST_DRAWS = 64  # batches of points, while a replicate has none with a finite value
REPEATS = 3  # of one evaluation, to see whether it is noisy
FLOAT64_NOISE = 1e-11  # relative; threads and vector registers round sums differently each call
LINE_POINTS = 7  # that show the rounding along a line
LINE_STEP = 3.7e-7  # between them, in units of the point's magnitude: a few of float32's steps
FLOAT32_NOISE = 1e-9, 1e-3  # relative; anything rougher is the function's own shape


@dataclasses.dataclass
class Start(Phase):
    """Evaluate `x0` and some random points, so that there is an answer at once."""

    name = "start"
    draws: int = 0

    def step(self, context: Context) -> bool:
        configuration, search, x0 = context.configuration, context.search, context.configuration.x0
        count = max(FIRST_POINTS, configuration.replicates, configuration.workers)
        count = int(min(count, max(context.left.evaluations / 10, configuration.replicates)))
        points, origins = starts.uniform(configuration, search.generator, count), []
        if x0 is not None and not self.draws:
            given = configuration.box.nearest(np.unique(np.atleast_2d(x0), axis=0), np)
            points = np.concatenate([given, points])
            origins = [row % configuration.replicates for row in range(len(given))]
        elif configuration.is_fit and not self.draws:
            # SciPy's start. A large fit affords few descents, and random points lie far out.
            middle = (configuration.box.lower + configuration.box.upper) / 2
            points[-1] = np.where(np.isfinite(middle), middle, points[-1])
        origins += search.new_origins(count).tolist()
        energies = first_energies(context, points, np.array(origins))
        # A wide survey descends from many random points at once, and this one would go alone.
        is_wide = context.is_survey and configuration.is_wide
        for row in {*range(len(points) - count), *[int(energies.argmin())] * (not is_wide)}:
            context.suggest(points[row], energies[row], origins[row])
        self.draws += 1
        is_lost = np.isinf(search.best_energy).any() and not configuration.is_constrained
        return is_lost and self.draws < MOST_DRAWS and context.left.evaluations > 20 * count


@dataclasses.dataclass
class NoiseTest(Phase):
    """Find out whether a Python function is noisy, or else computes in float32."""

    name = "noise test"

    def begin(self, context: Context) -> bool:
        configuration, search = context.configuration, context.search
        has_room = context.left.evaluations > 10 * REPEATS and (
            bool(search.candidates) or search.lowest < np.inf
        )
        return configuration.in_python and search.noise is None and has_room

    def step(self, context: Context) -> bool:
        configuration, search = context.configuration, context.search
        x, energy = min(
            search.candidates or [context.evaluator.record], key=lambda each: each.energy
        )[:2]
        if configuration.terms is None and configuration.fits_gaussians:
            search.noise = _noise(context, x, energy)
        has_room = context.left.evaluations > 20 * LINE_POINTS
        if search.noise is None and has_room and _is_float32(context, x):
            search.archive.epsilon = float(np.finfo(np.float32).eps)
        return False


def first_energies(context: Context, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Evaluate starts, and learn from them the typical energy and the first penalties."""
    search, terms = context.search, context.configuration.terms
    values = context.evaluator.summaries(points)
    energies = objective = if_feasible = values
    if terms is not None:
        terms, objective = terms.without_residuals(), values[:, 0]
        if search.penalties is None:
            search.penalties = context.evaluator.penalties = penalties.first(terms, values)
        energies = terms.penalised(values, search.penalties)
        if_feasible = np.where(terms.excess(values).any(1), np.inf, objective)
    for point, energy, origin in zip(points, if_feasible, origins, strict=True):
        search.credit(point, energy, origin)
    if search.checked is None or not np.isfinite(search.checked[1]).any():
        search.checked = points[:FIRST_POINTS], values[:FIRST_POINTS]
    if search.archive.typical == np.inf and np.isfinite(objective).any():
        search.archive.typical = float(np.median(objective[np.isfinite(objective)]))
    return np.where(energies > -np.inf, energies, np.inf)


def _noise(context: Context, x: np.ndarray, energy: float) -> Noise | None:
    values = np.append(context.evaluator.energies(np.tile(x, (REPEATS, 1))), energy)
    size = float(np.std(values[np.isfinite(values)] - energy))
    is_noisy = size > FLOAT64_NOISE * (abs(energy) + context.search.archive.fall(energy))
    return Noise(size) if is_noisy else None


def _is_float32(context: Context, x: np.ndarray) -> bool:
    """Finite differences of such a function need longer steps. Along a short line a smooth
    function is a parabola, and the rest is rounding (Moré and Wild, 2011)."""
    box = context.configuration.box
    step = LINE_STEP * magnitude(box, x) * np.where(x - box.lower < box.upper - x, 1, -1)
    step = (x + step) - x  # exactly, or a point far from the origin would round the line itself
    values = context.evaluator.values(box.nearest(x + np.c_[:LINE_POINTS] * step, np))
    values = values.reshape(LINE_POINTS, -1)[:, np.isfinite(values).all(0).ravel()]
    rounding = np.median(np.linalg.norm(np.diff(values, 3, axis=0), axis=1))
    return bool(FLOAT32_NOISE[0] < rounding / np.linalg.norm(values[0]) < FLOAT32_NOISE[1])

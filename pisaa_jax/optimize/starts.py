"""Where searches begin: at random points, at the best of several, or near a known minimum."""

import dataclasses

import numpy as np

from pisaa_jax.optimize import penalties
from pisaa_jax.optimize.archive import Finish
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.state import Context, Noise, Phase

FIRST_POINTS = 16
REDRAWS = 64  # batches, while a replicate has no finite point
DECADES = 3  # towards zero, since bounds are often far wider than the answer is large
SHORTEST_HOP = 0.01  # of the way to a random point; half of all hops go the whole way
REPEATS = 3  # of one evaluation, to see whether it is noisy
NUDGES = 4
LINE_POINTS, LINE_STEP = 7, 3.7e-7  # of the point's magnitude: a few of float32's steps
CLIFF = 1e-3  # of the fall from a random point; a nudge that changes more says nothing of rounding


def uniform(configuration: Configuration, generator: np.random.Generator, count: int) -> np.ndarray:
    """Random points; around `x0` where the box has no bounds."""
    box, x0 = configuration.box, configuration.x0
    width = box.upper.astype(float) - box.lower
    points = box.lower + width * generator.random((count, len(width)))
    if x0 is not None and np.isinf(width).any():
        near = np.atleast_2d(x0).mean(0) + box.scale * generator.normal(size=points.shape)
        points = np.where(np.isinf(width), near, points)
    return box.nearest(points, np)


def varied(configuration: Configuration, generator: np.random.Generator, count: int) -> np.ndarray:
    """Random points, with coordinates of all orders of magnitude in every other one."""
    box, points = configuration.box, uniform(configuration, generator, count)
    zero, halves = np.clip(0.0, box.lower, box.upper), points[1::2]
    shrinking = 0.1 ** (DECADES * generator.random(halves.shape) * ~box.periodic)
    points[1::2] = box.nearest(zero + (halves - zero) * shrinking, np)
    return points


def screened(context: Context, count: int, most: int) -> np.ndarray:
    """Each is the lowest of up to `most` random points. It finds a basin that is small but deep."""
    generator = context.search.generator
    ends = np.cumsum(np.ceil(most ** generator.random(count)).astype(int))
    points = varied(context.configuration, generator, ends[-1])
    groups = np.split(context.evaluator.energies(points), ends[:-1])
    return points[
        [end - len(group) + group.argmin() for end, group in zip(ends, groups, strict=True)]
    ]


def hops(context: Context, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Low minima with a few coordinates drawn again, or moved part way; and their origins."""
    configuration, generator = context.configuration, context.search.generator
    minima = context.search.archive.minima
    parents = [minima[(rank - 1) % len(minima)] for rank in generator.geometric(0.5, count)]
    x = np.array([parent.x for parent in parents])
    drawn = varied(configuration, generator, 2 * count)
    luck = generator.random(x.shape) + (configuration.box.scale == 0)
    moves = luck <= np.maximum(1 / configuration.dimension, luck.min(1, keepdims=True))
    way = np.minimum(SHORTEST_HOP ** (1 - 2 * generator.random((count, 1))), 1.0)
    x = configuration.box.nearest(x + moves * way * (generator.permutation(drawn)[:count] - x), np)
    return x, np.array(
        [parent.origins[generator.integers(len(parent.origins))] for parent in parents]
    )


@dataclasses.dataclass
class Start(Phase):
    """Evaluate `x0` and some random points, so that there is an answer at once."""

    name = "start"
    draws: int = 0

    def step(self, context: Context) -> bool:
        configuration, search, x0 = context.configuration, context.search, context.configuration.x0
        count = max(FIRST_POINTS, configuration.replicates, configuration.workers)
        count = int(min(count, max(context.left.evaluations / 10, configuration.replicates)))
        points, origins = uniform(configuration, search.generator, count), search.new_origins(count)
        given = (
            np.unique(np.atleast_2d(x0), axis=0)
            if x0 is not None and not self.draws
            else points[:0]
        )
        points = np.concatenate([configuration.box.nearest(given, np), points])
        origins = np.append(np.arange(len(given)) % configuration.replicates, origins)
        energies = first_energies(context, points, origins)
        for row in {*range(len(given)), int(energies.argmin())}:
            context.suggest(points[row], energies[row], origins[row])
        self.draws += 1
        is_lost = np.isinf(search.best_energy).any() and not configuration.is_constrained
        return is_lost and self.draws < REDRAWS and context.left.evaluations > 20 * count


def first_energies(context: Context, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Evaluate starts, and learn from them what is typical."""
    search, terms = context.search, context.configuration.terms
    energies = objective = values = context.evaluator.summaries(points)
    if terms is not None:
        penalties.set_first(context, values)
        terms = terms.without_residuals()
        energies = terms.penalised(values, context.evaluator.penalties)
        objective = np.where(terms.excess(values).any(1), np.inf, values[:, 0])
    for point, energy, origin in zip(points, objective, origins, strict=True):
        search.credit(point, energy, origin)
    if search.checked is None or not np.isfinite(search.checked[1]).any():
        search.checked = points[:FIRST_POINTS], values[:FIRST_POINTS]
    known = values[:, 0] if terms is not None else values
    if search.archive.typical == np.inf and np.isfinite(known).any():
        search.archive.typical = float(np.median(known[np.isfinite(known)]))
    return np.where(energies > -np.inf, energies, np.inf)


@dataclasses.dataclass
class NoiseTest(Phase):
    """Evaluate the best point again, before anything relies on getting the same value."""

    name = "noise test"

    def begin(self, context: Context) -> bool:
        configuration = context.configuration
        may_be_noisy = configuration.in_python and configuration.terms is None
        has_room = context.left.evaluations > 10 * REPEATS and context.search.lowest < np.inf
        return may_be_noisy and configuration.fits_gaussians and has_room

    def step(self, context: Context) -> bool:
        search = context.search
        x, energy = search.best_x[search.best_energy.argmin()], search.lowest
        values = np.append(context.evaluator.energies(np.tile(x, (REPEATS, 1))), energy)
        size = float(np.std(values[np.isfinite(values)] - energy))
        # Threads and vector lanes round sums differently from call to call.
        if size > 1e-11 * (abs(energy) + search.archive.fall(energy)):
            search.noise = Noise(size)
        return False


@dataclasses.dataclass
class PrecisionTest(Phase):
    """A Python function may compute in float32, and its differences then need longer steps. Along
    a short line a smooth function is a parabola, and the rest is rounding (Moré and Wild, 2011)."""

    name = "precision test"

    def begin(self, context: Context) -> bool:
        has_room = context.left.evaluations > 20 * LINE_POINTS and bool(context.search.candidates)
        return context.configuration.in_python and context.configuration.descends and has_room

    def step(self, context: Context) -> bool:
        box = context.configuration.box
        archive = context.search.archive
        x = context.search.candidates[-1].x
        step = LINE_STEP * magnitude(box, x) * np.where(x - box.lower < box.upper - x, 1, -1)
        values = context.evaluator.values(
            box.nearest(x + np.arange(LINE_POINTS)[:, None] * step, np)
        )
        values = values.reshape(LINE_POINTS, -1)[:, np.isfinite(values).all(0).ravel()]
        rounding = np.median(np.linalg.norm(np.diff(values, 3, axis=0), axis=1)) / np.linalg.norm(
            values[0]
        )
        if 1e-11 < rounding < 1e-3:
            archive.epsilon = float(np.finfo(np.float32).eps)
        return False


@dataclasses.dataclass
class ResolutionTest(Phase):
    """Nudge the best minimum by what a descent can resolve, to see which values count as equal."""

    name = "resolution test"
    tested: float = np.inf  # the energy

    def begin(self, context: Context) -> bool:
        archive, configuration = context.search.archive, context.configuration
        is_new = archive.best_energy < self.tested - archive.tolerance(archive.best_energy)
        is_due = is_new and archive.minima[0].finish == Finish.SMOOTH
        return is_due and not configuration.is_constrained and context.left.evaluations > 2 * NUDGES

    def step(self, context: Context) -> bool:
        archive, box = context.search.archive, context.configuration.box
        x, self.tested = archive.minima[0][:2]
        nudges = context.search.generator.normal(size=(NUDGES, x.size)) * max(
            100 * archive.epsilon, 1e-7
        )
        energies = context.evaluator.energies(box.nearest(x + nudges * magnitude(box, x), np))
        changes = np.abs(energies - self.tested)
        changes = np.where(changes < CLIFF * archive.fall(self.tested), changes, 0.0)
        archive.resolution = 4 * float(np.median(changes))
        return False

"""The phase that runs CMA-ES, for funnels and for the kinks and steps that stall a descent."""

import dataclasses
import math

import numpy as np

from pisaa_jax.optimize import starts
from pisaa_jax.optimize.archive import Finish, are_close
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.local import cma
from pisaa_jax.optimize.state import Context, Phase, Search

RUGGED = 5  # minima of different depths
GLOBAL_SPREAD = 0.2  # of the box's scale
MOST_SAMPLES, CHEAP_SAMPLES = 2048, 32  # in a generation; the fewest, where overhead is what counts
FLAT_GENERATIONS = 6  # in which the better half all tie, before it ends
STAGNANT_WINDOWS = 5  # in which the median energy does not fall, before it ends
SIGNAL_TO_NOISE = 3.375  # the least interquartile range of energies that still ranks the samples
WIDENING = 0.2  # of the Gaussian's log size, in a generation whose samples cannot be ranked


@dataclasses.dataclass
class Run:
    """One Gaussian, from its start until it has contracted or stalled."""

    gaussian: cma.Gaussian
    samples: int
    origin: int
    x: np.ndarray  # the lowest point so far
    energy: float = math.inf
    generation: int = 0
    flat: int = 0
    level: float = math.inf  # the median energy, smoothed
    window_level: float = math.inf  # what that was when the window began
    stagnant: int = 0  # windows in a row in which it did not fall
    finish: int | None = None


def evolved(context: Context, old: Run, noise: float = 0.0) -> Run:
    """Return the run one generation on. With `noise`, it stays wide enough to rank its samples."""
    box = context.configuration.box
    dimension = context.configuration.dimension
    run = Run(**vars(old))
    normals = context.search.generator.standard_normal((run.samples, box.scale.size))
    normals *= box.scale > 0
    points = cma.ask(box, run.gaussian, normals)
    nearest = box.nearest(points, np)
    energies = context.evaluator.energies(nearest)
    ordered = np.sort(energies).tolist()
    lowest, median = ordered[0], ordered[run.samples // 2]
    if lowest < run.energy:
        run.x, run.energy = nearest[energies.argmin()], lowest
    spread = median - lowest if median < math.inf else 0.0
    is_flat = not spread > 4 * context.search.archive.epsilon * abs(lowest)
    quartiles = ordered[run.samples // 4], ordered[3 * run.samples // 4]
    is_drowned = quartiles[1] - quartiles[0] < SIGNAL_TO_NOISE * noise
    order = cma.ranking(box, run.gaussian, points, energies, spread)
    least_growth = WIDENING if is_flat or is_drowned else -1.0
    run.gaussian = cma.update(box, run.gaussian, normals[order], dimension, least_growth)
    run.generation, run.flat = run.generation + 1, run.flat + is_flat
    run.level = run.level + 0.3 * (median - run.level) if run.level < math.inf else median

    has_ended = run.flat >= FLAT_GENERATIONS
    if not has_ended and run.generation % int(10 + 30 * dimension / run.samples) == 0:
        run.stagnant = 0 if run.level < run.window_level else run.stagnant + 1
        run.window_level = min(run.level, run.window_level)
        widths = np.abs(run.gaussian.factor).max(1) * box.scale
        is_a_point = (widths <= context.search.archive.epsilon * np.abs(run.x)).all()
        has_ended = is_a_point or run.stagnant >= STAGNANT_WINDOWS or not np.isfinite(widths).all()
    if has_ended:
        # The lowest point may be an early sample, on the slope of a basin that the Gaussian left.
        is_level = lowest <= run.energy + context.search.archive.tolerance(run.energy)
        is_there = is_level or are_close(box, nearest[energies.argmin()], run.x)
        run.finish = Finish.REFINED if is_there else Finish.ABANDONED
    return run


def hand_over(context: Context, run: Run) -> None:
    """A feasible end that has contracted is a minimum. Any other is a start for a descent."""
    if run.finish == Finish.REFINED and not context.configuration.is_constrained:
        context.found(run.x, run.energy, run.origin, Finish.REFINED)
    else:
        context.suggest(run.x, run.energy, run.origin)


def may_have_funnels(configuration: Configuration, search: Search) -> bool:
    """Whether there are so many minima that CMA-ES must look for a narrow funnel among them."""
    return len(search.archive.levels()) >= RUGGED and configuration.terms is None


def fewest_samples(context: Context) -> int:
    configuration = context.configuration
    cheap = 0 if configuration.is_low_budget else CHEAP_SAMPLES
    return max(cma.usual_samples(configuration.dimension), configuration.workers, cheap)


@dataclasses.dataclass
class GlobalCMA(Phase):
    """CMA-ES from random points, with more samples at each restart, as in IPOP-CMA-ES."""

    name = "global CMA-ES"
    run: Run | None = None
    samples: int = 0
    runs: int = 0
    tried: tuple[int, ...] = ()  # the origins of the descents that runs have started from

    def begin(self, context: Context) -> bool:
        return context.configuration.fits_gaussians and context.progress < 1

    def step(self, context: Context) -> bool:
        self.run = evolved(context, self.run or self._restarted(context))
        if self.run.finish is not None:
            hand_over(context, self.run)
            self.run = None
        return context.progress < 1

    def end(self, context: Context) -> None:
        if self.run is not None:
            context.suggest(self.run.x, self.run.energy, self.run.origin)

    def _restarted(self, context: Context) -> Run:
        """With no budget, two runs in three try another funnel, since a verdict is to follow. With
        a budget, every other run is near the best point."""
        self.runs, configuration, search = self.runs + 1, context.configuration, context.search
        if configuration.stops_by_itself:
            is_due = self.runs % 3 > 0 and may_have_funnels(configuration, search)
            run = self._in_another_funnel(context) if is_due else None
            return run or self._anywhere(context)
        # Where evaluations are cheap, the largest Gaussian comes first.
        is_due = self.runs > 1 if configuration.is_low_budget else self.samples >= MOST_SAMPLES
        is_near = is_due and self.runs % 2 and search.archive.minima
        return self._near_the_best(context) if is_near else self._anywhere(context)

    def _anywhere(self, context: Context) -> Run:
        configuration, search = context.configuration, context.search
        box, fewest = configuration.box, fewest_samples(context)
        first, growth, share = (3, 2, 0.7) if configuration.is_low_budget else (8, 4, 0.4)
        generations = cma.generations(configuration.dimension)
        affordable = share * context.affordable(context.left) / generations
        # Descents settle what the smallest Gaussian could, so a budget starts with a larger one.
        wanted = fewest if configuration.stops_by_itself else min(0.6 * affordable, first * fewest)
        self.samples = int(
            max(fewest, min(growth * self.samples or wanted, affordable, MOST_SAMPLES))
        )
        mean = starts.uniform(configuration, search.generator, 1)[0]
        middle = np.where(np.isfinite(box.upper - box.lower), (box.lower + box.upper) / 2, mean)
        gaussian = cma.init(middle + 0.8 * (mean - middle), GLOBAL_SPREAD)
        return Run(gaussian, self.samples, int(search.new_origins(1)[0]), mean)

    def _in_another_funnel(self, context: Context) -> Run | None:
        """Wide Gaussians all end in the widest funnel. So start from the end of a descent that is
        low for its distance from the best minimum."""
        box, best = context.configuration.box, context.search.archive.minima[0]
        ends = [end for end in context.search.ends if end.origins[0] not in self.tried]
        if not ends:
            return None
        squares = np.sum(box.displacement(np.array([end.x for end in ends]), best.x, np) ** 2, 1)
        slopes = (np.array([end.energy for end in ends]) - best.energy) / squares
        is_far = squares >= max(np.median(squares), GLOBAL_SPREAD**2)
        if not is_far.any():
            return None
        x, _, origins, *_ = ends[np.where(is_far, slopes, np.inf).argmin()]
        self.tried += origins
        return Run(cma.init(x, GLOBAL_SPREAD / 3), 2 * fewest_samples(context), origins[0], x)

    def _near_the_best(self, context: Context) -> Run:
        """Start a narrow run at the best minimum, for a function that is rugged at small scales."""
        x, _, origins, *_ = context.search.archive.minima[0]
        spread = GLOBAL_SPREAD * 0.1 ** context.search.generator.uniform(1, 3)
        samples = max(fewest_samples(context), self.samples // 2)
        return Run(cma.init(x, spread), samples, origins[0], x)

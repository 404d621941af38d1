"""The phases that descend, many points side by side: from random points, or from candidates."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from pisaa_jax.optimize import speculation, starts
from pisaa_jax.optimize.archive import Finish, Minimum, are_close
from pisaa_jax.optimize.configuration import WIDE
from pisaa_jax.optimize.local import sqp
from pisaa_jax.optimize.local.arrays import join, take
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.local.methods import Lanes, LocalMethod, local_method, most_lanes
from pisaa_jax.optimize.state import Context, Phase
from pisaa_jax.optimize.stepping import stepped

MOST_SIDE_BY_SIDE = 32  # descents, where gradients are by differences
# The random descents before any verdict: as many as these operations buy, within these limits.
FIRST_OPERATIONS, FEWEST_FIRST, MOST_FIRST = 1e7, 12, 96
FIRST_IN_PYTHON = 300  # over the square of the dimension, as steps and their cost both grow with it
FIRST_STEPS = 1000  # in all; where descents are short, more of them go on until then
MOST_ENDS = 256  # of random descents that are kept, to show the function's overall shape
WINDOW = 10  # steps between two looks at a descent's progress
RIVALS = 8  # minima this near the top are finished, unless evaluations are scarce
# A descent is given up if a window of steps gains less than this share of its gap:
HOPELESS = 1e-2  # to the rivals
CRAWLING = 1e-4  # to the best
SETTLED = 1e-5  # to the best, and it then counts as finished
ARRIVED = 1e-4  # of its fall: a descent this near to a known minimum, and at its place, has hit it
# Of the typical gradient; a descent that ends with more has met a kink. Rounding leaves some too.
SMOOTH = {"float32": 2e-2, "float64": 3e-3}
NUDGES = 4  # of the best minimum, to see which values count as equal


class Tags(NamedTuple):
    """What is known of each descent, besides its method's state."""

    origin: np.ndarray
    is_uniform: np.ndarray  # whether it began at a uniform random point
    steps: np.ndarray
    first: np.ndarray  # its energy at the start
    earlier: np.ndarray  # and one window ago


@dataclasses.dataclass
class Descents(Phase):
    """Descents step side by side, and one that ends makes room for the next start."""

    lanes: Lanes | None = None
    tags: Tags | None = None
    started: int = 0  # in this round

    def draw(self, context: Context, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return up to `count` starts, their origins, and which are uniform random points."""
        raise NotImplementedError

    def still_wanted(self, context: Context) -> float:
        """Return the number of descents that it has yet to start."""
        raise NotImplementedError

    def begin(self, context: Context) -> bool:
        self.started = 0
        return context.configuration.descends and self.still_wanted(context) > 0

    def step(self, context: Context) -> bool:
        # Any other start was chosen for its basin, which a bold step could leave.
        is_bold = isinstance(self, Multistart) and not context.configuration.has_gradient
        method = local_method(context.evaluator.problem, is_bold)
        wanted = self.still_wanted(context)
        width, running = _width(context), 0 if self.tags is None else len(self.tags.steps)
        if wanted > 0 and running <= 0.75 * width:
            self._launch(context, method, int(min(width - running, wanted)))
        if self.lanes is None or self.tags is None:
            return False
        lanes = stepped(context, method, self.lanes)
        first = np.where(self.tags.first < np.inf, self.tags.first, lanes.energy)
        self.lanes, self.tags = lanes, self.tags._replace(steps=self.tags.steps + 1, first=first)
        if not context.search.steepness and (self.tags.steps == 1).any():
            _note_steepness(context, lanes.gradient[self.tags.steps == 1], first)
        self._retire(context, self._have_ended(context))
        if self.lanes is None:
            return self.still_wanted(context) > 0
        return wanted > 0 or not self._can_wait(context)

    def end(self, context: Context) -> None:
        if self.lanes is None or self.tags is None or self._can_wait(context):
            return
        for unfinished in zip(self.lanes.x, self.lanes.energy, self.tags.origin, strict=True):
            context.suggest(*unfinished)
        self.lanes = self.tags = None

    def _can_wait(self, context: Context) -> bool:
        """Whether the descents in hand can go on in the next round. They cannot if a verdict comes
        first, or if one is below the best minimum."""
        assert self.lanes is not None
        archive, lowest = context.search.archive, self.lanes.energy.min()
        is_needed = context.configuration.stops_by_itself or isinstance(self, Polish)
        return not is_needed and lowest >= archive.best_energy - archive.tolerance(lowest)

    def _launch(self, context: Context, method: LocalMethod, count: int) -> None:
        x, origins, is_uniform = self.draw(context, count)
        if not len(x):
            return
        self.started += len(x)
        lanes = method.init(x.astype(method.box.scale.dtype).astype(float))
        unknown = np.full(len(x), np.inf)
        tags = Tags(origins, is_uniform, np.zeros(len(x), int), unknown, unknown)
        if self.lanes is not None and self.tags is not None:
            lanes, tags = join(self.lanes, lanes), join(self.tags, tags)
        self.lanes, self.tags = lanes, tags

    def _have_ended(self, context: Context) -> np.ndarray:
        """Which descents are done, or have gained too little in their last window of steps."""
        assert self.lanes is not None and self.tags is not None
        configuration, archive = context.configuration, context.search.archive
        energy, tags, size = self.lanes.energy, self.tags, configuration.dimension
        ended = self.lanes.done | self._have_arrived(context)
        # BFGS needs a step for each coordinate to learn the curvature, which a fit gets at once.
        if not (is_due := tags.steps % (WINDOW + size * (not configuration.is_fit)) == 0).any():
            return ended
        best = min(archive.best_energy, energy.min())
        gain, gap = tags.earlier - energy, energy - best
        rival = archive.minima[RIVALS].energy if len(archive.minima) > RIVALS else np.inf
        rival = best if configuration.is_scarce else rival
        least = np.maximum(HOPELESS * (energy - rival), CRAWLING * gap)
        if not configuration.has_gradient:  # rough gradients can crawl on for ever, at great cost
            least = least + 1e-3 * min(archive.tolerance(best), 1e-7 * abs(best))
        # SQP's energy stands still while it moves just outside the constraints.
        gives_up = (gain < least) & (not configuration.is_constrained)
        ample = min(200 + 10 * size, 2000) * np.where(gap < 0.1 * archive.tolerance(best), 20, 1)
        gives_up = is_due & (gives_up | (tags.steps >= ample))
        has_settled = gives_up & (gain <= np.maximum(archive.tolerance(best), SETTLED * gap))
        self.tags = tags._replace(earlier=np.where(is_due, energy, tags.earlier))
        self.lanes = self.lanes._replace(done=self.lanes.done | has_settled)
        return ended | gives_up

    def _have_arrived(self, context: Context) -> np.ndarray | bool:
        """Which descents are at a known minimum, and would spend their last steps on it again."""
        assert self.lanes is not None and self.tags is not None
        archive = context.search.archive
        if not (known := [m for m in archive.minima[:RIVALS] if m.finish == Finish.SMOOTH]):
            return False
        floors = np.array([minimum.energy for minimum in known])
        above = self.lanes.energy[:, None] - floors
        reach = ARRIVED * np.minimum(self.tags.first[:, None] - floors, archive.fall(floors[0]))
        rows, columns = ((above >= 0) & (above <= reach)).nonzero()
        if not rows.size:
            return False
        arrived = np.zeros(len(above), bool)
        places = np.array([known[column].x for column in columns])
        arrived[rows[are_close(context.configuration.box, self.lanes.x[rows], places)]] = True
        return arrived

    def _retire(self, context: Context, ended: np.ndarray) -> None:
        if not ended.any():
            return
        lanes, tags, search = self.lanes, self.tags, context.search
        assert lanes is not None and tags is not None
        self.lanes, self.tags = (
            (None, None) if ended.all() else (take(lanes, ~ended), take(tags, ~ended))
        )
        level = SMOOTH[context.configuration.box.scale.dtype.name] * (search.steepness or 0)
        for row in (ended & (lanes.energy < np.inf)).nonzero()[0]:
            x, energy, origin = lanes.x[row], float(lanes.energy[row]), int(tags.origin[row])
            finish = Finish.SMOOTH if np.abs(lanes.gradient[row]).max() < level else Finish.STALLED
            finish = finish if lanes.done[row] else Finish.ABANDONED
            if isinstance(lanes, sqp.Descent) and energy <= search.archive.best_energy:
                search.multipliers = np.nan_to_num(np.abs(lanes.multipliers[row]), posinf=0)
            if is_random := isinstance(self, Multistart):
                search.descents += 1
                search.uniform_descents += int(tags.is_uniform[row])
                if len(search.ends) < MOST_ENDS * min(1, 4096 / x.size):
                    search.ends += (Minimum(x.copy(), energy, (origin,)),)
            # On a plateau, starts that tie without having moved have not found anything.
            has_found = energy < max(tags.first[row], search.archive.best_energy)
            if has_found or isinstance(self, Polish) or isinstance(lanes, sqp.Descent):
                context.found(x, energy, origin, finish, is_random)


@dataclasses.dataclass
class Multistart(Descents):
    """Independent descents from random points. They are the evidence that the verdict rests on."""

    name = "multistart"

    def still_wanted(self, context: Context) -> float:
        if context.progress >= 1:
            return 0
        if not context.is_survey:
            return math.inf
        running = 0 if self.tags is None else len(self.tags.steps)
        are_short = context.used.evaluations < FIRST_STEPS * context.configuration.step_cost
        more = FEWEST_FIRST - running if are_short and self.started < MOST_ENDS else 0
        return max(
            first_descents(context) - self.started, more * (not context.configuration.is_wide)
        )

    def draw(self, context: Context, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        configuration, search = context.configuration, context.search
        origins = np.concatenate([search.new_origins(1) for _ in range(count)])
        draws = starts.uniform, starts.over_decades
        either = (draw(configuration, search.generator, count) for draw in draws)
        x = np.where(origins[:, None] % 3 > 0, *either)
        # A fit's descents are short, and its lowest random points are those where terms vanish.
        is_screened = (origins % 3 == 1) & (not configuration.is_fit)
        if is_screened.any():
            x[is_screened] = starts.screened(context, int(is_screened.sum()))
        return x, origins, (origins % 3 > 0) & ~is_screened


@dataclasses.dataclass
class Polish(Descents):
    """Descend from what the other phases have suggested, and finish a best minimum left undone."""

    name = "polish"
    waiting: tuple[Minimum, ...] = ()
    resumed: float = np.inf  # the energy of the unfinished minimum that it last went on from

    def begin(self, context: Context) -> bool:
        configuration, search = context.configuration, context.search
        candidates, search.candidates = _without_ties(context, search.candidates), ()
        if configuration.is_constrained and candidates:
            search.suspects = np.array([minimum.x for minimum in candidates[:MOST_SIDE_BY_SIDE]])
        if not configuration.descends:
            _keep_as_they_are(context, candidates)
            return False
        _measure_resolution(context)
        self.waiting = tuple(_worth_polishing(context, candidates))
        for best in search.archive.minima[:1]:
            is_new = best.energy < self.resumed - search.archive.tolerance(best.energy)
            if best.finish == Finish.ABANDONED and is_new:
                self.waiting, self.resumed = (best, *self.waiting), best.energy
        return super().begin(context)

    def still_wanted(self, context: Context) -> float:
        return len(self.waiting) if context.progress < 1 or not self.started else 0

    def draw(self, context: Context, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chosen, self.waiting = self.waiting[:count], self.waiting[count:]
        origins = np.array([minimum.origins[0] for minimum in chosen])
        return np.array([minimum.x for minimum in chosen]), origins, np.zeros(len(chosen), bool)


def first_descents(context: Context) -> int:
    """Return the number of descents from random points before any verdict."""
    affordable = FIRST_IN_PYTHON / context.configuration.dimension**2
    if context.configuration.has_gradient:
        affordable = FIRST_OPERATIONS / context.evaluator.derivative_operations
    return int(np.clip(affordable, FEWEST_FIRST, MOST_FIRST))


def _width(context: Context) -> int:
    """Many descents share NumPy's overhead, but each must be able to end within the allowance."""
    configuration = context.configuration
    descent = 2 * (configuration.dimension + 15) * configuration.step_cost
    room = min(context.allowance.evaluations, context.left.evaluations / 4)
    if configuration.in_python and context.budget.seconds < math.inf:
        room = min(room, context.evaluator.spent)
    most = context.evaluator.side_by_side if configuration.has_gradient else MOST_SIDE_BY_SIDE
    most = min(most, most_lanes(context.evaluator.problem))
    filling = configuration.workers // configuration.step_cost
    filling = min(
        filling,
        max(WIDE, filling // len(speculation.LENGTHS)),
        most_lanes(context.evaluator.problem),
    )
    return int(max(1, filling, min(most, room / descent)))


def _note_steepness(context: Context, gradients: np.ndarray, energies: np.ndarray) -> None:
    search, sizes = context.search, np.abs(gradients).max(1)
    if (sizes > 0).any():
        # The starts may be near a minimum, where the gradient is smaller than is typical.
        typical = math.exp(np.log(sizes[sizes > 0]).mean())
        search.steepness = max(typical, min(search.archive.fall(energies.min()), 1e3 * typical))
    elif np.isfinite(energies).any():
        search.steepness = 0.0


def _measure_resolution(context: Context) -> None:
    """Nudge a new best minimum by what a descent can resolve, to see which values are equal."""
    archive, configuration = context.search.archive, context.configuration
    box, energy = configuration.box, archive.best_energy
    is_new = energy < archive.resolved_at - archive.tolerance(energy)
    is_smooth = is_new and archive.minima[0].finish == Finish.SMOOTH
    if not is_smooth or configuration.is_constrained or context.left.evaluations <= 2 * NUDGES:
        return
    x = archive.minima[0].x
    size = max(100 * archive.epsilon, 1e-7) * magnitude(box, x)
    nudged = box.nearest(x + size * context.search.generator.normal(size=(NUDGES, x.size)), np)
    changes = np.abs(context.evaluator.energies(nudged) - energy)
    changes[~(changes < archive.nearly_as_deep(energy))] = 0  # a cliff says nothing of rounding
    archive.resolution, archive.resolved_at = 4 * float(np.median(changes)), energy


def _without_ties(context: Context, candidates: tuple[Minimum, ...]) -> list[Minimum]:
    """Sort them, and keep one of each energy, since the others are copies or lie on a plateau. In
    a discrete space, searches that end at the very same point do confirm each other."""
    firsts = {minimum.energy: minimum for minimum in reversed(candidates)}
    if context.configuration.is_box:
        return [firsts[energy] for energy in sorted(firsts)]
    same = (m for m in candidates if np.array_equal(m.x, firsts[m.energy].x))
    return sorted(same, key=lambda minimum: minimum.energy)


def _worth_polishing(context: Context, candidates: list[Minimum]) -> list[Minimum]:
    """Choose the lowest, and each replicate's; or only a new best one and `x0`, if evaluations
    are scarce."""
    configuration, replicates = context.configuration, context.configuration.replicates
    if not configuration.is_scarce:
        firsts = {m.origins[0] % replicates: m.energy for m in reversed(candidates)}.values()
        ranked = enumerate(candidates)
        return [m for rank, m in ranked if rank < MOST_SIDE_BY_SIDE or m.energy in firsts]
    lowest = min([context.search.archive.best_energy, *(m.energy for m in candidates)])
    chosen = [m for m in candidates[:2] if m.energy <= lowest or configuration.is_constrained]
    given = [m for m in candidates if m.origins[0] < replicates][:1]
    return chosen + [m for m in given if all(m is not other for other in chosen)]


def _keep_as_they_are(context: Context, candidates: list[Minimum]) -> None:
    """With no local method, the lowest candidate of each search is its result."""
    firsts = {minimum.origins: minimum for minimum in reversed(candidates)}.values()
    terms = context.configuration.terms
    finish = Finish.STALLED if context.configuration.fits_gaussians else Finish.REFINED
    for x, energy, (origin,), *_ in firsts:
        if context.configuration.is_constrained and terms is not None:
            values = context.evaluator.summaries(x[None])[0]
            energy = np.inf if terms.without_residuals().excess(values).any() else values[0]
        context.found(x, energy, origin, finish)

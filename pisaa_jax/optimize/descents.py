"""The phases that descend, many points side by side: from random points, hops, or candidates."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from pisaa_jax.optimize import starts
from pisaa_jax.optimize.archive import Finish, Minimum, are_close
from pisaa_jax.optimize.local import sqp
from pisaa_jax.optimize.local.arrays import join, take
from pisaa_jax.optimize.local.methods import Lanes, LocalMethod, local_method, most_lanes
from pisaa_jax.optimize.state import Context, Phase
from pisaa_jax.optimize.stepping import stepped

MOST_LANES, LEAST_LANES = 32, 8
# Before any verdict, short descents go on until they have taken this many steps in all.
FIRST_STEPS, MOST_FIRST_DESCENTS = 1000, 256
MOST_SCREENED, MOST_SCREENED_IN_PYTHON, SCREENING_OPERATIONS = 4096, 100, 1e7  # for one start
FEW_COORDINATES = 6  # with more, random points are too far apart for screening to show much
MOST_ENDS, MOST_ELEMENTS = 256, 2**20  # that are kept
# A descent is given up if a window of steps gains less than these shares of its gap to the best:
HOPELESS, CRAWLING, WINDING_UP = 1e-2, 1e-4, 0.3
SETTLED = 1e-5  # one that gains less than this is as good as finished
RIVALS = 8  # minima this near the top are finished, unless evaluations are scarce
ARRIVED = 1e-4  # of its fall: a descent this near to a known minimum, and at its place, has hit it
# Of the typical gradient; a descent that ends with more has met a kink. Rounding leaves some too.
SMOOTH = {"float32": 2e-2, "float64": 3e-3}


class Tags(NamedTuple):
    """What is known of each lane, besides its method's state."""

    origin: np.ndarray
    is_uniform: np.ndarray
    steps: np.ndarray
    first: np.ndarray  # its energy at the start
    earlier: np.ndarray  # and one window ago


@dataclasses.dataclass
class Descents(Phase):
    """A lane that ends is given the next start."""

    lanes: Lanes | None = None
    tags: Tags | None = None
    started: int = 0  # in this round

    def draw(self, context: Context, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Up to `count` starts, their origins, and which are plain uniform points."""
        raise NotImplementedError

    def still_wanted(self, context: Context) -> float:
        """The descents that it has yet to start."""
        raise NotImplementedError

    def begin(self, context: Context) -> bool:
        self.started = 0
        return context.configuration.descends and self.still_wanted(context) > 0

    def step(self, context: Context) -> bool:
        method = local_method(context.evaluator.problem, context.configuration.has_gradient)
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
        self._retire(context, self._have_ended(context, is_winding_up=wanted <= 0))
        if self.lanes is None:
            return self.still_wanted(context) > 0
        return wanted > 0 or not self._can_wait(context)

    def end(self, context: Context) -> None:
        if self.lanes is None or self.tags is None or self._can_wait(context):
            return
        for x, energy, origin in zip(
            self.lanes.x, self.lanes.energy, self.tags.origin, strict=True
        ):
            context.suggest(x, energy, origin)
        self.lanes = self.tags = None

    def _can_wait(self, context: Context) -> bool:
        """For the next round: unless a verdict comes first, or a lane is below the best minimum."""
        assert self.lanes is not None
        archive, lowest = context.search.archive, self.lanes.energy.min()
        is_needed = context.configuration.stops_by_itself or isinstance(self, Polish)
        return not is_needed and lowest >= archive.best_energy - archive.tolerance(lowest)

    def is_evidence(self, context: Context, tags: Tags, x: np.ndarray, energy: float) -> bool:
        """Whether this end counts as a random descent's."""
        return False

    def _launch(self, context: Context, method: LocalMethod, count: int) -> None:
        x, origins, is_uniform = self.draw(context, count)
        self.started += len(x)
        lanes = method.init(x.astype(method.box.scale.dtype).astype(float))
        endless = np.full(len(x), np.inf)
        tags = Tags(origins, is_uniform, np.zeros(len(x), int), endless, endless)
        if self.lanes is not None and self.tags is not None:
            lanes, tags = join(self.lanes, lanes), join(self.tags, tags)
        self.lanes, self.tags = lanes, tags

    def _have_ended(self, context: Context, is_winding_up: bool) -> np.ndarray:
        assert self.lanes is not None and self.tags is not None
        configuration, archive = context.configuration, context.search.archive
        energy, tags, size = self.lanes.energy, self.tags, configuration.dimension
        is_scarce = configuration.is_low_budget and not configuration.stops_by_itself
        is_impatient = is_scarce and configuration.terms is None and not isinstance(self, Polish)
        ended = self.lanes.done | self._have_arrived(context)
        if not (is_due := tags.steps % (size // 2 + 4 if is_impatient else size + 10) == 0).any():
            return ended
        best = min(archive.best_energy, energy.min())
        gain, gap = tags.earlier - energy, energy - best
        rival = archive.minima[RIVALS].energy if len(archive.minima) > RIVALS else np.inf
        least = np.maximum(HOPELESS * (gap if is_scarce else energy - rival), CRAWLING * gap)
        if is_winding_up and context.progress >= 1:
            least = np.maximum(least, WINDING_UP * gap)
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
        """Lanes at a known minimum would only spend their last steps to find it again."""
        assert self.lanes is not None and self.tags is not None
        known = [m for m in context.search.archive.minima[:RIVALS] if m.finish == Finish.SMOOTH]
        if not known:
            return False
        floors = np.array([minimum.energy for minimum in known])
        above = self.lanes.energy[:, None] - floors
        reach = ARRIVED * np.minimum(
            self.tags.first[:, None] - floors, context.search.archive.fall(floors[0])
        )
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
            x, energy, own = lanes.x[row], lanes.energy[row], take(tags, row)
            is_smooth = np.abs(lanes.gradient[row]).max() < level
            finish = (
                (Finish.SMOOTH if is_smooth else Finish.STALLED)
                if lanes.done[row]
                else Finish.ABANDONED
            )
            if isinstance(lanes, sqp.Descent) and energy <= search.archive.best_energy:
                search.multipliers = np.nan_to_num(np.abs(lanes.multipliers[row]), posinf=0)
            is_direct = self.is_evidence(context, own, x, energy)
            # On a plateau, starts that tie without having moved have not found anything.
            if (
                energy < own.first
                or energy < search.archive.best_energy
                or isinstance(self, Polish)
                or isinstance(lanes, sqp.Descent)
            ):
                context.found(x, energy, int(own.origin), finish, is_direct)


@dataclasses.dataclass
class Multistart(Descents):
    """Independent descents from random points. They are the evidence that the verdict rests on."""

    name = "multistart"

    def still_wanted(self, context: Context) -> float:
        running = 0 if self.tags is None else len(self.tags.steps)
        least = FIRST_STEPS * context.configuration.step_cost
        is_cheap = context.used.evaluations < least and self.started < MOST_FIRST_DESCENTS
        return _wanted(
            context, max(first_descents(context) - self.started, is_cheap * (LEAST_LANES - running))
        )

    def draw(self, context: Context, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        configuration, search = context.configuration, context.search
        points = starts.varied(configuration, search.generator, 2 * count)
        # Half are uniform, an eighth are spread over decades, and the rest are screened.
        kind = (search.origins + np.arange(count)) % 8
        x = np.where((kind == 1)[:, None], points[1::2], points[::2])
        is_screened = (kind % 2 == 1) & (kind > 1)
        if is_screened.any():
            x[is_screened] = starts.screened(
                context, int(is_screened.sum()), _most_screened(context)
            )
        return x, np.concatenate([search.new_origins(1) for _ in x]), kind % 2 == 0

    def is_evidence(self, context: Context, tags: Tags, x: np.ndarray, energy: float) -> bool:
        search = context.search
        search.descents += 1
        search.uniform_descents += int(tags.is_uniform)
        if len(search.ends) < min(MOST_ENDS, max(MOST_ELEMENTS / x.size, 8)):
            search.ends += (Minimum(x.copy(), float(energy), (int(tags.origin),)),)
        return True


@dataclasses.dataclass
class Hops(Descents):
    """Basin hopping on the host. It leaves a false minimum that is right in most coordinates."""

    name = "hops"

    def still_wanted(self, context: Context) -> float:
        has_parent = bool(context.search.archive.minima)
        share = min(len(context.search.archive.minima) / 16, 1.0)  # more for more minima
        return _wanted(context, first_descents(context) * share - self.started) if has_parent else 0

    def draw(self, context: Context, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return *starts.hops(context, count), np.zeros(count, bool)


@dataclasses.dataclass
class Polish(Descents):
    """Descend from what the other phases have suggested, and finish a best minimum left undone."""

    name = "polish"
    waiting: tuple[Minimum, ...] = ()
    resumed: float = np.inf  # the energy of the unfinished minimum that it last went on from

    def begin(self, context: Context) -> bool:
        configuration, search = context.configuration, context.search
        by_energy = {minimum.energy: minimum for minimum in reversed(search.candidates)}
        candidates, search.candidates = [by_energy[energy] for energy in sorted(by_energy)], ()
        if configuration.is_constrained and candidates:
            search.suspects = np.array([minimum.x for minimum in candidates[:MOST_LANES]])
        if not configuration.descends:
            return _keep_as_they_are(context, candidates)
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
    """From random points, before any verdict. Fewer where each costs more."""
    configuration = context.configuration
    if configuration.has_gradient:
        return 128 if configuration.terms is None else 64
    return int(np.clip(300 / configuration.dimension**2, 12, 75))


def _wanted(context: Context, first: float) -> float:
    """A first round with no budget counts descents, and all others count evaluations."""
    if context.progress >= 1:
        return 0
    is_counted = context.search.round == 0 and context.configuration.stops_by_itself
    return math.ceil(first) if is_counted else math.inf


def _width(context: Context) -> int:
    """Many lanes share NumPy's overhead, but each must be able to finish within the allowance."""
    configuration = context.configuration
    descent = 2 * (configuration.dimension + 15) * configuration.step_cost
    room = min(context.allowance.evaluations, context.left.evaluations / 4)
    if configuration.in_python and context.budget.seconds < math.inf:
        room = min(room, context.evaluator.spent)
    most = context.evaluator.side_by_side if configuration.has_gradient else MOST_LANES
    most = min(most, most_lanes(context.evaluator.problem))
    busy = (
        max(1, int(configuration.workers // configuration.step_cost))
        if configuration.workers > 1
        else 1
    )
    return int(max(busy, min(most, room / descent)))


def _most_screened(context: Context) -> int:
    configuration = context.configuration
    most = min(MOST_SCREENED, SCREENING_OPERATIONS / context.evaluator.operations)
    if configuration.in_python:
        most = MOST_SCREENED_IN_PYTHON
    if configuration.dimension > FEW_COORDINATES:
        most = min(most, 32)
    return int(
        max(2, min(most, context.allowance.evaluations / 30, context.left.evaluations / 100))
    )


def _note_steepness(context: Context, gradients: np.ndarray, energies: np.ndarray) -> None:
    sizes = np.abs(gradients).max(1)
    if (sizes > 0).any():
        # The starts may be near a minimum, where the gradient is smaller than is typical.
        typical = math.exp(np.log(sizes[sizes > 0]).mean())
        context.search.steepness = max(
            typical, min(context.search.archive.fall(energies.min()), 1e3 * typical)
        )
    elif np.isfinite(energies).any():
        context.search.steepness = 0.0


def _worth_polishing(context: Context, candidates: list[Minimum]) -> list[Minimum]:
    """The lowest, and each replicate's. On a small budget, only a new best one, and `x0`."""
    configuration, replicates = context.configuration, context.configuration.replicates
    if not configuration.is_low_budget or configuration.stops_by_itself:
        firsts = {m.origins[0] % replicates: m.energy for m in reversed(candidates)}.values()
        return [m for rank, m in enumerate(candidates) if rank < MOST_LANES or m.energy in firsts]
    lowest = min([context.search.archive.best_energy, *(m.energy for m in candidates)])
    chosen = [m for m in candidates[:2] if m.energy <= lowest or configuration.is_constrained]
    given = [m for m in candidates if m.origins[0] < replicates][:1]
    return chosen + [m for m in given if all(m is not other for other in chosen)]


def _keep_as_they_are(context: Context, candidates: list[Minimum]) -> bool:
    """With no local method, the lowest candidate of each search is its result."""
    firsts = {minimum.origins: minimum for minimum in reversed(candidates)}.values()
    terms = context.configuration.terms
    finish = Finish.STALLED if context.configuration.fits_gaussians else Finish.REFINED
    for x, energy, (origin,), *_ in firsts:
        if context.configuration.is_constrained and terms is not None:
            values = context.evaluator.summaries(x[None])[0]
            energy = np.inf if terms.without_residuals().excess(values).any() else values[0]
        context.found(x, energy, origin, finish)
    return False

"""Run the descents that many tasks of a profile ask for, side by side, as a `Plan`."""

import contextlib
import dataclasses
import math

import numpy as np

from pisaa_jax.objective.evaluator import Exhausted
from pisaa_jax.optimize.local.arrays import join, take
from pisaa_jax.optimize.local.methods import Lanes, local_method
from pisaa_jax.optimize.phases.descents import HOPELESS, WINDOW
from pisaa_jax.optimize.profiles import Point, Profiler, Request, Task
from pisaa_jax.optimize.state import Context
from pisaa_jax.optimize.stepping import stepped
from pisaa_jax.runtime.plan import Arrays, Quota, Report

SETTLED = 1e-5  # of the threshold: a descent that gains less in a window of steps has ended
MOST_WINDOWS = 50


@dataclasses.dataclass(eq=False)
class Job:
    task: Task
    parent: "Job | None" = None
    pending: int = 0  # descents or tasks that it waits for
    ends: list[Point] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class Descent:
    job: Job
    held: np.ndarray  # a flag for each coordinate
    steps: int = 0
    earlier: float = math.inf  # its energy one window ago


class Tasks:
    """Its state is its own, since generators cannot be copied or saved. The plan's state is only
    the reason why it is over."""

    def __init__(self, context: Context, profiler: Profiler, task: Task) -> None:
        self._context, self._profiler, self._evaluator = context, profiler, context.evaluator
        self._method, self._root = local_method(context.evaluator.problem), Job(task)
        self._lanes: Lanes | None = None
        self._descents: list[Descent] = []

    def init(self) -> str | None:
        return None

    def step(self, _: str | None, quota: Quota) -> str | None:
        self._evaluator.limit = quota.evaluations
        with np.errstate(all="ignore"), contextlib.suppress(Exhausted):
            if self._lanes is None:
                self._resume(self._root, None)
            else:
                self._descend(self._lanes)
            return None if self._descents else "profiled"
        return "max_evaluations"

    def report(self, outcome: str | None) -> Report:
        return Report(0, self._evaluator.spent, self._profiler.lowest.energy, "profile", outcome)

    def best_x(self, _: str | None) -> np.ndarray:
        return self._profiler.lowest.x

    def stored(self, _: str | None) -> Arrays:
        return {}

    def _descend(self, lanes: Lanes) -> None:
        configuration, profiler = self._context.configuration, self._profiler
        held = np.array([descent.held for descent in self._descents])
        lanes = stepped(self._context, self._method, lanes, held)
        window = WINDOW + configuration.dimension * (not configuration.is_fit)
        ended = lanes.done | ((lanes.energy == np.inf) & (not configuration.is_constrained))
        for row, descent in enumerate(self._descents):
            descent.steps += 1
            if descent.steps % window == 0:
                gain, descent.earlier = descent.earlier - lanes.energy[row], lanes.energy[row]
                excess = lanes.energy[row] - profiler.best.energy - 2 * profiler.threshold
                has_settled = gain < max(SETTLED * profiler.threshold, HOPELESS * excess)
                ended[row] |= has_settled and not configuration.is_constrained
                ended[row] |= descent.steps >= MOST_WINDOWS * window
        jobs = [descent.job for descent in self._descents]
        self._descents = [each for each, end in zip(self._descents, ended, strict=True) if not end]
        self._lanes = take(lanes, ~ended)
        for row in np.flatnonzero(ended).tolist():
            jobs[row].ends.append(Point(lanes.x[row], float(lanes.energy[row])))
            self._count_down(jobs[row])

    def _count_down(self, job: Job) -> None:
        job.pending -= 1
        if not job.pending:
            self._resume(job, job.ends)

    def _resume(self, job: Job, ends: list[Point] | None) -> None:
        try:
            wanted, job.ends = job.task.send(ends), []  # type: ignore[arg-type]
        except StopIteration:
            if job.parent is not None:
                self._count_down(job.parent)
            return
        if isinstance(wanted, Request):
            self._launch(job, wanted)
            return
        job.pending = len(wanted)
        for task in wanted:
            self._resume(Job(task, job), None)

    def _launch(self, job: Job, request: Request) -> None:
        starts = request.starts.astype(self._method.box.scale.dtype).astype(float)
        if request.only_lowest:
            starts = starts[[self._evaluator.energies(starts).argmin()]]
        lanes, job.pending = self._method.init(starts), len(starts)
        self._lanes = lanes if self._lanes is None else join(self._lanes, lanes)
        held = np.arange(starts.shape[1]) == request.held
        self._descents += [Descent(job, held) for _ in starts]

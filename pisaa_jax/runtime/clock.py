"""Turns a budget and the time into quotas, and says when a run must halt."""

import collections
import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from pisaa_jax.objective.host import Abandoned
from pisaa_jax.runtime.plan import Budget, Quota, Report

CHUNK_SECONDS = 0.2
OVERLONG_SECONDS = 0.5  # a step that takes longer has had its pace misjudged, or is a single one
LONGEST_CHUNK = 2**28  # evaluations; keeps the loop's 32-bit counters far from wrapping
CHUNK_GROWTH = 16  # a short chunk says little about the speed, so the next is only this much longer
# What a run gets after its first evaluation, even if compiling has used up its time:
GRACE_SHARE, LONGEST_GRACE = 0.1, 0.5  # of `max_time`; seconds
INTERRUPTIONS = ("callback", "SIGINT", "SIGTERM")


class Pace(NamedTuple):
    seconds_per_evaluation: float = math.inf
    longest_chunk: float = 1
    is_compiled: bool = False

    def is_known(self, seconds_left: float) -> bool:
        """Until a chunk has had its full length, the pace holds compiling and fixed costs."""
        longest = self.longest_chunk * self.seconds_per_evaluation
        return self.is_compiled and longest > min(CHUNK_SECONDS, seconds_left)


class Clock:
    """The time is read in `tick`, where all processes agree on it."""

    def __init__(self, budget: Budget, started: float, agree: Callable[..., list[float]]) -> None:
        self.budget, self.elapsed = budget, 0.0
        self._started, self._agree = started, agree
        self._requested = self._agreed = self._deferred = 0  # places in INTERRUPTIONS, from 1
        self._paces: dict[str, Pace] = {}
        self._ready_at: float | None = None  # when the first evaluation was done
        self._warm_at = 0.0  # when the chains had first moved
        self._explored: collections.Counter[str] = collections.Counter()  # steps, by activity
        self.has_begun = False  # whether the run had an answer when its present step began

    def tick(self) -> float:
        self.elapsed, agreed = self._agree(time.monotonic() - self._started, self._requested)
        self._agreed = int(agreed)
        return self.elapsed

    def interrupt(self, reason: str) -> None:
        self._requested = INTERRUPTIONS.index(reason) + 1

    def interrupt_when_ready(self, reason: str) -> None:
        """After the first evaluation, so that the run has a point to return."""
        self._deferred = INTERRUPTIONS.index(reason) + 1

    def halt_reason(self, has_begun: bool = True) -> str | None:
        """Why all processes must stop now, if they must. Time stops no run that has not begun."""
        self.has_begun = has_begun
        is_late = self.tick() >= self.budget.seconds and has_begun
        return INTERRUPTIONS[self._agreed - 1] if self._agreed else "max_time" if is_late else None

    def must_stop(self) -> bool:
        """Whether this process should stop at once. Cheap enough to ask between evaluations."""
        return bool(self._requested) or time.monotonic() - self._started > self.budget.seconds

    def must_stop_evaluating(self) -> bool:
        """The same, for a Python objective to ask after each call."""
        if self._ready_at is None:
            self._note_ready(time.monotonic() - self._started)
        return self.must_stop()

    def is_step_overlong(self) -> bool:
        """Whether the present step should end early. Several processes cannot agree within one."""
        seconds = time.monotonic() - self._started - self.elapsed
        return seconds > OVERLONG_SECONDS and jax.process_count() == 1

    @property
    def time_over_startup(self) -> float:
        """The time after the first evaluation over the time before it, which went on compiling."""
        return self.budget.seconds / self._ready_at - 1 if self._ready_at else math.inf

    def quota(self, report: Report) -> Quota:
        budget, pace = self.budget, self._paces.get(report.activity, Pace())
        left, each = budget.seconds - self.elapsed, pace.seconds_per_evaluation
        chunk = max(1, min(min(CHUNK_SECONDS, left) / each, pace.longest_chunk, LONGEST_CHUNK))
        if budget.seconds == math.inf:
            return Quota(budget.iterations, budget.evaluations, chunk)
        timing = left, each if pace.is_compiled else math.inf
        left -= min(budget.seconds / 5, 0.1)  # to build the result
        if not pace.is_known(left):  # the main work's pace must do
            pace = self._paces.get(
                max(self._explored, key=self._explored.__getitem__, default=""), pace
            )
        affordable = max(left, 0) / pace.seconds_per_evaluation if pace.is_known(left) else math.inf
        horizon = report.evaluations + affordable
        used = self._warm_at and (self.elapsed - self._warm_at) / (budget.seconds - self._warm_at)
        return Quota(
            budget.iterations,
            budget.evaluations,
            chunk,
            horizon,
            used,
            self.time_over_startup,
            *timing,
        )

    def measure(self, before: Report, after: Report, seconds: float) -> None:
        """Follow the speed of each activity. A step that had to compile is soon forgotten."""
        self._explored[before.activity] += 1
        if after.iterations > before.iterations:
            self._warm_at = self._warm_at or self.elapsed
        if (spent := after.evaluations - before.evaluations) > 0:
            if self._ready_at is None:
                self._note_ready(self.elapsed)
            known, longest, _ = self._paces.get(before.activity, Pace())
            latest = max(seconds, 1e-9) / spent
            if latest < known / 2 or spent * CHUNK_GROWTH > longest:
                known = latest if latest < known / 2 else (known + latest) / 2
            longest = max(longest, CHUNK_GROWTH * spent)
            is_compiled = before.activity in self._paces
            self._paces[before.activity] = Pace(known, longest, is_compiled)

    def _note_ready(self, now: float) -> None:
        self._ready_at, seconds = now, self.budget.seconds
        self._requested = self._requested or self._deferred
        if now < 2 * seconds:  # or so little was compiled in time that going on would compile more
            grace = min(GRACE_SHARE * seconds, LONGEST_GRACE)
            self.budget = self.budget._replace(seconds=max(seconds, now + grace))

    def fraction_used(self, report: Report) -> float:
        spent = report.iterations, report.evaluations, self.elapsed
        return min(1.0, max(a / most for a, most in zip(spent, self.budget, strict=True) if most))


_current: contextvars.ContextVar[Clock | None] = contextvars.ContextVar("clock", default=None)


@contextlib.contextmanager
def governing(clock: Clock) -> Iterator[None]:
    """Make this the clock that `should_pause` and `stop_if_due` read."""
    token = _current.set(clock)
    try:
        yield
    finally:
        _current.reset(token)


def should_pause() -> bool:
    """Whether a plan should hand back its state as soon as it can, with its chunk unfinished."""
    return (clock := _current.get()) is not None and clock.is_step_overlong()


def stop_if_due() -> None:
    """Raise `Abandoned` if the run must stop. A long computation on the host calls this often."""
    if (clock := _current.get()) and clock.has_begun and clock.must_stop() and should_pause():
        raise Abandoned

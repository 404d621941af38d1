"""The one loop that drives every plan."""

import functools
from typing import TypeVar

from pisaa_jax.objective.host import Abandoned
from pisaa_jax.runtime.clock import Clock, governing
from pisaa_jax.runtime.plan import Plan
from pisaa_jax.runtime.progress import Watcher
from pisaa_jax.runtime.saving import Saver

S = TypeVar("S")


def drive(
    plan: Plan[S], state: S, clock: Clock, watcher: Watcher, saver: Saver | None = None
) -> tuple[S, str]:
    """Step until the plan is over or the clock halts it. Return the last state, and why."""
    report = plan.report(state)
    try:
        while not (reason := report.outcome or clock.halt_reason(report.has_begun)):
            before, started = report, clock.elapsed
            with governing(clock):
                state = plan.step(state, clock.quota(report))
            report = plan.report(state)
            clock.measure(before, report, clock.tick() - started)
            if saver is not None and report.is_resumable:
                saver.reached(report, functools.partial(plan.stored, state))
            if report.evaluations > before.evaluations:
                watcher.show(report, functools.partial(plan.best_x, state))
    except Abandoned:
        reason = clock.halt_reason() or "max_time"
    finally:
        if saver is not None:
            saver.save()
    return state, reason

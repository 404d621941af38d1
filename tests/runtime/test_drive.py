"""The runtime, with a plan that only counts."""

import time

import numpy as np
import pytest

from pisaa_jax.files.checkpoints import read_checkpoint
from pisaa_jax.objective.host import Abandoned
from pisaa_jax.runtime.clock import Clock
from pisaa_jax.runtime.drive import drive
from pisaa_jax.runtime.plan import Budget, Report
from pisaa_jax.runtime.progress import Watcher
from pisaa_jax.runtime.saving import Saver


class Counting:
    def step(self, count, quota):
        return int(min(count + quota.chunk, quota.evaluations))

    def report(self, count):
        outcome = "max_evaluations" if count == 10**6 else None
        return Report(count, count, -count, "counting", outcome, is_resumable=count < 10**5)

    def best_x(self, count):
        return np.array([count])

    def stored(self, count):
        return {"count": np.array(count)}


def run(plan, path=None, callback=None):
    clock = Clock(Budget(evaluations=10**6), time.monotonic(), lambda *values: values)
    return drive(
        plan, 0, clock, Watcher(clock, False, callback, list), Saver(path, {}, clock, True)
    )


def test_it_runs_to_the_outcome_and_saves_the_last_resumable_state(tmp_path):
    seen = []
    assert run(Counting(), tmp_path / "run", seen.append) == (10**6, "max_evaluations")
    header, arrays = read_checkpoint(tmp_path / "run")
    last = max(progress.nfev for progress in seen if progress.nfev < 10**5)
    assert arrays["count"] == header["evaluations"] == last and seen[-1].x == [10**6]


def test_a_callback_stops_it_and_an_abandoned_step_is_dropped():
    assert run(Counting(), callback=lambda progress: True) == (1, "callback")

    class Abandoning(Counting):
        def step(self, count, quota):
            if count:
                raise Abandoned
            return 7

    assert run(Abandoning())[0] == 7


def test_a_step_of_unknown_pace_gets_the_horizon_of_the_main_work():
    clock = Clock(Budget(seconds=100), time.monotonic(), lambda *values: values)
    working = Report(0, 0, 0.0, "working")
    for _ in range(2):
        clock.measure(working, working._replace(evaluations=1000), 0.1)
    assert clock.quota(Report(0, 0, 0.0, "planning")).horizon == pytest.approx(1e6, rel=0.01)

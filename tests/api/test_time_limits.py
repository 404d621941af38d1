"""`max_time`, on a clock that only the test moves, so that no result depends on the machine."""

import types
from concurrent.futures import Future

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import pisaa_jax as pj
from pisaa_jax.api import solving
from pisaa_jax.api.notes import SLOW_START
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.runtime import clock
from tests.helpers import SEED, rugged

BOUNDS = [(-5, 5)] * 8


@pytest.fixture
def watch(monkeypatch):
    """The first program takes `compiling` seconds, and an evaluation `each`. Others never end."""
    watch = types.SimpleNamespace(now=0.0, compiling=0.0, each=1e-4, programs=[])
    step, begin = Searcher.step, clock.Clock.__init__

    def timed(searcher, old, quota):
        watch.now = max(watch.now, watch.compiling * (old.allowance is not None))
        new = step(searcher, old, quota)
        watch.now += (new.evaluations - old.evaluations) * watch.each + 1e-5
        return new

    monkeypatch.setattr(Searcher, "step", timed)

    def in_background(call):
        watch.programs.append(call)
        return Future()

    monkeypatch.setattr(solving, "in_background", in_background)
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(monotonic=lambda: watch.now))
    monkeypatch.setattr(clock.Clock, "__init__", lambda c, b, _, agree: begin(c, b, 0.0, agree))
    return watch


@pytest.mark.parametrize(("compiling", "calls"), [(0, 6), (0.95, 2), (30, 1)])
def test_a_slow_function_is_stopped_between_two_calls(watch, compiling, calls):
    watch.compiling, watch.each, values = compiling, 0.0, []

    def slow(x):
        watch.now += 0.19
        values.append(float(np.sum(x**2)))
        return values[-1]

    result = pj.minimize(slow, BOUNDS, max_time=1, workers=map)
    assert result.nfev == len(values) == calls
    assert result.fun == min(values) and not result.success


@pytest.mark.parametrize("workers", [None, map])
@pytest.mark.parametrize("constraints", [(), NonlinearConstraint(jnp.sum, 8.0, 8.1)])
def test_with_no_time_at_all_the_answer_is_the_best_start(watch, workers, constraints):
    watch.compiling, x0 = 5.0, np.full(8, 1.01)
    keywords = {"x0": x0, "workers": workers, "constraints": constraints}
    result = pj.minimize(rugged, BOUNDS, max_time=1e-3, **keywords)
    assert result.fun == pytest.approx(float(rugged(x0)), rel=1e-3)
    assert not result.success and "x is the best start" in result.message
    assert SLOW_START in result.diagnostics


def test_with_no_time_at_all_a_mostly_undefined_function_still_gets_a_point(watch):
    watch.compiling = 5.0
    result = pj.minimize(lambda x: jnp.sqrt(x[:3]).sum(), BOUNDS, max_time=1e-3, seed=SEED)
    assert result.fun == pytest.approx(np.sqrt(result.x[:3]).sum())


def test_a_run_that_was_stopped_among_its_starts_does_not_blame_the_constraints(watch):
    watch.compiling, constraints = 5.0, NonlinearConstraint(jnp.sum, 8.0, 8.1)
    result = pj.minimize(rugged, BOUNDS, max_time=1e-3, workers=map, constraints=constraints)
    assert result.message == "The search had not begun. Used up max_time." and not result.success


def test_a_search_that_compiled_just_too_late_still_descends(watch):
    watch.compiling = 6.0
    result = pj.minimize(rugged, BOUNDS, max_time=5, seed=SEED)
    np.testing.assert_allclose(result.x, np.round(result.x), atol=0.03)  # at a local minimum
    assert 6 < watch.now < 6.6 and "max_time" in result.message


@pytest.mark.parametrize(("limit", "programs"), [(5, 0), (9, 1), (20, 1)])
def test_programs_are_compiled_in_turn_and_only_if_time_can_repay_them(watch, limit, programs):
    watch.compiling, watch.each = 0.3, 4e-5 * limit
    result = pj.minimize(rugged, BOUNDS, max_time=limit, seed=SEED)
    assert len(watch.programs) == programs and 0.9 * limit < watch.now < 1.01 * limit
    np.testing.assert_allclose(result.x, 1, atol=1e-3)  # the host went on without them
    assert SLOW_START not in result.diagnostics


def test_the_second_program_is_compiled_once_the_first_is_ready(watch, monkeypatch):
    def at_once(call):
        watch.programs.append(call)
        future = Future()
        future.set_result(None)
        return future

    monkeypatch.setattr(solving, "in_background", at_once)
    watch.compiling, watch.each = 0.3, 8e-4
    pj.minimize(rugged, BOUNDS, max_time=20, seed=SEED, callback=lambda _: len(watch.programs) > 0)
    assert len(watch.programs) == 2

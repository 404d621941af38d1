"""The plan of a search, with no runtime: no clock, file, thread or device of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from pisaa_jax.api import searching
from pisaa_jax.api.options import Options
from pisaa_jax.core.plan import Grant, Spread
from pisaa_jax.intake.objective import read_objective
from pisaa_jax.search import counts, finds, verdict
from pisaa_jax.search.team import Goal, Team
from tests.helpers import SEED, rugged

EVALUATIONS = 300_000


@pytest.fixture(scope="module")
def team():
    objective = read_objective(rugged, [(-5, 5)] * 3, (), None, None, False, None)
    options = Options(seed=SEED, max_evaluations=EVALUATIONS)
    algorithm = searching.algorithm_for(objective, options, 32)
    first = searching.beginning(objective, options, algorithm, (32, 2), 1)
    return Team(algorithm, first, Spread(2), Goal(has_budget=True))


def steps(team, chunk, blocks=None):
    blocks = blocks or team.init()
    while not team.report(blocks).outcome:
        blocks = team.step(blocks, Grant(evaluations=EVALUATIONS, chunk=chunk))
        yield blocks


def test_it_solves_within_its_budget_whatever_the_chunks(team):
    *_, whole = steps(team, 1e9)
    *_, pieces = steps(team, 3000)
    jax.tree.map(np.testing.assert_array_equal, whole.states, pieces.states)
    report = team.report(whole)
    assert report.outcome == "max_evaluations" and 0.99 < report.evaluations / EVALUATIONS <= 1
    np.testing.assert_allclose(team.best_x(whole), 1, atol=1e-3)
    assert verdict.evidence(team.recipe, team.ending(whole)).agreeing >= 2


def test_only_a_status_leaves_the_device_between_chunks(team):
    first = next(steps(team, 3000))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first.states))
    assert all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(first.statuses))


def test_the_stated_members_are_enough_to_go_on_from(team):
    """As after a release that renames a field, or adds a default move."""
    middle = next(b for b in steps(team, 3000) if team.report(b).evaluations > EVALUATIONS / 2)
    report, arrays = team.report(middle), team.stored(middle)
    arrays |= {"work_layout": np.zeros(32, np.uint8), "moves": arrays["moves"][:0:-1]}
    arrays["step_sizes"] = arrays["step_sizes"][:, :0:-1]
    blocks = team.restored(arrays, report.iterations, report.evaluations)
    again = team.stored(blocks)
    for name in ("population", "energy", "best_x", "best_energy", "theta"):
        np.testing.assert_array_equal(again[name], arrays[name])
    np.testing.assert_array_equal(again["step_sizes"][:, :0:-1], arrays["step_sizes"])
    assert team.report(blocks)[:3] == report[:3]
    *_, end = steps(team, 1e9, blocks)
    assert 0.99 < team.report(end).evaluations / EVALUATIONS <= 1
    assert team.report(end).best_energy <= report.best_energy


def test_each_origin_counts_once_with_its_lowest_point():
    energy, origin = jnp.array([3.0, 1.0, 2.0, 1.0, 5.0]), jnp.array([0, 1, 0, 1, 2])
    depth = jnp.array([finds.SETTLED, finds.RAW, finds.RAW, finds.SETTLED, finds.RAW])
    lowest = finds.lowest(finds.found(jnp.arange(5.0)[:, None], energy, origin, depth), 4)
    assert lowest.energy.tolist() == [1, 2, 5, np.inf] and lowest.x[:3, 0].tolist() == [1, 2, 4]
    assert lowest.depth[:2].tolist() == [finds.SETTLED, finds.RAW]


@seed(SEED)
@settings(max_examples=30, deadline=None, database=None)
@given(st.integers(0, 2**48), st.integers(0, 2**32 - 1), st.integers(-(2**23), 2**23))
def test_counts_are_exact_beyond_32_bits(start, amount, gap):
    total = counts.plus(counts.count(start + 2**23), np.uint32(amount))
    assert counts.total(total) == start + 2**23 + amount
    assert counts.minus(total, counts.count(start + 2**23 + amount - gap)) == gap

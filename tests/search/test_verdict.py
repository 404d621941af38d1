"""When agreement between searches counts, on finds that are made up."""

import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.api import searching
from pisaa_jax.api.options import Options
from pisaa_jax.api.outcome import _doubts
from pisaa_jax.intake.objective import read_objective
from pisaa_jax.search import finds, verdict
from tests.helpers import rugged


def judged(points, quiet, number=3, x0=None, elsewhere=0):
    """Searches from origins 0, 1, ... have all reached 1.0, which has stood for `quiet` rounds."""
    box = pj.Box([-5.0, -5.0], 5.0, periodic=[False, True])
    objective, options = read_objective(rugged, box, (), x0, None, False, None), Options()
    algorithm = searching.algorithm_for(objective, options, 32)
    recipe, _ = searching.beginning(objective, options, algorithm, (32, 2), 2)(0)
    x, energy = [*points, *[(4, 4)] * elsewhere], [1.0] * len(points) + [2.0] * elsewhere
    known = finds.Finds(np.array(x, float), np.array(energy), np.arange(len(x)), np.zeros(len(x)))
    bests = np.where(np.arange(8) <= quiet, 1.0, 2.0)
    endings = [verdict.Ending(known, known, 1e-4, np.full(2, 1e-4), bests, False)]
    notes = _doubts(verdict.evidence(recipe, endings), np.ones(2))
    return verdict.outcome(recipe, endings, number, 10**6, False), notes


@pytest.mark.parametrize(
    "points",
    [
        [(1, 0), (1.002, 0)],
        [(1, 0), (0, 1), (0, 1)],  # a symmetry
        [(1, 4.999), (1, -4.999)],  # neighbours across the period
        [(x, 0) for x in range(5)],  # a flat direction
    ],
)
def test_one_point_reached_twice_or_one_value_reached_often_is_converged(points):
    assert judged(points, quiet=2) == ("converged", [])


def test_a_few_equal_values_at_different_points_need_more_quiet_rounds():
    points = [(1, 0), (0, 1), (-1, 0)]
    outcome, (note,) = judged(points, quiet=3)
    assert outcome is None and "each at a different point" in note
    assert judged(points, quiet=3, number=verdict.MOST_ROUNDS)[0] == "effort"
    assert judged(points, quiet=4, number=4)[0] == "converged"


def test_a_minimum_that_few_of_many_searches_reach_does_not_end_the_run_early():
    """It may only be the widest basin, as -3.199 is for the 2-D 13-mer."""
    assert judged([(1, 0)] * 3, quiet=2, elsewhere=10)[0] is None
    assert judged([(1, 0)] * 3, quiet=4, number=4, elsewhere=10)[0] == "converged"
    assert judged([(1, 0)] * 5, quiet=2, elsewhere=10)[0] == "converged"


def test_two_searches_from_x0_do_not_confirm_each_others_point():
    assert judged([(1, 0), (1, 0), (0, 1)], quiet=2, x0=[1.0, 0.0])[0] is None
    assert judged([(1, 0), (1, 0), (1, 0)], quiet=2, x0=[1.0, 0.0])[0] == "converged"

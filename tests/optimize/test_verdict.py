"""The archive of minima, and the verdict that rests on it."""

import dataclasses

import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.optimize import verdict
from pisaa_jax.optimize.archive import Archive, Finish, Minimum
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.state import Search
from tests.helpers import SEED

BOX = pj.Box([-5.0] * 2, 5.0)
CONFIGURATION = Configuration(pj.pisaa(pj.Problem(np.sum, BOX)), (0, 0), 2)


def searched(ends, finish=Finish.SMOOTH, energies=None):
    """After one descent to each `(x, energy)`, or `(x, energy, origin)`."""
    archive = Archive(epsilon=2**-52, typical=100.0)
    for number, (x, energy, *origin) in enumerate(ends):
        minimum = Minimum(
            np.full(2, float(x)), energy, tuple(origin) or (number + 1,), finish, 1, 1
        )
        archive.add(BOX, minimum, energies)
    best = np.zeros((1, 2)), np.array([archive.best_energy])
    search = Search(np.random.default_rng(0), archive, *best, origins=1)
    counts = {"descents": len(ends), "uniform_descents": len(ends), "found_at": 1, "steepness": 1.0}
    return dataclasses.replace(search, evaluations=1000, first_effort=1000, **counts)


def test_minima_are_told_apart_by_place_and_each_origin_counts_once():
    search = searched([(1, 5.0, 7), (2, 3.0, 8), (2.0001, 3.000001, 9), (2, 3.0, 9), (-2, 3.0, 9)])
    found = [(minimum.x[0], minimum.hits) for minimum in search.archive.minima]
    assert sorted(found[:2]) == [(-2, 1), (2, 2)] and found[2] == (1, 1)
    assert verdict.evidence(search).agreeing == 2


def test_a_flat_valley_is_one_minimum():
    ends = [(1, 3.0), (2, 3.0), (4, 3.0)]
    assert len(searched(ends, energies=lambda x: np.full(1, 3.0)).archive.minima) == 1
    assert len(searched(ends, energies=lambda x: np.full(1, 4.0)).archive.minima) == 3


@pytest.mark.parametrize(
    ("hits", "singletons", "stops"), [(3, 0, True), (2, 0, False), (10, 90, False), (30, 70, True)]
)
def test_the_more_is_unseen_the_more_often_the_best_must_be_reached(hits, singletons, stops):
    search = searched([(0, 1.0)] * hits + [(0.05 * i + 0.1, 2.0 + i) for i in range(singletons)])
    assert verdict.evidence(search).unseen == pytest.approx(singletons / (hits + singletons))
    assert (verdict.outcome(CONFIGURATION, search) == "converged") == stops
    longer = dataclasses.replace(search, evaluations=100_000)
    assert (verdict.outcome(CONFIGURATION, longer) == "converged") == (hits >= 3)


def test_a_fit_that_leaves_a_pattern_is_searched_for_longer():
    t = np.linspace(0, 10, 60)
    y = np.sin(7.3 * t) + np.random.default_rng(SEED).normal(0, 0.1, t.size)

    def evaluations(data):
        residuals = lambda p: p[0] * np.sin(p[1] * t + p[2]) - data  # noqa: E731
        return pj.least_squares(residuals, [(0, 3), (0, 15), (-3, 3)], workers=map, seed=SEED).nfev

    assert evaluations(y + 0.3 * np.cos(t)) > 2 * evaluations(y)


def test_a_few_equal_values_at_different_points_may_be_chance():
    search = searched([(1, 1.0), (2, 1.0), (3, 1.0)])
    assert verdict.evidence(search).is_mere_tie and verdict.outcome(CONFIGURATION, search) is None


def test_descents_that_stall_along_a_ridge_do_not_confirm_each_other():
    search = searched([(i, 1 + 1e-7 * i) for i in range(5)], Finish.STALLED)
    assert verdict.evidence(search).agreeing == 1 and verdict.evidence(search).is_on_ridge

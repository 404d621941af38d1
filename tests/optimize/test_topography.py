"""Starts chosen from a space-filling sample, and the archive of the many minima that they find."""

import itertools

import numpy as np
import pytest
from scipy.spatial import KDTree

import pisaa_jax as pj
from pisaa_jax.optimize.phases import topography
from tests.helpers import SEED


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_no_start_has_a_lower_point_nearest_to_it_and_every_clear_low_is_a_start(dimension):
    generator, box = np.random.default_rng(SEED), pj.Box(np.zeros(dimension), 1.0)
    shift, energies = generator.random(dimension), generator.random(3000)
    points = topography._in_cube(box, shift, np.arange(len(energies)))
    starts = topography.lowest_among_neighbours(box, shift, energies)
    near = energies[KDTree(points).query(points, 40 * dimension)[1]]
    is_inside = ((points > 0.25) & (points < 0.75)).all(1)
    assert (energies < near[:, 1])[starts][is_inside[starts]].mean() > 0.95
    assert np.isin(np.flatnonzero(is_inside & (energies == near.min(1))), starts).all()


def test_every_one_of_many_equal_minima_is_kept():
    shift = np.random.default_rng(SEED).uniform(0.1, 0.9, 2)
    result = pj.minimize(
        lambda x: -np.cos(2 * np.pi * (x - shift)).sum(),
        [(0, 12)] * 2,
        max_evaluations=60_000,
        workers=map,
        seed=SEED,
    )
    found = (result.minima.x - shift)[result.minima.fun < -2 + 1e-6].round().astype(int)
    assert sorted(map(tuple, found.tolist())) == list(itertools.product(range(12), repeat=2))


@pytest.mark.parametrize("seed", range(SEED, SEED + 3))
def test_a_narrow_well_on_the_side_of_a_bowl_is_found_with_no_budget(seed):
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    centre = 0.8 * np.array([np.cos(angle), np.sin(angle)])

    def well(x):
        return x @ x - 2 * np.exp(-np.sum((x - centre) ** 2) / 0.035**2)

    assert pj.minimize(well, [(-1, 1)] * 2, workers=map, seed=seed).fun < -1.3


def test_relabelled_copies_of_one_fit_count_once():
    x, truth = np.linspace(0, 10, 80), np.array([2.1, 5.3, 7.9])

    def peaks(centres):
        return np.exp(-((x - centres[:, None]) ** 2)).sum(0)

    y = peaks(truth) + np.random.default_rng(SEED).normal(0, 0.02, x.size)
    fit = pj.least_squares(lambda p: peaks(p) - y, [(0, 10)] * 3, workers=map, seed=SEED)
    np.testing.assert_allclose(np.sort(fit.x), truth, atol=0.05)
    assert np.sum(fit.minima.fun < 1.001 * fit.fun) == 1 and fit.agreeing > 3


def test_an_objective_of_minus_infinity_gets_a_note():
    result = pj.minimize(
        lambda x: -np.inf if x[0] > 0.5 else x @ x, [(-1, 1)] * 2, workers=map, seed=SEED
    )
    assert any("minus infinity at" in note for note in result.diagnostics)

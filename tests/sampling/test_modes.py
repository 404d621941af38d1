"""The host's parts of the search and the warm-up, on energies written in NumPy."""

import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.sampling import mixture, shapes
from pisaa_jax.sampling.funnels import find_funnels
from pisaa_jax.sampling.gaussians import Gaussians
from pisaa_jax.sampling.modes import Modes, absorb
from pisaa_jax.sampling.precision import precision
from tests.helpers import SEED


def box_of(dim, half_width):
    return pj.Box([-half_width] * dim, [half_width] * dim)


@pytest.mark.parametrize("half_width", [1e2, 1e8])
def test_a_gaussians_shape_is_measured_whatever_the_bounds(half_width):
    turn = np.linalg.qr(np.random.default_rng(SEED).normal(size=(5, 5)))[0]
    whiten = (turn / [1e-3, 0.1, 1, 1, 3]).T

    def energies(x):
        return np.sum((x @ whiten.T) ** 2, -1) / 2

    found = shapes.measure(energies, box_of(5, half_width), np.zeros((1, 5)), np.zeros(1))
    ratio = whiten @ found.factors[0] * 2 * half_width
    np.testing.assert_allclose(ratio @ ratio.T, np.eye(5), atol=0.01)


@pytest.mark.parametrize("half_width", [10, 1e6])
def test_a_barrier_tells_modes_apart_and_a_valley_does_not(half_width):
    def energies(x):
        return np.minimum(np.sum((x + 3) ** 2, -1), np.sum((x - 3) ** 2, -1) + np.log(4))

    box = box_of(2, half_width)
    modes = Modes.none(box)
    for search, ends in enumerate([[[-3, -3], [-2, -3.5], [3, 3]], [[-3, -3.01], [-6, -3]]]):
        ends = np.array(ends, float)
        modes = absorb(energies, box, modes, ends, energies(ends), np.eye(2, dtype=int)[search])
    assert modes.hits.tolist() == [[2, 2], [1, 0]]
    np.testing.assert_allclose([*modes.mass, modes.unseen(box)], [0.8, 0.2, 0.1], atol=1e-3)


def test_noise_leaves_a_good_component_alone_and_a_bad_one_is_mended():
    generator, box = np.random.default_rng(SEED), box_of(50, 0.5)
    x = generator.normal(size=(320, 50))
    for width in (1, 2):
        fit = mixture.Mixture(Gaussians(np.zeros((1, 50)), width * np.eye(50)[None]), np.ones(1))
        fit = mixture.refit(box, fit, x, np.ones(320), np.arange(320) < 160, generator)
        factor = fit.shapes.factors[0]
        # The draws' own covariance has widths from 0.6 to 1.4.
        np.testing.assert_allclose(np.linalg.svd(factor)[1], 1, atol=0.2)


@pytest.mark.parametrize("in_logarithm", [True, False])
def test_a_funnel_is_found_and_a_gaussian_has_none(in_logarithm):
    generator = np.random.default_rng(SEED)
    v, centre, z = (
        1.5 * generator.normal(size=(4000, 1)),
        *np.split(generator.normal(size=(4000, 5)), [1], 1),
    )
    x = np.hstack([v if in_logarithm else np.exp(v), centre, centre + np.exp(v) * z])
    box = pj.Box([-9 * in_logarithm] + [-999] * 5, [999] * 6)
    funnels = find_funnels(box, x, 4 * v[:, 0] + np.sum(z**2, 1) / 2)
    middle, axes, duals, powers, shift = (part[0] for part in funnels)
    new = x + ((x - middle) @ duals.T * np.expm1(-0.2 * powers)) @ axes.T - 0.2 * shift
    new_v = new[:, :1] if in_logarithm else np.log(new[:, :1])
    assert np.median(new_v - v) < -0.5
    assert np.median(np.abs((new[:, 2:] - new[:, 1:2]) / np.exp(new_v) - z)) < 0.15
    assert not find_funnels(box_of(4, 9), z, np.sum(z**2, 1)).powers.any()


def test_the_ess_is_the_true_one_and_falls_when_replicates_disagree():
    x = np.random.default_rng(SEED).normal(size=(100, 2, 128, 1)).repeat(5, 0)
    weights = np.full(x.shape[:3], 1 / x.size)
    assert precision(x, weights).ess[0] == pytest.approx(x.size / 5, rel=0.35)
    apart = precision(x + np.array([0, 0.4])[:, None, None], weights)
    assert apart.ess[0] < 40 and apart.disagreement[0] == pytest.approx(0.4, abs=0.06)


def test_a_spike_does_not_swallow_the_wide_mode_beside_it():
    def energies(x):
        return np.minimum(np.sum(x**2, -1) / 2, np.sum((x - 0.5) ** 2, -1) / 2e-6 - 2 * np.log(1e3))

    box, ends = box_of(2, 10), np.array([[0, 0], [0.5, 0.5]])
    modes = absorb(energies, box, Modes.none(box), ends, energies(ends), np.array([1, 0]))
    np.testing.assert_allclose(modes.mass, [0.5, 0.5], atol=0.01)

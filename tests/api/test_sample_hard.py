"""Densities on which a sampler can be wrong in silence."""

import numpy as np
import pytest

import pisaa_jax as pj
from benchmarks import densities, posteriors
from tests.helpers import SEED

pytestmark = pytest.mark.slow


def run(density, **keywords):
    samples = pj.sample(density.logdensity, density.bounds, density.args, seed=SEED, **keywords)
    return samples, density.errors(samples.draws, np.exp(samples.log_weights))


@pytest.mark.parametrize(
    "name",
    [
        name
        if name in ("narrow_basin", "centred_schools")
        else pytest.param(name, marks=pytest.mark.long)
        for name in densities.HARD
    ],
)
def test_a_hard_density_with_the_defaults(name):
    density = densities.HARD[name]()
    _, errors = run(density)
    assert density.is_right(errors), errors


def test_an_accelerators_many_chains_are_no_worse():
    density = densities.three_modes(dim=2)
    samples, errors = run(density, replicates=32, iterations=1500)
    assert errors[2] < 0.01 and samples.diagnostics == () and "jump" in samples.statistics.moves


def test_a_mode_that_no_search_can_find_gets_a_note_and_its_remedy_works():
    centres = np.outer([-5, 0, 5], np.ones(10))
    density = densities.mixture([1, 1, 1], centres, [1, 0.8, 0.03], 10)
    samples, errors = run(density, iterations=2000)
    assert errors[2] > 0.3 and any("give x0" in note for note in samples.diagnostics)
    assert run(density, iterations=2000, x0=np.resize(centres + 0.01, (32, 10)))[1][2] < 0.03


@pytest.mark.long
@pytest.mark.parametrize("name", list(posteriors.MODELS)[:2])  # `benchmarks.trust` has all
def test_a_real_posterior_is_right_with_no_note(name, data_folder):
    logdensity, bounds, errors = posteriors.read(name, data_folder)
    samples = pj.sample(logdensity, bounds, seed=SEED)
    assert max(errors(samples.draws, np.exp(samples.log_weights))) < 0.05
    assert samples.diagnostics == ()

"""Densities on which a sampler can be wrong in silence."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from benchmarks import densities, posteriors
from pisaa_jax.sampling import discovery, symmetries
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


def test_a_scale_that_reaches_zero_is_sampled_as_its_logarithm_is():
    density = densities.centred_schools()

    def in_the_scale(x, *data):
        return density.logdensity(x.at[9].set(jnp.log(x[9])), *data) - jnp.log(x[9])

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        samples = pj.sample(in_the_scale, [*density.bounds[:9], (0, 50)], density.args, seed=SEED)
    x = np.column_stack([samples.draws[:, :9], np.log(samples.draws[:, 9])])
    assert density.is_right(density.errors(x, np.exp(samples.log_weights)))
    # A draw deep in the funnel may rightly move the run to float64.
    assert all("ran in float64" in note for note in samples.diagnostics)


def test_a_mode_that_only_a_chain_finds_joins_the_mixture(monkeypatch):
    """Descents of the search are made to end at the lighter mode."""
    density = densities.mixture([1, 9], [[-5, -5], [5, 5]], 0.3, 10)
    with_ends = discovery._with_ends

    def blinkered(search, landscape, box, ends, floors, hits):
        kept = ends[:, 0] < 0
        return with_ends(search, landscape, box, ends[kept], floors[kept], hits)

    monkeypatch.setattr(discovery, "_with_ends", blinkered)
    monkeypatch.setattr(symmetries, "MOST_BLOCKS", 0)
    samples, errors = run(density, iterations=2000)
    assert errors[2] < 0.02 and abs(samples.log_evidence) < 0.05

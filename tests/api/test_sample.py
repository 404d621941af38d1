import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import SEED

pytestmark = pytest.mark.slow

# By quasi-Monte Carlo, for edges 0, 0.5, ..., 9.
MASSES = {
    0.01: [0.0, 0.23868, 0.30268, 0.18568, 0.11236, 0.06628],
    0.001: [0.87433, 0.04943, 0.03004, 0.01816, 0.01103, 0.00664],
}


def two_modes(x, weight=0.8, widths=(1.0, 1.0)):
    parts = [
        jnp.log(share) - x.size * jnp.log(width) - jnp.sum((x - centre) ** 2) / (2 * width**2)
        for share, centre, width in zip((weight, 1 - weight), (-5, 5), widths, strict=True)
    ]
    return jnp.logaddexp(*parts)


def line(**keywords):
    return pj.sample(two_modes, [(-15, 15)], (0.8, (1.0, 1.0)), **{"seed": SEED} | keywords)


def test_resampled_draws_split_80_to_20():
    samples = line()
    assert np.mean(samples.resample(20_000, seed=1) < 0) == pytest.approx(0.8, abs=0.02)
    assert samples.draws.shape == (len(samples.log_weights), 1) and samples.ess >= 20_000
    assert samples.subregion_mass.sum() == pytest.approx(1) and samples.diagnostics == ()
    assert abs(samples.expectation()[0] + 3) < 5 * np.sqrt(17 / samples.ess)
    assert samples.expectation(lambda x: float(x[0] ** 2)) == pytest.approx(26, abs=0.5)


@pytest.mark.parametrize(("dim", "widths"), [(1, (0.01, 0.5)), (2, (0.1, 0.6)), (10, (0.4, 0.8))])
def test_modes_of_unequal_weight_and_width(dim, widths):
    samples = pj.sample(two_modes, [(-15, 15)] * dim, (0.3, widths), seed=SEED)
    assert samples.expectation(lambda x: x[0] < 0) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("variance", MASSES)
@pytest.mark.parametrize("settings", ["default", "paper"])
def test_the_papers_mixture(variance, settings):
    keywords = pj.presets.gaussian_mixture(100_000)
    if settings == "default":
        keywords = {"partition": keywords["partition"]}
    samples = pj.sample(pj.problems.gaussian_mixture(variance), seed=SEED, **keywords)
    np.testing.assert_allclose(samples.subregion_mass[:6], MASSES[variance], atol=0.01)
    # The paper's moves cross between modes slowly, so a run this short has a wider error.
    tolerance = 0.15 if settings == "default" else 4.5 * 3.2 / np.sqrt(samples.ess)
    np.testing.assert_allclose(samples.expectation(), [4.478, 4.905], atol=tolerance)
    assert tolerance < 0.8


def test_a_badly_scaled_correlated_posterior_without_bounds():
    sizes = np.array([1e-3, 1.0, 300.0])

    def logdensity(p):
        z = jnp.append(p["a"], p["b"]) / sizes
        return -(z[0] ** 2 + (z[1] - 2 * z[0]) ** 2 + (z[2] - 1) ** 2) / 2

    samples = pj.sample(logdensity, x0={"a": np.zeros(2), "b": 0.0}, seed=SEED)
    squares = samples.expectation(lambda p: jnp.append(p["a"], p["b"]) ** 2)
    np.testing.assert_allclose(squares / sizes**2, [1, 5, 2], rtol=0.06)


def test_temperature_does_not_change_the_target():
    assert line(temperature=3.0).expectation(lambda x: (abs(x[0]) - 5) ** 2) == pytest.approx(
        1, 0.05
    )


def test_a_python_density_with_an_integer_coordinate():
    def logdensity(x):
        return np.log(x[0]) - x[1]

    keywords = {"integrality": [True, False], "workers": map, "iterations": 6000, "seed": SEED}
    samples = pj.sample(logdensity, [(1, 3), (0, 20)], **keywords)
    np.testing.assert_allclose(samples.expectation(), [14 / 6, 1], atol=6 / np.sqrt(samples.ess))
    assert samples.ess > 500


def test_stuck_chains_are_diagnosed():
    start = np.where(np.arange(32) < 16, -5.0, 5.0)[:, None]
    stuck = pj.sample(
        two_modes,
        [(-15, 15)],
        (0.8, (0.01, 0.01)),
        x0=start,
        moves=[pj.moves.metropolis(1e-4)],
        iterations=2000,
    )
    assert stuck.ess < 1.5 * stuck.settings["replicates"] * 32  # each chain is worth one draw
    assert any("effective sample size" in note for note in stuck.diagnostics)


def test_modes_are_found_without_a_gradient():
    def opaque(x):
        """The narrow mode's basin is 0.3% of the box. JAX cannot differentiate the loop."""
        value = two_modes(x, 0.3, (0.3, 0.6))
        return jax.lax.while_loop(lambda v: v > 1e9, lambda v: v / 2, value)

    samples = pj.sample(opaque, [(-20, 20)] * 10, population=8, replicates=2, seed=SEED)
    assert "hamiltonian" not in samples.statistics.moves
    assert samples.expectation(lambda x: x[0] < 0) == pytest.approx(0.3, abs=0.04)


def test_budgets_and_failures():
    samples = line(max_evaluations=50_000)
    assert 45_000 < samples.nfev <= 50_000 and samples.success
    stopped = line(callback=lambda _: True)
    assert not stopped.success and "warm-up" in stopped.message
    with pytest.raises(ValueError, match="no draws"):
        stopped.resample(1)
    with pytest.raises(ValueError, match="cannot sample"):
        line(method="asamc")
    nowhere = pj.sample(two_modes, [(-15, 15)], (np.nan, (1.0, 1.0)), iterations=100)
    assert not nowhere.success and "finite" in nowhere.message


def peak(x):
    return -0.5 * ((x[0] - 2460310.62) / 0.01) ** 2


@pytest.mark.parametrize("workers", [None, map])
def test_a_peak_that_float32_cannot_resolve(workers):
    samples = pj.sample(peak, [(2460300, 2460320)], iterations=2000, workers=workers, seed=SEED)
    variance = samples.expectation(lambda x: (x[0] - 2460310.62) ** 2)
    assert np.sqrt(variance) == pytest.approx(0.01, rel=0.05)


def test_a_run_resumes_on_the_more_exact_path_that_it_moved_to(tmp_path):
    run = functools.partial(pj.sample, peak, [(2460300, 2460320)], max_evaluations=200_000)
    whole = run()
    assert run(checkpoint=tmp_path / "run", callback=lambda p: p.nfev > 120_000).nfev < whole.nfev
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    assert resumed.nfev == whole.nfev <= 200_000


def test_a_python_density_is_counted_exactly():
    calls = []

    def counted(x):
        calls.append(x)
        return np.logaddexp(np.log(4) - np.sum((x + 4) ** 2), -np.sum((x - 4) ** 2))

    samples = pj.sample(counted, [(-9, 9)] * 2, max_evaluations=20_000, workers=map, seed=SEED)
    assert 19_900 < samples.nfev == len(calls) <= 20_000
    assert samples.expectation(lambda x: x[0] < 0) == pytest.approx(0.8, abs=0.06)


def test_a_discrete_problem():
    problem = pj.problems.image_restoration([[1, 0], [1, 1]])
    images = np.array(list(itertools.product([0, 1], repeat=4))).reshape(-1, 2, 2)
    samples = pj.sample(problem, iterations=2000, seed=SEED)
    energies = jax.vmap(problem.energy)(images.astype(np.asarray(samples.draws).dtype))
    exact = np.tensordot(jax.nn.softmax(-energies), images, 1)
    np.testing.assert_allclose(samples.expectation(), exact, atol=3 / np.sqrt(samples.ess))
    assert samples.ess > 1000 and "mean" in repr(samples)
    with pytest.warns(UserWarning, match="needs a box"):
        assert np.isnan(samples.log_evidence)

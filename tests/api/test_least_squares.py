"""`least_squares`. The cases have 3 parameters and 30 residuals, so they share compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, curve_fit

import pisaa_jax as pj
from benchmarks import nist
from pisaa_jax.core.composite import Terms
from pisaa_jax.optimize import covariance
from tests.helpers import SEED

pytestmark = pytest.mark.slow

TIMES, BOUNDS = np.linspace(0, 10, 30), [(0, 10), (0.1, 8), (-5, 5)]
NOISE = 0.05 * np.random.default_rng(SEED).normal(size=30)


def wave(t, height, rate, offset, xp=np):
    return height * xp.sin(rate * t) + offset


def residuals(p, t, y, xp=np):
    return wave(t, *p, xp) - y


def fit(function, bounds=BOUNDS, args=(), **keywords):
    keywords = {"max_evaluations": 5000, "seed": SEED, "workers": map} | keywords
    return pj.least_squares(function, bounds, args, **keywords)


DATA = TIMES, wave(TIMES, 2, 5.3, 0.5) + NOISE
BEST, COVARIANCE = curve_fit(wave, *DATA, [2, 5.3, 0.5], xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize(("xp", "workers"), [(np, map), (jnp, None)])
def test_the_global_fit_and_its_covariance_match_scipy_started_at_the_truth(xp, workers):
    result = fit(residuals, args=(*DATA, xp), workers=workers)
    np.testing.assert_allclose(result.x, BEST, rtol=1e-7)
    assert result.fun == pytest.approx(np.sum(residuals(result.x, *DATA) ** 2), rel=1e-12)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-3, atol=1e-9)
    assert result.covariance.dtype == np.float64 and result.nfev <= 5000 and result.success


def test_the_covariance_is_in_the_users_units_and_order():
    logged = fit(residuals, pj.Box([1e-3, 0.1, -5], [10, 8, 5], log=[True, False, False]), DATA)
    np.testing.assert_allclose(logged.covariance, COVARIANCE, rtol=1e-3, atol=1e-9)


def test_a_dict_keeps_its_order_and_every_call_is_counted():
    calls, bounds = [], dict(zip(("height", "rate", "offset"), BOUNDS, strict=True))
    named = fit(lambda p: calls.append(0) or list(wave(TIMES, **p) - DATA[1]), bounds)
    np.testing.assert_allclose(named.covariance, COVARIANCE, rtol=1e-3, atol=1e-9)
    assert named.nfev == len(calls)


def test_parameters_that_the_data_cannot_tell_apart_get_a_note():
    result = fit(lambda p: p[0] * p[1] * TIMES + p[2] - (3 * TIMES + NOISE))
    assert any("singular" in note and "[0, 1]" in note for note in result.diagnostics)
    line = np.polyfit(TIMES, NOISE, 1, cov=True)[1]
    np.testing.assert_allclose(np.diag(result.covariance), [np.inf, np.inf, line[1, 1]], rtol=1e-5)


def test_a_fixed_parameter_has_no_variance_and_one_on_a_bound_gets_a_note():
    result = fit(residuals, [(0, 1.5), (0.1, 8), (0.5, 0.5)], DATA)
    assert result.x[0] == 1.5 and not result.covariance[2].any()
    assert any("[0] ended on a bound" in note for note in result.diagnostics)


def test_notes_call_named_parameters_by_their_names():
    def line(p):
        return p["slope"][0] * p["slope"][1] * TIMES + p["offset"] - (3 * TIMES + NOISE)

    bounds = {"slope": pj.Box([0.1, 0.1], [8, 8]), "offset": (1, 2)}
    notes = " ".join(pj.least_squares(line, bounds, seed=SEED).diagnostics)
    assert "determine parameters ['slope[0]', 'slope[1]']" in notes
    assert "Parameters ['offset'] ended on a bound" in notes


def test_an_equality_removes_a_parameter():
    result = fit(residuals, args=DATA, constraints=LinearConstraint([1, 0, 1], 2.5, 2.5))
    best, expected = curve_fit(lambda t, a, b: wave(t, a, b, 2.5 - a), *DATA, [2, 5.3], xtol=1e-14)
    np.testing.assert_allclose(result.x[:2], best, rtol=1e-6)
    both = np.array([[1, 0], [0, 1], [-1, 0]])
    np.testing.assert_allclose(result.covariance, both @ expected @ both.T, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("count", [1, 2])
def test_with_no_residual_to_spare_every_variance_is_infinite(count):
    terms, slopes = Terms(np.zeros(0), np.zeros(0), count), np.array([[1.0, 2], [3, 4]])[:count]
    with np.errstate(all="ignore"):
        found = covariance.uncertainty(
            terms, np.zeros(count), slopes, np.ones(2, bool), 1e-12, False
        )
    assert np.isinf(found.covariance).all() and found.freedom == 0


@pytest.mark.parametrize("workers", [None, map])
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p: (p**2).sum(), r"must be an array.*shape \(\)"),
        (lambda p: p[:0], r"shape \(0,\)"),
    ],
)
def test_residuals_that_are_no_array_are_refused(function, words, workers):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(function, workers=workers)


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match=r"least_squares.*'ftol'"):
        fit(residuals, ftol=1)


def test_a_batch_of_fits_under_vmap():
    rates = np.linspace(1, 7, 6)
    curves = wave(TIMES, 2, rates[:, None], 0.5) + NOISE
    results = jax.vmap(lambda y: fit(residuals, args=(TIMES, y, jnp), workers=None))(curves)
    for y, rate, x, found in zip(curves, rates, results.x, results.covariance, strict=True):
        best, expected = curve_fit(wave, TIMES, y, [2, rate, 0.5])
        np.testing.assert_allclose(x, best, rtol=1e-3)
        np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("name", ["MGH10", "Lanczos1"])
def test_hard_regressions_from_bounds_alone(name, data_folder):
    regression = nist.read(name, data_folder)
    result = pj.least_squares(regression.jax_residuals, regression.bounds, seed=SEED)
    errors = np.sqrt(np.diag(result.covariance))[regression.order(result.x)]
    assert regression.digits(result.x) >= 6
    np.testing.assert_allclose(errors, regression.errors, rtol=0.01)

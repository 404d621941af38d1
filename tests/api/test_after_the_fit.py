"""Errors of a likelihood fit, derived values, profile intervals and their pictures."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import pisaa_jax as pj
from tests.helpers import SEED

T = np.linspace(0, 4, 12)
Y = 3 * np.exp(-0.8 * T) + 0.15 * np.random.default_rng(SEED).normal(size=12)
DECAY = {"rate": pj.Box(1e-3, 1e2, log=True), "height": (0, 10)}
CHI = stats.chi2.ppf(0.95, 1)


def decay(t, p):
    return p["height"] * np.e ** (-p["rate"] * t)


def misfit(p, y=Y):
    return decay(T, p) - y


@pytest.fixture(scope="module")
def fit():
    return pj.least_squares(misfit, DECAY, workers=map)


def in_python(function, bounds, **keywords):
    return pj.minimize(function, bounds, **{"errordef": 0.5, "workers": map} | keywords)


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.integers(1, 4))
def test_a_gaussian_likelihood_gives_its_covariance_and_intervals(seed, size):
    generator = np.random.default_rng(seed)
    units = 10.0 ** generator.uniform(-5, 5, size)
    factor = units[:, None] * (np.eye(size) + 0.6 * generator.normal(size=(size, size)))
    centre, covariance = units * generator.normal(size=size), factor @ factor.T
    inverse, errors = np.linalg.inv(factor), np.sqrt(np.diag(covariance))
    bounds = np.c_[centre - 20 * errors, centre + 30 * errors]
    found = in_python(lambda x: 1e3 + np.sum((inverse @ (x - centre)) ** 2) / 2, bounds)
    assert np.allclose((found.covariance - covariance) / np.outer(errors, errors), 0, atol=1e-3)
    limits = found.profile(0.95)
    assert np.allclose(
        [(centre - limits.low) / errors, (limits.high - centre) / errors], CHI**0.5, 3e-3
    )


def normal_likelihood(p, data):
    return jnp.sum(jnp.log(p["width"]) + (data - p["mean"]) ** 2 / (2 * p["width"] ** 2))


NORMAL = {"width": pj.Box(1e-3, 1e3, log=True), "mean": (-50, 50)}


def test_a_compiled_likelihood_has_the_exact_errors_and_intervals():
    data = np.random.default_rng(SEED).normal(3, 2, 10)
    found, width = pj.minimize(normal_likelihood, NORMAL, (data,), errordef=0.5), data.std()
    assert found.errors == pytest.approx({"width": width / 20**0.5, "mean": width / 10**0.5}, 1e-4)
    limits = found.profile(0.95, "mean")
    assert limits.high["mean"] - data.mean() == pytest.approx(
        width * np.expm1(CHI / 10) ** 0.5, 2e-3
    )
    assert np.isnan(limits.low["width"]) and limits.success and not found.diagnostics


@pytest.mark.slow
def test_errors_and_derived_values_inside_a_trace_and_of_a_batch():
    def variance(p):
        return p["width"] ** 2

    def one(data):
        found = pj.minimize(normal_likelihood, NORMAL, (data,), errordef=0.5, max_evaluations=2000)
        return found, found.derived(variance)[1]

    data = np.random.default_rng(SEED).normal(3, 2, (3, 50))
    fits, errors = jax.jit(jax.vmap(one))(data)
    assert np.allclose(fits.errors["mean"], data.std(1) / 50**0.5, 0.01)
    assert np.allclose([errors, fits.derived(variance)[1]], data.var(1) / 5, 0.01)


def test_a_likelihood_gets_the_notes_of_a_fit():
    found = in_python(lambda x: (x[0] + x[1] - 2) ** 2 + (x[2] - 1) ** 2, [(0, 3)] * 3)
    assert found.errors.tolist() == pytest.approx([np.inf, np.inf, 0.5**0.5], 1e-3)
    assert "do not determine parameters [0, 1]" in "".join(found.diagnostics)
    assert found.derived(lambda x: x[1:])[1].tolist() == pytest.approx([np.inf, 0.5**0.5], 1e-3)
    found = in_python(lambda x: np.log1p(x[0]) + (x[1] - 1) ** 2 / 2, [(0, 3), (-5, 5)])
    assert found.errors[1] == pytest.approx(1, 1e-3) and "on a bound" in "".join(found.diagnostics)


@pytest.mark.parametrize("budget", [60, 400])
def test_the_errors_keep_to_the_budget(budget):
    calls = []
    found = in_python(lambda x: calls.append(x) or x @ x, [(-1, 2)] * 2, max_evaluations=budget)
    assert found.nfev == len(calls) <= budget
    assert np.isfinite(found.errors).all() != ("no errors" in "".join(found.diagnostics))


def test_a_named_box_may_be_periodic_or_a_vector():
    bounds = {"phase": pj.Box(0, 2 * np.pi, periodic=True), "pair": pj.Box([1e-3] * 2, 9, log=True)}
    found = in_python(
        lambda p: -20 * np.cos(p["phase"] - 0.1) + np.sum(np.log(p["pair"]) ** 2), bounds
    )
    assert np.shape(found.x["phase"]) == () and np.allclose(found.x["pair"], [1, 1], 1e-3)
    limits = found.profile(names=["phase", "pair[1]"])
    assert limits.low["phase"] == pytest.approx(0.1 - np.arccos(1 - CHI / 40), abs=1e-3)
    assert limits.high["pair"][1] == pytest.approx(np.exp((CHI / 2) ** 0.5), 3e-3)


def test_residuals_keep_their_shape_and_their_gaps(fit):
    assert np.allclose(fit.residuals, misfit(fit.x))
    data = np.array([[1 + 2j, np.nan * 1j], [3 + 2j, 2 + 5j]])
    found = pj.least_squares(
        lambda p: p[0] + 1j * p[1] - data, [(0, 9)] * 2, nan_policy="omit", workers=map
    )
    assert np.allclose(found.residuals, 2 + 3j - data, equal_nan=True)


@pytest.mark.parametrize("library", [np, jnp])
def test_a_derived_value_has_the_error_of_a_fit_in_which_it_is_a_parameter(fit, library):
    def by_area(p):
        return misfit({"rate": p[1], "height": p[0] * p[1]})

    other = pj.least_squares(by_area, [(0, 20), (0, 5)], workers=map)
    value, error = fit.derived(
        lambda p: {"area": library.exp(library.log(p["height"] / p["rate"]))}
    )
    assert [value["area"], error["area"]] == pytest.approx([other.x[0], other.errors[0]], 1e-3)


def test_the_profile_of_a_fit_is_the_f_test(fit):
    def excess(rate):
        shape = np.exp(-rate * T)
        least = Y @ Y - (shape @ Y) ** 2 / (shape @ shape)
        return (least / fit.fun - 1) * 10 - stats.f.ppf(0.9, 1, 10)

    limits, rate = fit.profile(0.9), fit.x["rate"]
    exact = optimize.brentq(excess, 0.01, rate), optimize.brentq(excess, rate, 9)
    assert [limits.low["rate"], limits.high["rate"]] == pytest.approx(exact, 1e-3)
    assert list(limits.low) == list(DECAY) and "90%" in repr(limits) and not limits.diagnostics


def test_a_robust_fit_has_intervals_as_wide_as_its_errors():
    data = np.random.default_rng(SEED).standard_t(2, 400)
    found = pj.least_squares(lambda p: p[0] - data, [(-5, 5)], loss="soft_l1", workers=map)
    limits = found.profile(0.6827)
    assert (limits.high - limits.low) / 2 == pytest.approx(found.errors, 0.1)


def two_valleys(x, apart=1.5):
    return min(x[0] ** 2 + (x[1] - 3) ** 2, 1 + (x[0] - apart) ** 2 + (x[1] + 3) ** 2) / 2


def test_an_interval_follows_another_valley_and_may_be_in_pieces():
    limits = in_python(two_valleys, [(-9, 9)] * 2).profile()
    assert limits.high[0] == pytest.approx(1.5 + (CHI - 1) ** 0.5, 2e-3)
    reach = np.array([[(CHI - 1) ** 0.5], [CHI**0.5]]) * [-1, 1]
    assert np.allclose(limits.pieces["x[1]"], [[-3], [3]] + reach, atol=5e-3)
    assert len(limits.pieces["x[0]"]) == 1 and "pieces for x[1]" in limits.diagnostics[0]


def test_a_lower_minimum_is_reported_and_the_intervals_belong_to_it():
    found = in_python(two_valleys, [(-9, 9)] * 2, x0=[1.5, -3], target=0.6)
    limits = found.profile()
    assert found.fun > 0.4 and limits.fun < 1e-6 and "lower minimum" in limits.diagnostics[0]
    assert limits.low[0] == pytest.approx(-(CHI**0.5), 2e-3)


@pytest.mark.parametrize("upper", [50, np.inf])
def test_a_side_that_the_data_leave_open_is_infinite(upper):
    found = in_python(lambda x: (3 / x[0] - 1) ** 2 / 2, [(0.1, upper)], x0=[2.0])
    limits = found.profile()
    assert limits.low[0] == pytest.approx(3 / (1 + CHI**0.5), 2e-3) and limits.high[0] == np.inf
    assert "x[0] (above)" in limits.diagnostics[0] and limits.success


def test_fixed_and_whole_parameters_and_relabelled_copies():
    found = in_python(lambda x: (x[0] - 4) ** 2 / 4 + x[1], [(0, 9), (2, 2)], integrality=[1, 0])
    limits = found.profile()
    assert limits.low.tolist() == [2, 2] and limits.high.tolist() == [6, 2]
    limits = in_python(lambda x: 8 * np.sum((np.sort(x) - [1, 5]) ** 2), [(0, 9)] * 2).profile()
    assert np.allclose(limits.high - limits.low, CHI**0.5 / 2, 0.01)


def test_a_profile_keeps_to_its_budget_and_says_what_is_missing(fit, capsys):
    limits = fit.profile(max_evaluations=50, progress=True)
    assert limits.nfev <= 50 and not limits.success and np.isnan(limits.low["rate"])
    assert "not found" in limits.diagnostics[-1] and "%" in capsys.readouterr().err


def test_mistakes_are_named(fit):
    plain = pj.minimize(lambda x: x @ x, [(-1, 1)], workers=map, max_evaluations=50)
    for call, message in [
        (plain.profile, "errordef"),
        (lambda: plain.derived(sum), "errordef"),
        (lambda: fit.profile(95), "between 0 and 1"),
        (lambda: fit.profile(names="speed"), "no parameter 'speed', only rate, height"),
        (lambda: fit.profile(args=(2 * Y,)), "have changed"),
        (pickle.loads(pickle.dumps(fit)).profile, "Give it again"),
        (lambda: pj.least_squares(misfit, DECAY, errordef=1), "by itself"),
        (lambda: pj.plot.fit(fit, decay, T, Y[1:]), "one length"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_pictures_show_the_curve_its_band_the_residuals_and_the_profiles(fit):
    ax = pj.plot.fit(fit, decay, T, Y)
    grid, curve = next(line for line in ax.lines if line.get_label() == "fit").get_data()
    assert np.allclose(curve, decay(grid, fit.x))
    band = ax.collections[-1].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(4 * fit.errors["height"], 1e-3)
    assert np.allclose(ax.child_axes[0].lines[1].get_ydata(), -fit.residuals)
    figure = pj.plot.profile(fit.profile())
    assert [ax.get_xlabel() for ax in figure.axes] == list(DECAY)

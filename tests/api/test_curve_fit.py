"""`curve_fit` gives what SciPy's does, where that finds the minimum."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import pisaa_jax as pj
from tests.helpers import SEED

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0.2, 8, 30)
Y = 3 * np.exp(-0.6 * T) + 0.05 * np.random.default_rng(SEED).normal(size=30)
SIGMA, GAPS = 0.05 + T / 100, np.where(np.arange(30) % 9 == 2, np.nan, Y)
MATRIX = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(*[np.arange(30)] * 2))


def model(t, size, rate):
    return size * np.exp(-rate * t)


@pytest.mark.parametrize(
    ("data", "keywords"),
    [
        ((T.tolist(), Y.tolist()), {}),
        ((pd.Series(T), pd.Series(Y)), {"p0": [2, 1], "sigma": SIGMA, "maxfev": 50_000}),
        ((T, Y), {"sigma": MATRIX, "absolute_sigma": True, "bounds": (0, [5, 20])}),
        ((T, GAPS), {"sigma": SIGMA, "nan_policy": "omit", "method": "trf", "xtol": 1e-12}),
        (
            (T, Y),
            {"sigma": 0.1, "absolute_sigma": True, "bounds": scipy.optimize.Bounds([0, 0], np.inf)},
        ),
    ],
)
def test_it_agrees_with_scipy(data, keywords):
    ours, theirs = (
        fit(model, *data, **keywords) for fit in (pj.curve_fit, scipy.optimize.curve_fit)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3)


def test_of_equal_fits_the_one_nearest_to_p0_is_returned():
    def peak(t, width):
        return np.exp(-((t / width) ** 2))

    for start in (-1.0, 1.0):
        best = pj.curve_fit(peak, T, peak(T, 2.0) + Y / 1000, [start])[0]
        assert best[0] == pytest.approx(2 * start, abs=0.02)


def test_masks_full_output_and_two_predictors():
    x, y = np.stack([T, np.cos(T)]), np.ma.masked_invalid(GAPS)
    best, _, details, message, status = pj.curve_fit(
        lambda x, a, b: a * x[0] + b * x[1], x, y, full_output=True
    )
    np.testing.assert_allclose(best, np.linalg.lstsq(x.T[~y.mask], y.compressed())[0], rtol=1e-6)
    assert details["fvec"].shape == (y.count(),) and "Converged" in message and status == 1


def test_notes_are_warnings():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="do not determine"):
        pj.curve_fit(lambda t, a, b: (a + b) * t, T, T + Y / 100, bounds=(0, 2))


@pytest.mark.slow
def test_a_batch_under_vmap_with_gaps():
    def fit(y):
        keywords = {"bounds": (0, 5), "max_evaluations": 1500, "nan_policy": "omit"}
        return pj.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), T, y, **keywords)

    best, covariance = jax.vmap(fit)(np.stack([Y, GAPS]))
    for row, y in enumerate([Y, GAPS]):
        expected = scipy.optimize.curve_fit(model, T, y, nan_policy="omit")
        np.testing.assert_allclose(best[row], expected[0], rtol=1e-3)
        np.testing.assert_allclose(covariance[row], expected[1], rtol=1e-2)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"ydata": GAPS}, r"ydata\[2\] is nan"),
        ({"ydata": []}, "empty"),
        ({"sigma": SIGMA[1:]}, "sigma must have"),
        ({"sigma": -MATRIX}, "positive definite"),
        ({"bounds": [(0, 1)] * 3}, "lowers, uppers"),
        ({"f": lambda t, *p: t}, "give p0"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"loss": np.abs}, "loss must be"),
        ({"args": (1,)}, "no args"),
        ({"kwargs": {"rate": 1}}, "no args, kwargs"),
        ({"xdata": T[1:]}, "gives 29 values.*ydata has 30"),
        ({"tolerance": 1}, "curve_fit.*tolerance"),
    ],
)
def test_what_cannot_be_honoured_is_named(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pj.curve_fit(**{"f": model, "xdata": T, "ydata": Y} | keywords)


def test_a_gap_in_sigma_is_omitted_as_one_in_the_data_is():
    def line(t, a, b):
        return a * t + b

    keywords = {"nan_policy": "omit", "absolute_sigma": True, "workers": map}
    found = pj.curve_fit(line, T, Y, sigma=np.where(np.isnan(GAPS), np.nan, SIGMA), **keywords)
    expected = pj.curve_fit(line, T, GAPS, sigma=SIGMA, **keywords)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6)


def line(t, slope, offset):
    return slope * t + offset


def assert_same_fit(found, expected):
    errors = np.sqrt(np.diag(expected[1]))
    np.testing.assert_array_less(abs(found[0] - expected[0]), 0.02 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(found[1])), errors, rtol=0.01)


@pytest.mark.parametrize(("p0", "workers"), [(None, None), ([1e-3, -1e6], None), ([1, 1], map)])
def test_a_line_through_timestamps(p0, workers):
    seconds = np.arange(0, 600, 10.0)
    y = 2e-3 * seconds + 0.01 * np.random.default_rng(SEED).normal(size=60)
    best, covariance = np.polyfit(seconds, y, 1, cov=True)
    shift = np.array([[1, 0], [-1.7e9, 1]])
    found = pj.curve_fit(line, 1.7e9 + seconds, y, p0, workers=workers)
    assert_same_fit(found, (shift @ best, shift @ covariance @ shift.T))


def peak(x, height, centre, width):
    return height * np.exp(-(((x - centre) / width) ** 2) / 2)


NANOMETRES = np.linspace(500, 560, 61)
SPECTRUM = peak(NANOMETRES, 40, 532, 2) + np.random.default_rng(SEED).normal(size=61)


@pytest.mark.slow
def test_a_peak_is_found_with_no_start_and_every_call_is_counted():
    calls = []

    def counted(x, height, centre, width):
        calls.append(0)
        return peak(x, height, centre, width)

    found = pj.curve_fit(counted, NANOMETRES, SPECTRUM, workers=map, full_output=True, maxfev=6000)
    assert_same_fit(found, scipy.optimize.curve_fit(peak, NANOMETRES, SPECTRUM, [40, 532, 2]))
    assert found[2]["nfev"] == len(calls) - 1 <= 6000  # one more gives fvec


def test_a_model_that_is_flat_wherever_it_was_tried_says_so():
    with pytest.warns(scipy.optimize.OptimizeWarning) as caught:
        covariance = pj.curve_fit(
            peak, NANOMETRES, SPECTRUM, [1, 1, 1], bounds=(0.1, 5), max_evaluations=500
        )[1]
    assert any("flat in parameters [0, 1, 2]" in str(each.message) for each in caught)
    assert np.isinf(covariance).all()


@pytest.mark.parametrize("p0", [None, [1, 1e-9]])
def test_a_tiny_parameter_has_the_same_errors_with_open_bounds(p0):
    def low_pass(x, gain, capacitance):
        return gain / np.hypot(1, x * 1e4 * capacitance)

    x = np.geomspace(1e5, 1e9, 30)
    y = low_pass(x, 2, 4.7e-12) + 0.01 * np.random.default_rng(SEED).normal(size=30)
    found = pj.curve_fit(low_pass, x, y, p0, bounds=(0, np.inf))
    assert_same_fit(found, pj.curve_fit(low_pass, x, y, bounds=(0, [10, 1e-10]), maxfev=2000))


@pytest.mark.slow
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_step_has_the_errors_of_two_means_and_an_edge_between_two_points(xp):
    x = np.arange(80.0)
    y = np.where(x < 29.2, 1, 3) + 0.1 * np.random.default_rng(SEED).normal(size=80)
    found = pj.curve_fit(
        lambda x, at, low, high: xp.where(x < at, low, high), x, y, bounds=(0, [80, 5, 5])
    )
    variance = (30 * y[:30].var() + 50 * y[30:].var()) / 77
    best = np.array([29.5, y[:30].mean(), y[30:].mean()])
    assert_same_fit(found, (best, np.diag([0.25, variance / 30, variance / 50])))


def test_a_mask_in_sigma_or_in_one_predictor_leaves_its_point_out():
    def plane(x, a, b):
        return a * x[0] + b * x[1]

    x, sigma = [T, np.ma.array(np.cos(T), mask=T < 1)], np.ma.array(SIGMA, mask=T > 7)
    kept = (T >= 1) & (T <= 7)
    expected = scipy.optimize.curve_fit(plane, np.array(x)[:, kept], Y[kept], sigma=SIGMA[kept])
    assert_same_fit(pj.curve_fit(plane, x, Y, sigma=sigma, maxfev=1000), expected)


@pytest.mark.parametrize(
    "labelled",
    [
        lambda t, a, b: model(t - t.iloc[0], a, b),
        lambda t, a, b: model(t / t.std(), a, b),  # an array's has another denominator
    ],
)
def test_a_model_that_needs_its_series_gets_it(labelled):
    data = pd.Series(T, index=np.arange(30) + 5), pd.Series(Y)
    found = pj.curve_fit(labelled, *data, [2, 1], maxfev=400)
    assert_same_fit(found, scipy.optimize.curve_fit(labelled, *data, [2, 1]))


def test_data_arrays():
    xarray = pytest.importorskip("xarray")
    data = xarray.DataArray(Y, {"t": T})
    for each in (model, lambda t, a, b: model(t.values, a, b)):
        found = pj.curve_fit(each, data.t, data, sigma=0 * data + 0.1, maxfev=1000)
        assert_same_fit(found, scipy.optimize.curve_fit(model, T, Y))


@pytest.mark.parametrize("maxfev", [5, 25])
def test_too_few_calls_are_an_error_as_in_scipy(maxfev):
    with pytest.raises(RuntimeError, match=f"maxfev = {maxfev}"):
        pj.curve_fit(model, T, Y, [100, 5], maxfev=maxfev)


def test_scipys_other_keywords():
    def soft_l1(z):
        rho = np.empty((3, len(z)))
        rho[:] = 2 * (np.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5
        return rho

    seen, keywords = [], {"p0": [2, 1], "f_scale": 0.05, "max_nfev": 1000}
    own = {"workers": 1, "kwargs": {}, "callback": lambda x: seen.append((x[0], x.x[0]))}
    found = pj.curve_fit(model, T, Y, loss=soft_l1, **keywords, **own)
    assert_same_fit(found, pj.curve_fit(model, T, Y, loss="soft_l1", **keywords))
    assert seen[-1] == pytest.approx([found[0][0]] * 2, rel=1e-3)


def test_a_fit_and_its_notes_print_on_windows():
    t = np.arange(40.0) / 2
    y = 2 * np.cos(t) + Y[0] / 100 * np.sin(t**2)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Another minimum"):
        found = pj.curve_fit(
            lambda t, a, w: a * np.cos(w * t), t, y, bounds=(0, [5, 12]), full_output=True
        )
    print(found[2]["result"], file=(stream := io.TextIOWrapper(io.BytesIO(), "cp1252")), flush=True)
    assert b"chi2" in stream.buffer.getvalue()

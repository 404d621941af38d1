"""`curve_fit` gives what SciPy's does, where that finds the minimum."""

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

"""The errors of a fit are right, or carry a note."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import pisaa_jax as pj
from benchmarks import generated_fits
from pisaa_jax.core.composite import Terms
from pisaa_jax.core.losses import Loss
from pisaa_jax.optimize.covariance import uncertainty
from tests.helpers import SEED

T = np.linspace(0, 8, 40)
NOISE = 0.05 * np.random.default_rng(SEED).normal(size=40)
Y = 3 * np.exp(-0.6 * T) + 0.5 + NOISE
BOUNDS = [(0, 10), (0, 5), (-5, 5)]
PATHS = pytest.mark.parametrize(("xp", "workers"), [(np, map), (jnp, None)])


def decay(p, t, y, xp=np):
    return p[0] * xp.exp(-p[1] * t) + p[2] - y


def fit(function, bounds=BOUNDS, args=(), workers=map, **keywords):
    keywords = {"seed": SEED, "max_evaluations": 3000} | keywords
    return pj.least_squares(function, bounds, args, workers=workers, **keywords)


def errors(result):
    return np.sqrt(np.diag(result.covariance))


def exact_errors(function, x, variance=None):
    """By a complex step, which has no rounding."""
    residuals = function(x + 0j).real
    jacobian = np.array([function(x + 1e-40j * row).imag * 1e40 for row in np.eye(len(x))]).T
    variance = variance or residuals @ residuals / (len(residuals) - len(x))
    return np.sqrt(variance) * np.linalg.norm(np.linalg.inv(np.linalg.qr(jacobian, "r")), axis=1)


def test_a_nan_derivative_at_one_point_leaves_the_errors_of_the_python_path():
    def stretched(p, xp):
        return p[0] * xp.exp(-((T / p[1]) ** p[2])) - (3 * np.exp(-((T / 2) ** 0.7)) + NOISE)

    bounds = [(0, 10), (0.1, 10), (0.1, 3)]
    compiled, plain = fit(stretched, bounds, (jnp,), None), fit(stretched, bounds, (np,))
    np.testing.assert_allclose(errors(compiled), errors(plain), rtol=1e-3)
    assert np.isfinite(errors(plain)).all() and not compiled.diagnostics


def test_float32_data_in_a_data_frame():
    frame = pd.DataFrame({"t": T, "y": Y}, dtype="f4")
    result = fit(lambda p: decay(p.tolist(), frame.t, frame.y), max_evaluations=1500)
    expected = exact_errors(lambda p: decay(p, T, Y), result.x)
    np.testing.assert_allclose(errors(result), expected, rtol=0.01)
    assert result.fun == pytest.approx(fit(decay, args=(T, Y)).fun, rel=1e-4)


def test_a_quadratic_in_years():
    year = 2020 + T / 8
    y = 2 * (year - 2020.4) ** 2 + NOISE
    result = fit(lambda p: np.polyval(p, year) - y, [(-10, 10), (-1e5, 1e5), (-1e8, 1e8)])
    centred = np.polyfit(year - 2020, y, 2, cov=True)[1]
    shift = np.array([[1, 0, 0], [-4040, 1, 0], [2020**2, -2020, 1]])
    np.testing.assert_allclose(errors(result), np.diag(shift @ centred @ shift.T) ** 0.5, rtol=0.01)


@PATHS
def test_a_missing_point_is_named_at_once_or_left_out(xp, workers):
    y, calls, kept = np.where(np.arange(40) == 17, np.nan, Y), [], np.arange(40) != 17
    with pytest.raises(ValueError, match="residual 17 is NaN"):
        fit(lambda p: calls.append(0) or decay(p, T, y, xp), workers=workers)
    assert len(calls) < 50
    omitted = fit(decay, args=(T, y, xp), workers=workers, nan_policy="omit")
    masked = fit(decay, args=(T, np.ma.array(Y, mask=~kept), xp), workers=workers)
    expected = exact_errors(lambda p: decay(p, T[kept], Y[kept]), omitted.x)
    np.testing.assert_allclose([errors(omitted), errors(masked)], [expected] * 2, rtol=1e-4)


def test_a_residual_that_is_defined_only_in_a_corner_is_not_called_missing():
    def root(p):
        with np.errstate(invalid="ignore"):
            return np.sqrt(p[0] - T) - np.sqrt(8.01 - T)

    assert fit(root, [(-100, 8.05)]).x[0] == pytest.approx(8.01)


def test_rows_that_are_always_zero_do_not_count():
    keep = np.arange(40) % 4 == 0
    result = fit(lambda p: keep * decay(p, T, Y))
    expected = exact_errors(lambda p: decay(p, T[keep], Y[keep]), result.x)
    np.testing.assert_allclose(errors(result), expected, rtol=1e-4)


def test_known_errors_are_kept_or_rescaled_as_asked():
    def weighted(p):
        return decay(p, T, Y) / 0.2

    known, estimated = fit(weighted, absolute_sigma=True), fit(weighted)
    np.testing.assert_allclose(errors(known), exact_errors(weighted, known.x, 1.0), rtol=1e-4)
    np.testing.assert_allclose(errors(estimated), exact_errors(weighted, known.x), rtol=1e-4)


@PATHS
def test_complex_and_two_dimensional_residuals(xp, workers):
    z = (3 / (1 + 0.6j * T) + NOISE + 1j * NOISE[::-1]).reshape(5, 8)
    result = fit(
        lambda p: p[0] / (1 + 1j * p[1] * xp.reshape(T, (5, 8))) - z, BOUNDS[:2], (), workers
    )

    def parts(p):
        real = p[0] / (1 + (p[1] * T) ** 2)
        return np.concatenate([real - z.real.ravel(), -real * p[1] * T - z.imag.ravel()])

    np.testing.assert_allclose(result.x, scipy.optimize.least_squares(parts, [3, 1]).x, rtol=1e-5)
    np.testing.assert_allclose(errors(result), exact_errors(parts, result.x), rtol=1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_has_scipys_minimum_and_errors_that_ignore_the_outliers(loss):
    y, keywords = Y + 5 * (np.arange(40) % 13 == 6), {"loss": loss, "f_scale": 0.1}
    result = fit(decay, args=(T, y), **keywords)
    theirs = scipy.optimize.least_squares(decay, [3, 0.6, 0.5], args=(T, y), ftol=1e-14, **keywords)
    np.testing.assert_allclose([*result.x, result.fun], [*theirs.x, 2 * theirs.cost], rtol=1e-4)
    ratio = errors(result) / exact_errors(lambda p: decay(p, T, Y), result.x, 0.05**2)
    assert (ratio > 0.6).all() and (ratio < 2).all()  # plain squares would give 25


def test_an_alias_is_named_and_terms_that_swap_places_are_not():
    t = np.arange(40.0) / 2
    alias = fit(
        lambda p: p[0] * np.cos(p[1] * t) - 2 * np.cos(t) - NOISE,
        [(0, 5), (0, 12)],
        max_evaluations=None,
    )
    assert any("Another minimum" in note for note in alias.diagnostics)
    np.testing.assert_allclose(np.sort(alias.minima.x[:2, 1]), [1, 4 * np.pi - 1], atol=0.01)
    y = 2 * np.exp(-0.3 * T) + 3 * np.exp(-3 * T) + NOISE / 5
    swapped = fit(
        lambda p: decay([*p[:2], 0], T, y) + decay([*p[2:], 0], T, 0),
        [(0, 5)] * 4,
        max_evaluations=None,
    )
    assert np.sum(swapped.minima.fun < 1.01 * swapped.fun) == 1 and not swapped.diagnostics


def test_a_printed_fit_names_each_parameter_with_its_error():
    bounds = dict(zip(("size", "rate", "fun"), BOUNDS, strict=True))
    result = fit(lambda p: decay([*p.values()], T, Y), bounds)
    rows = [line.strip().split(": ") for line in repr(result).splitlines()[1:]]
    assert rows[1] == ["reduced chi2", f"{result.fun / 37:.4g}"]
    for (name, text), key, error in zip(rows[2:], bounds, errors(result), strict=False):
        value, shown = map(float, text.split(" ± "))
        assert name == key and shown == pytest.approx(error, rel=0.06)
        assert value == pytest.approx(result.x[key], abs=error / 10)


@pytest.mark.slow
@seed(SEED)
@settings(max_examples=25, deadline=None, database=None)
@given(
    st.integers(-8, 8), st.integers(-6, 6), st.sampled_from([0, 10, 1e4]),
    st.sampled_from(["f4", "f8"]), st.booleans(), st.booleans(), st.booleans(),
)  # fmt: skip
def test_generated_fits_have_exact_errors_or_a_note(
    size, pace, offset, dtype, is_weighted, has_gaps, is_compiled
):
    size, pace = 10.0**size, 10.0**pace
    t, y = (T / pace).astype(dtype), ((Y + offset) * size).astype(dtype)
    weights, kept = (1 + is_weighted * T).astype(dtype), ~(has_gaps & (np.arange(40) % 7 == 3))

    def residuals(p, t, y, weights, xp):
        return weights * decay(p if is_compiled else p.astype(dtype), t, y, xp)

    bounds = [(0, 10 * size), (0, 5 * pace), ((offset - 5) * size, (offset + 5) * size)]
    args = t, np.where(kept, y, np.nan), weights, jnp if is_compiled else np
    result = fit(residuals, bounds, args, None if is_compiled else map, nan_policy="omit")
    expected = exact_errors(lambda p: (weights * decay(p, t.astype(float), y))[kept], result.x)
    doubts = [note for note in result.diagnostics if "errors" in note or "covariance" in note]
    assert np.allclose(errors(result), expected, 0.01, 0) or (doubts and dtype == "f4")


@pytest.mark.slow
def test_the_truth_lies_within_one_error_68_times_in_100_with_noise_far_above_f_scale():
    inside, unknown = generated_fits.covered(1000, SEED, "soft_l1", noise=100.0)
    assert inside == pytest.approx(0.685, abs=0.045) and not unknown  # three standard errors


@pytest.mark.parametrize(
    ("loss", "noise", "outliers", "is_known"),
    [
        (None, 1, 0, False),
        (Loss("huber"), 100, 0, False),
        (Loss("huber"), 1, 0, True),
        (Loss("huber"), 1, 0.1, True),
        (Loss("cauchy"), 0.5, 0.1, False),
        (Loss("arctan"), 0.5, 0.1, False),
    ],
)
def test_the_truth_lies_within_one_error_68_times_in_100_for_each_loss(
    loss, noise, outliers, is_known
):
    """The parabolas are fitted by reweighting, all at once, so that nothing is compiled."""
    random, shape, design = np.random.default_rng(SEED), (1500, 40), np.vander(T / 4 - 1, 3)
    y = noise * random.normal(size=shape) * np.where(random.random(shape) < outliers, 20, 1)
    weights, terms = np.ones(shape), Terms(np.zeros(0), np.zeros(0), 40, loss=loss)
    for turn in range(50):  # the losses with several minima start from Huber's
        weighted = design.T * weights[:, None]
        best = np.linalg.solve(weighted @ design, weighted @ y[..., None])[..., 0]
        residuals = best @ design.T - y
        if loss is not None:
            weights = (loss if turn > 10 else Loss("huber")).influence(residuals, np) / residuals
    variances = [
        uncertainty(terms, row, design, np.ones(3, bool), 1e-12, is_known).covariance.diagonal()
        for row in residuals
    ]
    assert np.mean(best**2 < variances) == pytest.approx(0.685, abs=0.045)


def test_a_loss_that_ignores_most_residuals_gets_a_note():
    result = fit(lambda p: 1000 * decay(p, T, Y), loss="cauchy", max_evaluations=1000)
    assert any("f_scale" in note for note in result.diagnostics)


def test_a_fit_that_was_stopped_short_of_the_minimum_says_so():
    result = fit(decay, args=(T, Y), polish=False, max_evaluations=200)
    assert any("not at a minimum" in note for note in result.diagnostics)


def test_a_column_less_a_row_gets_a_note_and_a_square_image_does_not():
    pairs = fit(decay, args=(T[:, None], Y, jnp), workers=None, max_evaluations=300)
    flat = fit(lambda p: decay(p, T[:, None], Y).ravel(), max_evaluations=300)
    exact = fit(lambda p: np.full(16, np.sin(p[0]) - 0.3), [(0, 1)], max_evaluations=300)
    image = fit(decay, args=(T[:36].reshape(6, 6), Y[:36].reshape(6, 6)), max_evaluations=300)
    are_noted = ["a column less a row" in str(each) for each in (pairs, flat, exact, image)]
    assert are_noted == [True, True, False, False]


def test_exact_data_get_no_note():
    assert not fit(decay, args=(T, 3 * np.exp(-0.6 * T) + 0.5), max_evaluations=1500).diagnostics


def test_errors_go_by_name_and_a_trace_keeps_the_order_of_names():
    bounds = {"size": (0, 10), "rest": (np.array([0, -5]), 5)}
    plain = fit(lambda p: decay([p["size"], *p["rest"]], T, Y), bounds, max_evaluations=1000)
    batch = jax.vmap(lambda _: plain)(np.arange(2))
    expected = exact_errors(lambda p: decay(p, T, Y), np.hstack([*plain.x.values()]))
    for result in (plain, jax.tree.map(lambda rows: rows[1], batch)):
        assert list(result.x) == list(result.errors) == ["size", "rest"]
        np.testing.assert_allclose(np.hstack([*result.errors.values()]), expected, rtol=1e-2)
        np.testing.assert_allclose(errors(result), expected, rtol=1e-2)
    assert batch.errors["rest"].shape == (2, 2) and "errors: {'size'" in str(batch)


def test_one_descent_fits_hundreds_of_parameters():
    """From a random point, some of them would end in the false minimum at -3."""
    result = fit(lambda p: jnp.sin(p) - 0.3, [(-3, 3)] * 300, workers=None, max_evaluations=150)
    assert result.fun < 1e-20 and "not begun" not in result.message


@pytest.mark.filterwarnings("error")
def test_a_start_near_the_end_of_float32_overflows_nowhere():
    result = fit(lambda p: p[0] / 1e38 - Y, None, workers=None, x0=[3.3e38], max_evaluations=200)
    assert result.x[0] == pytest.approx(1e38 * Y.mean())


def test_a_dip_whose_edges_have_no_derivative_is_fitted_from_bounds_alone():
    t, generator = np.linspace(0, 1, 200), np.random.default_rng(SEED)

    def dip(p):
        return p[0] + p[1] * t - p[2] * (abs(t - p[3]) < p[4])

    curve = dip(generator.uniform([-1, -1, 1, 0.3, 0.05], [1, 1, 2, 0.7, 0.2]))
    y = generator.normal(curve, 0.1)
    bounds, at_the_truth = [(-5, 5), (-5, 5), (0, 5), (0, 1), (0, 0.5)], np.sum((curve - y) ** 2)
    found = pj.least_squares(
        lambda p: dip(p) - y, bounds, max_evaluations=30_000, target=at_the_truth, seed=SEED
    )
    assert found.success

"""Priors with gaps, jumps and far tails, against quadrature or sums."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pisaa_jax as pj
from benchmarks import priors as generated
from pisaa_jax.objective import univariate
from tests.helpers import SEED

newer = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")
HISTOGRAM = stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False)
# Five of its quantiles are those of a uniform distribution.
NEARLY_UNIFORM = stats.rv_histogram(([1] * 7 + [2, 0, 1], np.arange(11)), density=False)
LISTED = stats.rv_discrete(values=([0.1, 0.2, 0.5, 0.9], [0.25] * 4))


def near(x, value, error):
    return -(((x[..., 0] - value) / error) ** 2) / 2


def sample(prior, value, error, bounds=None, **keywords):
    keywords = {"vectorized": True, "seed": SEED} | keywords
    prior = prior if bounds else [prior]
    return pj.sample(near, bounds, (value, error), prior=prior, **keywords)


def assert_right(samples, x, log_masses, value, error):
    terms = log_masses + near(x[:, None], value, error)
    weights = special.softmax(terms)
    deviation = np.sqrt(weights @ (x - weights @ x) ** 2)
    miss = np.exp(samples.log_weights) @ samples.draws[:, 0] - weights @ x
    assert abs(miss) < 5 * deviation / np.sqrt(samples.ess) and samples.diagnostics == ()
    miss = samples.log_evidence - special.logsumexp(terms)
    assert abs(miss) < 5 * samples.log_evidence_error + 0.002 < 0.15


def assert_as_quadrature(samples, logpdf, value, error):
    x = value + error * np.linspace(-30, 30, 120_000)
    with np.errstate(all="ignore"):
        assert_right(samples, x, logpdf(x) + np.log(x[1] - x[0]), value, error)


@newer
@pytest.mark.parametrize(("value", "error"), [(1, 1), pytest.param(0, 0.1, marks=pytest.mark.slow)])
def test_data_between_the_humps_of_a_mixture(value, error):
    prior = stats.Mixture([stats.Normal(mu=centre, sigma=0.5) for centre in (-5, 5)])
    assert_as_quadrature(sample(prior, value, error), prior.logpdf, value, error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "value", "vectorized"), [(HISTOGRAM, 1.4, False), (NEARLY_UNIFORM, 8.4, True)]
)
def test_no_draw_lies_where_the_prior_is_zero(prior, value, vectorized):
    samples = sample(prior, value, 0.15, vectorized=vectorized)
    assert_as_quadrature(samples, prior.logpdf, value, 0.15)
    assert (prior.pdf(samples.draws) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "value", "error"),
    [
        (stats.invgamma(0.001, scale=0.001), 2, 0.1),
        (stats.expon(), 2000, 1),
        (stats.norm(), 60, 0.1),
    ],
)
def test_a_vague_prior_and_a_tail_beyond_its_quantiles(prior, value, error):
    assert_as_quadrature(sample(prior, value, error), prior.logpdf, value, error)


@newer
@pytest.mark.slow
@pytest.mark.parametrize("value", [-6, 20])
def test_a_tail_behind_a_gap_is_followed(value):
    parts = [stats.Uniform(a=0, b=1), stats.Normal(mu=5, sigma=0.5), stats.Normal(mu=9, sigma=0.02)]
    prior = stats.Mixture(parts)
    assert_as_quadrature(sample(prior, value, 0.2), prior.logpdf, value, 0.2)


def test_mass_that_rounds_to_zero_is_kept():
    def no_counts(x):
        return 0 * np.log(x[:, 0]) - 1e6 * x[:, 0]

    samples = pj.sample(no_counts, prior=[stats.gamma(0.001)], vectorized=True, seed=SEED)
    assert abs(samples.log_evidence + 0.001 * np.log1p(1e6)) < 5 * samples.log_evidence_error < 0.1


@newer
@pytest.mark.slow
@pytest.mark.parametrize("name", ["truncate", "exp", "abs"])
def test_a_transformed_distribution(name):
    prior = getattr(stats, name)(stats.Normal(), *[0.5, 2] * (name == "truncate"))
    assert_as_quadrature(sample(prior, 1.0, 0.3), prior.logpdf, 1.0, 0.3)


@pytest.mark.parametrize(
    ("prior", "values", "value", "error"),
    [
        (LISTED, LISTED.xk, 0.4, 0.5),
        (stats.poisson(3), np.arange(99), 30, 1),
        pytest.param(stats.poisson(3), np.arange(999), 400, 1, marks=pytest.mark.slow),
        pytest.param(stats.zipf(1.5), np.arange(9999), 5000, 30, marks=pytest.mark.slow),
        pytest.param(stats.randint(0, 10**9), np.arange(9999), 5000, 30, marks=pytest.mark.slow),
    ],
)
def test_every_value_of_a_discrete_prior_can_be_drawn(prior, values, value, error):
    samples = sample(prior, value, error)
    assert_right(samples, values, prior.logpmf(values), value, error)
    assert set(samples.draws[:, 0]) <= set(values) and samples.draws.dtype == values.dtype


@pytest.mark.slow
def test_an_integer_can_index_an_array_in_compiled_code():
    heights, prior = jnp.log(jnp.array([1.0, 2, 5])), {"k": stats.randint(0, 3), "x": stats.norm()}
    samples = pj.sample(lambda p: heights[p["k"]], prior=prior, seed=SEED)
    assert samples.draws["k"].dtype.kind == "i" and samples.diagnostics == ()
    assert samples.expectation()["k"] == pytest.approx(1.5, abs=3.5 / np.sqrt(samples.ess))


@pytest.mark.slow
@pytest.mark.parametrize("value", [4, 6.5, -10])
def test_a_transform_is_followed_as_far_as_the_cube_has_digits(value):
    samples = sample(special.ndtri, value, 0.1, [(0, 1)])
    assert_as_quadrature(samples, stats.norm.logpdf, value, 0.1)


@pytest.mark.slow
def test_a_posterior_beyond_the_cube_gets_a_note():
    (note,) = sample(special.ndtri, 10, 0.1, [(0, 1)]).diagnostics[-1:]
    assert "presses on the end of the unit cube" in note


def test_a_density_that_its_table_misses_gets_a_note(monkeypatch):
    monkeypatch.setattr(univariate, "MOST_KNOTS", 0)
    counts = np.random.default_rng(SEED).uniform(1, 9, 5000)
    prior = stats.rv_histogram((counts, np.arange(5001)), density=False)
    samples = sample(prior, 2500, 500, max_evaluations=3000)
    assert any("could not be tabulated" in note for note in samples.diagnostics)


def test_a_transform_may_return_more_numbers_than_it_takes():
    def dirichlet(u):
        return np.diff(np.sort(u), prepend=0, append=1)

    keywords = {"prior": dirichlet, "vectorized": True, "seed": SEED}
    samples = pj.sample(lambda x: special.xlogy([3, 1, 0], x).sum(1), [(0, 1)] * 2, **keywords)
    np.testing.assert_allclose(samples.expectation(), np.array([4, 2, 1]) / 7, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, pytest.param(map, marks=pytest.mark.long)])
def test_numpyros_distributions(workers):
    dist = pytest.importorskip("numpyro.distributions")

    def loglikelihood(p):
        xp = jnp if workers is None else np
        counts = 3 * xp.log(p["shares"][0]) + xp.log(p["shares"][1])
        return counts + p["coin"] * np.log(3) - (p["place"] - 2) ** 2 / 2

    prior = {"shares": dist.Dirichlet(np.ones(3)), "coin": dist.Bernoulli(0.5)}
    prior["place"] = dist.Normal(0.0, 1.0)
    samples = pj.sample(loglikelihood, prior=prior, workers=workers, seed=SEED)
    means = np.hstack([*samples.expectation().values()])
    np.testing.assert_allclose(means, [4 / 7, 2 / 7, 1 / 7, 0.75, 1], atol=3.5 / samples.ess**0.5)
    exact = np.log(2 * 6 / 720) + np.log(2) - 1 - np.log(2) / 2
    assert abs(samples.log_evidence - exact) < 5 * samples.log_evidence_error < 0.1


def test_arviz_gets_the_log_posterior(monkeypatch):
    class Arviz:
        __version__, from_dict = "1.0", dict

    monkeypatch.setitem(sys.modules, "arviz", Arviz)
    prior = [stats.gamma(3), stats.poisson(3), stats.loguniform(1, 9), stats.triang(0.4)]
    keywords = {"vectorized": True, "max_evaluations": 2000}
    groups = pj.sample(near, args=(2, 1), prior=prior, **keywords).to_arviz()
    x = groups["posterior"]["x"]
    terms = [getattr(p, "logpmf" if i == 1 else "logpdf")(x[..., i]) for i, p in enumerate(prior)]
    np.testing.assert_allclose(groups["sample_stats"]["lp"], near(x, 2, 1) + sum(terms), atol=0.003)


@pytest.mark.parametrize("infinite_from", [1.0, 4.0])
def test_a_density_that_is_infinite_inside_the_bounds_gets_a_note(infinite_from):
    def logdensity(x):
        return np.where(x[:, 0] >= infinite_from, np.inf, x[:, 0])

    samples = pj.sample(logdensity, [(-4, 4)], vectorized=True, max_evaluations=2000, seed=SEED)
    assert any("+inf" in note for note in samples.diagnostics) == (infinite_from < 4)


@newer
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7 * SEED, 7 * SEED + 7))
def test_a_generated_prior_of_each_kind(seed):
    _, outcome, details = generated.judge(seed)
    assert outcome.startswith("Right"), details

"""`sample` with a prior, against exact posteriors and marginal likelihoods."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pisaa_jax as pj
from pisaa_jax.objective.priors import Chart, Posterior, read_prior
from tests.helpers import SEED

CONTINUOUS = [
    stats.uniform(-1, 7),
    stats.norm(3, 2),
    stats.loguniform(1, 1e3),
    stats.lognorm(1),
    stats.beta(0.5, 3),
    stats.gamma(0.05),
    stats.halfcauchy(0, 5),
    stats.t(3),
    stats.truncnorm(-1, 2),
    stats.weibull_max(2),
]


def assert_evidence(samples, exact):
    assert abs(samples.log_evidence - exact) < 4.5 * samples.log_evidence_error < 0.2


def test_the_maps_give_each_distribution_in_numpy_and_in_jax():
    prior, shares = read_prior(CONTINUOUS, None, False, Chart()), np.linspace(1e-6, 1 - 1e-6, 999)
    x = np.transpose([each.ppf(shares) for each in CONTINUOUS])
    z = prior.coordinates(x)
    found = pickle.loads(pickle.dumps(prior)).parameters(z)
    for each, column in zip(CONTINUOUS, found.T, strict=True):
        np.testing.assert_allclose(each.cdf(column), shares, atol=1e-5)
    np.testing.assert_allclose(jax.jit(prior.parameters)(z[500:]), x[500:], 1e-3, 1e-5)


def test_distributions_by_name_stay_compiled_and_give_the_marginal_likelihood():
    counts, seen = np.array([3.0, 5, 4]), []

    def loglikelihood(p, counts):
        poisson = jnp.sum(counts * jnp.log(p["rate"]) - p["rate"])
        return poisson + jax.scipy.stats.norm.logpdf(p["place"], 2.0, 0.5).sum()

    prior = {"rate": stats.gamma(2, scale=3), "place": stats.norm(np.array([0.0, 1.0]), 2)}
    with warnings.catch_warnings(action="error"):
        samples = pj.sample(
            loglikelihood, args=(counts,), prior=prior, seed=SEED, callback=seen.append
        )
    exact = special.gammaln(14) - 14 * np.log(10 / 3) - np.log(9)
    assert_evidence(samples, exact + stats.norm([0, 1], 4.25**0.5).logpdf(2).sum())
    levels = np.array([0.05, 0.5, 0.95])
    shares = stats.gamma(14, scale=0.3).cdf(samples.quantile(levels)["rate"])
    np.testing.assert_allclose(shares, levels, atol=0.02)
    np.testing.assert_allclose(samples.expectation()["place"], [32 / 17, 33 / 17], atol=0.02)
    assert list(samples.draws) == ["rate", "place"] and samples.diagnostics == ()
    assert seen[-1].x["rate"] == pytest.approx(4.1, abs=0.5)
    last = {name: values[-1] for name, values in samples.draws.items()}
    assert samples.log_density[-1] == pytest.approx(float(loglikelihood(last, counts)), abs=1e-3)


def test_a_transform_as_nested_samplers_take_it():
    def transform(u):
        u[0] = special.ndtri(u[0])  # in place, as many are written
        u[1] = 20 * u[1] - 10
        return u

    def loglikelihood(x):
        return -np.sum((x - 1) ** 2) / 2

    samples = pj.sample(loglikelihood, [(0, 1)] * 2, prior=transform, workers=map, seed=SEED)
    assert_evidence(samples, -0.25 + np.log(np.sqrt(np.pi) / 20))
    np.testing.assert_allclose(samples.expectation(), [0.5, 1], atol=4.5 / np.sqrt(samples.ess))


def test_data_that_contradict_the_prior_are_followed_into_its_tail():
    def loglikelihood(x):
        return -(((x[0] - 12) / 0.1) ** 2) / 2

    samples = pj.sample(loglikelihood, prior=[stats.norm()], workers=map, seed=SEED)
    assert samples.expectation()[0] == pytest.approx(12 / 1.01, abs=0.01)
    assert_evidence(samples, np.log(0.1 / 1.01**0.5) - 144 / 2.02)


def test_a_discrete_prior():
    prior = {"k": stats.randint(1, 4), "u": stats.uniform()}
    samples = pj.sample(lambda p: np.log(p["k"]) - p["u"], prior=prior, workers=map, seed=SEED)
    assert set(samples.draws["k"]) == {1, 2, 3}
    assert samples.expectation()["k"] == pytest.approx(14 / 6, abs=3.5 / np.sqrt(samples.ess))
    assert_evidence(samples, np.log(2 * (1 - np.exp(-1))))


def test_a_vectorized_likelihood_gets_rows():
    posterior = Posterior(lambda x: x[:, :1], read_prior([stats.norm()] * 2, None, True, Chart()))
    z = np.arange(6.0).reshape(3, 2)
    np.testing.assert_allclose(posterior(z)[:, 0], z[:, 0] + stats.norm.logpdf(z).sum(1))


@pytest.mark.parametrize(
    ("bounds", "prior", "words"),
    [
        (None, {"a": (0, 1)}, r"prior\['a'\]\[0\] must be a SciPy distribution"),
        (None, [stats.norm(), 3.0], r"prior\[1\] must be a SciPy distribution"),
        (None, "flat", "dict or a list"),
        (None, stats.multivariate_normal([0, 0]), "one variable"),
        (None, [stats.gamma], "lacks the parameters"),
        (None, [stats.norm(0, -1)], "check its parameters"),
        (None, {}, "empty"),
        ([(0, 1)], [stats.norm()], "leave bounds out"),
        (None, lambda u: u, "needs the unit cube"),
        ([(0, 2)], lambda u: u, "must be the unit cube"),
        ([(0, 1)] * 3, lambda u: u[:2], "returned 2 numbers, but bounds have 3"),
        ([(0, 1)] * 2, lambda u: [u[0], u[2]], "failed on a point of the 2-dimensional"),
        ([(0, 1)], lambda u: None, "as numbers"),
    ],
)
def test_what_is_no_prior_is_refused(bounds, prior, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pj.sample(lambda x: 0.0, bounds, prior=prior)

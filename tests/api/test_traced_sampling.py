"""`sample` and `density_of_states` inside `jit` and `vmap`, and wide batches outside them."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pisaa_jax as pj
from benchmarks import barriers, survey
from pisaa_jax.objective import widths
from tests.helpers import SEED, python

BOUNDS = {"b": (-10, 10), "a": pj.Box(1e-3, 1e3, log=True), "fixed": (2, 2)}
SHARES = np.array([0.2, 0.5, 0.7])


def two_modes(p, share):
    """Normalised. `b` is -3 with this share and else 4, and `log(a)` is standard normal."""
    left = jnp.log(share) + jax.scipy.stats.norm.logpdf(p["b"], -3, 0.3)
    right = jnp.log1p(-share) + jax.scipy.stats.norm.logpdf(p["b"], 4, 0.6)
    return (
        jnp.logaddexp(left, right) + jax.scipy.stats.norm.logpdf(jnp.log(p["a"])) - jnp.log(p["a"])
    )


def is_left(p):
    return p["b"] < 0


def one(share, **keywords):
    return pj.sample(
        two_modes, BOUNDS, (share,), **{"max_evaluations": 30_000, "seed": SEED} | keywords
    )


def member(batch, index=0):
    return jax.tree.map(lambda array: array[index], batch)


@pytest.fixture(scope="module")
def batch():
    return jax.jit(jax.vmap(one))(SHARES)


@pytest.mark.slow
def test_a_batch_has_each_members_weights_and_evidence(batch):
    assert batch.success.all() and not batch.diagnostics and list(batch.draws) == list(BOUNDS)
    assert (batch.nfev <= 30_000).all() and (batch.nfev > 27_000).all() and (batch.ess > 500).all()
    assert np.allclose(batch.expectation(is_left), SHARES, atol=4 * (0.25 / 500) ** 0.5)
    assert (np.abs(batch.log_evidence) < 5 * batch.log_evidence_error).all()
    assert (batch.log_evidence_error < 0.02).all() and (batch.draws["fixed"] == 2).all()
    first = member(batch)
    assert np.allclose(
        first.log_density[:5], two_modes(member(first.draws, slice(5)), 0.2), atol=1e-3
    )


@pytest.mark.slow
def test_methods_agree_on_a_batch_in_a_trace_and_on_one_member(batch):
    def summaries(samples):
        return samples.expectation(lambda p: p["b"] ** 2), samples.quantile([0.1, 0.9])["a"]

    plain = summaries(member(batch, 1))
    for found in summaries(batch), jax.jit(jax.vmap(summaries))(batch):
        assert np.allclose(np.hstack(member(found, 1)), np.hstack(plain), 0.01)
    assert np.allclose(np.log(plain[1]), stats.norm.ppf([0.1, 0.9]), atol=0.3)
    drawn = batch.resample(4000)
    assert list(drawn) == list(BOUNDS) and np.allclose(is_left(drawn).mean(1), SHARES, atol=0.1)


@pytest.mark.slow
def test_a_member_prints_plots_and_saves_as_a_plain_result_does(batch, tmp_path):
    assert "each" in repr(batch) and "log evidence" in repr(member(batch))
    assert pj.plot.corner(member(batch)).axes and member(batch).to_arviz().posterior["b"].size > 500
    batch.save(tmp_path / "batch.npz")
    assert np.array_equal(pj.load(tmp_path / "batch.npz").log_evidence, batch.log_evidence)
    with pytest.raises(ValueError, match="Take one from a batch"):
        batch.to_arviz()


@pytest.mark.slow
def test_generated_posteriors_are_right_and_their_errors_cover():
    posteriors = survey.batch_of(40, 4, 100 + SEED)
    weights, logs, errors, is_clean = survey.in_one_call(survey.ours, posteriors)
    misses = np.abs(logs - posteriors.log_evidence)
    is_right = (np.abs(weights - posteriors.weights).max(1) < 0.04) & (misses < 0.15)
    assert is_right.sum() >= 38 and is_clean.sum() >= 34 and np.sum(misses < 2 * errors) >= 33


@pytest.mark.slow
def test_a_narrow_phase_inside_a_wide_one_keeps_its_weight():
    density = barriers.Density(barriers.transition, 16)
    shares, _ = jax.jit(jax.vmap(lambda seed: barriers.ours(density, 300_000, seed)))(
        10 * SEED + np.arange(3)
    )
    assert np.allclose(shares, barriers.WEIGHT, atol=0.04)


@pytest.mark.slow
def test_success_is_false_where_a_plain_call_leaves_a_note():
    def density(x, kind):
        ripples = 8 * jnp.cos(6 * x).sum()
        return jnp.select([kind == 0, kind == 1], [-jnp.sum(x**2), ripples], jnp.nan + x[0])

    found = jax.vmap(lambda kind: pj.sample(density, [(-6, 6)] * 3, (kind,), max_evaluations=8000))(
        jnp.arange(3)
    )
    assert found.success.tolist() == [True, False, False] and np.isnan(found.log_evidence[2])
    assert "In 1 of 3: No point had a finite density" in found.diagnostics[0]
    assert "may still be missing" in "".join(member(found, 1).diagnostics)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["distributions", "transform"])
def test_priors_give_the_marginal_likelihood(kind):
    given = {"prior": {"mean": stats.norm(0, 2), "count": stats.poisson(3)}}
    if kind == "transform":
        given = {"bounds": [(0, 1)], "prior": lambda u: {"mean": 2 * jax.scipy.special.ndtri(u[0])}}

    def evidence(y):
        samples = pj.sample(
            lambda p: jax.scipy.stats.norm.logpdf(y, p["mean"]),
            **given,
            max_evaluations=20_000,
            seed=SEED,
        )
        return samples.log_evidence, samples.expectation(), samples.success

    y = np.array([-1.0, 3.0])
    logs, means, success = jax.jit(jax.vmap(evidence))(y)
    assert np.allclose(logs, stats.norm.logpdf(y, 0, 5**0.5), atol=0.06) and success.all()
    assert np.allclose(means["mean"], 0.8 * y, atol=0.2) and np.allclose(
        means.get("count", 3), 3, atol=0.35
    )


@pytest.mark.slow
def test_chains_run_when_they_are_asked_for():
    samples = jax.jit(lambda: one(0.3, max_evaluations=None, iterations=3000))()
    assert samples.nit == 3000 and samples.success and samples.statistics.moves[-1] == "jump"
    assert abs(samples.expectation(is_left) - 0.3) < 5 * (0.21 / samples.ess) ** 0.5
    assert abs(samples.log_evidence) < 5 * samples.log_evidence_error < 0.2


@pytest.mark.slow
def test_volumes_in_a_batch_with_errors_that_cover():
    def states(width, seed):
        def energy(x):
            return jnp.where(
                x[0] > 0, jnp.nan, (x[0] ** 2 + (30 * (x[1] - x[2])) ** 2) / 2 / width**2
            )

        return pj.density_of_states(energy, [(-9, 9)] * 3, max_evaluations=100_000, seed=seed)

    sizes = np.linspace(0.5, 1.5, 12)
    found = jax.jit(jax.vmap(states))(sizes, 100 * SEED + np.arange(12))
    errors = found.log_partition_error(1.0)
    scores = (found.log_partition(1.0) - np.log(np.pi * sizes**2 / 30 / 18**2)) / errors
    assert found.success.all() and (errors < 0.4).all() and (found.nfev <= 100_000).all()
    assert abs(scores.mean()) < 1.5 and 0.4 < scores.std() < 2.2
    assert np.allclose(found.heat_capacity([1.0, 3.0]).mean(0), 1, atol=0.15)
    assert np.allclose(found.log_fraction_below(1e30), -np.log(2), atol=0.2)
    assert np.isnan(found.log_partition(1e-12)).all() and (found.lowest_temperature < 1).all()
    assert member(found).log_partition(1.0) == pytest.approx(
        float(found.log_partition(1.0)[0]), abs=1e-3
    )
    assert pj.plot.heat_capacity(member(found)).lines and "log share" in repr(member(found))


@pytest.mark.slow
def test_spins_of_the_users_own_inside_a_trace():
    def energy(s, field):
        return -jnp.sum(s * jnp.roll(s, 1)) - field * s.sum()

    def both(field):
        given = pj.Spins(8), (field,)
        samples = pj.sample(lambda *a: -energy(*a), *given, iterations=4000, seed=SEED)
        states = pj.density_of_states(energy, *given, max_evaluations=100_000, seed=SEED)
        return (
            samples.expectation(jnp.sum),
            samples.ess,
            states.log_partition(1.0),
            states.log_partition_error(1.0),
        )

    mean, ess, log, error = jax.jit(both)(0.1)
    every = np.array(list(itertools.product([-1, 1], repeat=8)))
    exponents = -np.asarray(jax.vmap(energy, (0, None))(every, 0.1))
    assert abs(mean - special.softmax(exponents) @ every.sum(1)) < 5 * 7 / ess**0.5
    assert abs(log - special.logsumexp(exponents, b=1 / 256)) < 5 * error < 1


@pytest.mark.parametrize("call", [pj.sample, pj.density_of_states])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "give iterations or max_evaluations"),
        ({"max_time": 1}, "max_time cannot"),
        ({"iterations": 3}, "at least"),
    ],
)
def test_what_a_trace_cannot_do_is_refused(call, keywords, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda: call(lambda x: x.sum(), [(0, 1)], **keywords))()


@pytest.mark.parametrize("task", ["minimize", "sample"])
def test_a_wide_batch_needs_few_calls(task):
    sizes = []

    def valley(x):
        sizes.append(len(x))
        return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, 1)

    def peaks(x):
        sizes.append(len(x))
        return np.logaddexp(-np.sum((x - 2) ** 2, 1), -np.sum((x + 2) ** 2, 1))

    keywords = {"vectorized": True, "batch": 4096, "seed": SEED}
    if task == "minimize":
        assert pj.minimize(valley, [(-5, 10)] * 10, **keywords).fun < 1e-8
    else:
        assert pj.sample(peaks, [(-10, 10)] * 4, **keywords).log_evidence == pytest.approx(
            np.log(2 * np.pi**2), abs=0.05
        )
    assert len(sizes) <= 200 and max(sizes) == 4096


@pytest.mark.parametrize("batch", [7, 1024])
def test_a_batch_does_not_change_the_answer_at_a_kink_or_a_bound(batch):
    def function(x):
        return jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 1) ** 2 + 1e4 * (x[2] + 1) ** 2 + x[3]

    result = pj.minimize(function, [(-3, 3), (-3, 3), (0, 2), (1, 1)], batch=batch, seed=SEED)
    assert np.allclose(result.x, [0.5, 0.5, 0, 1], atol=0.05) and result.fun < 10_001.01


def test_on_an_accelerator_the_default_batch_is_wide_unless_the_function_is_large(monkeypatch):
    from pisaa_jax.objective.objective import read_objective

    def width(points):
        data = np.zeros(points, "f4")
        given = lambda x: jnp.sum((x[0] - data) ** 2), [(0, 1)], (), None, None, False, None
        return widths.wide_batch(read_objective(*given))

    assert width(10) is None
    monkeypatch.setattr(widths, "default_devices", lambda: [type("GPU", (), {"platform": "gpu"})])
    assert width(10) == 4096 and 16 <= width(10**6) <= 128


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "keywords"),
    [(pj.sample, {}), (pj.sample, {"population": 32}), (pj.density_of_states, {})],
)
def test_a_batch_lowers_for_accelerators_with_no_call_to_the_host(call, keywords):
    def run(posterior):
        bounds = [(-10, 10)] * 4
        return call(survey.logdensity, bounds, (posterior,), max_evaluations=50_000, **keywords)

    traced = jax.jit(jax.vmap(run)).trace(survey.batch_of(2, 4, 0))
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text and not re.search("callback|stablehlo.send|f64>", text)


@pytest.mark.slow
def test_a_sharded_batch():
    done = python("-m", "tests.sharded_posteriors", JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stderr

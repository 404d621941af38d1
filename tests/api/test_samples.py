"""What a Bayesian does with the result."""

import dataclasses
import functools
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import pisaa_jax as pj
from pisaa_jax.files.checkpoints import CHECKPOINT, read_checkpoint
from tests.helpers import ROOT, SEED, bowl


def logdensity(p):
    """The logarithm is NaN on a third of the box."""
    return 2 * jnp.log(p["rate"]) - p["rate"] - jnp.sum((p["place"] - jnp.array([1, -2])) ** 2) / 2


@functools.cache
def posterior():
    bounds = {"rate": (-15, 30), "place": (np.full(2, -9), 9)}
    return pj.sample(logdensity, bounds, target_ess=10_000, population=32, seed=SEED)


def test_a_harmless_nan_gets_no_note():
    samples = posterior()
    assert samples.statistics.invalid > 0 and samples.diagnostics == ()
    assert samples.ess >= 10_000 and samples.message == "Reached target_ess."


@pytest.mark.parametrize(
    ("logdensity", "misleads"),
    [
        (lambda x: -((x[0] ** 2 - 4) ** 2) - 3 * x[1] ** 2, True),
        (lambda x: -9 * (x.sum() - 1) ** 2 - 9 * (x.prod() + 6) ** 2, True),  # 3 and -2, either way
        (lambda x: -3 * (x @ x - 9) ** 2, True),  # a ring
        (lambda x: -(x[0] ** 2) - 9 * (x[1] - x[0] ** 2) ** 2, False),
        (lambda x: -(x @ x), False),
    ],
)
def test_printing_warns_where_a_mean_misleads(logdensity, misleads):
    printed = repr(pj.sample(logdensity, [(-5, 5)] * 2, max_evaluations=20_000, seed=SEED))
    assert ("modes: several, or a curved one" in printed) == misleads


def test_a_picture_of_a_whole_batch_is_refused():
    batch = jax.tree.map(lambda array: np.stack([array, array]), posterior())
    for draw in (pj.plot.corner, pj.plot.draws):
        with pytest.raises(ValueError, match="Take one from a batch"):
            draw(batch)


def test_quantiles_and_log_densities():
    samples, levels = posterior(), [0.05, 0.5, 0.95]
    found = samples.quantile(levels)
    np.testing.assert_allclose(stats.gamma(3).cdf(found["rate"]), levels, atol=0.025)
    np.testing.assert_allclose(samples.quantile(0.5)["place"], [1, -2], atol=0.06)
    assert list(found) == list(samples.resample(1)) == ["rate", "place"]
    last = {name: values[-1] for name, values in samples.draws.items()}
    assert samples.log_density[-1] == pytest.approx(float(logdensity(last)), abs=1e-4)
    with pytest.raises(ValueError, match="between 0 and 1"):
        samples.quantile(50)
    with pytest.raises(ValueError, match="target_ess"):
        pj.sample(logdensity, {"rate": (0, 1)}, target_ess=0)


def test_the_summary_has_a_row_for_each_parameter():
    lines = repr(posterior()).splitlines()
    rows = {line.split(":")[0].strip(): line.split()[-6:] for line in lines}
    assert rows["log evidence"][-3] == f"{posterior().log_evidence:.3f}"
    assert list(rows)[-3:] == ["rate", "place[0]", "place[1]"]
    np.testing.assert_allclose(np.array(rows["rate"][:2], float), [3, np.sqrt(3)], atol=0.1)


def test_the_corner_plot():
    figure = pj.plot.corner(posterior())
    assert [ax.get_xlabel() for ax in figure.axes[3:]] == ["rate", "place[0]", "place[1]"]
    assert len(pj.plot.corner(posterior(), ["rate", 2]).axes) == 3
    with pytest.raises(ValueError, match="such as 'rate'"):
        pj.plot.corner(posterior(), ["speed"])
    pyplot.close("all")


def test_arviz_gets_real_chains_in_order():
    arviz, samples = pytest.importorskip("arviz"), posterior()
    data, chains = samples.to_arviz(), 32 * samples.settings["replicates"]
    assert data.posterior["place"].shape[::2] == (chains, 2) and arviz.rhat(data)["rate"] < 1.03
    assert float(data.posterior["rate"].mean()) == pytest.approx(3, abs=0.1)
    records, chain = np.divmod(np.arange(len(samples.log_weights)), chains)
    marked = dataclasses.replace(
        samples, draws={"record": records, "stuck": chain + 0.1 * samples.draws["rate"]}
    )
    data = marked.to_arviz()
    assert (np.diff(data.posterior["record"]) >= 0).all() and arviz.rhat(data)["stuck"] > 2


def test_without_arviz_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        posterior().to_arviz()


@pytest.mark.slow
def test_the_numpyro_recipe():
    pytest.importorskip("numpyro")
    page, names = (ROOT / "docs" / "sampling.md").read_text(encoding="utf-8"), {}
    exec(page.split("## NumPyro")[1].split("```python")[1].split("```")[0], names)
    # With the mean integrated out, the posterior of the width is one quadrature.
    y, widths = names["y"], np.linspace(0.01, 30, 3000)
    marginal = [
        stats.multivariate_normal(0 * y, 100 + w**2 * np.eye(len(y))).pdf(y) for w in widths
    ]
    exact = np.average(widths, weights=marginal * np.exp(-widths))
    assert names["means"]["width"] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("stage", ["-settling", "-learning", ""])
def test_a_format_1_file_goes_on_from_any_stage(stage, tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / f"version-1-sample{stage}.npz", tmp_path / "run")
    (header, old), seen = read_checkpoint(path), []
    keywords = {"iterations": 3000, "checkpoint": path, "callback": seen.append}
    samples = pj.sample(lambda x: -bowl(x) / 0.02, [(-1, 1)] * 2, **keywords)
    assert seen[0].nit >= header["iterations"] and seen[0].nfev > header["evaluations"]
    assert samples.nit == 3000 and read_checkpoint(path)[0]["version"] == CHECKPOINT.version
    np.testing.assert_allclose(samples.quantile([0.159, 0.841]), [[0.2] * 2, [0.4] * 2], atol=0.02)
    assert len(samples.diagnostics) == 1 and "earlier release" in samples.diagnostics[0]
    if not stage:
        np.testing.assert_array_equal(samples.draws[:960], old["draws.x"].reshape(-1, 2))


def test_the_evidence_and_its_error():
    samples = posterior()
    assert abs(samples.log_evidence - np.log(4 * np.pi)) < 4 * samples.log_evidence_error < 0.05


@pytest.mark.slow
def test_the_evidence_over_periodic_fixed_and_logarithmic_coordinates():
    box = pj.Box(
        [0, 2, 1e-3], [2 * np.pi, 2, 50], periodic=[True, False, False], log=[False, False, True]
    )
    samples = pj.sample(lambda x: jnp.cos(x[0]) + x[1] - x[2], box, iterations=3000, seed=SEED)
    exact = np.log(2 * np.pi * np.i0(1)) + 2 - 1e-3
    assert abs(samples.log_evidence - exact) < 4 * samples.log_evidence_error < 0.1
    x = samples.draws
    np.testing.assert_allclose(samples.log_density, np.cos(x[:, 0]) + 2 - x[:, 2], atol=1e-4)


def test_arviz_keeps_parameters_that_have_the_names_of_its_dimensions():
    pytest.importorskip("arviz")
    rate = posterior().draws["rate"]
    draws = {"chain": rate, "draw": -rate, "draw_": 2 * rate}
    with pytest.warns(UserWarning, match="reserves the name"):
        data = dataclasses.replace(posterior(), draws=draws).to_arviz()
    means = {name: float(values.mean()) for name, values in data.posterior.data_vars.items()}
    assert means == pytest.approx({"chain_": 3, "draw__": -3, "draw_": 6}, rel=0.04)

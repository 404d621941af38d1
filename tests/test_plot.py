import dataclasses

import matplotlib
import numpy as np
import pytest

import pisaa_jax as pj

matplotlib.use("agg")
from matplotlib import pyplot  # noqa: E402

MIXTURE = pj.problems.gaussian_mixture()


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.mark.slow
def test_pictures_of_a_minimisation():
    result, (_, axes) = pj.minimize(MIXTURE, iterations=500), pyplot.subplots(4)
    drawn = [pj.plot.convergence, pj.plot.weights, pj.plot.visits, pj.plot.acceptance]
    assert [draw(result, ax) for draw, ax in zip(drawn, axes, strict=True)] == list(axes)
    assert axes[0].lines[0].get_ydata()[-1] == pytest.approx(np.median(result.replicate_fun))
    assert len(axes[1].lines) == len(result.replicate_fun)
    assert sum(bar.get_height() for bar in axes[2].patches) == pytest.approx(1)
    assert [label.get_text() for label in axes[3].get_yticklabels()] == list(
        result.statistics.moves
    )
    assert "fun:" in repr(result) and len(repr(result).splitlines()) < 10
    assert result._repr_html_().startswith("<pre")


@pytest.mark.slow
def test_draws_over_the_density():
    samples = pj.sample(MIXTURE, iterations=1000)
    assert len(pj.plot.draws(samples, MIXTURE).collections[0].get_offsets()) == 2000
    assert pj.plot.draws(samples, lambda x: -float(x @ x)).figure.axes[1].get_ylabel()
    assert "independent" in repr(samples)
    with pytest.raises(TypeError, match="minimize"):
        pj.plot.convergence(samples)
    with pytest.raises(ValueError, match="coordinates"):
        pj.plot.draws(samples, coordinates=(0, 2))

    named = dataclasses.replace(samples, draws=dict(zip("ab", samples.draws.T, strict=True)))
    ax = pj.plot.draws(named, lambda p: -((p["a"] - 8) ** 2) - (p["b"] - 2) ** 2, None, (1, 0))
    peak = ax.collections[1].get_paths()[-1].vertices.mean(0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a") and peak == pytest.approx([2, 8], 0.1)
    assert "float64" not in repr(named)

    ax = pj.plot.draws(dataclasses.replace(samples, draws=samples.draws[:, :1]), lambda x: -x)
    xs, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(xs[0] - xs), rtol=0.01)


def test_folds_and_images():
    protein = pj.problems.ab_protein(8, 3)
    assert len(pj.plot.fold(protein, np.linspace(0, 2, 11)).collections) == 2
    with pytest.raises(ValueError, match="projection"):
        pj.plot.fold(protein, np.linspace(0, 2, 11), pyplot.subplots()[1])
    image = pj.problems.image_restoration(np.eye(3))
    shown = [part.get_array() for part in pj.plot.restoration(image, np.ones((3, 3), int)).images]
    np.testing.assert_array_equal(shown, [np.eye(3), np.ones((3, 3))])


def test_network_names_stay_text():
    names = [r"$\bad{$", "a -> b", "=1+1", "lone"]
    table = dict(zip(names, np.random.default_rng(0).integers(2, size=(4, 50)), strict=True))
    required = [(names[0], names[1]), (names[1], names[2]), (names[0], names[2])]
    network = pj.problems.bayesian_network(table, required=required)
    ax = pj.plot.network(network, pj.minimize(network, iterations=300).x)
    assert [text.get_text() for text in ax.texts] == names and len(ax.patches) == 3


def test_convergence_ignores_rounding_and_keeps_the_callers_scale():
    result = pj.minimize(lambda x: 5 + x @ x, [(-1, 2)] * 2, max_evaluations=500, workers=map)
    settled = result.fun + 1e-14 * np.arange(result.trace.best_energy.size)[None, ::-1]
    flat = dataclasses.replace(result, trace=result.trace._replace(best_energy=settled))
    assert np.ptp(pj.plot.convergence(flat).get_ylim()) > 1e-6
    ax = pyplot.figure().add_subplot(yscale="log")
    assert pj.plot.convergence(result, ax).get_yscale() == "log"

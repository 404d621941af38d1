"""`minimize` answers for the function that Python computes, whichever path it takes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import SEED, bowl

pytestmark = pytest.mark.slow

# One size and one budget, so that the cases share what does not hold their function.
BUDGET = {"max_evaluations": 6000, "seed": SEED}
TIMES = 2460310 + np.linspace(0, 1, 200)
COUNTS = np.linspace(2.5e9, 7.9e9, 10).astype(np.int64)


def peak(p, y):
    return ((p[1] / (1 + ((TIMES - p[0]) / 0.05) ** 2) - y) ** 2).sum()


def line(p, counts):
    return jnp.sum((p[0] + p[1] * jnp.arange(10) - counts / 1e9) ** 2)


def powers(x, k, n):
    return (x[0] - 10**-k) ** 2 + (x[1] - 1e10 / n**2) ** 2


def ordered(x, limits):
    start, end = limits.values()
    return (x[0] - start) ** 2 + (x[1] - end) ** 2


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
@pytest.mark.parametrize(
    ("function", "bounds", "args", "expected"),
    [
        (
            peak,
            [(2460310, 2460311), (0, 2)],
            (1 / (1 + ((TIMES - 2460310.62) / 0.05) ** 2),),
            [2460310.62, 1],
        ),
        (line, [(0, 10)] * 2, (COUNTS,), [2.5, 0.6]),
        (powers, [(0, 10)] * 2, (1, 100_000), [0.1, 1]),
        (ordered, [(0, 10)] * 2, ({"start": 1.0, "end": 7.0},), [1, 7]),
    ],
)
def test_the_answer_is_pythons(function, bounds, args, expected):
    result = pj.minimize(function, bounds, args, **BUDGET)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-5)
    assert result.fun == pytest.approx(float(function(result.x, *args)), abs=1e-10)
    assert result.nfev <= 6000 and result.success


def test_a_changed_attribute_gives_a_new_answer():
    @dataclasses.dataclass(slots=True)
    class Model:
        centre: np.ndarray

        def loss(self, x):
            return bowl(x, self.centre)

    model = Model(np.zeros(2))
    for model.centre in (np.array([1.0, 2.0]), np.array([3.0, 4.0])):
        result = pj.minimize(model.loss, [(0, 10)] * 2, **BUDGET)
        np.testing.assert_allclose(result.x, model.centre, atol=1e-4)


@pytest.mark.parametrize("width", [1e10, 1e20])
def test_a_start_inside_enormous_bounds(width):
    def function(x):
        return np.sum((x - 3) ** 2)

    result = pj.minimize(function, [(-width, width)] * 2, x0=[1, 1], workers=map, seed=SEED)
    np.testing.assert_allclose(result.x, 3, atol=1e-6)
    assert result.nfev <= 8000 and "Converged" in result.message


@pytest.mark.parametrize("budget", [BUDGET, pytest.param({"seed": SEED}, marks=pytest.mark.long)])
def test_a_misfit_below_float32s_rounding_is_finished_in_float64(budget):
    times = np.linspace(0, 1, 30)
    data = 2 * np.exp(-3 * times) + 1e-7 * np.random.default_rng(SEED).normal(size=30)

    def loss(p, xp=jnp):
        return xp.sum((p[0] * xp.exp(-p[1] * times) - data) ** 2)

    result = pj.minimize(loss, [(0, 10)] * 2, **budget)
    assert result.fun == pytest.approx(loss(result.x, np), rel=1e-6, abs=0)
    assert result.fun < loss([2, 3], np) and result.nfev <= budget.get("max_evaluations", np.inf)
    assert ["float64" in note for note in result.diagnostics] == [True]
    assert result.fun == result.replicate_fun.min() and not jax.config.x64_enabled


def test_seed_none_is_fresh_and_can_be_repeated(tmp_path):
    def run(**keywords):
        return pj.minimize(bowl, [(0, 10)] * 2, (np.ones(2),), max_evaluations=6000, **keywords)

    first, second = run(seed=None, checkpoint=tmp_path / "run"), run(seed=None)
    assert first.settings["seed"] != second.settings["seed"] and "seed" not in run().settings
    assert first.trace.best_energy[0, 0] != second.trace.best_energy[0, 0]
    for again in (run(seed=first.settings["seed"]), run(seed=None, checkpoint=tmp_path / "run")):
        np.testing.assert_array_equal(again.trace.best_energy, first.trace.best_energy)
        assert again.settings.get("seed", first.settings["seed"]) == first.settings["seed"]

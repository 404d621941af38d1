"""Small, smooth problems with no budget are settled at a glance; any doubt brings the search."""

import contextlib

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.api import solving
from tests.helpers import SEED

BOUNDS = [(-5, 5)] * 2


def pitted(x, depth, width, kink=0.0):
    """A wide bowl at (1, 1), with a pit at (-3, 2)."""
    pit = jnp.exp(-((x[0] + 3) ** 2 + (x[1] - 2) ** 2) / (2 * width**2))
    return jnp.sum((x - 1) ** 2 + kink * jnp.abs(x - 1)) - depth * pit


class Searched(Exception):
    pass


@pytest.fixture
def no_search(monkeypatch):
    def search(*_, **__):
        raise Searched

    monkeypatch.setattr(solving, "_search", search)


@pytest.mark.parametrize(("depth", "expected"), [(0.0, [1, 1]), (40.0, [-3, 2])])
def test_a_glance_finds_a_narrow_pit_and_gives_a_whole_result(no_search, depth, expected):
    result = pj.minimize(pitted, BOUNDS, (depth, 0.05, 0.0), seed=SEED)
    np.testing.assert_allclose(result.x, expected, atol=0.01)
    assert "Converged" in result.message and result.agreeing >= 2 and not result.diagnostics
    assert result.fun == result.replicate_fun.min() == result.trace.best_energy.min()
    matplotlib.use("agg")
    for plot in (pj.plot.convergence, pj.plot.weights, pj.plot.visits, pj.plot.acceptance):
        plot(result)
    with pytest.raises(Searched):
        pj.minimize(pitted, BOUNDS, (depth, 0.05, 0.0), **result.settings)


@pytest.mark.parametrize(
    ("args", "keywords"),
    [
        ((40.0, 1e-5, 0.0), {"x0": [-3.0, 2.0]}),  # only the start lies in the pit
        ((0.0, 1.0, 5.0), {}),  # descents stop at a kink
        ((0.0, 1.0, 0.0), {"max_time": 9}),
    ],
)
def test_it_leaves_the_rest_to_the_search(no_search, args, keywords):
    with pytest.raises(Searched):
        pj.minimize(pitted, BOUNDS, args, seed=SEED, **keywords)


@pytest.mark.parametrize("seed", range(SEED, SEED + 6))
def test_a_ring_of_false_minima_is_never_called_converged(no_search, seed):
    def schaffer(x):
        square = jnp.sum((x - 3) ** 2) + 1e-12
        return 0.5 + (jnp.sin(jnp.sqrt(square)) ** 2 - 0.5) / (1 + square / 1000) ** 2

    with contextlib.suppress(Searched):
        assert pj.minimize(schaffer, [(-100, 100)] * 2, seed=seed).fun < 1e-4

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.descent import differences, quasi_newton
from tests.helpers import SEED


def descend(function, box, x, steps):
    def step(state):
        measured = jax.value_and_grad(function)(state.trial)
        return quasi_newton.step(box, state, measured[0], measured[1] * box.scale)

    def run(x):
        start = quasi_newton.init(box, x)
        return jax.lax.fori_loop(0, steps, lambda _, state: step(state), start)

    return jax.jit(run)(jnp.asarray(x, float))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(("dim", "factor"), [(3, 1e-18), (3, 1e18), (70, 1e-18)])
def test_a_curved_valley_at_any_scale(dim, factor):
    box = pj.Box([-5] * dim, 5).astype(np.float32)
    state = descend(lambda x: factor * rosenbrock(x), box, np.zeros(dim), 60 + 8 * dim)
    np.testing.assert_allclose(state.x, 1, atol=1e-3)


def test_it_ends_on_a_wall_and_says_so():
    box = pj.Box([-5, -5], [0.5, 5]).astype(np.float32)
    state = descend(rosenbrock, box, [-3, 3], 150)
    assert state.done and state.x[0] == 0.5 and state.x[1] == pytest.approx(0.25, abs=1e-4)


def test_a_condition_number_of_a_million():
    rotation = np.linalg.qr(np.random.default_rng(SEED).normal(size=(10, 10)))[0]
    stretch = np.logspace(0, 3, 10)[:, None] * rotation
    with jax.enable_x64(True):
        state = descend(
            lambda x: jnp.sum((stretch @ (x - 1)) ** 2), pj.Box([-5] * 10, 5), [3] * 10, 120
        )
        assert state.energy < 1e-12


@pytest.mark.parametrize(("central", "tolerance"), [(False, 1e-6), (True, 1e-8)])
def test_differences_stay_in_the_box_whatever_its_width(central, tolerance):
    def function(x):
        return jnp.sum(jnp.sin(x[:3])) + jnp.sin(x[3] - 2e6) / 1e3

    with jax.enable_x64(True):
        box = pj.Box([0, 0, -1e20, 2e6], [1, 1, 1e20, 2e6 + 1])
        x = jnp.array([0, 1, 1, 2e6 + 0.5])
        places = differences.neighbours(box, x, central)
        values = [jax.vmap(function)(jnp.where(np.eye(4), place, x)) for place in places]
        values[1] = values[1] if central else values[1] * np.nan
        slope = differences.slope(box, x, function(x), places, values) / box.scale
        assert all((box.nearest(place) == place).all() for place in places)
        np.testing.assert_allclose(slope, jax.grad(function)(x), atol=tolerance)

"""What was traced or jitted before a call changes neither whether it works nor its precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj

BOUNDS = [(0, 10), (0, 5)]


def decay():
    """New arrays for each test, since JAX remembers them by identity."""
    t = np.linspace(0, 8, 40)
    return t, 3 * np.exp(-0.6 * t)


def assert_exact(fit):
    np.testing.assert_allclose(fit.x, [3, 0.6], rtol=1e-9)


@pytest.mark.slow
def test_following_the_advice_to_use_jax_numpy():
    t, y = decay()
    with pytest.warns(UserWarning, match="jax.numpy"):
        assert_exact(pj.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, BOUNDS))
    assert_exact(pj.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, BOUNDS))


@pytest.mark.slow
def test_a_jitted_model_works_before_during_and_after_a_fit():
    t, y = decay()
    model = jax.jit(lambda p: p[0] * jnp.exp(-p[1] * t))
    before = model(jnp.array([3, 0.6]))
    assert_exact(pj.least_squares(lambda p: model(p) - y, BOUNDS))
    np.testing.assert_array_equal(model(jnp.array([3, 0.6])), before)
    assert (jnp.ones(40) * t).dtype == jax.jit(lambda a: a * t)(1.0).dtype == np.float32


@pytest.mark.slow
def test_data_changed_in_place_while_a_jitted_function_holds_it():
    centre = np.array([1.0, 2.0])
    holder = jax.jit(lambda x: x - centre)
    holder(0.0)
    centre += 1
    result = pj.minimize(lambda x: jnp.sum((x - centre) ** 2), BOUNDS)
    assert result.x == pytest.approx([2, 3], abs=1e-4) and not result.diagnostics

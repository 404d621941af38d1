"""Derivatives of a minimum are true, or NaN, or an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj

pytestmark = pytest.mark.slow


def solved(function, bounds, *args, **keywords):
    result = pj.minimize(function, bounds, args, max_evaluations=1000, **keywords)
    return jnp.append(result.x, result.fun)


def test_a_smooth_minimum_and_one_on_a_bound_under_grad_jit_and_vmap():
    def minimum(given):
        a, top = given
        return solved(lambda x: jnp.exp(x[0]) - a * x[0] + (x[1] - x[0]) ** 2, [(-3, top), (-9, 9)])

    free, held = jax.jit(jax.vmap(jax.jacrev(minimum)))(jnp.array([[2.5, 3.0], [2.5, 0.5]]))
    np.testing.assert_allclose(free, [[0.4, 0], [0.4, 0], [-np.log(2.5), 0]], atol=2e-3)
    np.testing.assert_allclose(held, [[0, 1], [0, 1], [-0.5, np.exp(0.5) - 2.5]], atol=2e-3)


def test_a_kink_and_a_flat_valley_give_nan():
    def function(x, a, is_kinked):
        return jnp.where(is_kinked, jnp.abs(x - a).sum() + x @ x / 100, (x.sum() - a) ** 2)

    def change(a, is_kinked):
        return jax.jvp(lambda a: solved(function, [(-5, 5)] * 2, a, is_kinked), (a,), (1.0,))[1]

    changes = jax.vmap(change)(jnp.array([0.7, 0.0, 1.3]), jnp.array([True, True, False]))
    assert np.isnan(changes[:, :2]).all() and np.isnan(changes[:2]).all()


def test_a_fit_moves_with_its_data_and_its_covariance_does_not_claim_to_stand_still():
    t = np.linspace(0, 1, 12)
    design = np.stack([t, t**0], 1)

    def fit(y):
        result = pj.least_squares(lambda p: design @ p - y, [(-9, 9)] * 2, max_evaluations=600)
        return result.x, result.covariance

    x, covariance = jax.jacfwd(fit)(jnp.sin(9 * t))
    np.testing.assert_allclose(x, np.linalg.pinv(design), atol=1e-3)
    assert np.isnan(covariance).all()


def test_constraints_are_refused():
    limit = {"type": "ineq", "fun": lambda x: x[0] - 1}
    with pytest.raises(NotImplementedError, match="constraints"):
        jax.grad(lambda a: solved(lambda x: (x[0] - a) ** 2, [(0, 5)], constraints=limit)[0])(0.5)

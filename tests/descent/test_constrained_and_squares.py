"""Gauss-Newton and SQP, each from many starts at once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

from pisaa_jax import Box
from pisaa_jax.core.composite import Terms
from pisaa_jax.descent import gauss_newton, sqp
from tests.helpers import SEED

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 4, 20)
CURVE = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.01 * np.sin(40 * TIMES)
NONE, INF = np.zeros(0), np.inf


@functools.partial(jax.jit, static_argnums=(0, 1))
def descended(method, function, box, terms, starts, units):
    def values(x):
        return units[1] * function(x / units[0])

    def step(_, state):
        slopes = jax.jacfwd(values)(state.trial) * box.scale
        return method.step(box, state, values(state.trial), slopes)

    return jax.vmap(lambda x: lax.fori_loop(0, 150, step, method.init(box, x, terms)))(starts)


def ends(method, function, bounds, terms, x_unit=1.0, value_units=1.0, dtype="f8"):
    box = Box(*np.transpose(bounds) * x_unit).astype(dtype)
    starts = box.lower + box.scale * np.random.default_rng(SEED).random((8, len(bounds)), dtype)
    units = np.ones(len(bounds), dtype) * x_unit, np.ones(terms.size, dtype) * value_units
    with jax.enable_x64(dtype == "f8"):
        state = jax.device_get(descended(method, function, box, terms, starts, units))
    assert state.done.mean() > 0.7
    return state._replace(x=state.x / x_unit)


def decay(b, xp=jnp):
    # Copies, because JAX remembers an array in the precision in which it first met it.
    return b[0] * xp.exp(-b[1] * TIMES.copy()) + b[2] - CURVE.copy()


def decay_and_sum(b):
    return jnp.append(decay(b), b[0] + b[2])


def on_a_ball(x):
    """The last coordinate is an integer. The ball is constrained twice."""
    return jnp.stack([x[0] + 2 * x[1] + jnp.round(x[2]), x[:2] @ x[:2], x[0], x[:2] @ x[:2]])


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-7), ("f4", 1e-3)])
@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize("top", [5, 0.3])
def test_a_fit_agrees_with_scipy_inside_the_box_and_on_a_wall(top, unit, dtype, tolerance):
    bounds = [(0, 10), (0, 5), (-5, top)]
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "args": (np,), "jac": "cs"}
    best = scipy.optimize.least_squares(decay, [1, 1, 0], bounds=np.transpose(bounds), **tight).x
    found = ends(gauss_newton, decay, bounds, Terms(NONE, NONE, 20), unit, 1 / unit, dtype)
    np.testing.assert_allclose(np.median(found.x, 0), best, rtol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-7), ("f4", 2e-3)])
@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize(
    ("lower", "upper", "best"),
    [
        ([-INF, -INF, -INF], [5, INF, 9], [-1, -2]),
        ([5, 0.5, 5], [5, INF, 5], [0.5, -(4.75**0.5)]),  # an equality, repeated
        ([-INF, -2, 5], [5, -2, INF], [-2, -1]),  # two inequalities make an equality
        ([-INF, 2, -INF], [5, INF, INF], [2, -1]),  # only on a wall of the box
    ],
)
def test_sqp_ends_on_the_active_constraints(lower, upper, best, unit, dtype, tolerance):
    units = np.array([unit, 1 / unit, unit, 1], dtype)
    terms = Terms(*(np.array(limits, dtype) * units[1:] for limits in (lower, upper)))
    found = ends(sqp, on_a_ball, [(-3, 2), (-3, 0), (0, 9)], terms, unit, units, dtype)
    np.testing.assert_allclose(found.x[:, :2], np.tile(best, (8, 1)), rtol=tolerance)
    assert np.isfinite(found.energy).all()
    starts = 9 * np.random.default_rng(SEED).random((8, 3), dtype)[:, 2]
    np.testing.assert_allclose(found.x[:, 2], starts, rtol=1e-6)


def test_sqp_comes_as_near_as_it_can_to_constraints_that_contradict():
    terms = Terms(np.array([-INF, 1.5, -INF]), np.array([1, INF, INF]))
    found = ends(sqp, on_a_ball, [(-3, 2), (-3, 0), (0, 9)], terms)
    assert np.isinf(found.energy).all()
    assert np.all((found.x[:, 0] > 1) & (found.x[:, 0] < 1.5) & (found.x[:, 1] > -1e-3))


def test_sqp_fits_under_a_constraint():
    best = scipy.optimize.least_squares(
        lambda b: decay([b[0], b[1], 2 - b[0]], np), [1, 1], xtol=1e-15, ftol=1e-15, gtol=1e-15
    ).x
    found = ends(sqp, decay_and_sum, [(0, 10), (0, 5), (-5, 5)], Terms(*np.full((2, 1), 2.0), 20))
    np.testing.assert_allclose(np.median(found.x[:, :2], 0), best, rtol=1e-6)

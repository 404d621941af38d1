"""Objectives that run in Python."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import pisaa_jax as pj
from tests.helpers import SEED, assert_same_result

BOUNDS = [(0, 1)] * 3


def sphere(x, centre=0.3):
    return float(np.sum((np.asarray(x) - centre) ** 2))


def forgiving(x):
    try:
        return float(np.sin(x - 2).sum())
    except Exception:
        return np.inf


@pytest.mark.parametrize(
    "function",
    [
        forgiving,
        lambda x: float(np.sin(x - 2).sum()),
        lambda x: jnp.sin(x - 2).sum() if x[0] > 0 else 9,
    ],
)
def test_untraceable_functions_run_with_one_warning(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pj.minimize(function, BOUNDS, iterations=60, seed=SEED)
    assert ["slower" in str(warning.message) for warning in caught] == [True]
    assert caught[0].filename == __file__
    np.testing.assert_allclose(result.x, 2 - np.pi / 2, atol=0.02)


def test_every_call_is_in_the_box_in_float64_on_the_callers_thread_and_counted():
    calls = []

    def roots(x):
        assert threading.current_thread() is threading.main_thread() and not jax.config.x64_enabled
        assert x.dtype == np.float64 and x.min() >= 0 and x.max() <= 1
        calls.append(np.sqrt(x).sum())
        x[:] = -1  # must not reach the search
        return calls[-1]

    result = pj.minimize(roots, BOUNDS, max_evaluations=1003, population=10, workers=map)
    assert 990 < len(calls) == result.nfev <= 1003 and "max_evaluations" in result.message
    assert result.fun == min(calls) == np.sqrt(result.x).sum() < 1e-3


def test_rugged_function_to_full_precision():
    def rastrigin(x):
        return 1e3 + np.sum((10 * x - 3) ** 2 + 10 - 10 * np.cos(20 * np.pi * x))

    np.testing.assert_allclose(
        pj.minimize(rastrigin, BOUNDS, workers=map, seed=SEED).x, 0.3, atol=1e-6
    )


@pytest.mark.parametrize("after", [0, 100])
def test_the_users_exception_comes_through_unchanged(after):
    error, calls = KeyError("mine"), []

    def failing(x):
        calls.append(sphere(x))
        if len(calls) > after:
            raise error
        return calls[-1]

    with pytest.raises(KeyError) as caught, warnings.catch_warnings(action="ignore"):
        pj.minimize(failing, BOUNDS)
    assert caught.value is error and len(calls) == after + 1


def test_vectorised_and_pooled_forms_agree():
    keywords = {"bounds": BOUNDS, "args": (0.4,), "iterations": 40}
    plain = pj.minimize(sphere, workers=map, **keywords)
    with ThreadPoolExecutor(2) as pool:
        assert_same_result(plain, pj.minimize(sphere, workers=pool, **keywords))
    rows = pj.minimize(lambda x, c: [sphere(r, c) for r in x], vectorized=True, **keywords)
    assert_same_result(plain, rows)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        pj.minimize(np.asarray, BOUNDS)
    with pytest.raises(ValueError, match="one number for each"):
        pj.minimize(np.sum, BOUNDS, vectorized=True)
    with pytest.raises(TypeError, match="real number"):
        pj.minimize(lambda x: None, BOUNDS, workers=map)


def test_pytrees_and_integers():
    def loss(p):
        assert p["n"] == int(p["n"]) and 1 <= p["n"] <= 8
        return sphere(p["w"]) + abs(p["n"] - 9)

    start, bounds = {"w": np.zeros(2), "n": 2}, {"w": (-1, 1), "n": (1, 8)}
    result = pj.minimize(loss, bounds, x0=start, integrality=[1, 0, 0], workers=map, iterations=300)
    assert result.x["n"] == 8 and result.fun == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
def test_scipy_protocol():
    def call(**keywords):
        keywords = {"bounds": BOUNDS, "options": {"iterations": 30}} | keywords
        return scipy.optimize.minimize(sphere, [0.9] * 3, (0.2,), pj.scipy_method, **keywords)

    points = []
    result = call(callback=points.append, tol=1e-3, jac=lambda x, c: 2 * (x - c))
    assert isinstance(result, scipy.optimize.OptimizeResult) and points[0].shape == (3,)
    assert (result.status, result["nit"], result.success) == (0, 30, True)
    np.testing.assert_allclose(result.x, 0.2, atol=1e-6)
    np.testing.assert_allclose(call(bounds=None).x, 0.2, atol=1e-6)

    def stop(intermediate_result):
        assert intermediate_result.fun == sphere(intermediate_result.x, 0.2)
        raise StopIteration

    assert call(callback=stop).status == 99
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol"):
        call(options={"ftol": 1, "maxiter": 1})

"""What programs written for SciPy expect."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import pisaa_jax as pj
from tests.helpers import SEED

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:JAX cannot trace")]
SQUARE = [(-1, 1)] * 2
BELOW_ONE = LinearConstraint([[1, 1]], -np.inf, 0.99, keep_feasible=True)
TIMES = np.linspace(0, 8, 40)


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def by_scipy(x0=(0.9, 0.9), bounds=SQUARE, **keywords):
    return scipy.optimize.minimize(bowl, x0, method=pj.scipy_method, bounds=bounds, **keywords)


def test_basinhopping_may_hop_outside_the_bounds():
    local = {"method": pj.scipy_method, "bounds": SQUARE, "options": {"maxfev": 400}}
    result = scipy.optimize.basinhopping(
        bowl, [0.9, 0.9], 2, minimizer_kwargs=local, take_step=lambda x: x + [5, -5]
    )
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)


@pytest.mark.parametrize("bounds", [[(0.5, 1)], scipy.optimize.Bounds(0.5, 1), [(0.5, None)]])
def test_one_pair_of_bounds_serves_every_coordinate(bounds):
    result = by_scipy([-3, 0.7], bounds, options={"maxfev": 400})
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-6) and result.nfev <= 400


def test_bounds_of_another_length_are_still_refused():
    with pytest.raises(ValueError, match=r"x0 must have shape \(3,\)"):
        by_scipy(bounds=[(0, 1)] * 3)


def test_scipys_limits_are_ceilings_and_ours_are_spent():
    result = by_scipy(options={"maxiter": 10**9, "maxfev": 10**9})
    assert result.success and result.fun < 1e-12 and result.nfev < 20_000
    assert by_scipy(options={"maxiter": 3}).nit <= 3
    assert by_scipy(options={"iterations": 30}).nit == 30


def test_lmfit_ends_at_the_minimum_without_aborting():
    lmfit = pytest.importorskip("lmfit")
    y = 3 * np.exp(-0.6 * TIMES) + 0.5 + np.random.default_rng(SEED).normal(0, 0.05, 40)
    ranges = {"value": 1, "min": 0, "max": 10}
    minimizer = lmfit.Minimizer(
        lambda p: p["a"] * np.exp(-p["k"] * TIMES) + p["c"] - y,
        lmfit.create_params(a=ranges, k=ranges, c=ranges),
    )
    exact = minimizer.leastsq().chisqr
    fit = minimizer.scalar_minimize(method=pj.scipy_method)
    assert not fit.aborted and fit.chisqr == pytest.approx(exact, rel=1e-4)


def test_a_generator_of_constraints_with_an_array_of_args():
    def above(x, slope, level):
        return slope * x[0] + x[1] - level

    constraints = ({"type": "ineq", "fun": above, "args": np.array([2.0, 1.0])} for _ in range(2))
    result = by_scipy(constraints=constraints, options={"maxfev": 1000})
    assert result.x == pytest.approx([0.34, 0.32], abs=1e-5)


def test_an_array_stays_whole_for_a_constraint_that_takes_one_argument():
    above = {"type": "ineq", "fun": lambda x, a: a @ x - 1, "args": np.array([2.0, 1.0])}
    result = by_scipy(constraints=above, options={"maxfev": 1000})
    assert result.x == pytest.approx([0.34, 0.32], abs=1e-5)


def negative_entropy(x, log=math.log):
    return sum(p * log(p) for p in (x[0], x[1], 1 - x[0] - x[1]))


@pytest.mark.parametrize("log", [math.log, jnp.log])
def test_an_entropy_is_not_called_where_keep_feasible_forbids(log):
    result = pj.minimize(
        lambda x: negative_entropy(x, log), [(0.01, 1)] * 2, constraints=BELOW_ONE, seed=SEED
    )
    assert result.success and result.fun == pytest.approx(-math.log(3), abs=1e-8)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_minimum_on_a_kept_constraint(vectorized):
    def height(x):
        assert np.all(np.sum(x**2, -1) <= 1)
        return np.sum(x, -1)

    # The second value may be broken on the way, and is at the minimum of the first alone.
    both = NonlinearConstraint(
        lambda x: [np.sum(x**2), x[0]], [0, -0.6], [1, 9], keep_feasible=[1, 0]
    )
    path = {"vectorized": True} if vectorized else {"workers": map}
    result = pj.minimize(height, SQUARE, constraints=both, seed=SEED, **path)
    assert result.x == pytest.approx([-0.6, -0.8], abs=1e-3)


def test_residuals_are_not_called_there_either():
    def residuals(x):
        return [math.log(1 - x[0] - x[1]) - math.log(0.5), x[0] - 0.2, x[1] - 0.3]

    fit = pj.least_squares(residuals, [(0.01, 1)] * 2, constraints=BELOW_ONE, seed=SEED)
    assert fit.x == pytest.approx([0.2, 0.3], abs=1e-6)
    with pytest.raises(ValueError, match="keep_feasible.*x0"):
        pj.least_squares(residuals, [(0.6, 1)] * 2, constraints=BELOW_ONE)


def test_keep_feasible_has_no_effect_on_an_equality():
    line = LinearConstraint([[1, 1]], 1, 1, keep_feasible=True)
    result = pj.minimize(bowl, SQUARE, constraints=line, max_evaluations=1000)
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-6)

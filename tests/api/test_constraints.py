"""`constraints=`. The Python cases have 4 coordinates and 2 constraints, so they compile once."""

import math
import pickle
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import pisaa_jax as pj
from benchmarks.constrained_problems import CASES
from pisaa_jax.objective.constraints import read_composite, read_constraints
from tests import resumable
from tests.helpers import ROOT, SEED, assert_same_result, environment

pytestmark = pytest.mark.slow

HS71, BOUNDS = CASES["hs71"], [(1, 5)] * 4


def solve(cost, constraints, **keywords):
    keywords = {"max_evaluations": 4000, "seed": SEED, "workers": map} | keywords
    return pj.minimize(cost, BOUNDS, constraints=constraints, **keywords)


def read(constraints, fun=np.sum, bounds=BOUNDS, workers=None, vectorized=False):
    given = read_constraints(constraints)
    return read_composite(fun, bounds, (), None, None, vectorized, workers, given, False)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_it_ends_on_the_active_constraints_whatever_the_units(unit):
    calls = []
    constraints = [
        {"type": "ineq", "fun": lambda x, least: (np.prod(x) - least) * unit, "args": (25,)},
        NonlinearConstraint(lambda x: [x @ x / unit], 40 / unit, 40 / unit),
    ]
    result = solve(lambda x: calls.append(0) or HS71.cost(x) / unit**2, constraints)
    assert result.success and result.nfev == len(calls) <= 4000
    assert result.fun == HS71.cost(result.x) / unit**2 == pytest.approx(17.0140173 / unit**2, 1e-8)
    assert 0 <= np.prod(result.x) - 25 < 1e-9 and HS71.violation(result.x) < 1e-9
    assert result.constraint_violation == abs(result.x @ result.x / unit - 40 / unit)


def test_with_no_feasible_point_it_fails_at_the_least_violating_one():
    result = solve(np.sum, LinearConstraint([[1, 1, 0, 0]] * 2, [7, -np.inf], [np.inf, 5]))
    assert not result.success and result.message.startswith("No feasible point")
    assert result.constraint_violation == pytest.approx(1) and result.fun == result.x.sum()
    assert "violation: 1\n" in repr(result)


def test_an_objective_that_is_undefined_outside_a_tiny_feasible_region():
    def cost(x):
        room = 1e-4 - np.sum((x - 3) ** 2)
        return x[0] - math.sqrt(room) if room >= 0 else math.nan

    ball = NonlinearConstraint(lambda x: [np.sum((x - 3) ** 2), x[0]], -np.inf, [1e-4, 9])
    assert solve(cost, ball).fun == pytest.approx(3 - 0.01 * 2**0.5, abs=1e-6)


def test_constraints_on_integers_alone():
    worth, weights = np.array([9, 7, 6, 2]), np.array([[7, 5, 4, 1], [1, 1, 1, 1]])
    grid = np.stack(np.meshgrid(*[range(1, 6)] * 4), -1).reshape(-1, 4)
    best = (grid @ worth)[(grid @ weights[0] <= 43) & (grid.sum(1) == 10)].max()
    limits = LinearConstraint(weights, [0, 10], [43, 10])
    result = solve(lambda x: -worth @ x, limits, integrality=[True] * 4, max_evaluations=10_000)
    assert (result.fun, result.constraint_violation) == (-best, 0)


def test_scipy_passes_its_constraints_on():
    options = {"maxfev": 4000, "workers": map}
    result = scipy.optimize.minimize(
        *(HS71.cost, [1, 5, 5, 1], (), pj.scipy_method),
        bounds=BOUNDS,
        constraints=HS71.constraints(),
        options=options,
    )
    assert result.success and HS71.is_solved_by(result.x) and result.maxcv < 1e-9


@pytest.mark.parametrize("workers", [None, map])
def test_all_forms_are_read_in_order(workers):
    constraints = [
        LinearConstraint(scipy.sparse.eye(2, 4), 0, [1, 2]),
        {"type": "eq", "fun": jax.jit(lambda x: x[3] / 3)},
        scipy.optimize.Bounds(2, 3),
    ]
    objective, x = read(constraints, workers=workers), np.array([1.0, 2, 3, 4])
    assert (objective.host is None) == (workers is None)
    with jax.enable_x64(True):
        values = objective.host.evaluate(x[None])[0] if workers else objective.problem.values(x)
    np.testing.assert_allclose(np.asarray(values), [10, 1, 2, 4 / 3, *x], rtol=1e-15)
    assert objective.problem.terms.lower.tolist() == [0, 0, 0, 2, 2, 2, 2]
    assert objective.problem.terms.upper.tolist() == [1, 2, 0, 3, 3, 3, 3]


def test_a_constraint_that_cannot_be_traced_is_not_blamed_on_the_objective():
    with pytest.warns(UserWarning, match="cannot trace the objective or a constraint"):
        untraceable = NonlinearConstraint(lambda x: math.sqrt(x[0]), 0, 2)
        pj.minimize(jnp.sum, [(1, 5)] * 4, constraints=untraceable, max_evaluations=5000)


def test_in_python_each_function_gets_its_own_point_and_a_pool_can_take_them():
    def spoiling(rows):
        total, rows[...] = rows.sum(-1), 0
        return total

    for keywords in ({"workers": map}, {"vectorized": True}):
        host = read({"type": "eq", "fun": lambda x: x[1]}, spoiling, **keywords).host
        assert host.evaluate(np.array([[1.0, 2, 3, 4]] * 2)).tolist() == [[10, 2]] * 2
    call = read(LinearConstraint(np.ones(4), 0, 1), workers=map).host.call
    assert pickle.loads(pickle.dumps(call))(np.ones(4)).tolist() == [4, 4]


@pytest.mark.parametrize("workers", [None, map])
@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (NonlinearConstraint(lambda x: x[:3], [0, 0], 1), r"returns 3 values.*\(2,\)"),
        (NonlinearConstraint(lambda x: x.reshape(2, 2), 0, 1), r"constraint 1 .* shape \(2, 2\)"),
        (NonlinearConstraint(lambda x: x[0] > 2, 0, 1), "constraint 1 .* bool"),
        (NonlinearConstraint(lambda x: None, 0, 1), "`return` missing"),
        (NonlinearConstraint(np.sum, 2, 1), "no finite value lies within"),
        (NonlinearConstraint(np.sum, np.nan, 1), "no finite value lies within"),
        (LinearConstraint(np.ones((2, 3)), 0, 1), "a column for each of the 4"),
        ({"type": "less", "fun": np.sum}, "'eq' or 'ineq'"),
        ({"type": "eq"}, "must be a function"),
        (np.sum, "NonlinearConstraint"),
    ],
)
def test_a_wrong_constraint_is_named_before_any_search(constraint, words, workers):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(np.sum, [{"type": "ineq", "fun": np.sum}, constraint], workers=workers)


def test_a_checkpoint_resumes_exactly_and_refuses_other_constraints(tmp_path, monkeypatch):
    monkeypatch.setattr("pisaa_jax.runtime.clock.LONGEST_CHUNK", 200)
    path, constraints = tmp_path / "run.npz", HS71.constraints()
    stopped = solve(HS71.cost, constraints, checkpoint=path, callback=lambda now: now.nfev > 1500)
    assert stopped.nfev < 3000
    for function, most in ((lambda x: 24 - np.prod(x), 0), (constraints[0].fun, 1)):
        changed = [NonlinearConstraint(function, -np.inf, most), constraints[1]]
        with pytest.raises(ValueError, match="differs"):
            solve(HS71.cost, changed, checkpoint=path)
    assert_same_result(
        solve(HS71.cost, constraints, checkpoint=path), solve(HS71.cost, constraints)
    )


def test_a_killed_run_resumes_exactly(tmp_path, request):
    path = tmp_path / "run.npz"
    command = [sys.executable, ROOT / "tests" / "resumable.py", "constrained", path, tmp_path]
    command += ["--unoptimised"] * request.config.getoption(
        "unoptimised"
    )  # or rounding would differ
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as process:
        next(line for line in process.stdout if int(line) > resumable.ITERATIONS / 5)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    seen = []
    resumed = resumable.solve("constrained", checkpoint=path, callback=seen.append)
    assert 0 < seen[0].nit < resumable.ITERATIONS
    assert_same_result(resumed, resumable.solve("constrained"))


def test_inside_jit_and_vmap_with_traced_limits():
    def nearest(radius):
        ring = NonlinearConstraint(lambda x: x @ x, radius**2, radius**2)
        return pj.minimize(jnp.sum, [(-2, 2)] * 2, constraints=ring, max_evaluations=2000)

    result = jax.jit(jax.vmap(nearest))(jnp.array([0.5, 1.5, 3.0]))
    np.testing.assert_allclose(result.fun[:2], np.array([0.5, 1.5]) * -(2**0.5), rtol=1e-4)
    np.testing.assert_allclose(result.constraint_violation, [0, 0, 1], atol=1e-4)
    assert result.success.tolist() == [True, True, False]


@pytest.mark.long
@pytest.mark.parametrize("name", ["g07", "g13", "pressure_vessel"])
def test_compiled_problems_with_defaults(name):
    case = CASES[name]
    result = pj.minimize(
        lambda x: case.cost(x, jnp),
        case.bounds,
        constraints=case.constraints(jnp),
        integrality=case.integrality,
        seed=SEED,
    )
    assert result.success and case.is_solved_by(result.x)

"""Past a stated limit, the refusal comes before any search. Below it, a run can be stopped."""

import signal

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import pisaa_jax as pj
from pisaa_jax.objective import limits
from pisaa_jax.optimize.local import projection
from pisaa_jax.runtime import clock
from tests.helpers import ROOT, SEED


def never_called(x):
    pytest.fail("the function was called")


def box(size):
    return pj.Box(np.zeros(size), 1)


@pytest.mark.parametrize("size", [limits.MAX_DENSE_PARAMETERS + 1, 20_000, 100_000])
def test_too_many_parameters_for_a_fit_or_for_constraints(size):
    words = f"at most 2,000 parameters, got {size:,}"
    with pytest.raises(ValueError, match=words):
        pj.least_squares(never_called, box(size))
    with pytest.raises(ValueError, match=words):
        pj.minimize(never_called, box(size), constraints=NonlinearConstraint(never_called, 0, 1))


def test_a_sparse_matrix_is_refused_before_it_is_made_dense():
    huge = LinearConstraint(scipy.sparse.coo_array((10**7, 2000)), 0, 1)
    with pytest.raises(ValueError, match="at most 100,000 values, got 10,000,000"):
        pj.minimize(never_called, box(2000), constraints=huge)


@pytest.mark.parametrize("workers", [None, map])
def test_too_large_a_jacobian(workers):
    with pytest.raises(ValueError, match="100,000,000 entries, got 101,000 .* by 1,000 param"):
        pj.least_squares(lambda p: p.repeat(101), box(1000), workers=workers)


def test_the_docs_state_each_limit():
    page = (ROOT / "docs" / "functions.md").read_text(encoding="utf-8")
    rows = [line for line in page.splitlines() if line.startswith("|")]
    stated = [row.split("|")[-2].strip() for row in rows]
    numbers = [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert [cell for cell in stated if cell in numbers] == numbers


def sphere_above_a_plane(size, **keywords):
    plane = NonlinearConstraint(lambda x: x.sum(), 1, np.inf)
    return pj.minimize(lambda x: x @ x, [(-5, 5)] * size, constraints=plane, seed=SEED, **keywords)


@pytest.mark.slow
def test_a_constraint_in_a_thousand_dimensions_takes_few_steps():
    result = sphere_above_a_plane(1000, target=1.000001e-3, max_evaluations=150)
    assert result.fun == pytest.approx(1e-3, rel=1e-5) and result.constraint_violation == 0


def test_ctrl_c_acts_inside_a_long_step_of_sqp(monkeypatch):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        guess(*arguments)
        pytest.fail("the step went on")

    guess = projection._guessed_sides
    monkeypatch.setattr(projection, "_guessed_sides", interrupted)
    monkeypatch.setattr(clock, "OVERLONG_SECONDS", 0)
    result = sphere_above_a_plane(30)
    assert "Interrupted" in result.message and result.fun == pytest.approx(result.x @ result.x)


def test_two_variables_under_two_thousand_constraints():
    """CUTEst's SIPOW2."""
    angles = 2 * np.pi * np.arange(1, 1001) / 1000
    rows = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [[1, 0]] * 1000])
    polygon = LinearConstraint(rows, -1)
    result = pj.minimize(lambda x: x[0], [(None, None)] * 2, x0=[0.8, 0.5], constraints=polygon)
    assert result.success and result.fun == pytest.approx(-1) and result.nfev < 20_000

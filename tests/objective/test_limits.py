"""Past a stated limit, the refusal comes before any search."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import pisaa_jax as pj
from pisaa_jax.objective import limits
from tests.helpers import ROOT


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

import numpy as np
import pytest

from benchmarks.constrained_problems import CASES


@pytest.mark.parametrize("name", CASES)
def test_the_published_solution_is_feasible_and_has_the_published_cost(name):
    case = CASES[name]
    x, (lower, upper) = np.array(case.solution, float), np.transpose(case.bounds)
    assert np.all((lower <= x) & (x <= upper))
    assert case.cost(x) == pytest.approx(case.optimum, rel=2e-6)
    assert case.violation(x) < (5e-4 if name == "g05" else 1e-4)  # they are rounded

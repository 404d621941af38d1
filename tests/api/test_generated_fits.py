"""Fits with no stored answer. `benchmarks/generated_fits.py` runs thousands of the same."""

import pytest

from benchmarks.generated_fits import (
    CHANGES,
    FAMILIES,
    GIVEN,
    changeable,
    fitted,
    generate,
    posed,
    verdict,
)
from tests.helpers import SEED

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("index", "family"), list(enumerate(FAMILIES)))
def test_a_fit_is_as_good_as_scipys_from_the_true_parameters(index, family):
    case = generate(100 * SEED + index, family, GIVEN[(SEED + index) % len(GIVEN)])
    found = fitted(case)
    assert verdict(case, found).startswith("right"), (found, case.reference)


@pytest.mark.parametrize(("index", "change"), list(enumerate(CHANGES)))
def test_another_way_to_pose_a_fit_changes_neither_it_nor_its_errors(index, change):
    case = changeable(100 * SEED + index, change)
    one, other = posed(case), posed(case, change, SEED)
    assert case.is_as_good(one, other) and case.is_as_good(other, one), (one, other)


def test_the_verdict_sees_a_fit_or_an_error_that_is_off():
    case = generate(SEED, "decay")
    best = case.reference
    assert verdict(case, best) == "right"
    assert verdict(case, best._replace(x=best.x + best.errors / 3)) == "wrong in silence"
    assert (
        verdict(case, best._replace(errors=0.9 * best.errors, notes=("",))) == "wrong with a note"
    )

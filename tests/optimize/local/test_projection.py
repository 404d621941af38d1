import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from pisaa_jax.optimize.local.projection import project
from tests.helpers import SEED


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), ("f4", 2e-3)])
def test_the_optimality_conditions_hold_exactly_when_the_polytope_has_a_point(dtype, tolerance):
    random, count = np.random.default_rng(SEED), 100
    start, rows = 3 * random.normal(size=(count, 5)), random.normal(size=(count, 12, 5))
    lower = random.normal(size=(count, 12)) - 0.7
    upper = lower + np.array([0, 0, 3, 3] + [np.inf] * 8)
    rows[:, 1], lower[:, 1], upper[:, 1] = rows[:, 0], lower[:, 0], upper[:, 0]  # one is repeated
    units = 10.0 ** random.integers(-8, 8, (count, 12))
    given = start, rows * units[..., None], lower * units, upper * units, tolerance / 100 * units
    with np.errstate(all="ignore"):  # NumPy in float64, and JAX in float32
        run = project if dtype == "f8" else jax.jit(project)
        found = jax.device_get(run(*(part.astype(dtype) for part in given)))
    assert 10 < found.exists.sum() < 90
    for i, (point, multipliers, exists) in enumerate(zip(*found, strict=True)):
        limits = np.vstack([-rows[i], rows[i, :4]]), np.hstack([-lower[i], upper[i, :4]])
        assert exists == linprog(np.zeros(5), *limits, bounds=(None, None)).success
        if exists:
            values, multipliers = rows[i] @ point, multipliers * units[i]
            allowed = tolerance * (1 + np.abs(multipliers).max())
            np.testing.assert_allclose(start[i] - point, multipliers @ rows[i], atol=allowed)
            held = np.where(multipliers > 0, upper[i], lower[i])
            expected = np.where(multipliers == 0, np.clip(values, lower[i], upper[i]), held)
            np.testing.assert_allclose(values, expected, atol=allowed)


@pytest.mark.parametrize(("size", "count"), [(3, 500), (30, 20), (30, 90)])
def test_many_rows_and_long_vectors_meet_the_optimality_conditions(size, count):
    random = np.random.default_rng(SEED)
    start, rows = 9 * random.normal(size=(4, size)), random.normal(size=(4, count, size))
    upper = random.uniform(0.5, 1, (4, count))
    lower = -3 * upper
    rows[:, 1], lower[:, :2], upper[:, :2] = rows[:, 0], 0, 0  # an equality, repeated
    with np.errstate(all="ignore"):
        point, multipliers, exists = project(start, rows, lower, upper, 1e-12 + 0 * upper)
    values = np.einsum("lrs,ls->lr", rows, point)
    assert exists.all()
    np.testing.assert_allclose(start - point, np.einsum("lr,lrs->ls", multipliers, rows), atol=1e-8)
    held = np.where(multipliers > 0, upper, lower)
    expected = np.where(multipliers == 0, values.clip(lower, upper), held)
    np.testing.assert_allclose(values, expected, atol=1e-8)

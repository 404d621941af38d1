import jax.numpy as jnp
import numpy as np
import pytest

from pisaa_jax.objective.rows import map_rows

OFFSETS = np.linspace(-0.01, 0.01, 50)


@pytest.mark.parametrize("square", [lambda v: v**2, jnp.square, np.square, lambda v: float(v) ** 2])
def test_float64_rows_are_not_rounded(square):
    values = map_rows(lambda x: square(x[0] - 2460310.62), 2460310.62 + OFFSETS[:, None])
    np.testing.assert_allclose(values, OFFSETS**2, 1e-5)


def test_dicts_keep_their_order():
    def both(row):
        first, second = row.values()
        return {"z": first - second, "a": first > 0}

    values = map_rows(both, {"start": OFFSETS, "end": 3 * OFFSETS})
    assert list(values) == ["z", "a"] and values["a"].sum() == 25
    np.testing.assert_allclose(values["z"], -2 * OFFSETS)


def test_noise_is_drawn_for_each_row():
    generator = np.random.default_rng(0)
    assert len(set(map_rows(lambda x: x[0] + generator.random(), np.zeros((50, 1))))) == 50


def test_a_function_may_need_jax_arrays():
    assert map_rows(lambda x: x.at[0].set(5).sum(), np.ones((2, 2), int)).tolist() == [6, 6]


def test_the_functions_own_error_comes_through():
    with pytest.raises(IndexError):
        map_rows(lambda x: x[2], np.ones((2, 2)))

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pisaa_jax.xla.vectorising import map_lanes
from tests.helpers import SEED

both = jax.jit(map_lanes(lambda x: jnp.stack([jnp.sin(x), jnp.cos(x)])))


@pytest.mark.parametrize("reach", [1e-20, 1, 100, 1e5])
def test_sines_in_lanes_are_right_to_rounding(reach):
    x = np.random.default_rng(SEED).uniform(-reach, reach, 100_000).astype(np.float32)
    exact = np.stack([np.sin(x.astype(float)), np.cos(x.astype(float))])
    np.testing.assert_allclose(both(x), exact, rtol=2.5e-7, atol=min(1e-9, 1e-12 * reach))


def test_special_values_and_derivatives():
    x = np.array([0, 1e30, np.inf, np.nan], np.float32)
    values = np.asarray(both(x))
    assert values[:, 0].tolist() == [0, 1] and np.abs(values[:, 1]).max() <= 1
    assert np.isnan(values[:, 2:]).all()
    slope = jax.grad(lambda x: both(x).sum())(jnp.array([0.5, 4.0]))
    np.testing.assert_allclose(slope, np.cos([0.5, 4]) - np.sin([0.5, 4]), rtol=1e-5)

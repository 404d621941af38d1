from tests.helpers import python

AT_A_WALL = """
import jax.numpy as jnp, numpy as np
from pisaa_jax.core.compiling import jit

def held(x, low, high, slope, other, scale, wraps):
    slope = (slope + other).reshape(x.shape) * scale[:, None]
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    leaves = ((x <= low[:, None]) & (slope > 0)) | ((x >= high[:, None]) & (slope < 0))
    return jnp.where(leaves & ~wraps[:, None], 0, slope)

for size in (18, 51, 114):
    one, slope = np.ones(size, "f4"), np.ones((size // 3, 3, 8), "f4")
    assert (jit(held)(np.zeros((size, 8), "f4"), -one, one, slope, slope, one, one < 0) == 2).all()
"""


def test_a_vector_spread_over_eight_lanes_compiles_with_the_users_options():
    """With AVX-512, LLVM's levels 1 and 2 abort on this, so it runs in a process of its own."""
    done = python("-c", AT_A_WALL)
    assert done.returncode == 0, done.stderr

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.descent import cma, coordinates
from tests.helpers import SEED, rugged

BOX = pj.Box([-5] * 8, 5).astype(np.float32)
ROTATION = np.linalg.qr(np.random.default_rng(SEED).normal(size=(8, 8)))[0]


@jax.jit
def evolve(stretch, centre):
    def step(state, normals):
        points = cma.ask(BOX, state, normals)
        energies = jnp.sum(((points - centre) @ stretch.T) ** 2, axis=1)
        state = cma.tell(state, normals, points, energies)
        return cma.update(BOX, state, jnp.inf, 0.0), None

    normals = jax.random.normal(jax.random.key(SEED), (600, 10, 8))
    return jax.lax.scan(step, cma.init(jnp.zeros(8), 0.2, 10, 10), normals)[0]


def test_cma_learns_a_rotated_valley_beside_a_wall_in_float32():
    state = evolve(np.logspace(0, 3, 8)[:, None] * ROTATION, np.full(8, 4.5))
    np.testing.assert_allclose(state.x, 4.5, atol=2e-3)


def test_cma_ends_on_the_walls_and_says_so():
    state = evolve(np.eye(8), np.array([9.0] * 4 + [1.0] * 4))
    np.testing.assert_allclose(state.x, [5] * 4 + [1] * 4, atol=1e-2)
    assert state.done


def test_a_sweep_solves_a_separable_function():
    centre = np.random.default_rng(SEED).uniform(-4, 4, 8)

    def step(line, offset):
        points = coordinates.ask(BOX, line, offset)
        return coordinates.tell(
            BOX, line, points, jax.vmap(rugged, (0, None))(points, centre)
        ), None

    zero = jnp.int32(0)
    line = coordinates.init(jnp.zeros(8), rugged(jnp.zeros(8), centre), zero, zero)
    line = jax.lax.scan(step, line, jnp.full(2 * 8 * coordinates.BATCHES, 0.4))[0]
    assert line.x == pytest.approx(centre, abs=0.02)

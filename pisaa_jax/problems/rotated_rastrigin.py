"""Rastrigin's function, with Salomon's rotation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.checks import whole_number
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.spaces import Box
from pisaa_jax.xla.compiling import store
from pisaa_jax.xla.trigonometry import sin_turns

HALF_WIDTH = 5.12


def rastrigin(dim: int, seed: int = 0, rotate: bool = True, shift: bool = False) -> Problem:
    """`Σ y² + 10 - 10 cos(2πy)` with `y = R (x - s)`, on `[-5.12, 5.12]^dim`.

    Args:
        dim: The number of coordinates.
        seed: It draws `R` and `s`.
        rotate: Whether `R` is a random rotation, or the identity.
        shift: Whether the minimum `s` is drawn from `[-4, 4]^dim`, or is 0.

    Examples:
        >>> float(rastrigin(2, rotate=False).energy(jnp.array([1.0, 2.0])))
        5.0
    """
    dim, generator = whole_number("dim", dim), np.random.default_rng(whole_number("seed", seed, 0))
    rotation, centre = salomon_rotation(dim, generator), generator.uniform(-4, 4, dim)
    box = Box(np.full(dim, -HALF_WIDTH), np.full(dim, HALF_WIDTH))
    return Problem(_energy, box, (rotation if rotate else None, centre if shift else None))


def salomon_rotation(dim: int, generator: np.random.Generator) -> np.ndarray:
    """Turn by up to 45° in each plane through the first axis, then through the last."""
    rotation = np.eye(dim)
    for plane in [[0, i] for i in range(1, dim)] + [[i, dim - 1] for i in range(1, dim - 1)]:
        angle = generator.uniform(-np.pi / 4, np.pi / 4)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        rotation[:, plane] = rotation[:, plane] @ turn
    return rotation


def _energy(x: Array, rotation: Array | None, centre: Array | None) -> Array:
    y = jnp.asarray(x) if centre is None else jnp.asarray(x) - centre
    y = y if rotation is None else rotation @ y
    # 20 sin²(πy) equals 10 - 10 cos(2πy), without the cancellation near the minimum.
    return jnp.sum(store(y * y + 20 * sin_turns(y / 2) ** 2))

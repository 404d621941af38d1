"""Sines as a polynomial: XLA's own are several times slower on CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Taylor's series of sin(πy). On |y| <= ½, the first term left out is below 6e-8.
COEFFICIENTS = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]


@jax.custom_jvp
def sin_turns(turns: Array) -> Array:
    """`sin(2π turns)`, to the precision of its dtype."""
    if turns.dtype != np.float32:
        return jnp.sin(2 * np.pi * turns)
    half_turns = 2 * (turns - jnp.floor(turns + 0.5))
    y = jnp.minimum(half_turns, 1 - half_turns)
    y = jnp.maximum(y, -1 - y)
    series = jnp.full_like(y, COEFFICIENTS[-1])
    for coefficient in COEFFICIENTS[-2::-1]:
        series = series * (y * y) + coefficient
    return y * series


@sin_turns.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sin_turns(primals[0]), 2 * np.pi * sin_turns(primals[0] + 0.25) * tangents[0]

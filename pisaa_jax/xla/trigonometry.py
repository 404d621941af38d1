"""Sines as a polynomial: XLA's own are several times slower on CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad

from pisaa_jax.xla import support
from pisaa_jax.xla.platforms import elementwise

# sin(2πh) / (h (¼ - h²)) in powers of h², fitted at Chebyshev's points of |h| <= ½.
COEFFICIENTS = (25.13274116, -64.83582286, 67.07662737, -38.49587877, 14.04966330, -3.16160109)


@jax.custom_jvp
def sin_turns(turns: Array) -> Array:
    """`sin(2π turns)`, to the precision of its dtype."""
    if turns.dtype != np.float32:
        return jnp.sin(2 * np.pi * turns)
    part = turns - jnp.floor(turns + 0.5)
    if not support.uses("sines"):
        return jnp.sin(2 * np.pi * part)
    square = part * part
    series = COEFFICIENTS[-1] * square + COEFFICIENTS[-2]
    for coefficient in COEFFICIENTS[-3::-1]:
        series = series * square + coefficient
    return part * (0.25 - square) * series


@sin_turns.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sin_turns(primals[0]), 2 * np.pi * sin_turns(primals[0] + 0.25) * tangents[0]


# π/2 in parts of 8 bits, whose multiples below 2**16 are exact in float32 (Cody and Waite).
QUARTER_TURN = (1.5703125, 0.0004825592041015625, 1.2665987014770508e-06, 9.920935796805404e-10)


def _sine(x: Array, quarter_turns: int) -> Array:
    """Of float32 radians, to 2e-7. Beyond 1e5 radians, `x` itself counts as rounded once more."""
    turns = jnp.floor(x * (2 / np.pi) + 0.5)
    for part in QUARTER_TURN:
        x = x - turns * part
    x = jnp.clip(x, -1, 1)
    quadrant, square = turns.astype(np.int32) + quarter_turns, x * x
    is_odd = (quadrant & 1) == 1
    series = jnp.zeros_like(x)
    for k in (4, 3, 2, 1):  # Taylor's, for the cosine in odd quadrants and else for the sine
        even, odd = (np.float32((-1) ** k / math.factorial(2 * k + extra)) for extra in (0, 1))
        series = (series + jnp.where(is_odd, even, odd)) * square
    first = jnp.where(is_odd, 1, x)
    return jnp.where((quadrant & 2) == 2, -first, first) * (1 + series)


# What `map_lanes` puts in the place of float32 sines and cosines.
sine = elementwise("sine", lambda x: _sine(x, 0), jnp.sin)
cosine = elementwise("cosine", lambda x: _sine(x, 1), jnp.cos)
ad.defjvp(sine, lambda tangent, x: tangent * cosine.bind(x))
ad.defjvp(cosine, lambda tangent, x: -tangent * sine.bind(x))

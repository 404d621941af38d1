"""Random numbers from Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011).

JAX's own Threefry runs as a loop of separate kernels on CPU. Written out, it fuses into one.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.xla.compiling import store
from pisaa_jax.xla.trigonometry import sin_turns

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
KEY_PARITY = np.uint32(0x1BD11BDA)
ROUNDS = 13


def threefry(key: Sequence[Any], counter: Sequence[Any]) -> tuple[Array, Array]:
    """Encrypt two uint32 counter words under two key words, with broadcasting."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ KEY_PARITY)
    left, right = counter[0] + keys[0], counter[1] + keys[1]
    left, right = jnp.broadcast_arrays(left, right)
    for done in range(1, ROUNDS + 1):
        turn = np.uint32(ROTATIONS[(done - 1) % 8])
        left = lax.add(left, right)
        turned = lax.shift_left(right, turn), lax.shift_right_logical(right, np.uint32(32) - turn)
        right = lax.bitwise_xor(lax.bitwise_or(*turned), left)
        if done % 4 == 0:
            injection = done // 4
            left = left + keys[injection % 3]
            right = right + (keys[(injection + 1) % 3] + np.uint32(injection))
    return left, right


def deal(keys: Array, population: int, words: int) -> tuple[Array, tuple[Array, ...]]:
    """Return each replicate's next key, and `words` random words for each of its chains."""
    replicates = len(keys)
    lane_keys = store(jnp.tile(keys.T, (1, population)))[:, None]
    chain = np.arange(population, dtype=np.uint32).repeat(replicates)[None]
    row = np.arange(words + 2, dtype=np.uint32)[:, None]
    table = store(threefry(lane_keys, (row, chain))[0])
    return table[words:, :replicates].T, tuple(table[:words])


def streams(keys: Array, population: int, spare: int) -> tuple[Array, tuple[Array, ...]]:
    """Like `deal`, with half the hashing: a key for each chain's `Random`, and its `spare` words.

    The words take the first counters `(i, 0)` of that key, which `Random` never uses.
    """
    first, second = store(threefry(tuple(keys.T), (np.uint32(0), np.uint32(0))))
    chain = lax.broadcasted_iota(np.uint32, (population, len(keys)), 0)
    own = store((jnp.tile(first, population), (second[None] + chain + np.uint32(1)).ravel()))
    row = lax.broadcasted_iota(np.uint32, (spare, 1), 0)
    table = store(threefry([word[None] for word in own], (row, np.uint32(0)))[0])
    return jnp.stack([first, second], 1), (*own, *table)


def to_uniform(bits: Array, dtype: Any) -> Array:
    """Map random words to the open interval (0, 1), symmetrically about one half."""
    kept = 23 if dtype == np.float32 else 31
    return ((bits >> np.uint32(32 - kept)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-kept


def to_integer(bits: Array, bound: Any) -> Array:
    """Map random words to `0, ..., bound - 1`."""
    return store(lax.rem(bits, jnp.asarray(bound).astype(np.uint32)).astype(np.int32))


class Random:
    """One chain's random numbers for one iteration. Every call returns new ones."""

    def __init__(self, words: Sequence[Any], dtype: Any) -> None:
        self._key, self._spare, self._dtype = words[:2], list(words[2:]), dtype
        self._calls = 0

    def bits(self, shape: tuple[int, ...] = ()) -> Array:
        """Uniform uint32 words."""
        if not shape and self._spare:
            return self._spare.pop()
        return self._pairs(shape)[0]

    def _pairs(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        self._calls += 1
        element = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
        return threefry(self._key, (element, np.uint32(self._calls)))

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        """Uniform on (0, 1)."""
        return to_uniform(self.bits(shape), self._dtype)

    def normal(self, shape: tuple[int, ...] = ()) -> Array:
        """Standard normal, by Box and Muller's rule."""
        if not shape:
            radial, turns = (to_uniform(bits, self._dtype) for bits in self._pairs(shape))
            return store(jnp.sqrt(-2 * jnp.log(radial)) * sin_turns(turns))
        # In three loops: as one, each number would wait on too long a chain of operations.
        size = math.prod(shape)
        half = 1, (size + 1) // 2
        radius, turns = store((jnp.sqrt(-2 * jnp.log(self.uniform(half))), self.uniform(half)))
        pairs = radius * sin_turns(turns + np.array([[0.0], [0.25]], self._dtype))
        return store(pairs).ravel()[:size].reshape(shape)

    def integer(self, bound: Any, shape: tuple[int, ...] = ()) -> Array:
        """Uniform on `0, ..., bound - 1`."""
        return to_integer(self.bits(shape), bound)

    def distinct(self, bound: int, count: int) -> list[Array]:
        """`count` different integers below `bound`, in ascending order."""
        chosen: list[Array] = []
        for taken in range(count):
            new = self.integer(bound - taken)
            for old in chosen:
                new = new + (new >= old).astype(new.dtype)
            for place, old in enumerate(chosen):
                chosen[place], new = jnp.minimum(old, new), jnp.maximum(old, new)
            chosen.append(new)
        return chosen

    def key(self) -> Array:
        """A key for any distribution in `jax.random`."""
        return jax.random.wrap_key_data(self.bits((2,)), impl="threefry2x32")


def stream(key: Array, purpose: Array | int, turn: Array | int = 0) -> Random:
    """Return random numbers that depend on a key's two words, a purpose and a turn alone."""
    counter = [jnp.asarray(word).astype("u4") for word in (purpose, turn)]
    return Random(threefry((key[0], key[1]), counter), jax.dtypes.canonicalize_dtype(np.float64))

"""Exact counts beyond 2**31 without 64-bit integers: a last axis of a high and a low word."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

BASE = 2**20  # so that a small difference is exact in float32
ENDLESS = 2**49  # stands for no limit


def count(value: Any) -> np.ndarray:
    """From numbers on the host."""
    whole = np.clip(value, 0, ENDLESS).astype(np.int64)
    return np.stack(divmod(whole, BASE), -1).astype("i4")


def total(counts: Any, xp: Any = np) -> Any:
    """Back to numbers: int64 on the host, and in a trace the widest integers that there are."""
    counts = xp.asarray(counts).astype(int)
    return counts[..., 0] * BASE + counts[..., 1]


def plus(counts: Array, amount: Any) -> Array:
    amount = jnp.asarray(amount)
    if amount.dtype.kind == "f":
        amount = jnp.clip(amount, 0, float(ENDLESS))
        high = jnp.floor(amount * (1 / BASE))
        low = amount - high * BASE
    else:
        high, low = amount >> 20, amount & (BASE - 1)
    low = low.astype("i4") + counts[..., 1]
    return jnp.stack([counts[..., 0] + high.astype("i4") + (low >> 20), low & (BASE - 1)], -1)


def minus(counts: Array, others: Any) -> Array:
    """The difference, as a float."""
    difference = (counts - others).astype(float)
    return difference[..., 0] * BASE + difference[..., 1]

"""What lets one text run in NumPy and in JAX. The first axis counts descents, which are "lanes"."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array

T = TypeVar("T")


def namespace(array: Array) -> ModuleType:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def epsilon(box: Box) -> float:
    """Return the function's rounding error, by the box's dtype. The host works in float64."""
    return float(np.finfo(box.scale.dtype).eps)


def inside(box: Box, x: Array) -> Array:
    """Return the nearest points that the function can be given."""
    return box.nearest(x, namespace(x)).astype(box.scale.dtype).astype(x.dtype)


def either(chosen: Array, one: T, other: T) -> T:
    """Choose lane by lane between two arrays, or two named tuples of them."""
    if one is other:
        return one
    if isinstance(one, tuple):
        pairs = zip(one, other, strict=True)  # type: ignore[call-overload]
        return one._make([either(chosen, a, b) for a, b in pairs])  # type: ignore[attr-defined]
    axes = max(np.ndim(one), np.ndim(other)) - 1  # type: ignore[arg-type]
    return namespace(chosen).where(chosen.reshape(chosen.shape + (1,) * axes), one, other)


def branch(chosen: Array, one: Callable[[], T], other: Callable[[], T]) -> T:
    """Like `either`, but NumPy computes only the sides that some lane takes."""
    if isinstance(chosen, np.ndarray) and (count := np.count_nonzero(chosen)) in (0, len(chosen)):
        return one() if count else other()
    return either(chosen, one(), other())


def take(lanes: T, rows: Array) -> T:
    if isinstance(lanes, tuple):
        return lanes._make([take(part, rows) for part in lanes])  # type: ignore[attr-defined]
    return lanes[rows]  # type: ignore[index]


def join(first: T, second: T) -> T:
    if isinstance(first, tuple):
        return first._make(map(join, first, second))  # type: ignore[attr-defined, call-overload]
    return np.concatenate([first, second])  # type: ignore[return-value, list-item]


def repeat(xp: ModuleType, count: int, body: Callable[[Array, T], T], state: T) -> T:
    if xp is jnp:
        return lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def repeat_while(
    xp: ModuleType, goes_on: Callable[[T], Array], body: Callable[[T], T], state: T
) -> T:
    if xp is jnp:
        return lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def finite(array: Array) -> Array:
    """Return the array with 0 in place of every NaN and infinity."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0.0)

"""Temperature ladders and gains: functions of the iteration `t`, which counts from 1."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.checks import finite_number
from pisaa_jax.core.pytree import close, pytree

__all__ = ["gain", "geometric", "ingber", "square_root"]

Schedule = Callable[[Array], Any]


@pytree
class PowerLaw:
    high: float
    hold: float = 1.0
    power: float = 0.0
    floor: float = 0.0

    def __call__(self, t: Array) -> Array:
        return self.high * (self.hold / jnp.maximum(t, self.hold)) ** self.power + self.floor


@pytree
class Geometric:
    high: float
    low: float
    iterations: float

    def __call__(self, t: Array) -> Array:
        done = jnp.clip((t - 1) / jnp.maximum(self.iterations - 1, 1), 0, 1)
        return self.high * (self.low / self.high) ** done


@pytree
class StretchedExponential:
    high: float
    rate: float
    power: float

    def __call__(self, t: Array) -> Array:
        # Stays far above underflow, so that dividing by it is safe.
        return self.high * jnp.exp(-jnp.minimum(self.rate * t**self.power, 40.0))


def square_root(high: float = 1.0, hold: float = 1, floor: float = 0.01) -> Schedule:
    """The paper's ladder: `τ_t = high * sqrt(hold / max(t, hold)) + floor`.

    Args:
        high: The first temperature, less `floor`.
        hold: The iterations before it falls.
        floor: Its limit.

    Returns:
        A function of the iteration.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> float(square_root(high=1.0, hold=1, floor=0.25)(4))
        0.75
    """
    high, hold = finite_number("high", high, above=0), finite_number("hold", hold, above=0)
    return PowerLaw(high, hold, 0.5, finite_number("floor", floor, at_least=0))


def gain(hold: float = 100_000, power: float = 0.55, high: float = 1.0) -> Schedule:
    """The paper's gain: `γ_t = high * (hold / max(t, hold)) ** power`.

    Args:
        hold: The iterations before it falls.
        power: β. The theory needs it above 0.5, and at most 1.
        high: The first gain.

    Returns:
        A function of the iteration.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> float(gain(hold=1, power=1.0)(4))
        0.25
    """
    high, hold = finite_number("high", high, at_least=0), finite_number("hold", hold, above=0)
    return PowerLaw(high, hold, finite_number("power", power, at_least=0))


def geometric(high: float, low: float, iterations: float) -> Schedule:
    """Cool from `high` to `low` by equal factors over `iterations`, then stay at `low`.

    Args:
        high: The first temperature.
        low: The last.
        iterations: When `low` is reached.

    Returns:
        A function of the iteration.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> float(geometric(4.0, 1.0, iterations=3)(2))
        2.0
    """
    high, low = finite_number("high", high, above=0), finite_number("low", low, above=0)
    return Geometric(high, low, finite_number("iterations", iterations, at_least=1))


def ingber(high: float, rate: float, dim: int) -> Schedule:
    """Ingber's very fast ladder: `high * exp(-rate * t ** (1 / dim))`.

    Args:
        high: The temperature at iteration 0.
        rate: How fast it falls.
        dim: The number of coordinates.

    Returns:
        A function of the iteration.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> round(float(ingber(1.0, rate=0.5, dim=2)(4)), 4)
        0.3679
    """
    high, rate = finite_number("high", high, above=0), finite_number("rate", rate, above=0)
    return StretchedExponential(high, rate, 1 / finite_number("dim", dim, at_least=1))


def as_schedule(name: str, value: Any, **limits: float) -> Schedule:
    """Accept a number, one of the schedules above, or any function of `t`."""
    if isinstance(value, PowerLaw | Geometric | StretchedExponential):
        return value
    return close(value) if callable(value) else PowerLaw(finite_number(name, value, **limits))

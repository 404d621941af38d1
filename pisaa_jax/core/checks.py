"""Argument checks that name the argument and the rule. Traced values pass unchecked."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from pisaa_jax.xla.jaxprs import is_traced


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int; `1e5` is whole, `2.5` is not."""
    number = _real(name, value)
    if not math.isfinite(number) or number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(number)


def finite_number(
    name: str, value: Any, *, above: float = -math.inf, at_least: float = -math.inf
) -> Any:
    """Return `value` as a float, so that `1` and `1.0` compile to the same program."""
    if is_traced(value):
        return value
    number = float(_real(name, value))
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value!r}")
    if number <= above:
        raise ValueError(f"{name} must be above {above:g}, got {value!r}")
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {value!r}")
    return number


def _real(name: str, value: Any) -> Any:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return value

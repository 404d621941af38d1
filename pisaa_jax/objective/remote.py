"""What runs on a pool's workers. It imports nothing, so that they need not load JAX."""

from collections.abc import Callable
from typing import Any

KEPT = 4  # functions, for a pool that serves several calls at once

_functions: dict[str, Callable[[Any], object]] = {}


class Missing:
    """The answer of a worker that has no copy of the function yet."""


class Held:
    """A value that Dask hands over as it is, where it would search a dict or a tuple for keys."""

    def __init__(self, value: Any) -> None:
        self.value = value


def evaluate(name: str, function: Callable[[Any], object] | None, point: object) -> object:
    """Call the function of that name, and keep it if it was enclosed."""
    if function is not None:
        _functions.setdefault(name, function)
        for old in list(_functions)[:-KEPT]:
            _functions.pop(old, None)
    function = _functions.get(name, function)
    return Missing if function is None else function(point)


def share(function: Held) -> Held:
    """Make the function the result of a Dask task, which the workers then copy from each other."""
    return function


def apply(function: Held, point: Held) -> object:
    return function.value(point.value)

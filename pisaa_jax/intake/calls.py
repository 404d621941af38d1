"""What a user's pool receives. It has its own module so that workers need not import JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple


class WithArgs(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args)

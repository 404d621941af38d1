"""Results from inside a trace, whose arrays may be traced or have axes over a batch."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from pisaa_jax.core.pytree import Constant, in_order, key_orders
from pisaa_jax.xla.sharding import gathered, sharded_freely

T = TypeVar("T")


def register(cls: type[T], words: Sequence[str], dropped: Sequence[str] = ()) -> None:
    """Make a result a pytree. The fields in `words` are static, and so is any text in the others.

    Those that are `dropped` take their defaults in a result that JAX rebuilds.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    names = [field.name for field in fields if field.name not in (*words, *dropped)]  # type: ignore[arg-type]

    def flatten(result: T) -> tuple[list[Any], Any]:
        arrays = [_with_text(getattr(result, name), Constant, str) for name in names]
        fixed = (getattr(result, name) for name in words)
        # JAX sorts the keys of a dict, but users expect the order in which they wrote them.
        orders = key_orders(arrays[0])
        return arrays, (
            tuple(_Items(v.items()) if isinstance(v, dict) else v for v in fixed),
            orders,
        )

    def unflatten(static: Any, arrays: Any) -> T:
        first, *rest = (_with_text(array, lambda text: text.value, Constant) for array in arrays)
        fixed = (dict(v) if isinstance(v, _Items) else v for v in static[0])
        values = (in_order(first, static[1]), *rest, *fixed)
        return cls(**dict(zip((*names, *words), values, strict=True)))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def for_each(function: Callable[[T], Any], result: T, axes: int) -> Any:
    """Apply a function of one result to each member of a batch with so many axes."""
    orders: list[Any] = []

    def noting_orders(member: T) -> Any:
        orders[:] = key_orders(value := function(member))
        return value

    mapped = noting_orders
    for _ in range(axes):
        mapped = jax.vmap(mapped)
    with jax.numpy_rank_promotion("allow"):
        value = sharded_freely(mapped, jax.tree.map(gathered, result))
    return in_order(value, orders)


class _Items(tuple[Any, ...]):
    """The items of a dict, which can be hashed."""


def _with_text(value: Any, convert: Callable[[Any], Any], kind: type) -> Any:
    """Convert the text among the fields of a named tuple."""
    if not hasattr(value, "_asdict"):
        return value

    def is_text(part: object) -> bool:
        is_names = kind is str and type(part) is tuple and all(isinstance(p, str) for p in part)
        return isinstance(part, kind) or is_names

    return value._make(convert(part) if is_text(part) else part for part in value)

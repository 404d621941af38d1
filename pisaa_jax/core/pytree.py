"""Settings as pytrees, so that new values reach compiled code without recompiling it."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
KeyOrders = tuple[tuple[Hashable, ...], ...]


def static(**options: Any) -> Any:
    """Declare a field that shapes the program: a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


def host_only(default: object = None) -> Any:
    """Declare a field that is no part of the pytree: compiled code sees the class's value."""
    return dataclasses.field(default=default, repr=False, metadata={"host_only": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are traced, unless declared `static`."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if not field.metadata]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in traced], tuple(getattr(node, n) for n in fixed)

    def unflatten(fixed_values: tuple[Any, ...], traced_values: Any) -> T:
        # JAX rebuilds nodes around placeholders, which `__init__` would refuse.
        node = object.__new__(cls)
        vars(node).update(zip(fixed + traced, (*fixed_values, *traced_values), strict=True))
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def replace(node: T, **changes: Any) -> T:
    """Copy a `pytree` node with some fields changed, without validating again."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def either(first: jax.Array | bool, one: Any, other: Any) -> Any:
    """`jnp.where` for two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


class Constant:
    """Any object as a static value: compared by equality if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self.value,)  # the key may hold an address, or a type with no name

    def __repr__(self) -> str:
        return repr(self.value)


jax.tree_util.register_static(Constant)


@pytree
class Closure:
    """A function with its trailing arguments. Numbers and arrays among them are traced."""

    function: Any
    args: tuple[Any, ...]
    orders: KeyOrders = static(default=())
    version: Hashable = static(default=None)  # stands for what the function reads from outside

    def __call__(self, *leading: Any) -> Any:
        function, args = self.opened()
        return function(*leading, *args)

    def opened(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The function and its arguments, as they were given."""
        given = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Constant) else leaf,
            (self.function, self.args),
            is_leaf=lambda node: isinstance(node, Constant),
        )
        return in_order(given, self.orders)


def close(function: Callable[..., Any], *args: Any, trace_integers: bool = True) -> Closure:
    """Bind `args` after the leading arguments of `function`, and make the pair a pytree."""

    def wrap(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
        is_number = isinstance(leaf, float | complex) or (type(leaf) is int and trace_integers)
        return leaf if is_array or is_number or isinstance(leaf, jax.Array) else Constant(leaf)

    if isinstance(function, Closure) and not args:
        return function
    wrapped_function, wrapped_args = jax.tree.map(wrap, (function, args))
    return Closure(wrapped_function, wrapped_args, key_orders((function, args)))


def key_orders(tree: Any) -> KeyOrders:
    """The keys of each dict in a pytree, in the order that JAX loses by sorting them."""
    dicts = filter(_is_dict, jax.tree.leaves(tree, _is_dict))
    return tuple(keys for node in dicts for keys in (tuple(node), *key_orders([*node.values()])))


def in_order(tree: T, orders: Iterable[tuple[Hashable, ...]]) -> T:
    """The pytree with the keys of its dicts as `key_orders` found them."""
    remaining = iter(orders)

    def restore(node: Any) -> Any:
        if _is_dict(node):
            node = node.copy()
            for key in next(remaining, ()):
                node[key] = in_order(node.pop(key), remaining)
        return node

    return jax.tree.map(restore, tree, is_leaf=_is_dict) if orders else tree


def _is_dict(node: object) -> bool:
    return type(node) in (dict, collections.defaultdict)

"""From the flat vectors that are searched to what the user's function takes."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.pytree import KeyOrders, in_order, key_orders
from pisaa_jax.core.spaces import Box

PLAIN_VECTOR = jax.tree.structure(0)


@dataclasses.dataclass(frozen=True)
class Layout:
    """A flat vector holds the entries of a dict by sorted key. Methods take NumPy or JAX."""

    structure: Any = PLAIN_VECTOR
    shapes: tuple[tuple[int, ...], ...] = ()
    integers: tuple[bool, ...] = ()
    orders: KeyOrders = ()
    log_box: Box | None = None  # in the user's units, if any coordinate is searched in its log
    is_whole: bool = False  # the function takes an array of integers, however they were carried

    @classmethod
    def of(cls, x: Any, leading: int = 0) -> "Layout":
        """The layout of a user's point, or of points along so many leading axes."""
        leaves, structure = jax.tree.flatten(x)
        shapes = tuple(np.shape(leaf)[leading:] for leaf in leaves)
        return cls(structure, shapes, orders=key_orders(x))

    def flatten(self, x: Any, xp: Any = np) -> Any:
        """The inverse of `unflatten`."""
        if self.structure == PLAIN_VECTOR:
            return xp.asarray(x)
        pairs = zip(map(xp.asarray, jax.tree.leaves(x)), self.shapes, strict=True)
        return xp.concatenate(
            [a.reshape(*a.shape[: a.ndim - len(s)], math.prod(s)) for a, s in pairs], -1
        )

    def decode(self, x: Any, xp: Any = np) -> Any:
        """The user's parameters, from the last axis of `x`."""
        if self.is_whole:
            return x.astype(np.int64) if xp is np else x
        return self.unflatten(self.rounded(self.from_log(x, xp), xp), xp)

    def from_log(self, x: Any, xp: Any = np) -> Any:
        if self.log_box is None:
            return x
        box = self.log_box if xp is np else self.log_box.astype(x.dtype)
        log = np.array(box.log)
        x = xp.where(log, xp.exp(xp.where(log, x, 0.0)), x)
        # Rounding may carry exp(log(bound)) past the bound. Clipping must not hide the gradient.
        inside = xp.clip(x, box.lower, box.upper)
        return inside if xp is np else x + jax.lax.stop_gradient(inside - x)

    def log_jacobian(self, x: Any, xp: Any = np) -> Any:
        """The log of the user's volume per searched volume, at each point."""
        if self.log_box is None:
            return xp.zeros(x.shape[:-1], x.dtype)
        return xp.where(np.array(self.log_box.log), x, 0.0).sum(-1)

    def rounded(self, x: Any, xp: Any = np) -> Any:
        if not any(self.integers):
            return x
        return xp.where(np.broadcast_to(self.integers, x.shape), xp.round(x) + 0.0, x)

    def unflatten(self, x: Any, xp: Any = np) -> Any:
        if self.structure == PLAIN_VECTOR:
            return x
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(xp.split(x, ends[:-1], axis=-1), self.shapes, strict=True)
        tree = self.structure.unflatten([p.reshape(x.shape[:-1] + shape) for p, shape in pieces])
        return in_order(tree, self.orders)

    def written_order(self, size: int) -> np.ndarray:
        """The flat coordinates, in the order in which the user wrote them."""

        def walk(tree: Any) -> list[np.ndarray]:
            if isinstance(tree, np.ndarray):
                return [tree.ravel()]
            is_dict = isinstance(tree, dict)
            parts = tree.values() if is_dict else jax.tree.leaves(tree, lambda n: n is not tree)
            return [piece for part in parts for piece in walk(part)]

        return np.concatenate(walk(self.unflatten(np.arange(size))))

"""From the user's bounds, start and pytrees to a box of flat vectors, and back."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.spaces import Box

MAX_COORDINATES = 100_000
PLAIN_VECTOR = jax.tree.structure(0)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector maps to what the user's function takes."""

    structure: Any = PLAIN_VECTOR
    shapes: tuple[tuple[int, ...], ...] = ()
    integers: tuple[bool, ...] = ()

    def rounded(self, x: Any, xp: Any = np) -> Any:
        if not any(self.integers):
            return x
        return xp.where(np.broadcast_to(self.integers, x.shape), xp.round(x) + 0.0, x)

    def decode(self, x: Any, xp: Any = np) -> Any:
        """Round and unflatten the last axis, with NumPy or with JAX."""
        x = self.rounded(x, xp)
        if self.structure == PLAIN_VECTOR:
            return x
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(xp.split(x, ends[:-1], axis=-1), self.shapes, strict=True)
        return self.structure.unflatten([p.reshape(x.shape[:-1] + shape) for p, shape in pieces])


def read_parameters(bounds: Any, x0: Any, integrality: Any) -> tuple[Box, Any, Layout]:
    """Return the box, the flat start (or None) and the layout."""
    if bounds is None and x0 is None:
        raise ValueError("give bounds, a (low, high) pair for each coordinate, or x0")
    layout = Layout()
    if isinstance(bounds, Mapping) or _is_tree(x0):
        layout, bounds, x0 = _flatten(bounds, x0)
    x0 = None if x0 is None else _numbers("x0", x0)
    box = bounds if isinstance(bounds, Box) else _box(bounds, x0)
    if box.lower.size > MAX_COORDINATES:
        raise ValueError(f"bounds: at most {MAX_COORDINATES} coordinates, got {box.lower.size}")
    if x0 is None:
        box.require_bounds()
    else:
        _check_start(x0, box)
    if integrality is not None:
        box, layout = _with_integers(box, layout, integrality)
    if x0 is not None and not isinstance(bounds, Box):
        # With no width to go by, the start's own size gives the unit.
        size = np.abs(np.atleast_2d(x0)).max(0)
        size = np.where(size > 0, size, 1.0)
        scale = np.where(np.isinf(box.upper - box.lower), size, box.scale)
        box = Box(box.lower, box.upper, scale=scale)
    return box, x0, layout


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return np.atleast_1d(np.array(value, float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def _is_tree(x0: Any) -> bool:
    if x0 is None or hasattr(x0, "__array__") or np.isscalar(x0):
        return False
    if type(x0) in (list, tuple):
        try:
            return np.array(x0, float).size == 0 and bool(x0)
        except (TypeError, ValueError):
            return True
    return not jax.tree_util.all_leaves([x0])


def _box(bounds: Any, x0: np.ndarray | None) -> Box:
    size = 1 if x0 is None else x0.shape[-1]
    if bounds is None:
        return Box(np.full(size, -np.inf), np.inf)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(np.resize(bounds.lb, size) if np.size(bounds.lb) == 1 else bounds.lb, bounds.ub)
    try:
        lower, upper = zip(*(_pair(pair) for pair in bounds), strict=True)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must hold a (low, high) pair for each coordinate, such as [(0, 1), (-5, 5)]"
        ) from None
    return Box(lower, upper)


def _pair(pair: Any) -> tuple[Any, Any]:
    low, high = (None, None) if pair is None else pair
    return -np.inf if low is None else low, np.inf if high is None else high


def _flatten(bounds: Any, x0: Any) -> tuple[Layout, np.ndarray, np.ndarray | None]:
    structure: Any
    try:
        if x0 is None:
            pairs, structure = jax.tree.flatten(bounds, lambda node: not isinstance(node, Mapping))
            shapes = [np.broadcast(*_pair(pair)).shape for pair in pairs]
        else:
            leaves, structure = jax.tree.flatten(x0)
            shapes, x0 = [np.shape(leaf) for leaf in leaves], np.hstack(list(map(np.ravel, leaves)))
            pairs = [None] * len(leaves) if bounds is None else structure.flatten_up_to(bounds)
        flat = [
            [np.broadcast_to(bound, shape).ravel() for bound in _pair(pair)]
            for pair, shape in zip(pairs, shapes, strict=True)
        ]
        return Layout(structure, tuple(shapes)), np.hstack(flat).T, x0
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must hold one (low, high) pair for each leaf of the parameters: {error}"
        ) from None


def _check_start(x0: np.ndarray, box: Box) -> None:
    size = box.lower.size
    if x0.ndim > 2 or x0.shape[-1] != size or x0.size == 0:
        raise ValueError(f"x0 must have shape ({size},) or (population, {size}), got {x0.shape}")
    inside = np.isfinite(x0) & (box.periodic | ((x0 >= box.lower) & (x0 <= box.upper)))
    if not inside.all():
        place = tuple(np.argwhere(~inside)[0])
        raise ValueError(
            f"x0 must be finite and within the bounds, but coordinate {place[-1]} is {x0[place]:g}"
        )


def _with_integers(box: Box, layout: Layout, integrality: Any) -> tuple[Box, Layout]:
    """Give each integer a cell of width 1, so that all are equally likely."""
    try:
        if isinstance(integrality, Mapping) or _is_tree(integrality):
            leaves = zip(layout.structure.flatten_up_to(integrality), layout.shapes, strict=True)
            integrality = np.hstack([np.broadcast_to(*leaf).ravel() for leaf in leaves])
        integers = np.broadcast_to(np.asarray(integrality, bool), box.lower.shape)
    except (TypeError, ValueError):
        raise ValueError(f"integrality must hold {box.lower.size} booleans") from None
    first, last = np.ceil(box.lower), np.floor(box.upper)
    if (empty := integers & (first > last)).any():
        raise ValueError(f"integrality: the bounds of coordinate {empty.argmax()} hold no integer")
    lower = np.where(integers, np.nextafter(first - 0.5, np.inf), box.lower)
    upper = np.where(integers, np.nextafter(last + 0.5, -np.inf), box.upper)
    layout = dataclasses.replace(layout, integers=tuple(integers.tolist()))
    return Box(lower, upper, box.periodic), layout

"""From the user's bounds, start and pytrees to a box of flat vectors."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import key_orders, replace
from pisaa_jax.core.spaces import Box, Vectors
from pisaa_jax.objective.layout import Layout
from pisaa_jax.objective.limits import MAX_COORDINATES
from pisaa_jax.xla.jaxprs import is_traced


def read_parameters(bounds: Any, x0: Any, integrality: Any) -> tuple[Box, Any, Layout]:
    """Return the box and the flat start (or None), as they are searched, and the layout."""
    if bounds is None and x0 is None:
        raise ValueError("give bounds, a (low, high) pair for each coordinate, or x0")
    layout, has_scale = Layout(), np.array(isinstance(bounds, Box))
    if isinstance(bounds, Mapping) or _is_tree(x0):
        layout, bounds, x0, has_scale = _flatten(bounds, x0)
    x0 = None if x0 is None else _numbers("x0", x0)
    box = bounds if isinstance(bounds, Box) else read_box(bounds, x0)
    if not is_traced(box):  # it holds JAX arrays if it came out of a jitted function
        box = jax.tree.map(np.asarray, box)
    if box.lower.size > MAX_COORDINATES:
        raise ValueError(f"bounds: at most {MAX_COORDINATES} coordinates, got {box.lower.size}")
    if x0 is None:
        box.require_bounds()
    else:
        _check_start(x0, box)
    if integrality is not None:
        integers = _integers(integrality, layout, box.lower.size)
        box = _with_cells(box, integers)
        layout = dataclasses.replace(layout, integers=tuple(integers.tolist()))
    if x0 is not None:
        box = _scaled_by_start(box, x0, has_scale)
    if box.log:
        layout = dataclasses.replace(layout, log_box=box)
        x0 = None if x0 is None else box.to_log(x0, _library(x0))
    return box.searched(), x0, layout


def read_problem(problem: Problem, x0: Any) -> tuple[Problem, Any, Layout]:
    """As `read_parameters`, for a problem, which holds its own space."""
    if isinstance(problem.space, Box):
        box, x0, layout = read_parameters(problem.space, x0, None)
        if problem.space.log:  # what a subclass knows of points is in other units
            problem = Problem(problem.energy, box, moves=problem.moves)
        return replace(problem, space=box), x0, layout
    one, space = individual(problem), problem.space
    if isinstance(x0, Mapping) and (labels := getattr(problem, "labels", None)):
        if missing := [label for label in labels if label not in x0]:
            raise ValueError(f"x0 lacks the label {missing[0]!r}")
        x0 = np.transpose([x0[label] for label in labels])
    if x0 is not None and isinstance(space, Vectors) and not is_traced(x0):
        given = np.asarray(x0)
        if given.shape[-1:] == one.shape and not space.holds(given):
            raise ValueError(f"x0 must lie in {space}, got {given}")
    if x0 is not None:
        x0 = _library(x0).asarray(x0, one.dtype)
        if one.shape not in (x0.shape, x0.shape[1:]):
            raise ValueError(f"x0 must hold individuals of shape {one.shape}, got {x0.shape}")
    return problem, x0, Layout()


def _library(*values: Any) -> Any:
    return jnp if is_traced(values) else np


def _numbers(name: str, value: Any) -> Any:
    xp = _library(value)
    try:
        return xp.atleast_1d(xp.array(value, float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def _is_tree(x0: Any) -> bool:
    if x0 is None or hasattr(x0, "__array__") or np.isscalar(x0):
        return False
    if type(x0) in (list, tuple):
        try:
            return _library(x0).array(x0, float).size == 0 and bool(x0)
        except (TypeError, ValueError):
            return True
    return not jax.tree_util.all_leaves([x0])


def read_box(bounds: Any, x0: np.ndarray | None) -> Box:
    """From pairs, or from SciPy's `Bounds`."""
    size = 1 if x0 is None else x0.shape[-1]
    if bounds is None:
        return Box(np.full(size, -np.inf), np.inf)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(np.resize(bounds.lb, size) if np.size(bounds.lb) == 1 else bounds.lb, bounds.ub)
    if isinstance(bounds, jax.Array) and bounds.shape[1:] == (2,):
        return Box(bounds[:, 0], bounds[:, 1])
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


def _flatten(bounds: Any, x0: Any) -> tuple[Layout, Box, np.ndarray | None, np.ndarray]:
    """Also return which coordinates came in a `Box`, and so have a scale of their own."""
    structure: Any
    xp, start_xp = _library(bounds), _library(x0)
    try:
        orders = key_orders(bounds if x0 is None else x0)
        if x0 is None:
            entries, structure = jax.tree.flatten(bounds, lambda n: not isinstance(n, Mapping))
            shapes = [_shape(entry, xp) for entry in entries]
        else:
            leaves, structure = jax.tree.flatten(x0)
            shapes = [np.shape(leaf) for leaf in leaves]
            x0 = start_xp.hstack([start_xp.ravel(leaf) for leaf in leaves])
            entries = [None] * len(leaves) if bounds is None else structure.flatten_up_to(bounds)
        columns = zip(*map(_columns, entries, shapes, [xp] * len(shapes)), strict=True)
        lower, upper, scale, *flags = columns
        periodic, log, has_scale = map(np.hstack, flags)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must hold one (low, high) pair or Box for each leaf of the parameters: {error}"
        ) from None
    box = Box(xp.hstack(lower), xp.hstack(upper), periodic, log=log)
    box = replace(box, scale=xp.where(has_scale, xp.hstack(scale), box.scale))
    return Layout(structure, tuple(shapes), orders=orders), box, x0, has_scale


def _shape(entry: Any, xp: Any) -> tuple[int, ...]:
    if isinstance(entry, Box):
        return () if entry.is_number else entry.lower.shape
    return np.broadcast_shapes(*(xp.asarray(bound).shape for bound in _pair(entry)))


def _columns(entry: Any, shape: tuple[int, ...], xp: Any) -> list[Any]:
    """For each coordinate of one entry: its bounds, its scale, and three flags."""
    if not isinstance(entry, Box):
        ends = [xp.broadcast_to(xp.asarray(end, float), shape).ravel() for end in _pair(entry)]
        return [*ends, xp.ones_like(ends[0]), *np.zeros((3, math.prod(shape)), bool)]
    numbers, flags = (
        (entry.lower, entry.upper, entry.scale),
        (entry.periodic, entry.log or False, True),
    )
    size = math.prod(shape)
    return [
        *(xp.broadcast_to(n, size) for n in numbers),
        *(np.broadcast_to(f, size) for f in flags),
    ]


def _check_start(x0: np.ndarray, box: Box) -> None:
    size = box.lower.size
    if x0.ndim > 2 or x0.shape[-1] != size or x0.size == 0:
        raise ValueError(f"x0 must have shape ({size},) or (population, {size}), got {x0.shape}")
    if is_traced(x0, box):
        return
    inside = np.isfinite(x0) & (box.periodic | ((x0 >= box.lower) & (x0 <= box.upper)))
    if not inside.all():
        place = tuple(np.argwhere(~inside)[0])
        raise ValueError(
            f"x0 must be finite and within the bounds, but coordinate {place[-1]} is {x0[place]:g}"
        )


def _scaled_by_start(box: Box, x0: Any, has_scale: np.ndarray) -> Box:
    """With no width to go by, the start's own size gives the unit."""
    if has_scale.all() or (not is_traced(box) and np.isfinite(box.upper - box.lower).all()):
        return box
    xp = _library(box, x0)
    size = xp.abs(xp.atleast_2d(x0)).max(0)
    size = xp.where(size > 0, size, 1.0)
    return replace(
        box, scale=xp.where(xp.isinf(box.upper - box.lower) & ~has_scale, size, box.scale)
    )


def _integers(integrality: Any, layout: Layout, size: int) -> np.ndarray:
    """A flag for each flat coordinate."""
    if is_traced(integrality):
        raise TypeError("integrality shapes the program, so it cannot be traced: pass booleans")
    by_name = isinstance(integrality, Mapping) or _is_tree(integrality)
    if isinstance(integrality, Mapping):
        integrality = _for_all_names(integrality, layout)
    try:
        if by_name:
            leaves = zip(layout.structure.flatten_up_to(integrality), layout.shapes, strict=True)
            integrality = np.hstack([np.broadcast_to(*leaf).ravel() for leaf in leaves])
        flags = np.asarray(integrality, float)
        if flags.shape not in ((), (size,)) or not np.isin(flags, (0, 1)).all():
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"integrality must hold {size} booleans, one a coordinate") from None
    flags = np.broadcast_to(flags != 0, size)
    if not by_name and _is_ambiguous(flags, layout):
        raise ValueError(
            "integrality is ambiguous as a list, because the parameters' names are not in "
            "alphabetical order: give a dict with the same keys"
        )
    return flags


def _for_all_names(flags: Mapping[Any, Any], layout: Layout) -> Mapping[Any, Any]:
    """Parameters that are not named are not integers."""
    unmarked = layout.structure.unflatten([False] * len(layout.shapes))
    if not isinstance(unmarked, dict):
        return flags
    if unknown := [name for name in flags if name not in unmarked]:
        raise ValueError(f"integrality names {unknown}, but the parameters are {list(unmarked)}")
    return unmarked | dict(flags)


def _is_ambiguous(flags: np.ndarray, layout: Layout) -> bool:
    """Flags count by sorted key. Might they have been meant in the order of writing?"""

    def splits_an_array(flags: np.ndarray) -> bool:
        return any(
            leaf.any() and not leaf.all() for leaf in jax.tree.leaves(layout.unflatten(flags))
        )

    as_written = flags[layout.written_order(len(flags)).argsort()]
    is_less_likely = splits_an_array(as_written) and not splits_an_array(flags)
    return bool((as_written != flags).any()) and not is_less_likely


def _with_cells(box: Box, integers: np.ndarray) -> Box:
    """Give each integer a cell of width 1, so that all are equally likely."""
    xp = _library(box)
    first, last = xp.ceil(box.lower), xp.floor(box.upper)
    if xp is np and (empty := integers & (first > last)).any():
        raise ValueError(f"integrality: the bounds of coordinate {empty.argmax()} hold no integer")
    lower = xp.where(integers, xp.nextafter(first - 0.5, np.inf), box.lower)
    upper = xp.where(integers, xp.nextafter(last + 0.5, -np.inf), box.upper)
    scale = xp.where(integers, Box(lower, upper, log=box.log or False).scale, box.scale)
    return replace(box, lower=lower, upper=upper, scale=scale)

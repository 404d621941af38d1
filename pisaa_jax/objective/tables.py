"""Points and values that the user hands over, as the rows that are searched."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.calls import unmasked
from pisaa_jax.objective.layout import PLAIN_VECTOR, Layout

SLACK = 1e-4  # of the box's scale: a point that was printed with few digits may lie this far out


def read_results(
    box: Box, layout: Layout, points: Any, values: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row for each point, in the user's units, and their values. One may come alone."""
    try:
        values = unmasked(values)
        values = np.atleast_1d(values[:, 0] if values.shape[1:] == (1,) else values).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"values must be numbers, with NaN for a failed run: {error}") from None
    if values.ndim > 1:
        raise ValueError(f"values must hold one number for each point, got shape {values.shape}")
    if layout.structure == PLAIN_VECTOR:
        rows = _column("points", points, (box.scale.size,), len(values))
    else:
        rows = np.hstack([_column(*each, len(values)) for each in _entries(layout, points)])
    with np.errstate(all="ignore"):
        searched = (layout.log_box or box).to_log(rows)
        excess = np.maximum(box.lower - searched, searched - box.upper)
        slack = SLACK * np.where(box.scale > 0, box.scale, np.abs(box.lower))
        is_wrong = ~np.isfinite(searched) | ((excess > slack) & ~box.periodic)
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        raise ValueError(
            f"point {row} lies outside the bounds: it holds {rows[row, column]:g}. Leave it out"
        )
    return rows, values


def _entries(layout: Layout, points: Any) -> list[tuple[str, Any, tuple[int, ...]]]:
    """Return the name, the values and the shape of each parameter. A table may hold them."""
    template = layout.structure.unflatten(range(len(layout.shapes)))
    if hasattr(points, "columns"):  # it may hold the results too
        has_all = isinstance(template, Mapping) and set(template) <= set(points.columns)
        points = {name: points[name] for name in (template if has_all else points.columns)}
    elif isinstance(points, list) and points and isinstance(points[0], Mapping):
        points = jax.tree.map(lambda *rows: np.array(rows), *points)
    paths = (path for path, _ in jax.tree.leaves_with_path(template))
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    try:
        columns = layout.structure.flatten_up_to(points)
    except ValueError:
        given = list(points) if isinstance(points, Mapping) else type(points).__name__
        raise ValueError(f"points must be a dict with the names {names}, got {given}") from None
    labels = (f"points[{name!r}]" for name in names)
    return list(zip(labels, columns, layout.shapes, strict=True))


def _column(name: str, given: Any, shape: tuple[int, ...], count: int) -> np.ndarray:
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    is_alone, is_empty = count == 1 and array.shape == shape, count == 0 == array.size
    if array.shape != (count, *shape) and not (is_alone or is_empty):
        raise ValueError(
            f"there are {count} values, so {name} must have shape {(count, *shape)}, "
            f"got {array.shape}"
        )
    return array.reshape(count, int(np.prod(shape)))

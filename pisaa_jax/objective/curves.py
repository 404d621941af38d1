"""The data of `curve_fit`, and the residuals of a model on them."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.state import Array
from pisaa_jax.objective.calls import unmasked
from pisaa_jax.xla.jaxprs import is_traced


class Curve(NamedTuple):
    """The points that count, with a weight for each or a matrix that makes them independent."""

    x: Any  # an array, or whatever object the model takes
    y: Array
    weights: Array
    whitening: Array = None

    def weighted(self, values: Array) -> Array:
        values = values * self.weights
        return values if self.whitening is None else self.whitening @ values.ravel()

    def predictors(self) -> np.ndarray:
        """Return a row for each predictor in `x`, or 0 and 1 if `x` is not made of numbers."""
        with contextlib.suppress(TypeError, ValueError):
            x = np.atleast_1d(np.real(self.x)).astype(float)
            return (x.T if x.ndim == 2 and len(x) == self.y.size else x).reshape(-1, self.y.size)
        return np.array([[0.0, 1.0]])


def residuals(parameters: Array, model: Callable[..., Any], *data: Any) -> Array:
    """Return the model's weighted residuals. `data` holds the fields of a `Curve`."""
    curve = Curve(*data)
    with np.errstate(all="ignore"):  # a global search tries parameters that overflow
        values, y = model(curve.x, *parameters), curve.y
        values = np.asarray(values) if is_column(values) else values
        if np.shape(values) != y.shape:
            if np.size(values) == y.size:  # a column for a row
                values = np.reshape(values, y.shape)
            elif np.size(values) > 1 and y.size > 1 and not _broadcast(np.shape(values), y.shape):
                raise ValueError(
                    f"the model gives {np.size(values)} values, of shape {np.shape(values)}, but "
                    f"ydata has {y.size}, of shape {y.shape}: xdata and ydata must match in length"
                )
        return curve.weighted(values - y)


def read_curve(
    xdata: Any, ydata: Any, sigma: Any, omits: bool, checks: bool, refuses_nan: bool
) -> tuple[Curve, np.ndarray]:
    """Check the data and leave out their gaps. Also return which points of `ydata` were kept."""
    is_array = isinstance(xdata, list | tuple) or (
        hasattr(xdata, "__array__") and not hasattr(xdata, "columns")
    )
    x, y = _numbers(xdata) if is_array else xdata, _numbers(ydata)
    errors, kept = _numbers(1.0 if sigma is None else sigma), np.ones(y.shape, bool)
    if y.size == 0:
        raise ValueError("ydata must not be empty")
    is_matrix = errors.shape == (y.size, y.size) and errors.shape != y.shape
    if not is_matrix and errors.size != 1 and errors.shape != y.shape:
        raise ValueError(
            f"sigma must have the shape of ydata, {y.shape}, or be a square matrix over it; "
            f"got {errors.shape}"
        )
    if not is_traced(x if is_array else (), y, errors):
        is_along = is_array and x.shape[x.ndim - y.ndim :] == y.shape
        by_point = [
            (ydata, y),
            *[(xdata, x)] * is_along,
            *[(sigma, errors)] * (errors.shape == y.shape),
        ]
        for given, numbers in by_point:
            is_gap = np.isnan(numbers) if omits else _mask(given, numbers.shape)
            kept &= ~is_gap.reshape(-1, *y.shape).any(0)
        if not kept.any():
            raise ValueError("no data are left once NaN and masked points are omitted")
        if not kept.all():
            if not (is_along or is_array and x.shape[:1] == y.shape or hasattr(x, "columns")):
                raise ValueError(
                    "points can be left out only if xdata has one entry for each of ydata"
                )
            x, y = x[..., kept] if is_along else x[kept], y[kept]
            if errors.size > 1:
                errors = errors[np.ix_(kept.ravel(), kept.ravel()) if is_matrix else kept]
        for name, array in {"xdata": x if is_array else 0.0, "ydata": y}.items():
            is_bad = ~np.isfinite(array) if checks else np.isnan(array) & refuses_nan
            if is_bad.any():
                place = np.argwhere(is_bad)[0].tolist()
                raise ValueError(
                    f"{name}{place} is {array[tuple(place)]}: data must not contain infs or "
                    "NaNs. nan_policy='omit' leaves NaN out"
                )
        if np.isnan(errors).any() or not is_matrix and not errors.all():
            raise ValueError("sigma must not hold NaN or 0. nan_policy='omit' leaves NaN out")
    if not is_matrix:
        return Curve(x, y, 1 / errors), kept
    xp = jnp if is_traced(errors) else np
    try:
        return Curve(x, y, 1.0, xp.linalg.inv(xp.linalg.cholesky(errors))), kept
    except np.linalg.LinAlgError:
        raise ValueError("sigma must be positive definite") from None


def is_column(data: object) -> bool:
    """Whether it is a labelled array of pandas or xarray."""
    return hasattr(data, "to_numpy") and not hasattr(data, "columns")


def with_column(curve: Curve, column: object, model: Callable[..., Any], start: Array) -> Curve:
    """SciPy gives the model the column itself. Its array is faster, and serves unless the model
    works on the column and fails or differs on the array."""
    labelled, found = curve._replace(x=column), []
    with contextlib.suppress(Exception):
        for each in (labelled, curve):
            found.append(np.asarray(residuals(start, model, *each)))
    if len(found) == 2:
        return curve if np.allclose(found[0], found[1], 1e-12, 0, equal_nan=True) else labelled
    return labelled if found else curve


def _broadcast(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(one[::-1], other[::-1], strict=False))


def _mask(data: Any, shape: tuple[int, ...]) -> np.ndarray:
    parts = data if isinstance(data, list | tuple) else [data]
    if not any(map(np.ma.isMaskedArray, parts)):
        return np.zeros(shape, bool)
    return np.reshape([np.ma.getmaskarray(part) for part in parts], shape)


def _numbers(data: Any) -> Array:
    if is_traced(data):
        return jnp.asarray(data) * 1.0
    is_pandas = hasattr(data, "to_numpy") and hasattr(data, "isna")
    if is_pandas and not np.iscomplexobj(data):  # it has a missing value of its own
        return data.to_numpy(float, na_value=np.nan)
    array = unmasked(data)
    return array.astype(complex if array.dtype.kind == "c" else float)

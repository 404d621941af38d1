"""The common operations, applied with the lanes left last where `vmap` would move them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from pisaa_jax.xla import lane_sums, support
from pisaa_jax.xla.compatibility import HOST_ARRAYS
from pisaa_jax.xla.compiling import store
from pisaa_jax.xla.platforms import platform_of
from pisaa_jax.xla.trigonometry import cosine, sine

LARGE = 1024  # elements; with fewer, one more kernel costs more than it saves
SHORT_SUM = 16  # up to this length, XLA's own `cumsum` is the faster

# A value, and whether it has the trailing lane axis.
Tagged = tuple[Any, bool]

ELEMENTWISE = frozenset(
    "add add_any and atan2 clamp div eq ge gt le lt max min mul ne nextafter or pow rem select_n "  # noqa: SIM905
    "shift_left shift_right_arithmetic shift_right_logical sub xor".split()
)


def apply_in_place(equation: JaxprEqn, inputs: list[Tagged], lanes: int) -> Array | None:
    """The output, with lanes; or None if the operation has no rule here."""
    name, params = equation.primitive.name, equation.params
    if len(equation.outvars) != 1:
        return None
    shape = (*equation.outvars[0].aval.shape, lanes)  # type: ignore[attr-defined]
    first = inputs[0][0]
    if name in ELEMENTWISE:
        operands = [jnp.broadcast_to(widen(tagged, lanes), shape) for tagged in inputs]
        return equation.primitive.bind(*operands, **params)
    is_sine = name in ("sin", "cos") and first.dtype == jnp.float32 and not params.get("accuracy")
    if is_sine and support.uses("sines"):
        return (sine if name == "sin" else cosine).bind(first)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lax.reshape(first, shape)
    if name == "transpose":
        return lax.transpose(first, (*params["permutation"], len(shape) - 1))
    if name == "concatenate":
        return _joined([widen(tagged, lanes) for tagged in inputs], params["dimension"])
    if name == "pad" and not inputs[1][1] and first.size >= LARGE and support.uses("padding"):
        widths = params["padding_config"]
        if all(min(low, high) >= 0 and not between for low, high, between in widths):
            return _padded(first, inputs[1][0], widths)
    if name == "bitcast_convert_type":  # may add or drop a last axis, which `vmap` overlooks
        return jnp.moveaxis(equation.primitive.bind(jnp.moveaxis(first, -1, 0), **params), 0, -1)
    if name == "stack":
        axis = params["axis"]
        return _joined([jnp.expand_dims(widen(tagged, lanes), axis) for tagged in inputs], axis)
    if name == "reduce_sum" and first.dtype.kind == "f" and first.size and _uses_on_cpu("sums"):
        return lane_sums.summed(first, tuple(params["axes"]))
    if name == "cumsum" and shape[params["axis"]] > SHORT_SUM and _uses_on_cpu("cumsum"):
        return lane_sums.running_sum(first, params["axis"], params["reverse"])
    if name == "gather" and not inputs[1][1]:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape) - 1))
        wider = {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], lanes)}
        return equation.primitive.bind(first, inputs[1][0], **(params | wider))
    if name == "scatter-add" and not inputs[1][1]:
        return _scatter_add(equation, inputs, lanes)
    return None


def _scatter_add(equation: JaxprEqn, inputs: list[Tagged], lanes: int) -> Array:
    """The derivative of indexing. Where indices are known and repeat, most of it can be gathers."""
    numbers, indices = equation.params["dimension_numbers"], inputs[1][0]
    updates = widen(inputs[2], lanes)
    window = (*numbers.update_window_dims, updates.ndim - 1)
    if (
        isinstance(indices, HOST_ARRAYS)
        and indices.shape[1:] == (1,)
        and _uses_on_cpu("fixed indices")
    ):
        (axis,) = set(range(updates.ndim)) - set(window)
        if not numbers.operand_batching_dims:
            fewer, updates = lane_sums.grouped(np.asarray(indices)[:, 0], updates, axis)
            indices = fewer[:, None]
    wider = {"dimension_numbers": numbers._replace(update_window_dims=window)}
    return equation.primitive.bind(
        widen(inputs[0], lanes), indices, updates, **(equation.params | wider)
    )


def _joined(parts: list[Array], axis: int) -> Array:
    """Alone, a concatenation copies blocks. Fused, it computes its parts one number at a time."""
    if sum(part.size for part in parts) < LARGE or not support.uses("concatenations"):
        return lax.concatenate(parts, axis)
    return store(lax.concatenate(store(parts), axis))


def _padded(values: Array, filler: Array, widths: Sequence[tuple[int, int, int]]) -> Array:
    for axis, (low, high, _) in enumerate(widths):
        if low or high:
            before, after = (
                jnp.full((*values.shape[:axis], width, *values.shape[axis + 1 :]), filler)
                for width in (low, high)
            )
            values = _joined([part for part in (before, values, after) if part.size], axis)
    return values


def _uses_on_cpu(workaround: str) -> bool:
    return support.uses(workaround) and platform_of() == "cpu"


def widen(tagged: Tagged, lanes: int) -> Array:
    value, has_lanes = tagged
    if has_lanes:
        return value
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, lanes), tuple(range(len(shape))))

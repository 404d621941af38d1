"""The common operations, applied with the lanes left last where `vmap` would move them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from pisaa_jax.core.compiling import store
from pisaa_jax.core.trigonometry import cosine, sine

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
    if name in ("sin", "cos") and first.dtype == jnp.float32 and not params.get("accuracy"):
        return (sine if name == "sin" else cosine).bind(first)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lax.reshape(first, shape)
    if name == "transpose":
        return lax.transpose(first, (*params["permutation"], len(shape) - 1))
    if name == "concatenate":
        return lax.concatenate([widen(tagged, lanes) for tagged in inputs], params["dimension"])
    if name == "bitcast_convert_type":  # may add or drop a last axis, which `vmap` overlooks
        return jnp.moveaxis(equation.primitive.bind(jnp.moveaxis(first, -1, 0), **params), 0, -1)
    if name == "stack":
        return jnp.stack([widen(tagged, lanes) for tagged in inputs], params["axis"])
    if name == "cumsum" and shape[params["axis"]] > SHORT_SUM and jax.default_backend() == "cpu":
        return _running_sum(first, params["axis"], params["reverse"])
    if name == "gather" and not inputs[1][1]:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape) - 1))
        wider = {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], lanes)}
        return equation.primitive.bind(first, inputs[1][0], **(params | wider))
    if name == "scatter-add" and not inputs[1][1]:
        updates, numbers = widen(inputs[2], lanes), params["dimension_numbers"]
        window = (*numbers.update_window_dims, updates.ndim - 1)
        wider = {"dimension_numbers": numbers._replace(update_window_dims=window)}
        operands = [widen(inputs[0], lanes), inputs[1][0], updates]
        return equation.primitive.bind(*operands, **(params | wider))
    return None


def _running_sum(values: Array, axis: int, reverse: bool) -> Array:
    """`cumsum` by shifts that double. Slices vectorise, and XLA's sums over windows do not."""
    length, values = values.shape[axis], store(values)
    for doubling in range((length - 1).bit_length()):
        shift = 2**doubling
        zeros = jnp.zeros_like(lax.slice_in_dim(values, 0, shift, axis=axis))
        if reverse:
            shifted = [lax.slice_in_dim(values, shift, length, axis=axis), zeros]
        else:
            shifted = [zeros, lax.slice_in_dim(values, 0, length - shift, axis=axis)]
        values = store(values + lax.concatenate(shifted, axis))
    return values


def widen(tagged: Tagged, lanes: int) -> Array:
    value, has_lanes = tagged
    if has_lanes:
        return value
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, lanes), tuple(range(len(shape))))

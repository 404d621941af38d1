"""`vmap` that keeps the mapped axis last in every intermediate array.

XLA vectorises only the innermost axis of a loop. `jax.vmap` drifts the mapped axis to the front,
which leaves short axes (3 coordinates, 30 dimensions) innermost and most of each SIMD register
idle. With one chain per lane, the same function runs several times faster.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from pisaa_jax.core.compiling import store

REGISTER = 16  # float32 lanes

# A value, and whether it has the trailing lane axis.
Tagged = tuple[Any, bool]

ELEMENTWISE = frozenset(
    "add add_any and atan2 clamp div eq ge gt le lt max min mul ne nextafter or pow rem select_n "  # noqa: SIM905
    "shift_left shift_right_arithmetic shift_right_logical sub xor".split()
)


def map_lanes(function: Callable[..., Any], fill: bool = False) -> Callable[..., Any]:
    """Return the equivalent of `jax.vmap(function, in_axes=-1, out_axes=-1)`.

    With `fill`, a nearly full last register is topped up with copies that are then dropped: XLA
    uses its widest registers only when they divide the loop, which halves a costly function's time.
    """

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        lanes = leaves[0].shape[-1]
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
        # The wrapper is new each time, so JAX never serves a trace with stale closed-over values.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*one)
        spare = -lanes % REGISTER
        if fill and 0 < spare <= lanes / 7 and not _is_observable(traced.jaxpr):
            leaves = store([jnp.concatenate([leaf, leaf[..., :spare]], -1) for leaf in leaves])
        width = leaves[0].shape[-1]
        tagged = _evaluate(traced.jaxpr, traced.consts, [(leaf, True) for leaf in leaves], width)
        outputs = [_widen(output, width) for output in tagged]
        if width > lanes:
            outputs = [output[..., :lanes] for output in store(outputs)]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return mapped


def _is_observable(jaxpr: Jaxpr) -> bool:
    """Whether an extra evaluation would reach the host."""
    inner = (getattr(p, "jaxpr", p) for e in jaxpr.eqns for p in jax.tree.leaves(e.params))
    return (
        any("callback" in e.primitive.name for e in jaxpr.eqns)
        or any(_is_observable(p) for p in inner if isinstance(p, Jaxpr))
        or bool(jaxpr.effects)
    )


def _evaluate(
    jaxpr: Jaxpr, consts: Sequence[Any], inputs: list[Tagged], lanes: int
) -> list[Tagged]:
    values: dict[Any, Tagged] = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update((var, (const, False)) for var, const in zip(jaxpr.constvars, consts, strict=True))

    def read(var: Any) -> Tagged:
        return (var.val, False) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(var) for var in equation.invars], lanes)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(equation: JaxprEqn, inputs: list[Tagged], lanes: int) -> list[Tagged]:
    primitive, params = equation.primitive, equation.params
    operands, has_lanes = [value for value, _ in inputs], [flag for _, flag in inputs]

    def bind(*operands: Any) -> list[Array]:
        with equation.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(params))
        return result if primitive.multiple_results else [result]

    if not any(has_lanes):
        return [(output, False) for output in bind(*operands)]
    if primitive.name in ("jit", "custom_jvp_call"):
        inner = params.get("jaxpr") or params["call_jaxpr"]
        return _evaluate(inner.jaxpr, inner.consts, inputs, lanes)
    if primitive.name == "unstack":
        whole, axis = operands[0], params["axis"]
        return [(lax.index_in_dim(whole, i, axis, False), True) for i in range(whole.shape[axis])]
    output = _apply_in_place(equation, inputs, lanes)
    if output is not None:
        return [(output, True)]
    axes = tuple(-1 if flag else None for flag in has_lanes)
    return [(output, True) for output in jax.vmap(bind, axes, -1)(*operands)]


def _apply_in_place(equation: JaxprEqn, inputs: list[Tagged], lanes: int) -> Array | None:
    """Apply the common operations for which `vmap` would move the lanes; None for the others."""
    name, params = equation.primitive.name, equation.params
    if len(equation.outvars) != 1:
        return None
    shape = (*equation.outvars[0].aval.shape, lanes)  # type: ignore[attr-defined]
    first = inputs[0][0]
    if name in ELEMENTWISE:
        operands = [jnp.broadcast_to(_widen(tagged, lanes), shape) for tagged in inputs]
        return equation.primitive.bind(*operands, **params)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lax.reshape(first, shape)
    if name == "transpose":
        return lax.transpose(first, (*params["permutation"], len(shape) - 1))
    if name == "concatenate":
        return lax.concatenate([_widen(tagged, lanes) for tagged in inputs], params["dimension"])
    if name == "bitcast_convert_type":  # may add or drop a last axis, which `vmap` overlooks
        return jnp.moveaxis(equation.primitive.bind(jnp.moveaxis(first, -1, 0), **params), 0, -1)
    if name == "stack":
        return jnp.stack([_widen(tagged, lanes) for tagged in inputs], params["axis"])
    if name == "gather" and not inputs[1][1]:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape) - 1))
        wider = {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], lanes)}
        return equation.primitive.bind(first, inputs[1][0], **(params | wider))
    if name == "scatter-add" and not inputs[1][1]:
        updates, numbers = _widen(inputs[2], lanes), params["dimension_numbers"]
        window = (*numbers.update_window_dims, updates.ndim - 1)
        wider = {"dimension_numbers": numbers._replace(update_window_dims=window)}
        operands = [_widen(inputs[0], lanes), inputs[1][0], updates]
        return equation.primitive.bind(*operands, **(params | wider))
    return None


def _widen(tagged: Tagged, lanes: int) -> Array:
    value, has_lanes = tagged
    if has_lanes:
        return value
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, lanes), tuple(range(len(shape))))

"""`vmap` that keeps the mapped axis last in every intermediate array.

XLA vectorises only the innermost axis of a loop. `jax.vmap` drifts the mapped axis to the front,
which leaves short axes (3 coordinates, 30 dimensions) innermost and most of each SIMD register
idle. With one chain per lane, the same function runs several times faster.

Only the layout may differ from `jax.vmap`. A value has lanes exactly where `vmap` would map it,
since loops, branches and the rules of other libraries depend on that. What cannot be taken one
operation at a time is left to `vmap` whole: effects, mutable references and outer derivatives.
"""

import collections
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import batching

from pisaa_jax.xla import jaxprs, support
from pisaa_jax.xla.compiling import store
from pisaa_jax.xla.lane_rules import Tagged, apply_in_place, widen

_FEATURES = np.show_config(mode="dicts").get("SIMD Extensions", {})
# Float32 lanes. NumPy has asked the processor whether it has AVX-512.
REGISTER = 16 if re.search("AVX512|X86_V4", str(_FEATURES.get("found"))) else 8

Flat = Callable[..., list[Array]]


def map_lanes(function: Callable[..., Any], fill: bool = False) -> Callable[..., Any]:
    """Return the equivalent of `jax.vmap(function, in_axes=-1, out_axes=-1)`.

    With `fill`, a nearly full last register is topped up with copies that are then dropped: XLA
    uses its widest registers only when they divide the loop, which halves a costly function's time.
    """

    def mapped(*arguments: Any) -> Any:
        # Under a mesh this is not only for speed: `vmap` fails on an inner `jit` traced outside it.
        if not support.uses("lanes last") and jax.sharding.get_abstract_mesh().empty:
            return _plain_vmap(lambda *a: function(*a), arguments)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
        # The wrapper is new each time, so JAX never serves a trace with stale closed-over values.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*one)
        equations = list(jaxprs.equations(traced.jaxpr))
        if any(equation.effects for equation in equations):
            return _plain_vmap(lambda *a: function(*a), arguments)

        names = {equation.primitive.name for equation in equations}
        sees_copies = any("callback" in name or "custom_vmap" in name for name in names)
        run: Flat = functools.partial(_in_lanes, traced.jaxpr, fill and not sees_copies)
        if "custom_jvp_call" in names:  # which `_apply` opens, and so parts from its rule
            run = _with_derivative_of(functools.partial(_by_vmap, traced.jaxpr), run)
        outputs = run(traced.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return mapped


def _plain_vmap(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    # Lanes go first, since some of JAX's rules are wrong for a last axis.
    return jax.vmap(function, 0, -1)(*jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), arguments))


def _by_vmap(jaxpr: Jaxpr, consts: Sequence[Array], leaves: Sequence[Array]) -> list[Array]:
    def one(*leaves: Array) -> list[Array]:
        return [value for value, _ in _evaluate(jaxpr, consts, [(a, False) for a in leaves], 0)]

    return _plain_vmap(one, leaves)


def _in_lanes(
    jaxpr: Jaxpr, fill: bool, consts: Sequence[Array], leaves: Sequence[Array]
) -> list[Array]:
    lanes = leaves[0].shape[-1]
    spare = -lanes % REGISTER
    if fill and 0 < spare <= lanes / 7 and support.uses("full registers"):
        leaves = store([jnp.concatenate([leaf, leaf[..., :spare]], -1) for leaf in leaves])
    width = leaves[0].shape[-1]
    tagged = _evaluate(jaxpr, consts, [(leaf, True) for leaf in leaves], width)
    outputs = [widen(output, width) for output in tagged]
    return [output[..., :lanes] for output in store(outputs)] if width > lanes else outputs


def _with_derivative_of(model: Flat, function: Flat) -> Flat:
    def derivative(primals: Any, tangents: Any) -> Any:
        values, structure = jax.tree.flatten(primals)
        # A zero tangent must stay out: times an infinite derivative, it would give NaN.
        moving = {
            i: tangent
            for i, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }

        def of_moving(moved: dict[int, Array]) -> list[Array]:
            merged = [moved.get(i, value) for i, value in enumerate(values)]
            return model(*jax.tree.unflatten(structure, merged))

        return jax.jvp(of_moving, ({i: values[i] for i in moving},), (moving,))

    wrapped = jax.custom_jvp(lambda consts, leaves: function(consts, leaves))
    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped


def _evaluate(
    jaxpr: Jaxpr, consts: Sequence[Any], inputs: list[Tagged], lanes: int
) -> list[Tagged]:
    values: dict[Any, Tagged] = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update((var, (const, False)) for var, const in zip(jaxpr.constvars, consts, strict=True))

    def read(var: Any) -> Tagged:
        return (var.val, False) if isinstance(var, Literal) else values[var]

    shared = _shared_gathers(jaxpr) if support.uses("shared gathers") else set()
    added = {id(var) for e in jaxpr.eqns if e.primitive.name == "add_any" for var in e.invars}
    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        # The gradient of slices is a sum of padded arrays, which XLA fuses well if left alone.
        is_fused = equation.primitive.name == "pad" and id(equation.outvars[0]) in added
        outputs = _apply(equation, inputs, lanes, by_vmap=is_fused)
        if shared.intersection(equation.outvars) and outputs[0][1]:
            outputs = [(store(value), has_lanes) for value, has_lanes in outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _shared_gathers(jaxpr: Jaxpr) -> set[Any]:
    """Values like `x[i] - x[j]` that are read twice. XLA would keep both gathers instead."""
    reads = collections.Counter(id(var) for equation in jaxpr.eqns for var in equation.invars)
    gathered = {id(e.outvars[0]) for e in jaxpr.eqns if e.primitive.name == "gather"}
    return {
        e.outvars[0]
        for e in jaxpr.eqns
        if len(gathered.intersection(map(id, e.invars))) > 1 and reads[id(e.outvars[0])] > 1
    }


def _apply(equation: JaxprEqn, inputs: list[Tagged], lanes: int, by_vmap: bool) -> list[Tagged]:
    primitive, params = equation.primitive, equation.params
    operands, has_lanes = [value for value, _ in inputs], [flag for _, flag in inputs]

    bind = functools.partial(jaxprs.bind, equation)
    if not any(has_lanes):
        return [(output, False) for output in bind(*operands)]
    if primitive.name in ("jit", "custom_jvp_call"):
        inner = params.get("jaxpr") or params["call_jaxpr"]
        return _evaluate(inner.jaxpr, inner.consts, inputs, lanes)
    if primitive.name == "unstack":
        whole, axis = operands[0], params["axis"]
        return [(lax.index_in_dim(whole, i, axis, False), True) for i in range(whole.shape[axis])]
    output = None if by_vmap else apply_in_place(equation, inputs, lanes)
    return _apply_by_vmap(bind, operands, has_lanes) if output is None else [(output, True)]


def _apply_by_vmap(bind: Flat, operands: list[Array], has_lanes: list[bool]) -> list[Tagged]:
    def split_outputs(*operands: Array) -> list[dict[int, Array]]:
        outputs = bind(*operands)
        axes: list[int | None] = []
        # A mapped operand makes sure that this `vmap` answers, and not one of the caller's.
        _report_axes.bind(*outputs, operands[has_lanes.index(True)], to=axes.extend)
        return [
            {i: output for i, output in enumerate(outputs) if (axes[i] is None) == is_shared}
            for is_shared in (False, True)
        ]

    in_axes = tuple(-1 if flag else None for flag in has_lanes)
    mapped, shared = jax.vmap(split_outputs, in_axes, [-1, None])(*operands)
    return [(output, i in mapped) for i, output in sorted((mapped | shared).items())]


def _report(_: Any, axes: Sequence[int | None], to: Callable[..., None]) -> tuple[Any, Any]:
    to(axes)
    return [], []


# Tells which of its operands `vmap` has mapped, and leaves nothing in the program.
_report_axes = Primitive("report_axes")
_report_axes.multiple_results = True
batching.primitive_batchers[_report_axes] = _report

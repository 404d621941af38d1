"""Compile a whole loop as one CPU kernel, where XLA would launch each of its operations alone.

XLA does this itself for loops over a few hundred bytes, by wrapping them in a marked call. Here
the same mark goes on every loop of plain operations. It needs `compiling.CPU_OPTIONS`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var, jaxpr_as_fun, primitives
from jax.interpreters import mlir

from pisaa_jax.xla import jaxprs

T = TypeVar("T")

# XLA ends the process where it cannot write such a kernel, so only tested releases get the mark.
IS_TESTED = jax.__version_info__[:2] == (0, 10)
LOOPS = frozenset({"while", "scan"})
NESTING = LOOPS | {"cond", "jit", "closed_call", "custom_jvp_call", "custom_vmap_call"}
SCATTERS = frozenset({"scatter", "scatter-add"})
# What XLA writes out itself. The rest, such as a sort or a factorisation, calls its runtime.
PLAIN = SCATTERS | frozenset(
    "abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh "  # noqa: SIM905
    "bitcast_convert_type broadcast_in_dim cbrt ceil clamp concatenate convert_element_type copy "
    "cos cosh cosine cumsum digamma div dot_general dynamic_slice dynamic_update_slice eq erf "
    "erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite le lgamma log log1p "
    "logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or "
    "reduce_prod reduce_sum rem reshape rev round rsqrt select_n shift_left shift_right_arithmetic "
    "shift_right_logical sign sin sine sinh slice split sqrt square squeeze stack stop_gradient "
    "store sub tan tanh tile transpose unstack xor".split()
)
# In a kernel, XLA vectorises a matrix product only up to these sides. Any other is 15 times slower
# than the runtime's own, so it must have few multiplications.
NARROW, WIDE, FEW_MULTIPLICATIONS = 32, 128, 2**14


def with_merged_loops(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, for one CPU device. It traces on each call."""

    @functools.wraps(function, updated=())
    def call(*arguments: object) -> T:
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(_merged(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call if IS_TESTED else function


def _merged(program: ClosedJaxpr) -> ClosedJaxpr:
    """Each run of plain equations around a loop becomes a kernel."""
    jaxpr = program.jaxpr
    last_read = {var: i for i, e in enumerate(jaxpr.eqns) for var in _variables(e.invars)}
    last_read |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    equations: list[JaxprEqn] = []
    end = 0
    for is_plain, group in itertools.groupby(jaxpr.eqns, _is_plain):
        run = list(group)
        end += len(run)
        outputs = [var for e in run for var in e.outvars if last_read.get(var, -1) >= end]
        if is_plain and outputs and any(map(_has_loop, run)):
            equations += _as_kernel(run, outputs, jaxpr)
        else:
            equations += map(_merged_inside, run)
    return program.replace(jaxpr=jaxpr.replace(eqns=equations))


def _merged_inside(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name not in NESTING or not _has_loop(equation):
        return equation
    changed = {
        name: jax.tree.map(_merged, value)
        for name, value in equation.params.items()
        if any(isinstance(leaf, ClosedJaxpr) for leaf in jax.tree.leaves(value))
    }
    return equation.replace(params=equation.params | changed)


def _variables(atoms: Iterable[object]) -> Iterator[Var]:
    return (atom for atom in atoms if isinstance(atom, Var))


def _inside(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    if equation.primitive.name in NESTING:
        for part in jaxprs.parts(equation):
            yield from part.eqns


def _has_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name in LOOPS or any(map(_has_loop, _inside(equation)))


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if equation.effects or not all(map(_is_ordinary, types)):
        return False
    if name == "dot_general":
        return _is_quick_product(equation)
    return all(map(_is_plain, _inside(equation))) if name in NESTING else name in PLAIN


def _is_quick_product(equation: JaxprEqn) -> bool:
    left, right = (atom.aval.shape for atom in equation.invars)  # type: ignore[attr-defined]
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    inner, batch = (math.prod(left[axis] for axis in axes) for axes in (summed, batched))
    short, long = sorted(math.prod(shape) // max(inner * batch, 1) for shape in (left, right))
    is_vectorised = not batched and short <= NARROW and max(long, inner) <= WIDE
    return is_vectorised or batch * inner * short * long <= FEW_MULTIPLICATIONS


def _is_ordinary(aval: object) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")


def _as_kernel(run: list[JaxprEqn], outputs: list[Var], outer: Jaxpr) -> list[JaxprEqn]:
    made = {var for equation in run for var in equation.outvars}
    inputs = list({var: 0 for e in run for var in _variables(e.invars) if var not in made})
    names = outer.debug_info._replace(arg_names=None, result_paths=None)

    def called(equations: list[JaxprEqn], **marks: bool) -> list[JaxprEqn]:
        body = jaxprs.rewritten(Jaxpr([], inputs, outputs, equations, debug_info=names), _held)
        first = Var(outputs[0].aval)
        call = run[0].replace(
            primitive=primitives.closed_call_p,
            params={"call_jaxpr": ClosedJaxpr(body, [])},
            invars=[*inputs],
            outvars=[first, *outputs[1:]],
        )
        # This marks the call that made its operand.
        (mark,) = jax.make_jaxpr(lambda x: set_xla_metadata(x, inlineable=False, **marks))(0).eqns
        return [call, mark.replace(invars=[first], outvars=outputs[:1])]

    # Two calls, because XLA aborts on a kernel with a parameter that nothing in it reads.
    return called(called(run), xla_cpu_small_call=True)


def _held(equation: JaxprEqn) -> JaxprEqn:
    """Replace the two operations that a kernel cannot hold."""
    name, params = equation.primitive.name, equation.params
    if name in SCATTERS:
        kept = {"numbers": params["dimension_numbers"], "mode": params["mode"]}
        return equation.replace(primitive=_scatter, params=kept | {"adds": name != "scatter"})
    return equation.replace(primitive=_store) if name == "store" else equation


def _through_a_call(array: Array) -> Array:
    """Nothing is fused across a call that stays one."""
    return set_xla_metadata(jax.jit(lambda same: same)(array), inlineable=False)


def _scatter_in_loop(
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    adds: bool,
) -> Array:
    if not (operand.size and updates.size):
        return operand
    grid, windows = indices.shape[:-1], numbers.update_window_dims
    count, widths = math.prod(grid), iter(updates.shape[axis] for axis in windows)
    thin = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = [1 if axis in thin else next(widths) for axis in range(operand.ndim)]
    updates = jnp.moveaxis(updates, windows, range(-len(windows), 0)).reshape(count, *window)

    starts, inside = {}, jnp.ones(grid, bool)
    for column, axis in enumerate(numbers.scatter_dims_to_operand_dims):
        starts[axis] = start = indices[..., column]
        if mode == lax.GatherScatterMode.FILL_OR_DROP:  # otherwise, slices clip by themselves
            last = min(operand.shape[axis] - window[axis], jnp.iinfo(start.dtype).max)
            inside &= (start >= 0) & (start <= last)
    batches = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    starts |= {axis: lax.broadcasted_iota("i4", grid, along) for axis, along in batches}
    whole = "i8" if indices.dtype.itemsize == 8 else "i4"
    starts = {axis: start.astype(whole).ravel() for axis, start in starts.items()}

    def write(array: Array, row: tuple[dict[int, Array], Array, Array]) -> tuple[Array, None]:
        start, is_inside, new = row
        corner = [start.get(axis, np.zeros((), whole)) for axis in range(array.ndim)]
        old = lax.dynamic_slice(array, corner, window, allow_negative_indices=False)
        new = jnp.where(is_inside, old + new if adds else new, old)
        return lax.dynamic_update_slice(array, new, corner, allow_negative_indices=False), None

    return lax.scan(write, operand, (starts, inside.ravel(), updates))[0]


def _lowered_as(name: str, function: Callable[..., Array]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda first, *_, **__: first)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


_store = _lowered_as("store_in_kernel", _through_a_call)
_scatter = _lowered_as("scatter_in_kernel", _scatter_in_loop)

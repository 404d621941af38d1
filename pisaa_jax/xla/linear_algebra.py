"""On the CPU, factorise a batch of matrices one at a time.

jaxlib's batched LAPACK kernels run on a thread of XLA's pool, hand their pieces to that same pool,
and wait. As many of them at once as there are cores wait for ever. So each such operation is
wrapped in a primitive that lowers to a loop on the CPU, and to the operation itself elsewhere.
"""

import functools
import math
from collections.abc import Callable, Sequence, Set
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from pisaa_jax.xla import jaxprs

T = TypeVar("T")
Settings = tuple[tuple[str, object], ...]  # the parameters of the wrapped operation

LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)
# An FFT waits for the pool likewise, unless a compiler option keeps it on one thread.
LAPACK_AND_FFT = LAPACK | {"fft"}


def unbatched(function: Callable[..., T], names: Set[str] = LAPACK_AND_FFT) -> Callable[..., T]:
    """The same function, with the named operations wrapped at any depth. It traces on each call."""

    def wrap(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name not in names:
            return equation
        params = {"operation": equation.primitive, "settings": tuple(equation.params.items())}
        return equation.replace(primitive=_in_turn, params=params)

    @functools.wraps(function, updated=())
    def call(*arguments: object) -> T:
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(jaxprs.rewritten(traced, wrap))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _apply(*operands: Array, operation: Primitive, settings: Settings) -> list[Array]:
    result = operation.bind(*operands, **dict(settings))
    return list(result) if operation.multiple_results else [result]


def _apply_in_loop(*operands: Array, operation: Primitive, settings: Settings) -> list[Array]:
    apply = functools.partial(_apply, operation=operation, settings=settings)
    rank = 1 if operation.name == "tridiagonal_solve" else 2
    if operation.name == "fft":
        rank = len(dict(settings)["fft_lengths"])  # type: ignore[arg-type]
    batch = operands[0].shape[:-rank]
    # JAX cannot loop over an axis whose type says that it is spread over devices.
    if math.prod(batch) <= 1 or any(any(jax.typeof(a).sharding.spec) for a in operands):
        return apply(*operands)
    rows = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
    return [a.reshape(*batch, *a.shape[1:]) for a in jax.lax.map(lambda row: apply(*row), rows)]


def _shapes(*operands: object, operation: Primitive, settings: Settings) -> Sequence[object]:
    result, _ = operation.abstract_eval(*operands, **dict(settings))
    return result if operation.multiple_results else [result]


# A caller's own vmap or derivative transforms the operation, and the outcome is wrapped again.


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    outputs = unbatched(jax.vmap(functools.partial(_apply, **params), tuple(axes)))(*operands)
    return outputs, [0] * len(outputs)


def _of_some(
    operands: Sequence[Array], places: list[int], **params: Any
) -> Callable[..., list[Array]]:
    """The operation as a function of the operands at these places."""

    def apply(*given: Array) -> list[Array]:
        changed = dict(zip(places, given, strict=True))
        return _apply(*(changed.get(i, a) for i, a in enumerate(operands)), **params)

    return apply


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], **params: Any
) -> tuple[list[Array], list[Array]]:
    places = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    derivative = functools.partial(jax.jvp, _of_some(operands, places, **params))
    return unbatched(derivative)([operands[i] for i in places], [tangents[i] for i in places])


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *operands: Any, **params: Any
) -> list[Array | None]:
    places = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    linear = _of_some(operands, places, **params)
    transposed = jax.linear_transpose(linear, *(operands[i].aval for i in places))
    outputs = iter(unbatched(transposed)(list(map(ad.instantiate_zeros, cotangents))))
    return [next(outputs) if i in places else None for i in range(len(operands))]


_in_turn = Primitive("one_matrix_at_a_time")
_in_turn.multiple_results = True
_in_turn.def_impl(_apply)
_in_turn.def_abstract_eval(_shapes)
batching.primitive_batchers[_in_turn] = _batch
ad.primitive_jvps[_in_turn] = _jvp
ad.primitive_transposes[_in_turn] = _transpose
mlir.register_lowering(_in_turn, mlir.lower_fun(_apply))
mlir.register_lowering(_in_turn, mlir.lower_fun(_apply_in_loop), "cpu")

"""Operations that are written differently for the CPU. The choice is made when they are lowered,
so one trace serves every platform, and `lax.platform_dependent` need not trace two branches."""

from collections.abc import Callable

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Unary = Callable[[Array], Array]


def elementwise(name: str, on_cpu: Unary, elsewhere: Unary) -> Primitive:
    """A primitive that keeps the shape and dtype. The caller gives it a derivative."""
    primitive = Primitive(name)
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda aval: aval)
    batching.primitive_batchers[primitive] = lambda args, axes: (primitive.bind(*args), axes[0])
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive

"""Operations that are written differently for the CPU. The choice is made when they are lowered,
so one trace serves every platform, and `lax.platform_dependent` need not trace two branches."""

from collections.abc import Callable

import jax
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


def default_devices() -> list[jax.Device]:  # type: ignore[valid-type]
    """All devices, unless the caller has chosen one, or a platform, with `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)


def local_cpu() -> jax.Device:  # type: ignore[valid-type]
    """For the programs that serve a Python objective: the caller's choice, if that is a CPU."""
    cpus = jax.local_devices(backend="cpu")
    return next((device for device in default_devices() if device in cpus), cpus[0])


def platform_of(arguments: object = ()) -> str:
    """Where a program runs: with the arguments that are tied to a device, or else by default."""
    if jax.default_backend() != "cpu":  # or there is nothing else, and the search would cost time
        for leaf in jax.tree.leaves(arguments):
            if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
                return next(iter(leaf.devices())).platform
    return default_devices()[0].platform  # type: ignore[attr-defined]

"""Operations that are written differently for the CPU. The choice is made when they are lowered,
so one trace serves every platform, and `lax.platform_dependent` need not trace two branches."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Unary = Callable[[Array], Array]
Device: TypeAlias = Any  # `jax.Device`, which type checkers do not take for a type


def elementwise(name: str, on_cpu: Unary, elsewhere: Unary) -> Primitive:
    """A primitive that keeps the shape and dtype. The caller gives it a derivative."""
    primitive = Primitive(name)
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda aval: aval)
    batching.primitive_batchers[primitive] = lambda args, axes: (primitive.bind(*args), axes[0])
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


def default_devices() -> list[Device]:
    """All devices, unless the caller has chosen one, or a platform, with `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)


def local_cpu() -> Device:
    """Return the CPU for programs that serve a Python objective: the caller's choice, if any."""
    try:
        cpus = jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            "a function that runs in Python, or in float64 beside a TPU, needs JAX's CPU backend, "
            f"which is switched off. Set JAX_PLATFORMS={jax.config.values['jax_platforms']},cpu "
            "before JAX is imported; the first platform stays the default"
        ) from error
    return next((device for device in default_devices() if device in cpus), cpus[0])


def suitable(devices: list[Device], x64: bool) -> list[Device]:
    """Put the CPU in place of TPUs for float64, which they emulate slowly and only in part."""
    return [local_cpu()] if x64 and devices[0].platform == "tpu" else devices


@contextlib.contextmanager
def computing(x64: bool, devices: list[Device] | None = None) -> Iterator[None]:
    """Compute in this precision, and by default on a platform that suits it and the devices."""
    usual = default_devices()
    platform = suitable(devices or usual, x64)[0].platform
    with contextlib.ExitStack() as settings:
        settings.enter_context(jax.enable_x64(x64))
        if platform != usual[0].platform:
            settings.enter_context(jax.default_device(jax.local_devices(backend=platform)[0]))
        yield


def platform_of(arguments: object = ()) -> str:
    """Where a program runs: with the arguments that are tied to a device, or else by default."""
    if jax.default_backend() != "cpu":  # or there is nothing else, and the search would cost time
        for leaf in jax.tree.leaves(arguments):
            if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
                return next(iter(leaf.devices())).platform
    return default_devices()[0].platform

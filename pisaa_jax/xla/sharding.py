"""Run under a caller's `vmap` over a batch whose sharding is part of its type."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from pisaa_jax.xla.jaxprs import is_traced

T = TypeVar("T")

REMEDY = (
    "Your function may close over data that is sharded on explicit axes. Pass that data in args, "
    "or make the mesh with axis_types=(jax.sharding.AxisType.Auto,)."
)


def sharded_freely(function: Callable[..., T], *arguments: object) -> T:
    """JAX cannot map our loops over an explicitly sharded batch, so XLA shards their insides."""
    tracers = filter(is_traced, jax.tree.leaves(arguments))
    meshes = [jax.typeof(tracer).sharding.mesh for tracer in tracers]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        arguments = jax.tree.map(jnp.asarray, arguments)
        try:
            return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)
        except ValueError as error:
            # Data that a function closes over keeps its mesh, and some operations remember that.
            if "mesh" in str(error):
                error.add_note(REMEDY)
            raise


def without_mesh(argument: Any) -> Any:
    """Return what to trace a function with, so that its program can run in `sharded_freely`."""
    if not is_traced(argument) or not (kind := jax.typeof(argument)).sharding.mesh.explicit_axes:
        return argument
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def gathered(array: Any) -> Any:
    """Fetch an array that is sharded in this way, since `vmap` needs all its inputs alike."""
    is_known = isinstance(array, jax.Array) and not is_traced(array)
    return (
        jax.device_get(array)
        if is_known and jax.typeof(array).sharding.mesh.explicit_axes
        else array
    )

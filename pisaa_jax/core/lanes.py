"""The chains of all replicates side by side.

Lane `chain * replicates + replicate` holds one chain, so any run of chains is a plain slice.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from pisaa_jax.xla.compiling import lookup, store
from pisaa_jax.xla.vectorising import map_lanes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lanes:
    """Operations over the chain axis, which is last in a box and first in a discrete space."""

    axis: int
    mesh: Mesh | None = None  # devices that share one population

    def map(self, function: Callable[..., Any], fill: bool = False) -> Callable[..., Any]:
        """Vectorise a function of one chain."""
        mapped = jax.vmap(function) if self.axis == 0 else map_lanes(function, fill)
        return mapped if self.mesh is None else self._sharded(mapped, self.mesh)

    def take(self, tree: Any, lanes: slice | Array) -> Any:
        if isinstance(lanes, slice):
            return jax.tree.map(lambda array: array[self._index(lanes)], tree)
        index = self._index(store(lanes))
        return store(jax.tree.map(lambda array: lookup(array, index), tree))

    def put(self, tree: Any, lanes: Array, values: Any) -> Any:
        return jax.tree.map(lambda a, new: a.at[self._index(lanes)].set(new), tree, values)

    def join(self, *trees: Any) -> Any:
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, self.axis), *trees)

    def where(self, chosen: Array, new: Array, old: Array) -> Array:
        shape = [1] * old.ndim
        shape[self.axis] = -1
        return jnp.where(chosen.reshape(shape), new, old)

    def pack(self, array: Array) -> Array:
        """From `(replicates, population, ...)` to lanes."""
        return jnp.moveaxis(array.swapaxes(0, 1).reshape(-1, *array.shape[2:]), 0, self.axis)

    def unpack(self, array: Array, replicates: int) -> Array:
        array = jnp.moveaxis(array, self.axis, 0)
        return array.reshape(-1, replicates, *array.shape[1:]).swapaxes(0, 1)

    def _index(self, lanes: Any) -> tuple[Any, ...]:
        return (lanes,) if self.axis == 0 else (..., lanes)

    def _sharded(self, mapped: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
        # Each device computes a share of the lanes; the cheap bookkeeping is repeated on all.
        def sharded(*arguments: Any) -> Any:
            count = jax.tree.leaves(arguments)[0].shape[self.axis]
            padded = np.arange(-(-count // mesh.size) * mesh.size, dtype="i4") % count

            def share(*whole: Any) -> Any:
                device = jax.lax.axis_index(mesh.axis_names)
                part = mapped(*self.take(whole, jnp.asarray(padded).reshape(mesh.size, -1)[device]))
                return jax.tree.map(
                    lambda a: jax.lax.all_gather(
                        a, mesh.axis_names, axis=self.axis % a.ndim, tiled=True
                    ),
                    part,
                )

            everywhere = PartitionSpec()
            gathered = jax.shard_map(
                share, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
            )(*arguments)
            return self.take(gathered, slice(count))

        return sharded

"""Spread replicates over cores, devices and machines. State goes in and out as NumPy arrays."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pisaa_jax.core.compiling import jit
from pisaa_jax.intake.host import Host

CPU_LANES = 128  # more chains than this side by side fall out of the cache
AXIS = "devices"

Program = Callable[[Any, Any], Any]  # (shared by all, one block of replicates) -> for that block


def cores() -> int:
    available = getattr(os, "sched_getaffinity", None)
    return len(available(0)) if available else os.cpu_count() or 1


class Fleet:
    """Runs programs on blocks of replicates.

    On CPU the size of a block does not depend on the devices, so neither does any rounding.
    """

    def __init__(
        self, devices: Sequence[Any], replicates: int, population: int, host: Host | None
    ) -> None:
        self._host, self._device, self._mesh = host, devices[0], None
        self.population_mesh = None
        if host is not None:
            most = replicates
        elif devices[0].platform == "cpu":
            most = min(CPU_LANES // population, replicates // max(2, cores()))
        else:
            most = replicates // len(devices)
        self._block = max(size for size in range(1, max(1, most) + 1) if replicates % size == 0)
        if host is None and len(devices) > 1:
            self._mesh = Mesh(np.array(devices), (AXIS,))
            self.population_mesh = self._mesh if replicates == 1 else None
        self._distributed = len({device.process_index for device in devices}) > 1
        self._threads = ThreadPoolExecutor(cores())

    @property
    def leads(self) -> bool:
        """Whether this process writes the checkpoint and the progress bar."""
        return not self._distributed or jax.process_index() == self._device.process_index

    def place(self, tree: Any) -> Any:
        """Put data on the devices once, where each call would copy it."""
        if self._mesh is None:
            return jax.device_put(tree, self._device)
        return self._spread(tree, PartitionSpec())

    def map(self, program: Program, shared: Any, batch: Any) -> Any:
        blocks = jax.tree.map(lambda a: a.reshape(-1, self._block, *a.shape[1:]), batch)
        count = len(jax.tree.leaves(blocks)[0])
        if self._mesh is not None and self.population_mesh is None:
            return self._on_mesh(program, shared, blocks, count, self._mesh)
        x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

        def run(index: int) -> Any:
            block = jax.tree.map(lambda array: array[index], blocks)
            with jax.enable_x64(x64):  # JAX's settings belong to a thread
                return jax.tree.map(np.asarray, _compiled(program)(shared, block))

        if self._host is not None:
            return self._host.run(lambda: run(0))
        running = [self._threads.submit(run, index) for index in range(count)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(r.result() for r in running))

    def agree(self, *values: float) -> list[float]:
        """The largest of each value over all processes, so that all take the same decisions."""
        if not self._distributed:
            return list(values)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(np.array(values, np.float32)).max(0).tolist()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _on_mesh(self, program: Program, shared: Any, blocks: Any, count: int, mesh: Mesh) -> Any:
        slots = np.arange(-(-count // mesh.size) * mesh.size)
        padded = jax.tree.map(lambda array: array[slots % count], blocks)
        work = self._spread((slots < count, padded), PartitionSpec(AXIS))
        done = jax.tree.map(np.asarray, _sharded(program, mesh)(shared, work))
        return jax.tree.map(lambda a: a[:count].reshape(count * self._block, *a.shape[2:]), done)

    def _spread(self, tree: Any, spec: PartitionSpec) -> Any:
        def spread(leaf: Any) -> Any:
            array, sharding = np.asarray(leaf), NamedSharding(self._mesh, spec)  # type: ignore[arg-type]
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(spread, tree)


_compiled = functools.cache(jit)


@functools.cache
def _sharded(program: Program, mesh: Mesh) -> Program:
    def on_device(shared: Any, work: Any) -> Any:
        def one(slot: Any) -> Any:
            is_real, block = slot
            shapes = jax.eval_shape(program, shared, block)
            nothing = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
            return lax.cond(is_real, lambda: program(shared, block), lambda: nothing)

        return lax.all_gather(lax.map(one, work), AXIS, tiled=True)

    everywhere, split = PartitionSpec(), PartitionSpec(AXIS)
    return jit(
        jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=(everywhere, split),
            out_specs=everywhere,
            check_vma=False,
        )
    )

"""Spread blocks of replicates over cores, devices and machines. Each stays on its device."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pisaa_jax.core.problem import working_dtype
from pisaa_jax.runtime.plan import Executor
from pisaa_jax.xla.platforms import Device

T = TypeVar("T")

CPU_LANES = 128  # more chains than this side by side fall out of the cache


def cores() -> int:
    available = getattr(os, "sched_getaffinity", None)
    return len(available(0)) if available else os.cpu_count() or 1


def block_size(devices: Sequence[Device], replicates: int, population: int) -> int:
    """The replicates that run side by side. On CPU the devices do not change it, nor rounding."""
    if devices[0].platform == "cpu":
        most = min(CPU_LANES // population, replicates // max(2, cores()))
    else:
        most = replicates // len(devices)
    return max(size for size in range(1, max(1, most) + 1) if replicates % size == 0)


class DevicePool(Executor):
    """`serve` runs a compiled program that calls a Python objective; then there is one block."""

    def __init__(
        self,
        devices: Sequence[Device],
        replicates: int,
        population: int,
        serve: Callable[[Callable[[], Any]], Any] | None = None,
    ) -> None:
        self.block = replicates if serve else block_size(devices, replicates, population)
        super().__init__(replicates // self.block)
        self._serve, self._threads = serve, ThreadPoolExecutor(max(cores(), len(devices)))
        self._processes = sorted({device.process_index for device in devices})
        # A lone population shares its evaluations between the devices.
        is_shared = replicates == 1 and len(devices) > 1
        self.mesh = Mesh(np.array(devices), ("devices",)) if is_shared else None
        local = [device for device in devices if device.process_index == jax.process_index()]
        rank, count = self._processes.index(jax.process_index()), len(self._processes)
        self.leads = rank == 0  # writes the checkpoint and the progress bar
        # A process with no block of its own repeats the first, so that all can gather alike.
        own = range(rank, self.blocks, count) or range(1)
        self._homes = {index: local[index // count % len(local)] for index in own}
        # In one memory, which all the devices of a CPU share.
        together = min(len(own), max(cores(), len(devices)))
        if devices[0].platform != "cpu":
            together = -(-together // len(local))
            population = -(-population // len(devices)) if is_shared else population
        self.chains_at_once = together * self.block * population

    def place(self, build: Callable[[int], T]) -> tuple[T, ...]:
        def put(index: int) -> Any:
            if self.mesh is None:
                return jax.device_put(build(index), self._homes[index])
            return jax.tree.map(self._replicated, build(index))

        return tuple(put(i) if i in self._homes else None for i in range(self.blocks))  # type: ignore[misc]

    def map(self, function: Callable[..., T], *blocks: Sequence[Any]) -> tuple[T, ...]:
        x64, chosen = working_dtype() == np.float64, jax.config.values["jax_default_device"]

        def run(index: int) -> T:
            with jax.enable_x64(x64), jax.default_device(chosen):  # these belong to a thread
                return jax.block_until_ready(function(index, *(parts[index] for parts in blocks)))

        if self._serve is not None:
            return (self._serve(lambda: run(0)),)
        done = dict(zip(self._homes, self._threads.map(run, self._homes), strict=True))
        return tuple(done.get(index) for index in range(self.blocks))  # type: ignore[misc]

    def gather(self, blocks: Sequence[T]) -> tuple[T, ...]:
        own = {index: jax.tree.map(np.asarray, blocks[index]) for index in self._homes}
        if len(self._processes) == 1 or self.mesh is not None:
            return tuple(own.values())
        filler, count = next(iter(own.values())), len(self._processes)
        everyone = self._from_all([own.get(index, filler) for index in range(self.blocks)])
        return tuple(
            jax.tree.map(lambda rows, i=index: rows[i % count], block)
            for index, block in enumerate(everyone)
        )

    def agree(self, *values: float) -> list[float]:
        """The largest of each value over all processes, so that all take the same decisions."""
        if len(self._processes) == 1:
            return list(values)
        return self._from_all(np.array(values, np.float32)).max(0).tolist()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _replicated(self, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = self._replicated(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        array, sharding = np.asarray(leaf), NamedSharding(self.mesh, PartitionSpec())  # type: ignore[arg-type]
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    @staticmethod
    def _from_all(tree: Any) -> Any:
        """Each leaf with a leading axis over the processes."""
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(tree)

"""Default sizes and devices. No accelerator is at hand, so stand-ins describe them."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.runtime import memory, settings
from pisaa_jax.runtime.device_pool import block_size
from pisaa_jax.runtime.options import Options
from pisaa_jax.xla import platforms
from tests.helpers import bowl
from tests.objective.reading import read

BOUNDS = [(0.0, 1.0)] * 3


@dataclasses.dataclass(frozen=True)
class Accelerator:
    platform: str = "gpu"
    gigabytes: float = 16

    def memory_stats(self):
        return {"bytes_limit": self.gigabytes * memory.GIGABYTE}


def misfit(points):
    t = np.linspace(0, 1, points, dtype=np.float32)
    return read(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - t) ** 2), BOUNDS)


def chains(objective, devices, **keywords):
    return np.prod(settings.choose_sizes(objective, Options(**keywords), devices))


def test_a_core_gets_64_chains_of_a_light_function():
    cpu = jax.devices("cpu")[:1]
    for objective, lanes in (read(bowl, BOUNDS), 64), (misfit(100_000), 32):
        population, replicates = settings.choose_sizes(objective, Options(), cpu)
        assert population * block_size(cpu, replicates, population) == lanes


def test_an_accelerators_chains_follow_the_functions_memory():
    small, large = misfit(100), misfit(100_000)
    assert chains(small, [Accelerator()]) == 8192
    assert 256 <= chains(large, [Accelerator()]) <= 2048
    assert chains(large, [Accelerator()] * 4) == 4 * chains(large, [Accelerator()])
    tiny = Accelerator(gigabytes=0.1)
    assert chains(large, [tiny]) * memory.bytes_per_chain(large) <= memory.capacity(tiny) / 3


def test_data_that_all_chains_share_is_not_counted_for_each():
    data = np.ones(10**6, np.float32)
    objective = read(lambda p, data: bowl(p) * jnp.exp(-data).mean(), BOUNDS, (data,))
    assert memory.bytes_per_chain(objective) < 1000


@pytest.mark.parametrize(("workers", "population"), [(1, 16), (3, 18), (48, 48), (64, 64)])
def test_the_population_is_a_multiple_of_the_workers(workers, population):
    with ThreadPoolExecutor(workers) as pool:
        assert chains(read(bowl, BOUNDS, workers=pool), jax.devices("cpu")) == population


@pytest.mark.parametrize("call", [pj.minimize, pj.sample, pj.density_of_states])
def test_a_run_that_cannot_fit_says_so_at_once(call, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda _: memory.GIGABYTE / 10)
    t = np.linspace(0, 1, 100_000, dtype=np.float32)
    with pytest.raises(MemoryError, match=r"need .* GB.* has 0.1 GB. Lower population x replic"):
        call(lambda p: jnp.sort(p[0] * t)[9] + p[1], BOUNDS, population=4096, replicates=2)


def test_a_generous_estimate_refuses_nothing():
    objective = misfit(100_000)
    device = Accelerator(gigabytes=0.9 * 64 * memory.bytes_per_chain(objective) / memory.GIGABYTE)
    memory.require_room(objective, 64, device)
    t = np.linspace(0, 1, 100_000, dtype=np.float32)
    unfused = read(lambda p: jnp.sort(p[0] * t)[9], BOUNDS)
    with pytest.raises(MemoryError, match="the GPU has"):
        memory.require_room(unfused, 6400, device)


@pytest.mark.parametrize(
    ("platform", "x64", "moves"), [("tpu", True, True), ("tpu", False, False), ("gpu", True, False)]
)
def test_float64_leaves_a_tpu_for_the_cpu(monkeypatch, platform, x64, moves):
    devices, cpu = [Accelerator(platform)], jax.devices("cpu")[0]
    monkeypatch.setattr(platforms, "default_devices", lambda: devices)
    assert platforms.suitable(devices, x64) == ([cpu] if moves else devices)
    with platforms.computing(x64):
        assert (jax.config.values["jax_default_device"] == cpu) == moves
        assert jnp.ones(1).dtype == ("float64" if x64 else "float32")


def test_cpus_on_an_accelerators_host_become_the_default(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(platforms, "default_devices", lambda: [Accelerator()])
    with platforms.computing(False, [cpu]):
        assert jax.config.values["jax_default_device"] == cpu


def test_plain_calls_multiply_at_the_precision_of_the_trace():
    def like_a_tpu(x):
        is_exact = jax.config.values["jax_default_matmul_precision"] == "highest"
        return bowl(x if is_exact else x.astype(jnp.bfloat16).astype(x.dtype) * 1.01)

    objective = read(like_a_tpu, BOUNDS)
    assert objective.program is not None and not objective.x64 and not objective.notes

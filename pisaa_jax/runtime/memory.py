"""How much memory a chain needs, and whether a run fits on its devices."""

import contextlib
import math
import os
from pathlib import Path

import jax
from jax.extend.core import Jaxpr, Var

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.objective.objective import Objective
from pisaa_jax.xla import jaxprs
from pisaa_jax.xla.platforms import Device

GIGABYTE = 2**30
USUAL_CAPACITY = 12 * GIGABYTE  # of a device that does not say
STATE_COPIES = 6  # of an individual: itself, its best and its proposal, in and out
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def capacity(device: Device) -> float:
    """In bytes."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", USUAL_CAPACITY)
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(int(CONTAINER_LIMIT.read_text()))
    return min(limits, default=USUAL_CAPACITY)


def bytes_per_chain(objective: Objective) -> int:
    """A generous estimate: every value that the function computes, as its gradient may keep."""
    one = individual(objective.problem)
    state = STATE_COPIES * one.size * one.dtype.itemsize
    if objective.program is not None:
        return state + _computed(objective.program.code.jaxpr, only_from_last=True)
    if objective.host is not None:
        return state + STATE_COPIES * 8 * math.prod(objective.host.shape)
    return state


def _computed(jaxpr: Jaxpr, only_from_last: bool = False) -> int:
    """The bytes of all values, or of those that depend on the last input."""
    reached, total = set(map(id, jaxpr.invars[-1:])), 0
    for equation in jaxpr.eqns:
        if only_from_last and reached.isdisjoint(map(id, equation.invars)):
            continue
        reached.update(map(id, equation.outvars))
        inner = sum(_computed(getattr(part, "jaxpr", part)) for part in jaxprs.parts(equation))
        total += inner * equation.params.get("length", 1) or sum(map(_bytes, equation.outvars))
    return total


def _bytes(variable: Var) -> int:
    dtype = getattr(variable.aval, "dtype", None)
    return getattr(variable.aval, "size", 0) * getattr(dtype, "itemsize", 0)


def require_room(objective: Objective, chains: int, device: Device) -> None:
    """Raise if the device cannot hold so many chains at once."""
    room = capacity(device)
    if chains * bytes_per_chain(objective) <= room:
        return
    # The estimate knows nothing of fusion, so only XLA's own plan may refuse a run.
    needed = _planned(objective, chains)
    if needed > room:
        fitting = int(chains * room / needed / 2)
        remedy = f"Lower population x replicates to {fitting:,} for each device, or give"
        raise MemoryError(
            f"{chains:,} chains at once need {needed / GIGABYTE:,.1f} GB, but the "
            f"{device.platform.upper()} has {room / GIGABYTE:,.1f} GB. "
            f"{remedy if fitting else 'Give'} the function less data at a time, as with jax.lax.map"
        )


def _planned(objective: Objective, chains: int) -> int:
    problem, one = objective.problem, individual(objective.problem)
    state = chains * STATE_COPIES * one.size * one.dtype.itemsize
    if objective.program is None:
        return state
    points = jax.ShapeDtypeStruct((*one.shape, chains), one.dtype)
    energies = jax.jit(lambda problem, x: Lanes(-1).map(problem.evaluate)(x))
    plan = energies.lower(problem, points).compile().memory_analysis()
    return state + (plan.temp_size_in_bytes if plan else 0)

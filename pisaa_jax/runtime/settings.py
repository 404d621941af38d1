"""The settings that need no pilot: how many chains, which moves, and the bias."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pisaa_jax import methods
from pisaa_jax.core.algorithm import Algorithm, individual
from pisaa_jax.objective.objective import Objective
from pisaa_jax.runtime import memory
from pisaa_jax.runtime.device_pool import cores
from pisaa_jax.runtime.options import Options
from pisaa_jax.xla.platforms import Device

MAX_STATE_ELEMENTS = 2**30
COMFORTABLE_ELEMENTS = 2**19  # in one population
ROOMY_ELEMENTS = 2**26  # in all of them
# Of 32 chains each. An accelerator waits on kernel launches until it has thousands of lanes.
ACCELERATOR_REPLICATES = 256
# For each core. LLVM unrolls a loop over 32 lanes into scalar code, so that 64 take no longer.
CPU_LANES = 64
LIGHT_BYTES = 2**16  # for a chain; 64 heavier ones would fall out of the cache
# Default sizes leave most of a device's memory to derivatives, draws and other programs.
MEMORY_SHARE, MOST_BYTES = 1 / 3, 4 * memory.GIGABYTE
ITERATIONS_PER_CHAIN = 200  # the least that a small budget should leave


def choose_sizes(
    objective: Objective, options: Options, devices: Sequence[Device]
) -> tuple[int, int]:
    """Return the population and the number of replicates."""
    one = individual(objective.problem)
    affordable = (options.max_evaluations or math.inf) / ITERATIONS_PER_CHAIN
    population, on_cpu = options.population, devices[0].platform == "cpu"
    room = min(MOST_BYTES, MEMORY_SHARE * memory.capacity(devices[0]))
    each = memory.bytes_per_chain(objective)
    fitting = room / each  # chains, on each device
    if objective.x0 is not None and objective.x0.ndim > one.ndim:
        population = population or len(objective.x0)
        if population != len(objective.x0):
            raise ValueError(f"x0 has {len(objective.x0)} rows, but population is {population}")
    if population is None:
        most = min(32, COMFORTABLE_ELEMENTS / one.size, max(4, fitting))
        if objective.host is not None:
            # Each visit to Python has a fixed cost, which a long run can spread over more chains.
            is_long = (options.max_evaluations or 0) >= 20_000
            most = 64 if is_long else 32 if options.max_time else 16
        population = 2 ** int(math.log2(max(1, min(most, max(4, affordable)))))
        if objective.host is not None:  # a batch takes as long as its last wave of calls
            population += -population % objective.host.parallelism
        population = int(min(population, options.max_evaluations or math.inf))
    if not options.traits.population:
        population = 1

    replicates = options.replicates
    if replicates is None:
        replicates = int(np.clip(fitting / population, 1, ACCELERATOR_REPLICATES)) * len(devices)
        if on_cpu:
            side_by_side = 2 if 2 * population <= CPU_LANES and each <= LIGHT_BYTES else 1
            replicates = max(2, cores(), len(devices)) * side_by_side
            replicates = min(replicates, max(1, int(fitting / population)))
        replicates = min(
            replicates, max(2, len(devices), ROOMY_ELEMENTS // (population * one.size))
        )
        replicates = 1 if objective.host else int(max(1, min(replicates, affordable / population)))
    if population * replicates > (options.max_evaluations or math.inf):
        raise ValueError(
            f"max_evaluations must be at least population x replicates = {population * replicates}"
        )
    if population * replicates * one.size > MAX_STATE_ELEMENTS:
        raise ValueError(
            f"population x replicates x size of an individual must be at most "
            f"{MAX_STATE_ELEMENTS:,}, got {population} x {replicates} x {one.size}"
        )
    return population, replicates


def rates_adapt(objective: Objective, options: Options) -> bool:
    """Whether the moves are ours to tune."""
    return options.moves is None and objective.problem.moves is None and options.traits.sharing


def build(objective: Objective, options: Options, population: int, **chosen: Any) -> Algorithm:
    """The algorithm for the method. The user's settings replace the `chosen` ones.

    Chains that share nothing run as replicates of their own.
    """
    traits, problem = options.traits, objective.problem
    if options.moves is not None or problem.moves is not None:  # such moves may read the arguments
        problem = objective.problem_with_args()
    population = population if traits.sharing else 1
    defaults = chosen.pop("moves")
    if options.moves is None:
        if objective.box is None or problem.moves is not None:
            defaults = methods.default_moves(problem)
        usable = methods.usable(defaults, problem, population, traits.crossover)
    else:
        usable = [(m, rate) for m, rate in options.moves if traits.crossover or not m.partners]
    needs_gradient = any(move.name == "hamiltonian" for move, _ in methods.as_pairs(usable))
    if needs_gradient and not objective.differentiable:
        raise ValueError("moves: hamiltonian needs an objective that JAX can differentiate")
    for name in ("temperature", "gain", "partition", "margin"):
        if getattr(options, name) is not None:
            chosen[name] = getattr(options, name)
    if not traits.bias:
        chosen["gain"] = 0.0
    return methods.pisaa(problem, population, moves=usable, **chosen)

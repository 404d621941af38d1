"""The settings that need no pilot: how many chains, which moves, and the bias."""

import math
from typing import Any

import jax

from pisaa_jax import methods, moves
from pisaa_jax.core import schedules
from pisaa_jax.core.algorithm import Algorithm, individual
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.pytree import replace
from pisaa_jax.driver.fleet import cores
from pisaa_jax.driver.options import Options
from pisaa_jax.intake.objective import Objective

MAX_STATE_ELEMENTS = 2**30
COMFORTABLE_ELEMENTS = 2**19  # in one population
ITERATIONS_PER_CHAIN = 200  # the least that a small budget should leave
# A stronger bias fights the cooling, and rejects long trajectories.
GENTLE_GAIN = schedules.gain(hold=3000, high=0.003)


def choose_sizes(objective: Objective, options: Options) -> tuple[int, int]:
    """Return the population and the number of replicates."""
    one, devices = individual(objective.problem), options.devices or jax.devices()
    affordable = (options.max_evaluations or math.inf) / ITERATIONS_PER_CHAIN
    population = options.population
    if objective.x0 is not None and objective.x0.ndim > one.ndim:
        population = population or len(objective.x0)
        if population != len(objective.x0):
            raise ValueError(f"x0 has {len(objective.x0)} rows, but population is {population}")
    if population is None:
        most = min(32, COMFORTABLE_ELEMENTS / one.size)
        if objective.host is not None:
            # Each visit to Python has a fixed cost, which a long run can spread over more chains.
            is_long = (options.max_evaluations or 0) >= 20_000
            most = 64 if is_long else 32 if options.max_time else 16
        population = 2 ** int(math.log2(max(1, min(most, max(4, affordable)))))
        population = int(min(population, options.max_evaluations or math.inf))
    if not options.traits.population:
        population = 1

    replicates = options.replicates
    if replicates is None:
        on_cpu = devices[0].platform == "cpu"
        replicates = max(2, cores(), len(devices)) if on_cpu else 32 * len(devices)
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


def for_minimising(objective: Objective, options: Options) -> dict[str, Any]:
    chosen = [moves.metropolis(), moves.leap(), moves.k_point_crossover(), moves.differential()]
    if objective.differentiable:
        chosen.append(moves.hamiltonian(min(96, 8 + 2 * objective.dimension)))
    # The partition reaches past the energy's thermal spread, which is about sqrt(dimension) τ.
    span = 4 * math.sqrt(objective.dimension) + 4
    return {
        "moves": chosen,
        "temperature": 1.0,  # each stage sets its own
        "gain": GENTLE_GAIN if options.partition is None else schedules.gain(hold=1000),
        "partition": Partition.following(span, edges=15, decay=0.1),
        "adaptation": 0.3,
        "measures_travel": rates_adapt(objective, options),
    }


def for_sampling(objective: Objective, options: Options) -> dict[str, Any]:
    chosen = [(moves.metropolis(), 1.0), (moves.leap(), 0.5), (moves.differential(), 1.0)]
    if objective.differentiable:
        chosen.append((moves.hamiltonian(16), min(2.0, objective.dimension / 20)))
    partition = Partition.uniform(0.0, 1.0, edges=15, decay=0.25)  # placed during the warm-up
    return {"moves": chosen, "temperature": 1.0, "gain": 0.0, "partition": partition}


def build(objective: Objective, options: Options, population: int, **chosen: Any) -> Algorithm:
    """The algorithm for the method. The user's settings replace the `chosen` ones."""
    traits, problem = options.traits, objective.problem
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
    travel = chosen.pop("measures_travel", False)
    return replace(
        methods.pisaa(problem, population, moves=usable, **chosen), measures_travel=travel
    )

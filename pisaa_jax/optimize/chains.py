"""PISAA's chains on the devices. Between calls their state is on the host, which steers them."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import State
from pisaa_jax.optimize import starts
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.phases.start import MOST_DRAWS, first_energies
from pisaa_jax.optimize.state import Chains, Context
from pisaa_jax.runtime.plan import Budget, iterations_within
from pisaa_jax.xla.compiling import outermost_jit

T = TypeVar("T")

LONGEST_CALL = 2**16  # iterations; the host lists their moves to know their cost


def first_rates(configuration: Configuration, evaluations: float) -> np.ndarray:
    """Return rates that share the evaluations equally among the moves that the budget affords."""
    rates, costs = configuration.algorithm.rates, configuration.move_costs
    shares = (costs <= max(costs.min(), evaluations / 100)) / costs
    return (shares / shares.sum()).astype(rates.dtype) if configuration.adapts_rates else rates


def first(configuration: Configuration, evaluations: float) -> Chains:
    """Return the chains as they are before any evaluation."""
    algorithm, one = configuration.algorithm, core.individual(configuration.algorithm.problem)
    shape = configuration.chains // algorithm.population, algorithm.population
    rates = first_rates(configuration, evaluations)
    x, energy = np.zeros((*shape, *one.shape), one.dtype), np.full(shape, np.inf, rates.dtype)
    state = core.begin(algorithm, np.zeros((shape[0], 2), "u4"), x, energy)
    return Chains(
        state, np.arange(shape[0]), rates, np.zeros((3, len(rates)), int), state.visits.astype(int)
    )


def restarted(context: Context, chains: Chains, holds_x0: bool) -> Chains:
    """Start new searches from random individuals, as few as may be at an infinite energy."""
    configuration, search, shape = context.configuration, context.search, chains.state.energy.shape
    # Where chains that share nothing run as replicates, each counts for its population.
    order = np.arange(shape[0]).reshape(-1, configuration.replicates).T.ravel()
    origins, x = search.new_origins(shape[0])[order], _drawn(context, shape)
    if holds_x0 and (x0 := configuration.x0) is not None:
        grouped = x.reshape(configuration.replicates, configuration.population, *x.shape[1:])
        grouped[:, slice(None) if x0.ndim == x.ndim else 0] = (
            configuration.box.nearest(x0, np) if configuration.is_box else x0
        )
        origins = order % configuration.replicates
    owners = origins.repeat(shape[1])
    energy = first_energies(context, x, owners)
    for _ in range(MOST_DRAWS):
        if (lost := np.isinf(energy)).mean() <= 0.5 or context.left.evaluations < 20 * len(x):
            break
        x[lost] = _drawn(context, shape)[lost]
        energy[lost] = first_energies(context, x[lost], owners[lost])
    x, energy = x.reshape(*shape, *x.shape[1:]), energy.reshape(shape)
    for points, values in zip(x, energy, strict=True):
        if (lost := np.isinf(values)).any() and not lost.all():
            sources = np.resize(np.flatnonzero(~lost), lost.sum())
            points[lost], values[lost] = points[sources], values[sources]
    return begun_again(context, chains._replace(origins=origins), x, energy)


def begun_again(context: Context, chains: Chains, x: np.ndarray, energy: np.ndarray) -> Chains:
    """Put the chains at `x` with no bias and no history, but with the steps that they learned."""
    old, keys = chains.state, context.search.generator.integers(2**32, size=(len(x), 2), dtype="u4")
    state = core.begin(
        context.configuration.algorithm,
        keys,
        x.astype(old.population.dtype),
        energy.astype(old.energy.dtype),
    )
    return chains._replace(
        state=state._replace(step_sizes=old.step_sizes), visits=0 * chains.visits
    )


def tuned(context: Context, chains: Chains, is_quench: bool = False) -> Algorithm:
    """Return the algorithm with the settings of this stage."""
    configuration = context.configuration
    algorithm = replace(configuration.algorithm, rates=chains.rates, problem=penalised(context))
    if not configuration.has_own_temperature:
        algorithm = replace(algorithm, temperature=PowerLaw(float(chains.temperature)))
    if is_quench and not configuration.has_own_gain:
        algorithm = replace(algorithm, gain=replace(algorithm.gain, high=0.0))
    if configuration.traits.shrinking and not configuration.has_own_margin:
        algorithm = replace(
            algorithm, margin=math.inf if is_quench else margin(configuration, context.search.scale)
        )
    return algorithm


def penalised(context: Context) -> Problem:
    problem = context.configuration.algorithm.problem
    if context.configuration.terms is None:
        return problem
    return replace(problem, penalties=context.evaluator.penalties.astype(problem.space.scale.dtype))  # type: ignore[union-attr]


def margin(configuration: Configuration, scale: float | None) -> float:
    """Return how far above the best energy ASAMC may go: twice the spread between basins."""
    return 2 * (scale or 1.0) * configuration.dimension**0.5


def advance(context: Context, algorithm: Algorithm, until: Budget) -> bool:
    """Iterate until the phase has used `until`, or the step pauses. False if nothing fits."""
    configuration, search, evaluator = context.configuration, context.search, context.evaluator
    chains, wanted, left = search.chains, until.minus(context.used), context.left
    assert chains is not None
    evaluations = min(
        wanted.evaluations, context.pause - evaluator.spent, context.affordable(wanted)
    )
    most = min(math.ceil(min(wanted.iterations, LONGEST_CALL)), left.iterations)
    given = configuration.move_costs, algorithm.rates, int(chains.state.iteration[0])
    count, cost = iterations_within(*given, most, left.evaluations, max(evaluations, 0))
    if count == 0:
        return False
    state = on_blocks(
        context, _program(configuration.is_brief), algorithm, chains.state, np.int32(count)
    )
    search.iterations += count
    evaluator.spent += cost
    # The loop counts in 32 bits. Its sum of distances stays there, or pauses would round it.
    counts = np.sum(state.counts[:3], axis=1, dtype=int)
    zeros = np.zeros_like(state.counts.proposed)
    emptied = state.counts._replace(proposed=zeros, accepted=zeros, invalid=zeros)
    search.chains = chains._replace(
        state=state._replace(counts=emptied, visits=np.zeros_like(state.visits)),
        counts=chains.counts + counts,
        visits=chains.visits + state.visits,
    )
    if not configuration.is_constrained:
        for x, energy, origin in zip(*lowest(state, 1), chains.origins, strict=True):
            search.credit(x[0], energy[0], origin)
            evaluator.offer(x[0], energy[0])
    return True


def lowest(state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each replicate: the lowest points that different chains have seen, and their energies."""
    is_now = state.energy < state.chain_best_energy
    energy = np.minimum(state.energy, state.chain_best_energy)
    places = np.c_[: len(energy)], np.argsort(energy, axis=1, kind="stable")[:, :count]
    now, before = state.population[places], state.chain_best_x[places]
    chosen = is_now[places].reshape(now.shape[:2] + (1,) * (now.ndim - 2))
    return np.where(chosen, now, before), energy[places]


def compile_ahead(context: Context) -> Callable[[], object]:
    """Return a call of no iterations, which only compiles the chains' program."""
    chains = context.search.chains or first(context.configuration, math.inf)
    return idle_call(
        context, _program(context.configuration.is_brief), tuned(context, chains), chains.state
    )


def idle_call(
    context: Context, program: Callable[..., T], constants: object, state: T
) -> Callable[[], T]:
    """Return a call of `program` that does nothing. It leaves the blocks' threads free, unless a
    Python objective needs them."""
    if context.configuration.in_python:
        return functools.partial(on_blocks, context, program, constants, state, np.int32(0))
    placed = next(part for part in context.executor.place(lambda _: constants) if part is not None)
    part = jax.tree.map(lambda leaf: leaf[: len(leaf) // context.executor.blocks], state)
    return functools.partial(program, placed, part, np.int32(0))


def on_blocks(
    context: Context, program: Callable[..., T], constants: object, state: T, count: np.int32
) -> T:
    """Run `program(constants, part, count)` on each block's part of the state's first axis."""
    executor = context.executor
    size = len(jax.tree.leaves(state)[0]) // executor.blocks

    def run(index: int, placed: object) -> T:
        return program(
            placed, jax.tree.map(lambda a: a[index * size : (index + 1) * size], state), count
        )

    blocks = context.evaluator.as_the_caller(
        lambda: executor.map(run, executor.place(lambda _: constants))
    )
    return jax.tree.map(lambda *parts: np.concatenate(parts), *executor.gather(blocks))


def _drawn(context: Context, shape: tuple[int, ...]) -> np.ndarray:
    configuration, generator = context.configuration, context.search.generator
    if configuration.is_box:
        return starts.uniform(configuration, generator, math.prod(shape))
    keys = generator.integers(2**32, size=(shape[0], 2), dtype="u4")
    x = np.array(_draw(replace(configuration.algorithm, mesh=None), keys))
    return x.reshape(-1, *x.shape[2:])


@functools.partial(outermost_jit, unoptimised=True)
def _draw(algorithm: Algorithm, keys: Array) -> Array:
    return core.draw(algorithm.problem, keys, algorithm.population)[1]


@functools.cache
def _program(is_brief: bool) -> Callable[..., State]:
    def chains(algorithm: Algorithm, state: State, count: Array) -> State:
        return core.iterate(algorithm, state, jnp.atleast_1d(count), lambda state: state.laps)[0]

    return outermost_jit(chains, is_brief)

"""The search inside a caller's trace: the same kernels, with lengths fixed by the budget.

Nothing that is counted may depend on the energy, since under `vmap` every member of the batch
would pay for every branch that one of them takes. Each lane is an independent search: it descends
from screened random points and from hops in turn, and keeps its lowest minimum.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.random import Random, stream
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import State
from pisaa_jax.core.step import choose_move
from pisaa_jax.objective import evaluator
from pisaa_jax.optimize import ladder, penalties
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.local import cma, differences, sqp
from pisaa_jax.optimize.local.arrays import either, epsilon
from pisaa_jax.optimize.local.methods import Lanes, local_method
from pisaa_jax.optimize.phases import annealing, cma_es
from pisaa_jax.runtime.plan import Budget
from pisaa_jax.xla.jaxprs import is_traced

LANES = 16
FEW_COORDINATES = 6  # with more, random points are too far apart for screening to show much
SHORTEST_HOP = 0.01  # of the way to a random point; half of all hops go the whole way
FIRST_POINTS = 32  # that set the penalties
# Of the budget, with many coordinates:
CMA_SHARE, CHAINS_SHARE = 0.3, 0.4
WANTED_CHAINS_SHARE = 0.85


class Ends(NamedTuple):
    """Of each lane. Lane `n` belongs to replicate `n % replicates`."""

    x: Array
    energy: Array  # infinite unless it is feasible
    violation: Array


class Searched(NamedTuple):
    ends: Ends
    chains: State | None
    iterations: int
    evaluations: Array


def run(configuration: Configuration, key: Array, budget: Budget) -> Searched:
    left, spent, state, iterations = budget.evaluations, jnp.int32(0), None, 0
    size, seeds = configuration.dimension, list[Array]()
    if configuration.is_constrained:
        configuration = _with_penalties(configuration, key)
        left, spent = left - FIRST_POINTS, spent + FIRST_POINTS
    is_large = configuration.explores and size > FEW_COORDINATES
    needs_chains = configuration.wants_chains or not configuration.descends
    if needs_chains or (is_large and not configuration.is_low_budget):
        allowed = left * (WANTED_CHAINS_SHARE if needs_chains else CHAINS_SHARE)
        if not configuration.descends:
            allowed = left - configuration.chains * configuration.is_constrained
        allowance = Budget(budget.iterations, allowed - configuration.chains)
        iterations, most = _affordable(configuration, allowance)
        state = _annealed(configuration, key, iterations)
        costs = np.array([move.cost for move in configuration.algorithm.moves], "i4")
        spent += configuration.chains + jnp.sum(state.counts.proposed.astype("i4") * costs[None])
        left -= configuration.chains + most
        left = left if left < math.inf else max(most / 5, 40 * LANES * (size + 5))
        seeds.append(_by_replicate(configuration, state.best_x))
        if not configuration.descends:
            ends = _judged(configuration, seeds[0], _by_replicate(configuration, state.best_energy))
            spent += len(ends.x) * configuration.is_constrained
            return Searched(ends, state, iterations, spent)
    elif configuration.x0 is not None:
        seeds.append(jnp.atleast_2d(jnp.asarray(configuration.x0, working_dtype())))
    if is_large and configuration.fits_gaussians and configuration.box.has_bounds:
        x, cost = _contracted(configuration, key, CMA_SHARE * min(left * 2, budget.evaluations))
        seeds, left, spent = [*seeds, x[None]], left - cost, spent + cost
    ends, cost = _descended(configuration, key, seeds, left)
    return Searched(ends, state, iterations, spent + min(cost, 2**31 - 1))


def _with_penalties(configuration: Configuration, key: Array) -> Configuration:
    assert configuration.terms is not None
    algorithm, points = (
        configuration.algorithm,
        _uniform(configuration, stream(key, 0), FIRST_POINTS),
    )
    values = evaluator.summaries(algorithm.problem, points)[0]
    problem = replace(algorithm.problem, penalties=penalties.first(configuration.terms, values))
    return dataclasses.replace(configuration, algorithm=replace(algorithm, problem=problem))


def _descended(
    configuration: Configuration, key: Array, seeds: list[Array], evaluations: float
) -> tuple[Ends, int]:
    """Rounds of short descents, the first from any `seeds`, and a last that finishes the lowest."""
    problem, box, size = configuration.algorithm.problem, configuration.box, configuration.dimension
    method, real = local_method(problem), working_dtype()
    cost, steps = 1 if configuration.has_gradient else 1 + 2 * box.scale.size, 10 + 5 * size
    lanes = max(
        configuration.replicates,
        int(min(LANES, evaluations / ((12 if configuration.terms else 6) * steps * cost))),
    )
    # JAX gives NaN for some derivatives that exist, so the last round has differences for them.
    mends = configuration.has_gradient and configuration.terms is not None
    each, last_cost = int(evaluations / lanes), cost + mends * box.scale.size
    last_steps = int(min(4 * steps, each / 4 / last_cost))
    screened = max(1, int(steps * cost * (3 if size <= FEW_COORDINATES else 0.1)))
    rounds = max(1, (each - last_steps * last_cost) // (screened + steps * cost))
    if not configuration.explores:
        rounds, screened, last_steps = 1, 0, min(10 * steps, each // 2 // last_cost)
    steps = min(steps, (each - last_steps * last_cost) // rounds // cost)
    screened = screened and (each - last_steps * last_cost) // rounds - steps * cost
    given = jnp.concatenate(seeds)[:lanes] if seeds else jnp.zeros((0, box.scale.size), real)

    def one_round(number: Array, best: Ends) -> Ends:
        is_last, x = number == rounds, best.x
        if screened:
            hops = (number % 2 == 1) if size <= FEW_COORDINATES else (number % 8 > 0)
            x = lax.cond(
                is_last,
                lambda: x,
                lambda: _screened(configuration, stream(key, 3 + number), x, hops, screened),
            )
        x = jnp.where(number == 0, x.at[: len(given)].set(given), x)
        state = lax.fori_loop(
            0,
            jnp.where(is_last, last_steps, steps),
            lambda _, state: stepped(
                problem, configuration.has_gradient, state, is_last if mends else None
            ),
            method.init(x),
        )
        new = Ends(state.x, state.energy, jnp.zeros_like(state.energy))
        if isinstance(state, sqp.Descent) and configuration.terms is not None:
            excess = configuration.terms.excess(state.at.values).max(1)
            new = new._replace(violation=jnp.where(state.energy < np.inf, 0.0, excess))
        is_closer = (best.energy == np.inf) & (new.violation <= best.violation)
        return either((new.energy < best.energy) | is_closer, new, best)

    first = (
        jnp.resize(given, (lanes, box.scale.size))
        if seeds
        else _uniform(configuration, stream(key, 1), lanes)
    )
    endless = jnp.full(lanes, np.inf, real)
    ends = lax.fori_loop(0, rounds + 1, one_round, Ends(first, endless, endless))
    return ends, lanes * (rounds * (screened + steps * cost) + last_steps * last_cost)


def stepped(
    problem: Problem, has_gradient: bool, state: Lanes, mends: Array | None = None
) -> Lanes:
    """Take a step of each descent. If it `mends`, differences replace derivatives that are NaN."""
    method = local_method(problem)

    def rough(is_central: bool) -> Array:
        length = differences.usual_step(epsilon(method.box), method.magnitudes(state), is_central)  # type: ignore[arg-type]
        measure = lambda rows: evaluator.values(problem, rows)[0]  # noqa: E731
        return differences.derivatives(measure, method.box, state.trial, values, length, is_central)

    if has_gradient:
        values, derivatives = evaluator.derivatives(problem, state.trial)
        exact = derivatives = derivatives * method.box.scale
        if mends is not None:
            derivatives = lax.cond(
                mends, lambda: jnp.where(jnp.isfinite(exact), exact, rough(False)), lambda: exact
            )
    else:
        values = evaluator.values(problem, state.trial)[0]
        derivatives = rough(True)
    values = finite_or_infinite(values) if values.ndim == 1 else values
    return method.step(state, values, derivatives)  # type: ignore[arg-type]


def _screened(
    configuration: Configuration, random: Random, x: Array, hops: Array, count: int
) -> Array:
    """For each lane, the lowest of `count` random points; or of hops from its row of `x`."""
    (lanes, size), problem = x.shape, configuration.algorithm.problem
    drawn, x = _uniform(configuration, random, count * lanes), jnp.tile(x, (count, 1))
    luck = random.uniform(x.shape)
    way = jnp.minimum(SHORTEST_HOP ** (1 - 2 * random.uniform((len(x), 1))), 1.0)
    moves = luck <= jnp.maximum(1 / configuration.dimension, luck.min(1, keepdims=True))
    # The nearest hops would always be the lowest, and lead back to the same minimum.
    points = jnp.where(hops, x + moves * jnp.tile(way[:lanes], (count, 1)) * (drawn - x), drawn)
    points = points.reshape(count, lanes, size)
    # In a loop, or the caller's XLA would draw the points again for each term of the energy.
    energies = lax.map(configuration.algorithm.lanes.map(problem.evaluate), points.mT)
    return points[finite_or_infinite(energies).argmin(0), jnp.arange(lanes)]


def _contracted(configuration: Configuration, key: Array, evaluations: float) -> tuple[Array, int]:
    """One run of CMA-ES, as large as the evaluations allow."""
    box, size, problem = configuration.box, configuration.dimension, configuration.algorithm.problem
    affordable = evaluations / cma.generations(size) / 1.5
    samples = int(np.clip(affordable, cma.usual_samples(size), cma_es.MOST_SAMPLES))
    generations = int(min(evaluations / samples, 10 * cma.generations(size)))

    def generation(
        number: Array, loop: tuple[cma.Gaussian, Array, Array]
    ) -> tuple[cma.Gaussian, Array, Array]:
        gaussian, x, lowest = loop
        normals = stream(key, 2, number + 1).normal((samples, box.scale.size)) * (box.scale > 0)
        nearest = box.nearest(points := cma.ask(box, gaussian, normals))
        energies = finite_or_infinite(
            configuration.algorithm.lanes.map(problem.evaluate)(nearest.T)
        )
        order = cma.ranking(box, gaussian, points, energies, ladder.spread(energies))
        x = jnp.where(energies.min() < lowest, nearest[energies.argmin()], x)
        return (
            cma.update(box, gaussian, normals[order], size),
            x,
            jnp.minimum(lowest, energies.min()),
        )

    mean = _uniform(configuration, stream(key, 2), 1)[0]
    first = cma.init(mean, cma_es.GLOBAL_SPREAD), mean, jnp.asarray(np.inf, mean.dtype)
    return lax.fori_loop(0, generations, generation, first)[1], generations * samples


def _annealed(configuration: Configuration, key: Array, iterations: int) -> State:
    """A quench measures the scale, and the chains then cool from it, with selection."""
    algorithm = configuration.algorithm
    shape = configuration.chains // algorithm.population, algorithm.population
    keys = stream(key, 1, 1).bits((shape[0], 2))
    if configuration.is_box:
        x = _uniform(configuration, stream(key, 1, 2), configuration.chains)
    else:
        keys, x = core.draw(algorithm.problem, keys, shape[1])
        x = x.reshape(-1, *x.shape[2:])
    if (x0 := configuration.x0) is not None:
        grouped = x.reshape(configuration.replicates, configuration.population, *x.shape[1:])
        x = (
            grouped.at[:, slice(None) if x0.ndim == x.ndim else 0]
            .set(jnp.asarray(x0, x.dtype))
            .reshape(x.shape)
        )
    state = core.begin(
        algorithm,
        keys,
        *core.evaluate(algorithm.problem, algorithm.lanes, x.reshape(*shape, *x.shape[1:])),
    )
    if configuration.has_own_temperature:
        return core.iterate(algorithm, state, jnp.array([iterations]), lambda state: state.laps)[0]
    most = annealing.QUENCH_STAGES + annealing.STAGES
    stages = int(np.clip(iterations / annealing.SHORTEST_STAGE, 1, most))
    quench = 0 if algorithm.problem.ladder() else stages // 4

    def stage(number: Array, loop: tuple[State, Array]) -> tuple[State, Array]:
        state, scale = loop
        felt = ladder.temperature_of(configuration, state.energy)
        scale = jnp.where((number <= quench) & (felt > 0), felt, scale)
        high, low = ladder.ends(configuration, scale)
        cooling = high * (low / high) ** (
            (number - quench + 1).astype(scale.dtype) / (stages - quench)
        )
        temperature = jnp.where(number < quench, scale / 10, cooling)
        tuned = replace(algorithm, temperature=PowerLaw(temperature))  # type: ignore[arg-type]
        if configuration.traits.shrinking and not configuration.has_own_margin:
            tuned = replace(
                tuned,
                margin=jnp.where(number < quench, np.inf, 2 * scale * configuration.dimension**0.5),
            )
        length = iterations // stages + (number < iterations % stages)
        state = core.iterate(tuned, state, length[None].astype("i4"), lambda state: state.laps)[0]
        if configuration.interacts:
            state = jax.tree.map(
                lambda a, b: jnp.where(number < quench, a, b), state, annealing.selected(state)
            )
        return state, scale

    return lax.fori_loop(0, stages, stage, (state, jnp.ones((), state.energy.dtype)))[0]


def _affordable(configuration: Configuration, budget: Budget) -> tuple[int, float]:
    """The iterations that fit the budget, and the most that they cost."""
    costs, rates, listed = configuration.move_costs, configuration.algorithm.rates, 2**18
    if is_traced(rates):
        rates = np.eye(len(costs))[costs.argmax()]
    spent = np.cumsum(
        costs[choose_move(np.asarray(rates), np.arange(int(min(budget.iterations, listed))))]
    )
    count = int(np.sum(spent <= budget.evaluations))
    if count < listed:
        return count, float(spent[count - 1]) if count else 0.0
    mean = 1.001 * spent[-1] / listed
    count = int(min(budget.iterations, budget.evaluations / mean))
    return count, count * mean


def _judged(configuration: Configuration, x: Array, energy: Array) -> Ends:
    if configuration.terms is None or not configuration.is_constrained:
        return Ends(x, energy, jnp.zeros_like(energy))
    values = evaluator.summaries(configuration.algorithm.problem, x)[0]
    violation = configuration.terms.without_residuals().excess(values).max(1)
    return Ends(x, jnp.where(violation == 0, values[:, 0], np.inf), violation)


def _by_replicate(configuration: Configuration, rows: Array) -> Array:
    """Chains that share nothing ran as replicates of their own; interleave their populations."""
    grouped = rows.reshape(configuration.replicates, -1, *rows.shape[1:])
    return grouped.swapaxes(0, 1).reshape(rows.shape)


def _uniform(configuration: Configuration, random: Random, count: int) -> Array:
    box, shape = configuration.box, (count, configuration.box.scale.size)
    points = box.lower + (box.upper - box.lower) * random.uniform(shape)
    if configuration.x0 is not None:
        near = jnp.atleast_2d(configuration.x0).mean(0).astype(
            points.dtype
        ) + box.scale * random.normal(shape)
        points = jnp.where(jnp.isfinite(box.upper - box.lower), points, near)
    return box.nearest(points)

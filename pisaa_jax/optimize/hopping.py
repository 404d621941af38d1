"""Basin hopping on the device: each chain perturbs its minimum, descends, and accepts or stays.

Each has a partition of its own, which starts at the lowest minimum that it has seen, and a bias
over it. So it explores its own funnel, however much lower another chain is. The chains share pieces
of their points, and what they learn about the perturbations; no two may hold the same minimum.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.pytree import either
from pisaa_jax.core.random import Random, deal, threefry, to_integer
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.core.surrogate import Surrogate
from pisaa_jax.optimize import perturbations
from pisaa_jax.optimize.local import lbfgs
from pisaa_jax.xla.vectorising import map_lanes

WINDOW = 10  # steps of descent between two looks at the chains
LEVELS, DECAY = 12, 0.2  # a chain's partition, in temperatures; λ
GAIN = 0.02  # γ for each hop. A quicker bias lifts a chain out before it has searched its funnel
# In temperatures:
SETTLED = 0.01  # a descent that falls less in a window has ended; a tenth of it, near a record
SAME, NEW_LOW, NEAR_RECORD = 0.01, 0.02, 0.3
HOPE = 6  # windows like the last: a descent that would still be rejected then is given up
PATIENCE = 800  # hops with no new low, beyond twice those that led to the last; then it restarts
FIRST_GAINS, FIRST_WINDOWS = 5, 500  # credited to every perturbation, so that all are tried
FORGETTING = 1e-4  # of the perturbations' record, in each window


class Chain(NamedTuple):
    x: Array  # the minimum that it holds
    energy: Array
    lowest: Array  # since it last began
    theta: Array
    hops: Array
    hops_to_lowest: Array
    # Of the descent in hand:
    perturbation: Array
    leeway: Array  # the rise that it may end with, in temperatures
    earlier: Array  # its energy one window ago


class Population(NamedTuple):
    each: Chain  # with the chains last
    lanes: lbfgs.Descent
    record: Array  # by perturbation: the new lows that it led to, and the windows that it took
    x: Array  # the lowest point so far
    energy: Array
    key: Array
    windows: Array


def init(surrogate: Surrogate, x: np.ndarray, key: np.ndarray) -> Population:
    """Start one chain at each column of `x`."""
    infinity, zero = np.full(x.shape[1], np.inf, x.dtype), np.zeros(x.shape[1], "i4")
    theta = np.zeros((LEVELS, len(zero)), x.dtype)
    record = np.zeros((2, surrogate.perturbations or perturbations.COUNT), x.dtype)
    each = Chain(x, infinity, infinity, theta, zero, zero, zero, infinity, infinity)
    return Population(each, lbfgs.init(x), record, x[:, 0], infinity[0], key, zero[0])


def run(
    surrogate: Surrogate, lanes: Lanes, temperature: Array, population: Population, windows: Array
) -> Population:
    problem, box = surrogate.problem, surrogate.problem.space
    assert isinstance(box, Box)

    def descend(_: Array, descents: lbfgs.Descent) -> lbfgs.Descent:
        energy, gradient = lanes.map(jax.value_and_grad(problem.evaluate))(descents.trial)
        step = map_lanes(lambda *lane: lbfgs.step(box, *lane))
        return step(descents, finite_or_infinite(energy), gradient * box.scale[:, None])

    def window(_: Array, population: Population) -> Population:
        population = population._replace(lanes=lax.fori_loop(0, WINDOW, descend, population.lanes))
        words = threefry(tuple(population.key), (population.windows.astype("u4"), np.uint32(0)))
        random = Random(words, temperature.dtype)
        return _hopped(surrogate, box, _with_best(population), random, temperature)

    return lax.fori_loop(0, windows, window, population)


def _with_best(population: Population) -> Population:
    lanes = population.lanes
    lane, is_lower = lanes.energy.argmin(), lanes.energy.min() < population.energy
    x, energy = either(is_lower, (lanes.x[:, lane], lanes.energy[lane]), population[3:5])
    return population._replace(x=x, energy=energy)


def _hopped(
    surrogate: Surrogate, box: Box, population: Population, random: Random, temperature: Array
) -> Population:
    """Judge the descents that have ended, and perturb those chains again."""
    old, lanes, count = population.each, population.lanes, len(population.each.energy)
    gaps = jnp.abs(lanes.energy[None] - old.energy[:, None])
    is_taken = ((gaps < SAME * temperature) & ~jnp.eye(count, dtype=bool)).any(0)
    judge = map_lanes(functools.partial(_judged, temperature=temperature))
    each, has_ended, has_gained = judge(old, lanes.x, lanes.energy, is_taken)

    numbers = jnp.arange(population.record.shape[1])
    made = (old.perturbation[:, None] == numbers[None]) & (old.energy < jnp.inf)[:, None]
    record = jnp.stack([(made & has_gained[:, None]).sum(0), made.sum(0)])
    gains, windows = record = (1 - FORGETTING) * population.record + record
    chances = jnp.cumsum(((gains + FIRST_GAINS) / (windows + FIRST_WINDOWS)) ** 2)

    def perturb(
        words: tuple[Array, ...], chain: Chain, lane: lbfgs.Descent, partner: Array, is_due: Array
    ) -> tuple[Chain, lbfgs.Descent]:
        random = Random(words, partner.dtype)
        number = jnp.sum(chances[:-1] < random.uniform() * chances[-1], dtype="i4")
        is_stuck = chain.hops > PATIENCE + 2 * chain.hops_to_lowest
        restarts = is_due & (is_stuck | (chain.energy == jnp.inf))
        if surrogate.perturbations:
            x = surrogate.perturbed(random, number, chain.x)
        else:
            x = perturbations.perturbed(box, random, number, chain.x, partner)
        anywhere = surrogate.draw(random)
        x = jnp.where(restarts & jnp.isfinite(anywhere), anywhere, x)
        perturbed = chain._replace(
            perturbation=number, leeway=-jnp.log(random.uniform()), earlier=jnp.inf
        )
        chain = forgetting(either(is_due, perturbed, chain), restarts)
        return chain, lbfgs.restarted(lane, x, is_due)

    choice, *words = deal(random.bits((1, 2)), count, 14)[1]
    partners = each.x[:, to_integer(choice, count)]
    each, lanes = map_lanes(perturb)(tuple(words), each, lanes, partners, has_ended)
    return population._replace(
        each=each, lanes=lanes, record=record, windows=population.windows + 1
    )


def _judged(
    old: Chain, x: Array, energy: Array, is_taken: Array, temperature: Array
) -> tuple[Chain, Array, Array]:
    """One chain after a window; whether its descent has ended; and whether at a new low."""
    levels = jnp.arange(LEVELS, dtype=energy.dtype)

    def visit(energy: Array) -> Array:
        level = jnp.ceil((energy - old.lowest) / temperature - NEW_LOW)
        return levels == jnp.clip(level, 0, LEVELS - 1)

    def accepts(energy: Array) -> Array:
        bias = jnp.sum(old.theta * visit(energy) - old.theta * visit(old.energy))
        return (energy <= old.energy) | ((energy - old.energy) / temperature + bias < old.leeway)

    fall, is_near = old.earlier - energy, energy < old.lowest + NEAR_RECORD * temperature
    is_settled = ~(fall >= SETTLED * temperature * jnp.where(is_near, 0.1, 1))
    has_ended = is_settled | ~accepts(energy - HOPE * fall)
    moves = is_settled & accepts(energy) & ~is_taken
    is_new_low = moves & (energy < old.lowest - NEW_LOW * temperature)
    held, hops = jnp.where(moves, energy, old.energy), old.hops + has_ended
    theta = old.theta + has_ended * GAIN * (visit(held) - jax.nn.softmax(-DECAY * levels))
    new = old._replace(
        x=jnp.where(moves, x, old.x),
        energy=held,
        lowest=jnp.minimum(old.lowest, held),
        # The bias may cancel the temperature's pull, but not turn it round. A new low clears it.
        theta=jnp.clip(theta - theta[-1], 0, LEVELS - levels) * ~is_new_low,
        hops=hops,
        hops_to_lowest=jnp.where(is_new_low, hops, old.hops_to_lowest),
        earlier=energy,
    )
    # After a restart any perturbation gains.
    return new, has_ended, is_new_low & (hops > PATIENCE / 10)


def forgetting(chain: Chain, forgets: Array) -> Chain:
    """Clear the chain's memory where it `forgets`, so that it accepts its next minimum."""
    infinite = dict.fromkeys(("energy", "lowest", "earlier"), jnp.inf)
    blank = chain._replace(theta=0, hops=0, hops_to_lowest=0, **infinite)
    return either(forgets, blank, chain)

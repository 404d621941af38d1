"""The phase in which a population walks between local minima: kick, descend, accept or reject.

Each walker has a partition of its own, which starts at the lowest minimum that it has seen, and a
bias over it. So it explores its own funnel, however much lower another walker is. Walkers share
pieces of their points, and what they learn about the kicks; no two may hold the same minimum.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import either
from pisaa_jax.core.random import Random, deal, to_integer
from pisaa_jax.core.vectorising import map_lanes
from pisaa_jax.descent import quick
from pisaa_jax.search import annealing, batches, finds, kicks, ladder
from pisaa_jax.search.counts import minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search, Walker, Walkers, budgeted

WINDOW = 10  # steps of descent between two looks at the walkers
LEVELS, DECAY, GAIN = 12, 0.2, 0.3  # a walker's partition, in temperatures; λ; γ for each hop
WARMTH = 0.7  # the temperature, in units of the anneal's scale
# In temperatures:
SETTLED = 0.01  # a descent that falls less in a window has ended; a tenth of it, near a record
SAME, NEW_LOW, NEAR_RECORD = 0.01, 0.02, 0.3
HOPE = 6  # windows like the last: a descent that would still be rejected then is given up
PATIENCE = 300  # hops with no new low, beyond twice those that led to the last; then it restarts
FIRST_GAINS, FIRST_WINDOWS = 5, 500  # what every kick is credited with, so that all are tried
FORGETTING = 1e-4  # of the kicks' record, in each window


def init(x: Array) -> Walkers:
    """One walker for each row."""

    def one(x: Array) -> Walker:
        infinity, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), "i4")
        theta = jnp.zeros(LEVELS, x.dtype)
        return Walker(x, infinity, infinity, theta, zero, zero, zero, infinity, infinity)

    each, lanes = jax.vmap(lambda x: (one(x), quick.init(x)), out_axes=-1)(x)
    zero, record = jnp.zeros((), "i4"), jnp.zeros((2, kicks.COUNT), x.dtype)
    return Walkers(each, lanes, record, x[0], each.energy[0], zero, zero)


def run(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    box, cost = recipe.box, WINDOW * recipe.walkers
    room = budgeted(jnp.minimum(state.room(limits), annealing.room(recipe, state, limits)))
    pause = budgeted(minus(limits.pause, state.place.evaluations))

    def descend(_: Array, lanes: quick.Descent) -> quick.Descent:
        measure = algorithm.lanes.map(jax.value_and_grad(algorithm.problem.evaluate))
        energy, slope = measure(lanes.trial)
        step = map_lanes(lambda *lane: quick.step(box, *lane))
        return step(lanes, finite_or_infinite(energy), slope * box.scale[:, None])

    def window(loop: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
        walkers = loop[0]._replace(lanes=lax.fori_loop(0, WINDOW, descend, loop[0].lanes))
        random, temperature = state.random(walkers.windows), WARMTH * state.annealing.scale
        return _hopped(recipe, _with_best(walkers), random, temperature), loop[1] + cost

    def goes_on(loop: tuple[Walkers, Array]) -> Array:
        return (loop[1] + cost <= room) & (loop[1] < pause)

    walkers, spent = lax.while_loop(goes_on, window, (state.walkers, jnp.int32(0)))
    return state._replace(walkers=walkers).having_spent(spent), spent + cost > room


def reached(walkers: Walkers) -> finds.Finds:
    return finds.found(walkers.x, walkers.energy, walkers.origin)


def open_walk(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """The highest walker gives way to the anneal's best minimum, if that is lower and new."""
    own, polished = state.annealing.origin[0], state.descents
    first = init(batches.draw_many(recipe, state, recipe.walkers))._replace(origin=own)
    walkers = either(state.walkers.windows == 0, first, state.walkers)
    energy = jnp.where(polished.origin == own, polished.lanes.energy, jnp.inf)
    # Where both have reached one minimum, their independence is the evidence for it.
    is_new = jnp.abs(energy.min() - walkers.energy) > ladder.tolerance(recipe, state)
    adopts = is_new & (energy.min() < walkers.each.lowest.max())
    chosen = adopts & (jnp.arange(recipe.walkers) == walkers.each.lowest.argmax())

    def adopted(walker: Walker, lane: quick.Descent, chosen: Array) -> tuple[Walker, quick.Descent]:
        x = polished.lanes.x[:, energy.argmin()]
        return _forgetting(walker, chosen), quick.restarted(lane, x, chosen)

    each, lanes = map_lanes(adopted)(walkers.each, walkers.lanes, chosen)
    state = state._replace(walkers=walkers._replace(each=each, lanes=lanes))
    return _merged(state, walkers.origin, jnp.where(adopts, own, walkers.origin))


def _merged(state: Search, one: Array, other: Array) -> Search:
    """Two searches that have shared a point count as one. Low numbers mark what began at `x0`."""

    def renamed(part: Any) -> Any:
        is_either = (part.origin == one) | (part.origin == other)
        return part._replace(origin=jnp.where(is_either, jnp.minimum(one, other), part.origin))

    names = "walkers", "descents", "annealing", "probe", "parked"
    parts = {name: part for name in names if (part := getattr(state, name)) is not None}
    state = state._replace(**{name: renamed(part) for name, part in parts.items()})
    return state.knowing(finds=renamed(state.findings.finds), best=renamed(state.findings.best))


def _with_best(walkers: Walkers) -> Walkers:
    lanes = walkers.lanes
    lane, is_lower = lanes.energy.argmin(), lanes.energy.min() < walkers.energy
    x, energy = either(is_lower, (lanes.x[:, lane], lanes.energy[lane]), walkers[3:5])
    return walkers._replace(x=x, energy=energy)


def _hopped(recipe: Recipe, walkers: Walkers, random: Random, temperature: Array) -> Walkers:
    """Judge the descents that have ended, and kick those walkers again."""
    old, lanes, count = walkers.each, walkers.lanes, recipe.walkers
    gaps = jnp.abs(lanes.energy[None] - old.energy[:, None])
    is_taken = ((gaps < SAME * temperature) & ~jnp.eye(count, dtype=bool)).any(0)
    judge = map_lanes(functools.partial(_judged, temperature=temperature))
    each, has_ended, has_gained = judge(old, lanes.x, lanes.energy, is_taken)

    made = (old.kick[:, None] == jnp.arange(kicks.COUNT)[None]) & (old.energy < jnp.inf)[:, None]
    record = jnp.stack([(made & has_gained[:, None]).sum(0), made.sum(0)])
    gains, windows = record = (1 - FORGETTING) * walkers.record + record
    chances = jnp.cumsum(((gains + FIRST_GAINS) / (windows + FIRST_WINDOWS)) ** 2)

    def kick(
        words: tuple[Array, ...], walker: Walker, lane: quick.Descent, partner: Array, is_due: Array
    ) -> tuple[Walker, quick.Descent]:
        random = Random(words, partner.dtype)
        number = jnp.sum(chances[:-1] < random.uniform() * chances[-1], dtype="i4")
        is_stuck = walker.hops > PATIENCE + 2 * walker.hops_to_lowest
        restarts = is_due & (is_stuck | (walker.energy == jnp.inf))
        x = kicks.kicked(recipe.box, random, number, walker.x, partner)
        kicked = walker._replace(kick=number, leeway=-jnp.log(random.uniform()), earlier=jnp.inf)
        walker = _forgetting(either(is_due, kicked, walker), restarts)
        return walker, quick.restarted(lane, jnp.where(restarts, recipe.draw(random), x), is_due)

    choice, *words = deal(random.bits((1, 2)), count, 14)[1]
    partners = each.x[:, to_integer(choice, count)]
    each, lanes = map_lanes(kick)(tuple(words), each, lanes, partners, has_ended)
    return walkers._replace(each=each, lanes=lanes, record=record, windows=walkers.windows + 1)


def _judged(
    old: Walker, x: Array, energy: Array, is_taken: Array, temperature: Array
) -> tuple[Walker, Array, Array]:
    """One walker after a window; whether its descent has ended; and whether at a new low."""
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
        # The bias may cancel the temperature's pull, but not turn it round.
        theta=jnp.clip(theta - theta[-1], 0, LEVELS - levels),
        hops=hops,
        hops_to_lowest=jnp.where(is_new_low, hops, old.hops_to_lowest),
        earlier=energy,
    )
    # After a restart any kick gains.
    return new, has_ended, is_new_low & (hops > PATIENCE / 4)


def _forgetting(walker: Walker, forgets: Array) -> Walker:
    """It will accept whatever its descent reaches."""
    infinite = dict.fromkeys(("energy", "lowest", "earlier"), jnp.inf)
    blank = walker._replace(theta=0, hops=0, hops_to_lowest=0, **infinite)
    return either(forgets, blank, walker)

"""The phases that evaluate one point for each chain: new starts, and the best point again."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import either
from pisaa_jax.core.random import Random, deal
from pisaa_jax.core.state import State
from pisaa_jax.descent import differences
from pisaa_jax.search import ladder
from pisaa_jax.search.counts import minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Batch, Noise, Search, budgeted

REDRAWS = 64  # while most chains start where the energy is infinite
MOST_SCREENED = 6  # coordinates
CLIFF = 1e-2  # of the scale
NUDGE = {"float32": 1e-5, "float64": 1e-7}  # of the best point's magnitude: what BFGS can resolve


def run(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    batch = Batch(
        *core.evaluate(algorithm.problem, algorithm.lanes, state.batch.x), state.batch.draws
    )
    return state._replace(batch=batch).having_spent(recipe.chains), jnp.array(True)


def screens(recipe: Recipe) -> bool:
    """Whether rounds begin with many random points. In few coordinates they find a narrow basin
    sooner than chains do; outside lockstep, descents that can give up early do that."""
    return (
        recipe.in_lockstep
        and recipe.chains_interact
        and recipe.is_box
        and recipe.polishes
        and not recipe.has_own_temperature
        and recipe.box.lower.size <= MOST_SCREENED
    )


def draw_many(recipe: Recipe, state: Search, count: int, stream: Array | int = 0) -> Array:
    words = deal(state.random(stream).bits((1, 2)), count, 2)[1]
    return jax.vmap(lambda words: recipe.draw(Random(words, state.batch.energy.dtype)))(words)


def with_x0(recipe: Recipe, is_due: Array, x: Array) -> Array:
    """A point for each chain: `x0` for those that start there, if there is one and it is due."""
    if recipe.x0 is None:
        return x
    return _where(recipe.holds_x0 & is_due, jnp.broadcast_to(recipe.x0, x.shape), x)


def open_start(recipe: Recipe, state: Search, limits: Limits) -> Search:
    return state._replace(
        batch=state.batch._replace(energy=state.batch.energy + jnp.inf, draws=0 * state.batch.draws)
    )


def run_start(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    """Each chain keeps the lowest of its random points. They are drawn for as long as the phase's
    allowance lasts, and then while most chains have no finite one."""
    place = state.place
    room = budgeted(state.room(limits))
    pause = budgeted(minus(limits.pause, place.evaluations))
    spare = budgeted(minus(limits.evaluations, place.evaluations))
    is_given = recipe.x0 is not None and recipe.holds_x0 & (place.round == 0)

    def drawn(number: Array) -> Array:
        x = draw_many(recipe, state, recipe.chains, number + 2).reshape(state.batch.x.shape)
        return with_x0(recipe, (place.round == 0) & (number == 0), x)

    def has_room(batch: Batch, spent: Array) -> Array:
        fits = spent + recipe.chains <= room
        if recipe.in_lockstep:
            return fits
        are_lost = (jnp.isinf(batch.energy).mean() > 0.5) & (batch.draws <= REDRAWS)
        return fits | (are_lost & (spent + 20 * recipe.chains <= spare))

    def step(loop: tuple[Batch, Array, Array]) -> tuple[Batch, Array, Array]:
        old, spent, x = loop
        x, energy = core.evaluate(algorithm.problem, algorithm.lanes, x)
        is_taken = (old.energy == jnp.inf) | ((energy < old.energy) & jnp.logical_not(is_given))
        new = _where(is_taken, x, old.x), jnp.where(is_taken, energy, old.energy)
        # Drawn a step ahead, or inside a caller's `jit` XLA would repeat the hash in each reader.
        return Batch(*new, old.draws + 1), spent + recipe.chains, drawn(old.draws + 1)

    start = state.batch, jnp.int32(0), drawn(state.batch.draws)
    batch, spent, _ = lax.while_loop(
        lambda loop: has_room(*loop[:2]) & (loop[1] < pause), step, start
    )
    return state._replace(batch=batch).having_spent(spent), ~has_room(batch, spent)


def close_start(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    """Begin the round's chains: at the new points, unless the last round found something lower."""
    annealing, place, new = state.annealing, state.place, state.batch
    old = annealing.chains
    restarts = (place.round == 0) | (state.findings.stalls > 0) | screens(recipe)
    is_taken = restarts | (old.energy == jnp.inf)
    x, energy = _where(is_taken, new.x, old.population), jnp.where(is_taken, new.energy, old.energy)
    x, energy = jax.vmap(_without_lost)(x, energy)

    fresh = state.findings.origins + (-state.findings.origins) % recipe.replicates
    state = state.knowing(
        origins=jnp.where(restarts, fresh + recipe.replicates, state.findings.origins)
    )
    size = jnp.where(jnp.isfinite(energy), jnp.abs(energy), 0.0).max()
    scale = ladder.felt(recipe, energy)
    scale = jnp.where(scale > 0, scale, jnp.where(size > 0, size, 1.0))
    if recipe.ladder:
        scale = jnp.sqrt(recipe.ladder[0] * recipe.ladder[1]).astype(scale.dtype)
    return state.with_annealing(
        chains=_begun_again(old, x, energy, state.random(1).bits(old.key.shape)),
        origin=jnp.where(
            restarts, fresh + jnp.arange(recipe.replicates, dtype="i4"), annealing.origin
        ),
        tally=annealing.tally._replace(visits=jnp.zeros_like(annealing.tally.visits)),
        scale=jnp.where(place.round == 0, scale, annealing.scale),
        temperature=jnp.where(place.round == 0, scale, annealing.temperature),
    ), jnp.array(False)


def open_recheck(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """The best point, nudged; and as it is, where the energy may be noisy."""
    box, best = recipe.box, state.findings.finds.x[0]
    nudges = state.random().normal((recipe.chains, best.size)) * NUDGE[best.dtype.name]
    nudges *= ~_is_repeat(recipe)[:, None] * differences.magnitude(box, best)[None]
    x = jax.vmap(box.nearest)(best[None] + nudges)
    return _asking(state, x.reshape(state.batch.x.shape))


def close_recheck(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    change = jnp.abs(state.batch.energy.ravel() - state.best_energy)
    # A nudge can fall off a cliff, which says nothing about rounding.
    change = jnp.where(change < CLIFF * state.annealing.scale, change, 0.0)
    resolution = 4 * jnp.median(change[::2] if recipe.may_be_noisy else change)
    state = state.knowing(resolution=resolution)
    if recipe.may_be_noisy:
        repeats = state.batch.energy.ravel()[1::2]
        size = jnp.std(repeats - repeats[:1], ddof=1)
        # Threads and vector lanes round sums differently from call to call.
        is_noise = size > 1e-11 * (jnp.abs(state.best_energy) + state.annealing.scale)
        old = state.noise.size
        size = jnp.where(old > 0, jnp.hypot(old, size) / 2**0.5, size)
        noise = state.noise._replace(size=jnp.where(is_noise, size, old))
        state = state._replace(noise=noise)
    return state, jnp.array(False)


def open_estimate(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Evaluate the estimate of a noisy energy's best point afresh, so that no luck is left in."""
    zero = jnp.zeros_like(state.noise.size)
    x = recipe.box.nearest(state.probe.gaussian.average)
    x = jnp.where(state.probe.noise > 0, x, state.findings.finds.x[0])
    noise = either(state.place.repeats == 0, Noise(state.noise.size, x, *[zero] * 3), state.noise)
    return _asking(state._replace(noise=noise), jnp.broadcast_to(noise.x, state.batch.x.shape))


def close_estimate(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    old, energy = state.noise, state.batch.energy
    count, shift = old.repeats + energy.size, energy.mean() - old.mean
    squares = old.squares + energy.size * (energy.var() + shift**2 * old.repeats / count)
    noise = Noise(old.size, old.x, count, old.mean + shift * energy.size / count, squares)
    # An average can miss a narrow minimum. No luck explains a gap this wide, so go back.
    has_missed = (state.place.repeats == 0) & ~(
        noise.mean < state.best_energy + 8 * jnp.maximum(old.size, energy.std())
    )
    goes_on, zero = state.room(limits) >= recipe.chains, jnp.zeros_like(count)
    back = Noise(old.size, state.findings.finds.x[0], zero, zero, zero)
    return state._replace(noise=either(has_missed & goes_on, back, noise)), goes_on


def _asking(state: Search, x: Array) -> Search:
    return state._replace(batch=state.batch._replace(x=x))


def _is_repeat(recipe: Recipe) -> Array:
    return (jnp.arange(recipe.chains) % 2 == 1) & recipe.may_be_noisy


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(chosen.reshape(chosen.shape + (1,) * (new.ndim - chosen.ndim)), new, old)


def _without_lost(x: Array, energy: Array) -> tuple[Array, Array]:
    """Chains with an infinite energy take turns to copy the others of their replicate."""
    is_lost, own = jnp.isinf(energy), jnp.arange(len(energy))
    found = jnp.argsort(is_lost)[own % jnp.maximum((~is_lost).sum(), 1)]
    source = jnp.where(is_lost & ~is_lost.all(), found, own)
    return x[source], energy[source]


def _begun_again(old: State, x: Array, energy: Array, key: Array) -> State:
    """With no bias and no history, but with the step sizes that were learned."""
    return jax.tree.map(jnp.zeros_like, old)._replace(
        population=x,
        energy=energy,
        chain_best_x=x,
        chain_best_energy=energy,
        anchor=energy.min(1),
        step_sizes=old.step_sizes,
        key=key,
    )

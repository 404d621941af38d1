"""Rounds: each has some times the effort of the one before, and the last takes all that is left."""

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.search import annealing, ladder
from pisaa_jax.search.counts import ENDLESS, minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search

QUENCH_EFFORT = 20  # evaluations for each chain and dimension
FRUGAL_EFFORT = 250  # evaluations for each dimension, in the first round
GROWTH, FRUGAL_GROWTH = 3, 2
SHORTEST_ANNEAL = 60  # evaluations for each chain
SHORTEST_WALKING_ROUND = 4000  # evaluations for each walker
WALKING_EXTRAS = 3  # walkers come after CMA-ES, take longer to compile, and pay later
NOISY_ROUNDS = 3  # with no budget; with one they get a third of it, and averaging gets the rest


def wait(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    """Between rounds there is nothing to evaluate."""
    return state, jnp.array(True)


def is_noisy(recipe: Recipe, state: Search) -> Array:
    return state.noise.size > 0 if recipe.may_be_noisy else jnp.array(False)


def is_spent(recipe: Recipe, state: Search, limits: Limits) -> Array:
    """Whether a round has ended, with no budget for another."""
    place = state.place
    spare = minus(limits.evaluations, place.evaluations)
    is_out = spare < annealing.dearest_iteration(recipe, state)
    is_out |= minus(limits.iterations, place.iterations) <= 0
    return (place.phase == 0) & (place.round >= 0) & is_out


def begin(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    """Size the next round."""
    place, number = state.place, state.place.round + 1
    spent = minus(limits.usual_evaluations, 0)
    left = jnp.minimum(minus(limits.evaluations, 0), minus(limits.horizon, 0)) - spent
    left = jnp.where(is_noisy(recipe, state), (left + spent) / 3 - spent, left)
    # The first rates, because the learned ones differ between the blocks.
    iteration = len(recipe.costs) / jnp.sum(1 / recipe.costs) * (2 if recipe.is_frugal else 1.3)
    by_iterations = minus(limits.iterations, limits.usual_iterations) * iteration
    available = jnp.minimum(left - annealing.held_back(recipe, left), by_iterations)

    growth = FRUGAL_GROWTH if recipe.is_frugal else GROWTH
    effort = _first_effort(recipe) * float(growth) ** jnp.minimum(number, 40)
    is_quench = (number == 0) & recipe.quenches
    walks = place.walks | _should_walk(recipe, state, limits, effort)
    # Where walkers are needed, one long anneal is worth more than a second try.
    is_last = (available < effort * (1 + growth) * (1 + walks)) & ~is_quench
    is_tail = place.is_last & (left < 8 * recipe.chains if recipe.is_frugal else left < spent / 3)
    is_tail |= (number > 0) & (left < 2 * recipe.chains) & ~is_noisy(recipe, state)
    effort = jnp.where(is_last, available, effort)
    effort = jnp.where(is_quench, jnp.minimum(effort, available / 5), effort)
    if recipe.may_be_noisy:
        is_last |= is_noisy(recipe, state) & (number >= NOISY_ROUNDS - 1) & (left > ENDLESS / 8)
        is_tail &= ~is_noisy(recipe, state) | (state.noise.repeats > 0)
    if recipe.has_own_temperature:
        effort, is_last, is_tail = jnp.minimum(available, 100 * effort), jnp.array(True), number > 0
    return state.at(
        round=number,
        is_last=is_last,
        is_tail=is_tail,
        walks=walks | _should_walk(recipe, state, limits, effort),
        effort=jnp.maximum(effort, 0).astype(place.effort.dtype),
        round_start=place.evaluations,
    ), jnp.array(False)


def anneal_allowance(recipe: Recipe, state: Search, limits: Limits, share: Array) -> Array:
    """The last anneal follows the budget and the clock, unless other explorers come after it."""
    place = state.place
    iterations = minus(limits.iterations, place.iterations)
    is_alone = not recipe.is_frugal
    takes_all = place.is_last & (is_alone & ~is_noisy(recipe, state) | (iterations < ENDLESS / 2))
    takes_all &= ~place.walks | (iterations < ENDLESS / 2)
    if recipe.has_own_temperature:
        takes_all = place.is_last
    # A quench leaves most of the iterations to the anneals.
    most = iterations * annealing.iteration_cost(recipe, state) / 5
    share = jnp.where((place.round == 0) & recipe.quenches, jnp.minimum(share, most), share)
    if not is_alone:  # a short anneal would be wasted, unless iterations are what was asked for
        share *= (share >= SHORTEST_ANNEAL * recipe.chains) | (iterations < ENDLESS / 2)
    return jnp.where(takes_all | place.is_tail, float(ENDLESS), share)


def review(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Measure the scale again, and count the rounds that found nothing lower."""
    if not recipe.ladder:
        state = state.with_annealing(scale=ladder.scale_after_round(recipe, state))
    findings = state.findings
    found_lower = state.best_energy < findings.round_bests[0] - ladder.tolerance(recipe, state)
    return state.knowing(
        stalls=jnp.where(found_lower, 0, findings.stalls + 1),
        round_bests=jnp.append(state.best_energy, findings.round_bests[:-1]),
    )


def _should_walk(recipe: Recipe, state: Search, limits: Limits, effort: Array) -> Array:
    if not recipe.walkers:
        return jnp.array(False)
    is_long = (effort >= SHORTEST_WALKING_ROUND * recipe.walkers) & limits.affords(WALKING_EXTRAS)
    return ladder.is_rugged(recipe, state) & is_long


def _first_effort(recipe: Recipe) -> Array:
    if recipe.ladder:
        return recipe.chains * recipe.ladder[2]
    if recipe.is_frugal:
        return FRUGAL_EFFORT * recipe.replicates * (recipe.dimension + 1)
    return recipe.chains * QUENCH_EFFORT * (jnp.minimum(recipe.dimension, 100) + 10)

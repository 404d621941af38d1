"""The evaluations that each phase would like, and the fewest that are of any use to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pisaa_jax.descent import coordinates
from pisaa_jax.search import descending, finds, ladder, pricing, probing, rounds, walking
from pisaa_jax.search.counts import ENDLESS, minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search

Amount = Array | float
Wish = tuple[Amount, Amount]

SHORTEST_WALK = 100  # windows


class Offer(NamedTuple):
    recipe: Recipe
    state: Search
    limits: Limits
    share: Array  # of the round's effort, for an explorer
    spare: Array  # of the whole budget

    @property
    def best(self) -> finds.Finds:
        return self.state.findings.finds.row(0)

    @property
    def is_noisy(self) -> Array:
        return rounds.is_noisy(self.recipe, self.state)

    def only_if(self, condition: Array, amount: Amount, needs_find: bool = True) -> Amount:
        """For conditions on the energy, which lockstep must ignore."""
        has_start = (self.best.energy < jnp.inf) | (not needs_find)
        return amount if self.recipe.in_lockstep else (condition & has_start) * amount


def nothing(offer: Offer) -> Wish:
    return 0.0, 1


def start(offer: Offer) -> Wish:
    return jnp.maximum(offer.share, offer.recipe.chains), offer.recipe.chains


def one_batch(offer: Offer) -> Wish:
    return offer.recipe.chains, offer.recipe.chains


def recheck(offer: Offer) -> Wish:
    chains = offer.recipe.chains
    return offer.only_if(jnp.array(True), chains * (offer.spare >= 2 * chains)), chains


def listen(offer: Offer) -> Wish:
    most, least = recheck(offer)
    return offer.only_if(offer.state.place.round == 0, most), least


def anneal(offer: Offer) -> Wish:
    recipe, state, limits, share, _ = offer
    has_iterations = minus(limits.iterations, state.place.iterations) > 0
    return has_iterations * rounds.anneal_allowance(recipe, state, limits, share), 1


def walk(offer: Offer) -> Wish:
    """The last walk follows the budget and the clock."""
    recipe, state, limits, share, _ = offer
    takes_all = state.place.is_last & (minus(limits.iterations, 0) > ENDLESS / 2)
    most = jnp.where(takes_all, float(ENDLESS), share) * state.place.walks
    return most, SHORTEST_WALK * walking.WINDOW * recipe.walkers


def scout(offer: Offer) -> Wish:
    return offer.share, _descents(offer)[1] * (3 + offer.recipe.dimension / 2)


def hop(offer: Offer) -> Wish:
    return (offer.best.energy < jnp.inf) * offer.share, scout(offer)[1]


def polish(offer: Offer) -> Wish:
    recipe, (most, least) = offer.recipe, _descents(offer)
    if recipe.is_frugal:  # no more than the anneal took
        most = jnp.minimum(most, offer.state.annealing.chains.iteration[0] * recipe.chains)
    most = jnp.minimum(most, offer.spare / 2)
    return offer.only_if(~offer.is_noisy, most, not recipe.is_constrained), least


def finish(offer: Offer) -> Wish:
    recipe, state, (most, least) = offer.recipe, offer.state, _descents(offer)
    if not recipe.in_lockstep:  # a descent that is still falling is the surest gain there is
        most = jnp.maximum(most, state.place.effort / 10)
    is_due = (offer.best.depth == finds.RAW) & ~offer.is_noisy
    if recipe.is_frugal and recipe.batch and recipe.terms is None:
        # CMA-ES finishes its own, while there is time.
        is_its_own = ~state.probe.gaussian.done & (state.probe.origin == offer.best.origin)
        is_due &= ~is_its_own | state.place.is_last
    return offer.only_if(is_due, most), least


def confirm(offer: Offer) -> Wish:
    state, rival = offer.state, offer.state.findings.finds.row(1)
    is_apart = rival.energy > offer.best.energy + ladder.tolerance(offer.recipe, state)
    is_due = is_apart & (rival.depth < finds.SETTLED) & (state.place.round > 1) & ~offer.is_noisy
    return offer.only_if(is_due, state.place.effort / 10), _descents(offer)[1]


def mend(offer: Offer) -> Wish:
    most, least = _descents(offer)
    return offer.only_if(pricing.unmended(offer.state).energy.min() < jnp.inf, most, False), least


def sweep(offer: Offer) -> Wish:
    line = coordinates.BATCH * coordinates.BATCHES
    most = jnp.minimum(2 * line * offer.recipe.dimension, offer.spare)
    return offer.only_if(~offer.is_noisy, most), line


def wide(offer: Offer) -> Wish:
    recipe = offer.recipe
    return offer.share, recipe.batch * (1 if recipe.is_frugal else probing.generations(recipe) / 2)


def narrow(offer: Offer) -> Wish:
    recipe, place = offer.recipe, offer.state.place
    is_rough = offer.best.depth == (finds.RAW if recipe.slopes is None else finds.STALLED)
    most = 6 * recipe.batch * probing.generations(recipe)
    most = jnp.minimum(most, place.effort / (2 if recipe.is_frugal else 6))
    is_due = (place.round > 0) | (place.is_last & (not recipe.is_frugal))
    most = is_due * most / (4 if recipe.in_lockstep else 1)
    return offer.only_if(is_rough & ~offer.is_noisy, most), 10 * recipe.batch


def average(offer: Offer) -> Wish:
    left = _left(offer, 2)
    most = left - jnp.maximum(0.04 * left, 2 * offer.recipe.chains)  # the rest is the estimate's
    return _if_noisy(offer, most), 10 * offer.recipe.batch


def estimate(offer: Offer) -> Wish:
    return _if_noisy(offer, _left(offer, 0.03)), offer.recipe.chains


def _descents(offer: Offer) -> Wish:
    recipe = offer.recipe
    least = 2 * descending.step_cost(recipe, 2)
    most = descending.ample_steps(recipe) * descending.step_cost(recipe)
    if recipe.in_lockstep:  # no lane stops early
        most = jnp.clip(0.05 * offer.state.place.effort, (5 + recipe.dimension) * least, most)
    return most, least


def _left(offer: Offer, share_of_spent: float) -> Array:
    """What the budget and the clock allow; with neither, a share of what has been spent."""
    spent = offer.state.place.evaluations
    left = jnp.minimum(offer.spare, minus(offer.limits.horizon, spent))
    return jnp.where(left < ENDLESS / 2, left, minus(spent, 0) * share_of_spent)


def _if_noisy(offer: Offer, most: Array) -> Amount:
    is_due = offer.is_noisy & offer.state.place.is_last
    return offer.only_if(is_due, jnp.maximum(most, offer.recipe.chains))

"""Constraints. The explorers see the objective plus a price on each violation, and give starts.

A point counts as a find once its values have shown it feasible, so a wrong price can cost time but
never gives a wrong answer. Prices change only between rounds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import either, replace
from pisaa_jax.descent import sqp
from pisaa_jax.search import batches, finds, ladder, probing
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Descents, Pricing, Search

MARKUP = 3  # of a price over the least that the evidence calls for
BLIND_RISE = 10  # while no feasible point is known
LEAST_RISE = 1.5  # a smaller one is not worth starting the explorers again
MOST_RISE = 100  # in one round, since a tiny violation beside a poor find would ask for any price


def init(recipe: Recipe, real: np.dtype) -> Pricing:
    size, each = recipe.box.lower.size, np.zeros(len(recipe.terms.lower), real)
    x = np.zeros((recipe.chains, size), real)
    values, endless = (
        np.full((recipe.chains, recipe.terms.size), np.nan, real),
        np.full(2, np.inf, real),
    )
    return Pricing(each, each, x, values, x[0], endless[0], endless)  # type: ignore[arg-type]


def priced(algorithm: Algorithm, state: Search) -> Algorithm:
    if state.pricing is None or algorithm is None:
        return algorithm
    return replace(algorithm, problem=replace(algorithm.problem, prices=state.pricing.prices))


def run(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    """Measure the objective and the constraints at one point for each chain."""
    x = state.batch.x.reshape(recipe.chains, -1)
    values = algorithm.lanes.map(algorithm.problem.values)(x.T).T  # type: ignore[attr-defined]
    state = state._replace(pricing=state.pricing._replace(x=x, values=values))
    return _closer(recipe, state, x, values).having_spent(recipe.chains), jnp.array(True)


def open_random(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Change the prices by what the last round showed, and look at random points, and `x0`."""
    prices = state.pricing.prices * _rise(recipe, state)
    state = _at_prices(state, jnp.maximum(prices, MARKUP * state.pricing.multipliers))
    x = batches.draw_many(recipe, state, recipe.chains).reshape(state.batch.x.shape)
    x = batches.with_x0(recipe, state.place.round == 0, x)
    return state._replace(batch=state.batch._replace(x=x))


def close_random(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    """A first price makes a typical violation outweigh the objective's spread.

    A constraint that no random point breaks is a wall.
    """
    objective, excess = _split(recipe, state.pricing.values)
    spread = ladder.spread(jnp.where(jnp.isfinite(objective), objective, jnp.inf))
    is_broken = (excess > 0) & (excess < jnp.inf)
    typical = jnp.exp(jnp.where(is_broken, jnp.log(excess), 0.0).sum(0) / is_broken.sum(0))
    first = jnp.where(typical > 0, MARKUP * jnp.where(spread > 0, spread, 1.0) / typical, jnp.inf)
    prices = jnp.where(state.pricing.prices == 0, first, state.pricing.prices)
    return state._replace(pricing=state.pricing._replace(prices=prices)), jnp.array(False)


def open_chains(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """See whether the chains' lowest points are feasible."""
    return state._replace(batch=state.batch._replace(x=state.annealing.chains.chain_best_x))


def unmended(state: Search) -> finds.Finds:
    """The probes' points, with an infinite energy where a descent has started from them."""
    points = finds.joined(probing.probed(state.probe), probing.probed(state.parked))
    is_old = (points.energy[:, None] == state.pricing.mended[None]).any(1)
    return points._replace(energy=jnp.where(is_old, jnp.inf, points.energy))


def feasible(recipe: Recipe, state: Search) -> finds.Finds:
    """The lowest measured point of each replicate that meets the constraints."""
    objective, excess = _split(recipe, state.pricing.values)
    energy = jnp.where((excess == 0).all(1) & jnp.isfinite(objective), objective, jnp.inf)
    energy = energy.reshape(recipe.replicates, -1)
    rows = energy.argmin(1) + recipe.population * jnp.arange(recipe.replicates)
    return finds.found(state.pricing.x[rows], energy.min(1), state.annealing.origin)


def after_descents(recipe: Recipe, state: Search, descents: Descents) -> Search:
    """Keep the least violation, and the multipliers at the lowest point."""
    lanes = descents.lanes
    assert isinstance(lanes, sqp.Descent)
    lowest = lanes.energy.argmin()
    is_best = (lanes.energy[lowest] <= state.best_energy) & (lanes.energy[lowest] < jnp.inf)
    multipliers = jnp.abs(lanes.multipliers[:, lowest])
    is_best &= lanes.done[lowest] & jnp.isfinite(multipliers).all()
    multipliers = jnp.where(is_best, multipliers, state.pricing.multipliers)
    state = state._replace(pricing=state.pricing._replace(multipliers=multipliers))
    return _closer(recipe, state, lanes.at.x.T, lanes.at.values.T)


def _rise(recipe: Recipe, state: Search) -> Array:
    """A point that breaks constraints, and still lies below the best find, shows them too cheap."""
    objective, excess = _split(recipe, state.pricing.values)
    paid = jnp.sum(jnp.where(excess > 0, state.pricing.prices, 0.0) * excess, 1)
    gain = state.best_energy - ladder.tolerance(recipe, state) - objective
    rise = jnp.where(gain > paid, jnp.minimum(MARKUP * gain / paid, MOST_RISE), 1.0)
    rise = jnp.where(state.best_energy < jnp.inf, rise, BLIND_RISE)
    return jnp.where((excess > 0) & (paid < jnp.inf)[:, None], rise[:, None], 1.0).max(0)


def _at_prices(state: Search, prices: Array) -> Search:
    """What was measured at much lower prices is void, so those explorers start again."""
    old = state.pricing.prices
    has_risen = (prices > LEAST_RISE * old).any()
    chains = state.annealing.chains
    chains = chains._replace(energy=jnp.where(has_risen, jnp.inf, chains.energy))
    prices = jnp.where(has_risen, prices, old)
    state = state.with_annealing(chains=chains)._replace(
        pricing=state.pricing._replace(prices=prices)
    )
    if state.probe is None:
        return state
    probe, parked = (
        one._replace(gaussian=one.gaussian._replace(done=one.gaussian.done | has_risen))
        for one in (state.probe, state.parked)
    )
    return state._replace(probe=probe, parked=parked)


def _closer(recipe: Recipe, state: Search, x: Array, values: Array) -> Search:
    violation = _split(recipe, values)[1].max(1)
    closer = state.pricing._replace(closest=x[violation.argmin()], violation=violation.min())
    return state._replace(
        pricing=either(closer.violation < state.pricing.violation, closer, state.pricing)
    )


def _split(recipe: Recipe, rows: Array) -> tuple[Array, Array]:
    """The objective and the violations of each row of values."""
    return jax.vmap(recipe.terms.objective)(rows), jax.vmap(recipe.terms.excess)(rows)

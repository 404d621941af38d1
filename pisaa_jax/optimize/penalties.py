"""Constraints. The explorers see the objective plus a penalty for each violation, and give starts.

A point enters the archive only once its values have shown it feasible, so a wrong penalty can cost
time but never gives a wrong answer. Penalties change only between rounds.
"""

import dataclasses

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.state import Array
from pisaa_jax.optimize import ladder
from pisaa_jax.optimize.local.arrays import namespace
from pisaa_jax.optimize.state import Context, Phase

MARKUP = 3  # of a penalty over the least that the evidence calls for
BLIND_RISE = 10  # while no feasible point is known
LEAST_RISE = 1.5  # a smaller one is not worth starting the explorers again
MOST_RISE = 100  # in one round, since a tiny violation beside a poor minimum would ask for any


def first(terms: Terms, summaries: Array) -> Array:
    """From random points: a typical violation outweighs the objective's spread.

    A constraint that none of them breaks gets an infinite penalty.
    """
    xp, excess = namespace(summaries), terms.without_residuals().excess(summaries)
    spread = ladder.spread(xp.where(xp.isfinite(summaries[:, 0]), summaries[:, 0], np.inf))
    is_broken = (excess > 0) & (excess < np.inf)
    typical = xp.exp(xp.where(is_broken, xp.log(excess), 0.0).sum(0) / is_broken.sum(0))
    return xp.where(typical > 0, MARKUP * xp.where(spread > 0, spread, 1.0) / typical, np.inf)


@dataclasses.dataclass
class RaisePenalties(Phase):
    """A point that breaks constraints, and still lies below the best, shows them too low."""

    name = "penalties"

    def begin(self, context: Context) -> bool:
        return context.search.suspects is not None

    def step(self, context: Context) -> bool:
        search, terms = context.search, context.configuration.terms
        assert search.suspects is not None and search.penalties is not None and terms is not None
        values, old = context.evaluator.summaries(search.suspects), search.penalties
        excess = terms.without_residuals().excess(values)
        paid = np.sum(np.where(excess > 0, old, 0.0) * excess, 1)
        gain = search.lowest - search.archive.tolerance(search.lowest) - values[:, 0]
        rise = np.where(gain > paid, np.minimum(MARKUP * gain / paid, MOST_RISE), 1.0)
        rise = rise if search.lowest < np.inf else np.full_like(rise, BLIND_RISE)
        new = old * np.where((excess > 0) & (paid < np.inf)[:, None], rise[:, None], 1.0).max(0)
        if search.multipliers is not None:
            new = np.maximum(new, MARKUP * search.multipliers)
        if (new > LEAST_RISE * old).any():
            search.penalties = context.evaluator.penalties = new
            # Every energy that a phase holds is now stale, and a stall makes the chains restart.
            search.phases, search.stalls = {}, max(search.stalls, 1)
        search.suspects = None
        return False

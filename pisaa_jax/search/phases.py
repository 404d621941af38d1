"""The phases of a round, in order, and the evaluations that each gets.

A phase is opened, run and closed. Only `run` sees the energy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.search import (
    annealing,
    batches,
    descending,
    pricing,
    probing,
    rounds,
    walking,
    wants,
)
from pisaa_jax.search.counts import minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search

MOST_LOSSES = 3  # each halves a phase's share


def _as_it_is(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    return state, jnp.array(False)


class Phase(NamedTuple):
    name: str
    wants: Callable[[wants.Offer], wants.Wish]
    # Until the phase ends or the step pauses; also says whether it has ended.
    run: Callable[[Recipe, Algorithm, Search, Limits], tuple[Search, Array]]
    open: Callable[[Recipe, Search, Limits], Search]
    # Also says whether to open the phase again, with the evaluations that it has left.
    close: Callable[[Recipe, Search, Limits], tuple[Search, Array]] = _as_it_is
    explores: bool = False  # it shares the round's effort; the others take what they need


REVIEW = Phase("review", wants.nothing, rounds.wait, rounds.review, rounds.begin)
START = Phase("start", wants.start, batches.run_start, batches.open_start, batches.close_start)
RECHECK = Phase("recheck", wants.recheck, batches.run, batches.open_recheck, batches.close_recheck)
# For noise, before anything relies on its absence:
LISTEN = RECHECK._replace(name="listen", wants=wants.listen)
ESTIMATE = Phase(
    "estimate", wants.estimate, batches.run, batches.open_estimate, batches.close_estimate
)
ANNEAL = Phase(
    "anneal", wants.anneal, annealing.run, annealing.open_stage, annealing.close_stage, True
)
POLISH = Phase(
    "polish", wants.polish, descending.run, descending.open_chains, descending.close_chains
)
FINISH = Phase("finish", wants.finish, descending.run, descending.open_best, descending.close_best)
CONFIRM = Phase(
    "confirm", wants.confirm, descending.run, descending.open_rivals, descending.close_best
)
SCOUT = Phase(
    "scout", wants.scout, descending.run, descending.open_random, descending.close_random, True
)
SWEEP = Phase("sweep", wants.sweep, probing.run_sweep, probing.open_sweep, explores=True)
WIDE = Phase("wide", wants.wide, probing.run_probe, probing.open_wide, probing.close_wide, True)
NARROW = Phase("narrow", wants.narrow, probing.run_probe, probing.open_narrow, probing.close_narrow)
AVERAGE = Phase("average", wants.average, probing.run_probe, probing.open_average, explores=True)
HOP = Phase("hop", wants.hop, descending.run, descending.open_hops, descending.close_random, True)
WALK = Phase("walk", wants.walk, walking.run, walking.open_walk, explores=True)
PRICE = Phase("price", wants.one_batch, pricing.run, pricing.open_random, pricing.close_random)
CHECK = Phase("check", wants.one_batch, pricing.run, pricing.open_chains)
MEND = Phase("mend", wants.mend, descending.run, descending.open_probes, descending.close_best)

CONSTRAINED = (PRICE, START, SCOUT, HOP, WIDE, MEND, ANNEAL, CHECK, POLISH, FINISH, NARROW, MEND)
FRUGAL = (START, LISTEN, FINISH, SWEEP, FINISH, SCOUT, HOP, ANNEAL, POLISH, NARROW, WIDE, FINISH)
AMPLE = (START, LISTEN, SCOUT, HOP, WIDE, ANNEAL, POLISH, WALK, FINISH, NARROW)


def phases(recipe: Recipe) -> tuple[Phase, ...]:
    """A round begins and ends in the first."""
    explores = recipe.chains_interact and not recipe.has_own_temperature
    descends = recipe.slopes is not None
    is_used = {
        **dict.fromkeys((LISTEN, AVERAGE, ESTIMATE), recipe.may_be_noisy),
        **dict.fromkeys((POLISH, FINISH), descends),
        SCOUT: descends and explores and (recipe.terms is not None or not recipe.in_lockstep),
        SWEEP: descends and explores and not recipe.in_lockstep,
        # A torus has no middle for a wide Gaussian to find.
        WIDE: explores and recipe.batch > 0 and (recipe.is_frugal or recipe.box.has_walls),
        CONFIRM: descends and explores and not (recipe.in_lockstep or recipe.is_constrained),
        WALK: recipe.walkers > 0,
        NARROW: recipe.batch > 0,
        HOP: descends and explores and recipe.hops and not recipe.in_lockstep,
        MEND: descends and recipe.batch > 0,
        RECHECK: recipe.polishes and recipe.is_box and not recipe.is_constrained,
    }
    usual = CONSTRAINED if recipe.is_constrained else FRUGAL if recipe.is_frugal else AMPLE
    order = (REVIEW, *usual, CONFIRM, RECHECK, AVERAGE, ESTIMATE)
    return tuple(phase for phase in order if is_used.get(phase, True))


def allowances(recipe: Recipe, state: Search, limits: Limits) -> Array:
    """What each phase would get if it were opened now; 0 if it should be skipped."""
    order, place = phases(recipe), state.place
    spare = minus(limits.evaluations, place.evaluations)
    unspent = place.effort - minus(place.evaluations, place.round_start)
    weights = [_weight(recipe, state, phase, index) for index, phase in enumerate(order)]
    given = []
    for index, phase in enumerate(order):
        # What one explorer leaves goes to those after it.
        share = unspent * weights[index] / jnp.maximum(sum(weights[index:]), 1e-9)
        wanted, least = phase.wants(wants.Offer(recipe, state, limits, share, spare))
        is_skipped = (jnp.minimum(wanted, spare) < least) | (place.is_tail & (phase != ANNEAL))
        if phase.run in (probing.run_probe, probing.run_sweep):
            is_skipped |= ~limits.affords(1)
        given.append(jnp.where(is_skipped, 0.0, wanted))
    return jnp.stack(given)


def _weight(recipe: Recipe, state: Search, phase: Phase, index: int) -> Array:
    """An explorer's claim on the round's effort, which follows what it has found lately."""
    number = state.place.round
    if recipe.is_frugal:
        takeover = 0.05 * 1.5 ** jnp.minimum(number, 20)
        claims = {SCOUT: 0.2, HOP: 2.0 * (number > 1), WIDE: 0.6, ANNEAL: takeover}
    else:
        claims = {SCOUT: 0.02 * (number > 0), WIDE: 0.25 * (number > 0), ANNEAL: 1.0}
        claims[START] = 1.0 * batches.screens(recipe)
        if recipe.walkers:
            claims[WALK], order = 0.5 * state.place.walks, phases(recipe)
            claims[WIDE] *= 1 - claims[WALK]
            claims[SCOUT] *= ~state.place.walks  # walkers start from random points too
            # An anneal's gain shows once it is polished.
            lost = state.findings.losses[jnp.array([order.index(ANNEAL), order.index(POLISH)])]
            claims[ANNEAL] = 0.25 ** (state.place.walks * jnp.minimum(lost.min(), MOST_LOSSES))
    if recipe.terms is not None:  # their local methods go far in few steps
        claims[SCOUT] = claims[HOP] = 0.6 if recipe.is_frugal else 0.02 + 0.3 / 2.0**number
    weight = jnp.asarray(claims.get(phase, 0.0), float)
    if recipe.in_lockstep or phase in (START, ANNEAL) or (recipe.is_frugal and phase == WIDE):
        return weight
    if phase != WIDE:
        weight *= ~rounds.is_noisy(recipe, state)
    return weight * 0.5 ** jnp.minimum(state.findings.losses[index], MOST_LOSSES)

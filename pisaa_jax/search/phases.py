"""The phases of a round, in order, and the evaluations that each gets.

A phase is opened, run and closed. Only `run` sees the energy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.descent import coordinates
from pisaa_jax.search import annealing, batches, descending, finds, ladder, pricing, probing, rounds
from pisaa_jax.search.counts import ENDLESS, minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search

MOST_LOSSES = 3  # each halves a phase's share


def _as_it_is(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    return state, jnp.array(False)


class Phase(NamedTuple):
    name: str
    # Until the phase ends or the step pauses; also says whether it has ended.
    run: Callable[[Recipe, Algorithm, Search, Limits], tuple[Search, Array]]
    open: Callable[[Recipe, Search, Limits], Search]
    # Also says whether to open the phase again, with the evaluations that it has left.
    close: Callable[[Recipe, Search, Limits], tuple[Search, Array]] = _as_it_is
    explores: bool = False  # it shares the round's effort; the others take what they need


REVIEW = Phase("review", rounds.wait, rounds.review, rounds.begin)
START = Phase("start", batches.run_start, batches.open_start, batches.close_start)
RECHECK = Phase("recheck", batches.run, batches.open_recheck, batches.close_recheck)
LISTEN = RECHECK._replace(name="listen")  # for noise, before anything relies on its absence
ESTIMATE = Phase("estimate", batches.run, batches.open_estimate, batches.close_estimate)
ANNEAL = Phase("anneal", annealing.run, annealing.open_stage, annealing.close_stage, True)
POLISH = Phase("polish", descending.run, descending.open_chains, descending.close_chains)
FINISH = Phase("finish", descending.run, descending.open_best, descending.close_best)
CONFIRM = Phase("confirm", descending.run, descending.open_rivals, descending.close_best)
SCOUT = Phase("scout", descending.run, descending.open_random, descending.close_random, True)
SWEEP = Phase("sweep", probing.run_sweep, probing.open_sweep, explores=True)
WIDE = Phase("wide", probing.run_probe, probing.open_wide, probing.close_wide, True)
NARROW = Phase("narrow", probing.run_probe, probing.open_narrow, probing.close_narrow)
AVERAGE = Phase("average", probing.run_probe, probing.open_average, explores=True)
HOP = Phase("hop", descending.run, descending.open_hops, descending.close_random, True)
PRICE = Phase("price", pricing.run, pricing.open_random, pricing.close_random)
CHECK = Phase("check", pricing.run, pricing.open_chains)
MEND = Phase("mend", descending.run, descending.open_probes, descending.close_best)

CONSTRAINED = (PRICE, START, SCOUT, HOP, WIDE, MEND, ANNEAL, CHECK, POLISH, FINISH, NARROW, MEND)
FRUGAL = (START, LISTEN, FINISH, SWEEP, FINISH, SCOUT, HOP, ANNEAL, POLISH, NARROW, WIDE, FINISH)
AMPLE = (START, LISTEN, SCOUT, HOP, WIDE, ANNEAL, POLISH, FINISH, NARROW)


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
        wanted, least = _wanted(recipe, state, limits, phase, share, spare)
        is_skipped = (jnp.minimum(wanted, spare) < least) | (place.is_tail & (phase != ANNEAL))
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
    if recipe.terms is not None:  # their local methods go far in few steps
        claims[SCOUT] = claims[HOP] = 0.6 if recipe.is_frugal else 0.02 + 0.3 / 2.0**number
    weight = jnp.asarray(claims.get(phase, 0.0), float)
    if recipe.in_lockstep or phase in (START, ANNEAL) or (recipe.is_frugal and phase == WIDE):
        return weight
    if phase != WIDE:
        weight *= ~rounds.is_noisy(recipe, state)
    return weight * 0.5 ** jnp.minimum(state.findings.losses[index], MOST_LOSSES)


def _wanted(
    recipe: Recipe, state: Search, limits: Limits, phase: Phase, share: Array, spare: Array
) -> tuple[Array | float, Array | float]:
    """The evaluations that a phase would like, and the fewest that are of any use to it."""
    place, best = state.place, state.findings.finds.row(0)
    is_noisy = rounds.is_noisy(recipe, state)

    def only_if(condition: Array, amount: Array | float) -> Array | float:
        """For conditions on the energy, which lockstep must ignore."""
        has_start = (best.energy < jnp.inf) | (recipe.is_constrained and phase in (POLISH, MEND))
        return amount if recipe.in_lockstep else (condition & has_start) * amount

    if phase == START:
        return jnp.maximum(share, recipe.chains), recipe.chains
    if phase in (PRICE, CHECK):
        return recipe.chains, recipe.chains
    if phase in (RECHECK, LISTEN):
        is_due = (place.round == 0) | (phase == RECHECK)
        return only_if(is_due, recipe.chains * (spare >= 2 * recipe.chains)), recipe.chains
    if phase == ANNEAL:
        has_iterations = minus(limits.iterations, place.iterations) > 0
        return has_iterations * rounds.anneal_allowance(recipe, state, limits, share), 1
    if phase in (POLISH, FINISH, CONFIRM, SCOUT, HOP, MEND):
        least, steps = 2 * descending.step_cost(recipe, 2), descending.ample_steps(recipe)
        most = steps * descending.step_cost(recipe)
        if phase in (SCOUT, HOP):
            has_start = (best.energy < jnp.inf) if phase == HOP else True
            return has_start * share, least * (3 + recipe.dimension / 2)
        if recipe.in_lockstep:  # no lane stops early
            most = jnp.clip(0.05 * place.effort, (5 + recipe.dimension) * least, most)
        if phase == CONFIRM:
            rival = state.findings.finds.row(1)
            is_apart = rival.energy > best.energy + ladder.tolerance(recipe, state)
            is_due = is_apart & (rival.depth < finds.SETTLED) & (place.round > 1) & ~is_noisy
            return only_if(is_due, place.effort / 10), least
        if phase == MEND:
            return only_if(pricing.unmended(state).energy.min() < jnp.inf, most), least
        if phase == POLISH:
            if recipe.is_frugal:  # no more than the anneal took
                most = jnp.minimum(most, state.annealing.chains.iteration[0] * recipe.chains)
            return only_if(~is_noisy, jnp.minimum(most, spare / 2)), least
        # A descent that is still falling is the surest gain there is.
        most = most if recipe.in_lockstep else jnp.maximum(most, place.effort / 10)
        is_due = best.depth == finds.RAW
        if (
            recipe.is_frugal and recipe.batch and recipe.terms is None
        ):  # CMA-ES finishes its own, while there is time
            is_due &= (
                state.probe.gaussian.done | (state.probe.origin != best.origin) | place.is_last
            )
        return only_if(~is_noisy & is_due, most), least
    if phase == SWEEP:
        lines = coordinates.BATCH * coordinates.BATCHES
        return only_if(~is_noisy, jnp.minimum(2 * lines * recipe.dimension, spare)), lines
    if phase == WIDE:
        return share, recipe.batch * (1 if recipe.is_frugal else probing.generations(recipe) / 2)
    if phase == NARROW:
        is_rough = best.depth == (finds.RAW if recipe.slopes is None else finds.STALLED)
        most = jnp.minimum(
            6 * recipe.batch * probing.generations(recipe),
            place.effort / (2 if recipe.is_frugal else 6),
        )
        is_due = (place.round > 0) | (place.is_last & ~jnp.array(recipe.is_frugal))
        most = is_due * most / (4 if recipe.in_lockstep else 1)
        return only_if(is_rough & ~is_noisy, most), 10 * recipe.batch
    if phase in (AVERAGE, ESTIMATE):
        spent = minus(place.evaluations, 0)
        left = jnp.minimum(spare, minus(limits.horizon, place.evaluations))
        left = jnp.where(left < ENDLESS / 2, left, spent * (2 if phase == AVERAGE else 0.03))
        kept = jnp.maximum(0.04 * left, 2 * recipe.chains) * (phase == AVERAGE)
        least = 10 * recipe.batch if phase == AVERAGE else recipe.chains
        return only_if(is_noisy & place.is_last, jnp.maximum(left - kept, recipe.chains)), least
    return 0.0, 1

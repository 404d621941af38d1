"""How far the best point can be trusted: by whether searches that shared nothing reached it too."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.descent import differences
from pisaa_jax.search import ladder, rounds
from pisaa_jax.search.finds import Finds
from pisaa_jax.search.recipe import Recipe
from pisaa_jax.search.state import Search

SAME_POINT = 1e-4  # of its magnitude, in every coordinate
SAME_BASIN = 100  # times as far
MANY = 5  # searches; fewer may have tied by chance, or only found the widest of many basins
# With no budget:
QUIET_ROUNDS = 2  # that find nothing lower; twice as many if most searches ended elsewhere
MOST_ROUNDS, MOST_FRUGAL_ROUNDS = 5, 7  # after the first
MOST_WORK = 1e10  # evaluations times elements, so that large individuals get fewer rounds


class Ending(NamedTuple):
    """What one block has found."""

    finds: Finds
    best: Finds  # of each replicate
    tolerance: Array
    nearness: Array  # by coordinate: points this close to the best are the same; empty if discrete
    round_bests: Array
    is_estimated: Array  # the energy is noisy, and its best point has been estimated


class Evidence(NamedTuple):
    agreeing: Any  # independent searches that reached the best minimum
    searches: Any  # that are remembered, agreeing or not
    runner_up: Any  # the lowest energy of those that disagree
    tolerance: Any
    is_mere_tie: Any  # they agree on the value alone, as different minima of equal depth do too


def ending(recipe: Recipe, state: Search) -> Ending:
    findings, nearness = state.findings, jnp.zeros(0)
    if recipe.is_box:
        nearness = SAME_POINT * differences.magnitude(recipe.box, findings.finds.x[0])
    is_estimated = state.noise.repeats > 0 if recipe.may_be_noisy else jnp.array(False)
    tolerance = ladder.tolerance(recipe, state)
    return Ending(
        findings.finds, findings.best, tolerance, nearness, findings.round_bests, is_estimated
    )


def evidence(recipe: Recipe, endings: Sequence[Ending], xp: Any = np) -> Evidence:
    x, energy, origin, _ = map(xp.concatenate, zip(*(one.finds for one in endings), strict=True))
    best = energy.argmin()
    leader = best // len(endings[0].finds.energy)
    tolerance = xp.stack([one.tolerance for one in endings])[leader]
    agrees = energy <= energy[best] + tolerance
    nearness = xp.stack([one.nearness for one in endings])[leader]
    if recipe.is_box:
        agrees |= (xp.abs(x - x[best][None]) <= nearness[None]).all(1)
    # The searches that began at `x0` count as one.
    is_given = (origin < recipe.replicates) & (recipe.x0 is not None)

    def independent(chosen: Any) -> Any:
        chosen &= xp.isfinite(energy)
        return (chosen & ~is_given).sum() + (chosen & is_given).any()

    agreeing, runner_up = independent(agrees), xp.where(agrees, np.inf, energy).min()
    # Only polished points can be compared, and a trace has no use for it.
    is_mere_tie = recipe.slopes is not None and xp is np and 2 <= agreeing < MANY
    if is_mere_tie:
        gaps = np.abs(recipe.box.displacement(x[agrees & ~is_given, None], x[None, agrees], np))
        meetings = (gaps * recipe.box.scale <= SAME_BASIN * nearness).all(2).sum(1)
        is_mere_tie = bool((meetings == 1).all())  # each meets itself
    return Evidence(agreeing, independent(energy < np.inf), runner_up, tolerance, is_mere_tie)


def outcome(
    recipe: Recipe, endings: Sequence[Ending], number: int, evaluations: int, is_patient: bool
) -> str | None:
    """Why a search with no budget should stop after round `number`, if it should."""
    if any(one.is_estimated for one in endings):
        return "noise"
    seen, extra = evidence(recipe, endings), 2 * is_patient
    bests = np.min([one.round_bests for one in endings], axis=0)
    quiet = int(np.sum(bests[1:] <= bests[0] + seen.tolerance)) if bests[0] < np.inf else number
    is_plain = 2 * seen.agreeing > seen.searches or (seen.agreeing >= MANY and not recipe.is_frugal)
    all_agree = all(one.finds.energy[0] <= bests[0] + seen.tolerance for one in endings)
    enough = QUIET_ROUNDS * (1 if is_plain and all_agree else 2) + extra
    # The more coordinates, the more ways for a wide false basin to hide the true one.
    is_long_enough = is_plain or number >= 2 + recipe.dimension / 2
    is_confirmed = seen.agreeing >= 2 and quiet >= QUIET_ROUNDS * (1 + seen.is_mere_tie)
    if is_confirmed and quiet >= enough and is_long_enough:
        return "converged"
    most = (MOST_FRUGAL_ROUNDS if recipe.is_frugal else MOST_ROUNDS) + extra
    is_too_large = number > 0 and rounds.GROWTH * evaluations * recipe.dimension > MOST_WORK
    if number < most and not is_too_large and not (seen.searches == 0 and number >= QUIET_ROUNDS):
        return None
    return "converged" if is_confirmed else "effort"

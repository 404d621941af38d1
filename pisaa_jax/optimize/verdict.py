"""How far the best point can be trusted: by how often searches that shared nothing reached it.

If a share `u` of the random descents ended in minima that no other reached, the basins not yet
found fill about `u` of the box (Good and Turing). The larger that is, the more often the best
minimum must have been reached, with nothing lower turning up. Fewer hits do for a longer search.
"""

import math
from typing import NamedTuple

from pisaa_jax.optimize import archive
from pisaa_jax.optimize.archive import Finish
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.phases.cma_es import GlobalCMA, may_have_funnels
from pisaa_jax.optimize.phases.topography import enough_points
from pisaa_jax.optimize.state import Context, Search

FEWEST_HITS, MOST_HITS = 3, 24  # that suffice where `u` is 0, and where it is 1
MISFIT = 8  # times as many for a fit that leaves a pattern, which a better minimum may explain
SIGNIFICANT = 3  # standard errors of the correlation between neighbouring residuals
MANY_HITS = 5  # fewer, each at a different point, may have tied by chance
RIDGE_POINTS = 4  # the lowest minima, which show whether descents stall on a ridge
# Before a verdict on a rugged function, CMA-ES tries so many other funnels, within so many rounds:
OTHER_FUNNELS, FUNNEL_ROUNDS = 4, 4
QUIET = 2  # the least ratio of the effort so far to that at which the best minimum was found
TARGET_PATIENCE = 100  # times the first round's effort
# With no budget, the search gives up after this many evaluations for each coordinate and one more:
MOST_EFFORT, MOST_EFFORT_IN_PYTHON = 500_000, 50_000
MOST_FIT_STEPS = 40_000  # of all its descents, which is what a fit relies on
MOST_WORK = 1e10  # evaluations times elements, so that large individuals get fewer
CONFIDENCE = 3  # descents expected in a basin, for a 95% chance that one starts there


class Evidence(NamedTuple):
    agreeing: int = 0  # independent searches that reached the best minimum
    runner_up: float = math.inf  # the lowest energy of those that disagree
    is_mere_tie: bool = False  # a few agree on the value alone, as different minima can too
    is_on_ridge: bool = False  # descents stall near the best, each somewhere else
    unseen: float = 1.0  # the share of the box in basins not yet found
    smallest_basin: float = 1.0  # that the descents would have seen, as a share of the box


def evidence(search: Search) -> Evidence:
    if not (levels := search.archive.levels()):
        return Evidence()
    best, energy = levels[0], levels[0][0].energy
    near = search.archive.nearly_as_deep(energy)
    agreeing = archive.hits(best) if search.lowest >= energy - near else 1
    repeats = (sum(minimum.direct_hits for minimum in level) for level in levels)
    singletons = search.descents - sum(count for count in repeats if count > 1)
    # Most and not all, since central differences across a crease make a few look smooth.
    lowest = search.archive.minima[:RIDGE_POINTS]
    stalled = sum(m.finish < Finish.SMOOTH and m.energy < energy + near for m in lowest)
    return Evidence(
        agreeing,
        levels[1][0].energy if len(levels) > 1 else math.inf,
        1 < agreeing < MANY_HITS
        and best[0].finish == Finish.SMOOTH
        and all(m.hits == 1 for m in best),
        stalled > RIDGE_POINTS / 2 and search.steepness is not None,
        singletons / search.descents if search.descents else 1.0,
        min(1.0, CONFIDENCE / max(search.uniform_descents, 1)),
    )


def awaits_funnels(configuration: Configuration, search: Search) -> bool:
    """Whether a narrow funnel may have been missed. Descents agree on the widest one, so their
    agreement is not enough until a sample has filled the box, or CMA-ES has looked elsewhere."""
    can_look = configuration.explores and configuration.fits_gaussians
    is_sampled = search.evaluations >= enough_points(configuration.dimension)
    gaussians = search.phases.get(GlobalCMA.name)
    has_looked = isinstance(gaussians, GlobalCMA) and len(gaussians.tried) > OTHER_FUNNELS
    is_done = is_sampled or has_looked or search.round >= FUNNEL_ROUNDS
    return can_look and not is_done and may_have_funnels(configuration, search)


def outcome(configuration: Configuration, search: Search, is_doubted: bool = False) -> str | None:
    """Why a search with no budget should stop after this round, if it should."""
    if search.noise is not None and search.noise.values.size:
        return "noise"
    seen, spent, size = evidence(search), search.work, configuration.dimension
    rounds = spent / search.first_effort
    most_hits = MOST_HITS * (MISFIT if is_doubted else 1)
    needed = max(FEWEST_HITS, most_hits * math.sqrt(seen.unseen / rounds))
    is_quiet = spent >= QUIET * search.found_at or seen.agreeing >= 2 * max(needed, MANY_HITS)
    # A target that is not yet reached says that there is more to find.
    is_patient = configuration.target is not None and rounds <= TARGET_PATIENCE
    is_early = is_patient or awaits_funnels(configuration, search)
    if seen.agreeing >= needed and is_quiet and not (seen.is_mere_tie or is_early):
        return "converged"
    most = MOST_EFFORT * (size + 10)
    if configuration.in_python:
        most = MOST_EFFORT_IN_PYTHON * (size + 1)
    if configuration.is_fit:
        most = MOST_FIT_STEPS * configuration.step_cost
    is_barren = search.lowest == math.inf and search.round >= 2 + 2 * configuration.is_constrained
    if 2 * spent < min(most, MOST_WORK / size) and not is_barren:
        return None
    # Of the many descents that stall along a ridge, a few meet by chance.
    may_be_chance = seen.is_mere_tie or seen.is_on_ridge
    is_confirmed = seen.agreeing >= (2 if is_quiet else FEWEST_HITS) and not may_be_chance
    return "converged" if is_confirmed else "effort"


def is_misfit(context: Context) -> bool:
    """Whether the best fit's residuals run in a pattern, as noise does not (Durbin and Watson)."""
    terms, found = context.configuration.terms, context.search.archive
    is_exact = found.best_energy <= found.tolerance(found.best_energy)
    if terms is None or not terms.residuals or not found.minima or is_exact:
        return False
    residuals = context.evaluator.values(found.minima[0].x[None])[0, : terms.residuals]
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    return bool(correlation > SIGNIFICANT / math.sqrt(terms.residuals))

"""Listing the modes, in rounds. Two searches take turns, and neither reads the other's finds.

Each begins with the search of `minimize`, which looks for the lowest minima. Later rounds descend
from the candidates that its modes explain least, since a sampler needs the others too.
"""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.evaluator import Exhausted
from pisaa_jax.optimize.archive import Finish
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.runtime.plan import Quota
from pisaa_jax.sampling import symmetries
from pisaa_jax.sampling.candidates import DEEP, SHALLOW, line_minima, screen, windows
from pisaa_jax.sampling.gaussians import dimension
from pisaa_jax.sampling.landscape import Landscape
from pisaa_jax.sampling.modes import SEARCHES, Modes, absorb, capacity, off_poles
from pisaa_jax.sampling.symmetries import Symmetries

STARTS, STARTS_IN_PYTHON, FEWEST_ROUNDS = 128, 16, 4
# For each run of `minimize`'s search: evaluations by coordinate, and the share of the budget.
FIRST_EFFORT, FIRST_SHARE = 400, 0.04
# The search takes its least share of the budget, and up to its most while it finds new modes.
LEAST_SHARE, MOST_SHARE = 0.12, 0.3  # of the evaluations or the time
RUGGED_SHARES = 0.4, 0.5  # the same where lines are rugged, if no chains need the rest
LINE_POINTS = 768, 4096  # in a round's scan: in Python, and compiled
LEAST_EFFORT, MOST_EFFORT = 0.15, 2.5  # steps of a descent, for each step of a chain
COVERING_EFFORT = 32  # for each chain, in each cell of a grid with 8 to a side
MATTERS = 0.002  # of the mass: a round that adds more has found something
SCREENING_WORK = 2**30  # multiplications in a round, to compare candidates with the known modes
SCREENED_BATCHES = 24  # in a round, where a wide batch takes no longer than one point
SCREENING_PRICE = 1 / 14  # of a candidate, in steps of a descent; more with many modes


class ModeSearch(NamedTuple):
    modes: Modes
    rounds: int = 0
    effort: float = 0.0  # in steps of one descent
    effort_at_find: float = 0.0  # when a round last found something
    candidates: int = 0  # the points at which the search has looked for another basin
    is_rugged: bool = False  # whether a line through a mode has had many local minima
    explained: bool = False  # whether the known modes predicted most of the last candidates
    is_exhausted: bool = False
    symmetries: Symmetries | None = None  # with blocks, `modes` holds one order of them


def is_over(
    search: ModeSearch, settings: Configuration, quota: Quota, spent: int, weighs: bool
) -> bool:
    if search.is_exhausted or search.rounds % SEARCHES or not search.rounds:
        return search.is_exhausted
    box, used = settings.box, spent / min(quota.evaluations, quota.horizon)
    least, most = RUGGED_SHARES if weighs and search.is_rugged else (LEAST_SHARE, MOST_SHARE)
    if used >= most or search.effort >= _most_effort(settings, quota):
        return True
    effort = LEAST_EFFORT * _chains(settings) * quota.iterations
    if len(search.modes.energy) == 1 and not search.is_rugged:
        # Every descent has ended at one mode. More could hide only in many dimensions.
        effort *= 1 / 8 if settings.in_python else 2.0 ** np.clip(dimension(box) - 8, -3, 0)
    is_due = used >= least or search.effort >= effort
    is_full = np.sum(search.modes.mass > MATTERS / capacity(box)) > 1.5 * capacity(box)
    is_quiet = search.modes.energy.size > 0 and search.effort > 2 * search.effort_at_find
    # A few dimensions are soon covered. A mode that only one search then has is a sliver.
    is_covered = search.effort > COVERING_EFFORT * _chains(settings) * 8.0 ** dimension(box)
    is_enough = is_quiet and (is_covered or is_due and search.modes.unseen(box) < MATTERS)
    return bool(search.rounds >= FEWEST_ROUNDS and (is_full or is_enough))


def limit(settings: Configuration, quota: Quota) -> float:
    """Return the evaluations that a round must not pass."""
    most = 1.5 * _most_effort(settings, quota) if settings.in_python else np.inf
    return min(2 * MOST_SHARE * quota.evaluations, most)


def _chains(settings: Configuration) -> int:
    """Return the chains that effort is measured in. Their real number must not change a search."""
    return 8 if settings.in_python else 64


def _most_effort(settings: Configuration, quota: Quota) -> float:
    return _chains(settings) * max(MOST_EFFORT * quota.iterations, 250 * settings.step_cost)


def _round_size(search: ModeSearch, landscape: Landscape) -> int:
    """Return a round's descents. In Python they are few at first, and where lines do better."""
    settings = landscape.configuration
    affordable = max(2, landscape.limit / (400 * settings.step_cost))
    if settings.in_python:
        most = 3 if search.is_rugged else min(STARTS_IN_PYTHON, 1 + search.rounds)
        return int(
            max(
                min(affordable, most),
                min(2 * settings.workers / settings.step_cost, max(affordable, 64)),
            )
        )
    if settings.workers > STARTS * settings.step_cost:
        return int(min(affordable, settings.workers / settings.step_cost))
    if search.is_rugged and affordable < 16 * STARTS:
        return int(min(affordable, STARTS / 4))
    # Measuring new modes has a high fixed cost, so rounds lengthen as the list does.
    return int(min(affordable, STARTS * min(8, 1 + len(search.modes.energy) // 64)))


def next_round(
    search: ModeSearch,
    landscape: Landscape,
    box: Box,
    x0: np.ndarray | None,
    quota: Quota,
    generator: np.random.Generator,
) -> ModeSearch:
    turn, before = np.eye(SEARCHES, dtype=int)[search.rounds % SEARCHES], landscape.spent
    try:
        if search.rounds < SEARCHES:
            found, (ends, floors) = search, _lowest(landscape, box, x0, quota, generator)
        else:
            found, ends, floors = _unexplained(search, landscape, box, x0, generator)
        found = _with_ends(found, landscape, box, ends, floors, turn)
    except Exhausted:
        return search._replace(is_exhausted=True)
    modes, effort = found.modes, found.effort + landscape.spent - before
    has_found = modes.mass[~np.isin(modes.energy, search.modes.energy)].sum() > MATTERS
    if len(modes.energy) > 2 * capacity(box):
        modes = modes.take(np.argsort(-modes.mass, kind="stable")[: 2 * capacity(box)])
    return found._replace(
        modes=modes,
        rounds=search.rounds + 1,
        effort=effort,
        effort_at_find=effort if has_found else search.effort_at_find,
    )


def first_effort(landscape: Landscape, quota: Quota, chains: int) -> float:
    """Return the evaluations for one run of `minimize`'s search."""
    settings, by_time = landscape.configuration, np.inf
    if quota.seconds_left < np.inf:
        by_time = max(quota.seconds_left / quota.pace, 500 * settings.step_cost)
    budget = min(quota.evaluations, 4 * chains * quota.iterations, by_time)
    usual = FIRST_EFFORT * (settings.dimension + 1) * (1 if settings.in_python else 4)
    return min(usual, FIRST_SHARE * budget)


def _lowest(
    landscape: Landscape,
    box: Box,
    x0: np.ndarray | None,
    quota: Quota,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the minima that `minimize` would find, and those below the user's starts."""
    chains = _chains(landscape.configuration)
    minima = landscape.minima(first_effort(landscape, quota, chains), generator)
    ends = [(each.x, each.energy) for each in minima if each.finish > Finish.ABANDONED]
    starts = [each.x for each in minima[:1] if each.finish == Finish.ABANDONED]
    starts += [] if x0 is None else list(np.unique(np.atleast_2d(x0), axis=0))
    if starts:
        ends += zip(
            *landscape.descents(box.nearest(np.array(starts), np), _steps(box)), strict=True
        )
    x = np.array([end[0] for end in ends], float).reshape(-1, len(box.scale))
    return x, np.array([end[1] for end in ends], float)


def _unexplained(
    search: ModeSearch,
    landscape: Landscape,
    box: Box,
    x0: np.ndarray | None,
    generator: np.random.Generator,
) -> tuple[ModeSearch, np.ndarray, np.ndarray]:
    """Descend from candidates that this search's own modes do not account for."""
    own = search.modes.take(np.flatnonzero(search.modes.hits[:, search.rounds % SEARCHES]))
    count, free, before = _round_size(search, landscape), dimension(box), landscape.spent
    in_python = landscape.configuration.in_python
    most: float = DEEP if search.explained and not in_python else SHALLOW
    most = min(most, SCREENING_WORK / (count * max(len(own.energy), 1) * free * (free + 16)))
    if landscape.configuration.workers > 1:
        most = min(most, SCREENED_BATCHES * landscape.configuration.workers / count)
    depth = int(max(2, min(most, landscape.left / 8 / count)))
    corners = windows(box, x0, own, count, generator)
    predictors = own if search.explained or count <= STARTS else Modes.none(box)
    starts, explained = screen(landscape.energies, box, predictors, corners, depth, generator)
    screened, lows = landscape.spent - before, starts[:0]
    if own.energy.size:
        points = int(min(LINE_POINTS[not in_python], landscape.limit / 40))
        lows = line_minima(landscape.energies, box, own, points, generator)[: 3 * count // 4]
        starts[: len(lows)] = lows
    ends, floors = landscape.descents(box.nearest(starts, np), _steps(box))
    price = min(1, SCREENING_PRICE * (1 + predictors.shapes.means.size / 200))
    search = search._replace(
        effort=search.effort - screened * (1 - price),
        candidates=search.candidates + screened,
        is_rugged=search.is_rugged or len(lows) > 0,
        explained=explained,
    )
    return search, ends, floors


def _steps(box: Box) -> int:
    return min(100 + 10 * dimension(box), 600)


def unfolded(box: Box, search: ModeSearch) -> ModeSearch:
    """Return the search with its modes in every order of their blocks."""
    if search.symmetries is None:
        return search
    modes = symmetries.with_images(box, search.symmetries.blocks, search.modes)
    plain = search.symmetries._replace(blocks=symmetries.NO_BLOCKS)
    return search._replace(modes=modes, symmetries=plain)


def _with_ends(
    search: ModeSearch,
    landscape: Landscape,
    box: Box,
    ends: np.ndarray,
    floors: np.ndarray,
    hits: np.ndarray,
) -> ModeSearch:
    if not np.isfinite(floors).any():
        return search
    found = search.symmetries or Symmetries.declared(box)
    affordable = int(max(2, min(landscape.limit, 1e12) / (200 * (dimension(box) + 2) ** 2)))
    ends, floors = off_poles(landscape.energies, box, ends, floors)
    ends = symmetries.in_order(found.blocks, ends)
    modes = absorb(landscape.energies, box, search.modes, ends, floors, hits, affordable)
    blocks, modes = symmetries.resorted(box, found.blocks, modes)
    return search._replace(modes=modes, symmetries=found._replace(blocks=blocks))

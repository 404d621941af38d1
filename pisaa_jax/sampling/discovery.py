"""The search for modes, in rounds. Two searches take turns, and neither reads the other's finds."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.plan import Grant
from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling.candidates import DEEP, SHALLOW, screen, windows
from pisaa_jax.sampling.descending import Surface
from pisaa_jax.sampling.evaluating import PYTHON_LANES, Evaluator, Exhausted
from pisaa_jax.sampling.gaussians import dimension
from pisaa_jax.sampling.modes import SEARCHES, Modes, absorb, capacity

STARTS, FEWEST_ROUNDS = 128, 4
# The search takes its least share of the budget, and up to its most while it finds new modes.
LEAST_SHARE, MOST_SHARE = 0.12, 0.3  # of the evaluations or the time
LEAST_EFFORT, MOST_EFFORT = 0.15, 2.5  # steps of a descent, for each step of a chain
MATTERS = 0.002  # of the mass: a round that adds more has found something
SCREENING_WORK = 2**30  # multiplications in a round, to compare candidates with the known modes
SCREENING_PRICE = 1 / 14  # of a candidate, in steps of a descent; more with many modes


class Search(NamedTuple):
    modes: Modes
    rounds: int = 0
    effort: float = 0.0  # in steps of one descent
    effort_at_find: float = 0.0  # when a round last found something
    candidates: int = 0  # the points at which the search has looked for another basin
    explained: bool = False  # whether the known modes predicted most of the last candidates
    is_exhausted: bool = False


def is_over(
    search: Search, surface: Surface, box: Box, grant: Grant, spent: int, pace: float
) -> bool:
    """Whether to stop, after `spent` evaluations. The least effort is that of `pace` iterations."""
    if search.is_exhausted or search.rounds % SEARCHES or not search.rounds:
        return search.is_exhausted
    used = spent / min(grant.evaluations, grant.horizon)
    if used >= MOST_SHARE or search.effort >= _most_effort(surface, box, grant):
        return True
    is_due = used >= LEAST_SHARE or search.effort >= LEAST_EFFORT * _chains(surface) * pace
    is_full = np.sum(search.modes.mass > MATTERS / capacity(box)) > 1.5 * capacity(box)
    is_quiet = search.effort > 2 * search.effort_at_find and search.modes.unseen < MATTERS
    # A few dimensions are soon covered.
    is_covered = np.log(max(search.candidates, 1) / 4096) > dimension(box) * np.log(8)
    is_enough = search.modes.energy.size > 0 and is_quiet and (is_due or is_covered)
    return bool(search.rounds >= FEWEST_ROUNDS and (is_full or is_enough))


def limit(surface: Surface, box: Box, grant: Grant) -> float:
    """The evaluations that a round must not pass."""
    most = 1.5 * _most_effort(surface, box, grant) if surface.skips_nan else np.inf
    return min(1.5 * MOST_SHARE * grant.evaluations, most)


def _chains(surface: Surface) -> int:
    """What an iteration counts as. The real number of chains must not change the search."""
    return 8 if surface.skips_nan else 64


def _most_effort(surface: Surface, box: Box, grant: Grant) -> float:
    floor = 250 * surface.step_cost(box.scale.size)
    return _chains(surface) * max(MOST_EFFORT * grant.iterations, floor)


def _round_size(search: Search, evaluator: Evaluator, box: Box) -> int:
    """The descents in a round. In Python they begin few, since they may be slow."""
    surface, blocks = evaluator.surface, evaluator.spread.blocks
    most = (
        min(PYTHON_LANES, 2 << min(search.rounds // SEARCHES, 8)) if surface.skips_nan else STARTS
    )
    affordable = evaluator.limit / (400 * surface.step_cost(box.scale.size))
    return blocks * -(-(2 ** int(np.log2(np.clip(affordable, 2, most)))) // blocks)


def next_round(
    search: Search,
    evaluator: Evaluator,
    box: Box,
    x0: np.ndarray | None,
    generator: np.random.Generator,
) -> Search:
    """Screen candidates, descend from the best, and add the ends to the modes."""
    # Measuring new modes has a high fixed cost, so rounds lengthen as the list does.
    calls = 1 if evaluator.surface.skips_nan else min(8, 1 + len(search.modes.energy) // 64)
    count = calls * _round_size(search, evaluator, box)
    turn, before = search.rounds % SEARCHES, evaluator.spent
    own = search.modes.take(np.flatnonzero(search.modes.hits[:, turn]))
    free = dimension(box)
    most: float = DEEP if search.explained and not evaluator.surface.skips_nan else SHALLOW
    most = min(most, SCREENING_WORK / (count * max(len(own.energy), 1) * free * (free + 16)))
    depth = int(max(2, min(most, (evaluator.limit - before) / 8 / count)))
    try:
        corners = windows(box, x0, own, count, generator)
        predictors = own if search.explained or calls == 1 else Modes.none(box)
        starts, explained = screen(evaluator.energies, box, predictors, corners, depth, generator)
        screened = evaluator.spent - before
        if x0 is not None and search.rounds < SEARCHES:
            given = np.unique(np.atleast_2d(x0), axis=0)
            if evaluator.surface.skips_nan:  # its first rounds are small, and its count is free
                starts = np.concatenate([given, starts])
            else:
                starts[: len(given)] = given[: len(starts)]
        ends, floors = evaluator.descents(box.nearest(starts, np), min(100 + 10 * free, 600), calls)
        modes = absorb(evaluator.energies, box, search.modes, ends, floors, turn)
    except Exhausted:
        return search._replace(is_exhausted=True)
    price = min(1, SCREENING_PRICE * (1 + predictors.shapes.means.size / 200))
    effort = search.effort + evaluator.spent - before - screened * (1 - price)
    has_found = modes.mass[~np.isin(modes.energy, search.modes.energy)].sum() > MATTERS
    if len(modes.energy) > 2 * capacity(box):
        modes = modes.take(np.argsort(-modes.mass, kind="stable")[: 2 * capacity(box)])
    return Search(
        modes,
        search.rounds + 1,
        effort,
        effort if has_found else search.effort_at_find,
        search.candidates + screened,
        explained,
    )

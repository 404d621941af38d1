"""The search for modes, in rounds. Two searches take turns, and neither reads the other's finds."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.plan import Grant
from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import symmetries
from pisaa_jax.sampling.candidates import DEEP, SHALLOW, dips, screen, windows
from pisaa_jax.sampling.descending import Surface
from pisaa_jax.sampling.evaluating import PYTHON_LANES, Evaluator, Exhausted
from pisaa_jax.sampling.gaussians import dimension, squared_distances
from pisaa_jax.sampling.modes import SEARCHES, Modes, absorb, capacity, extent, off_poles
from pisaa_jax.sampling.symmetries import Symmetries

STARTS, FEWEST_ROUNDS = 128, 4
# The search takes its least share of the budget, and up to its most while it finds new modes.
LEAST_SHARE, MOST_SHARE = 0.12, 0.3  # of the evaluations or the time
RUGGED_SHARES = 0.4, 0.5  # the same where lines are rugged, if no chains need the rest
LINE_POINTS = 512, 4096  # in a round's scan: in Python, and compiled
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
    is_rugged: bool = False  # whether a line through a mode has had many dips
    explained: bool = False  # whether the known modes predicted most of the last candidates
    is_exhausted: bool = False
    symmetries: Symmetries | None = None  # with blocks, `modes` holds one order of them


def is_over(
    search: Search, surface: Surface, box: Box, grant: Grant, spent: int, weighs: bool
) -> bool:
    """Whether to stop, after `spent` evaluations."""
    if search.is_exhausted or search.rounds % SEARCHES or not search.rounds:
        return search.is_exhausted
    used = spent / min(grant.evaluations, grant.horizon)
    least, most = RUGGED_SHARES if weighs and search.is_rugged else (LEAST_SHARE, MOST_SHARE)
    if used >= most or search.effort >= _most_effort(surface, box, grant):
        return True
    effort = LEAST_EFFORT * _chains(surface) * grant.iterations
    if surface.skips_nan and len(search.modes.energy) == 1 and not search.is_rugged:
        effort /= 8  # every descent has ended at one mode, and calls are expensive
    is_due = used >= least or search.effort >= effort
    is_full = np.sum(search.modes.mass > MATTERS / capacity(box)) > 1.5 * capacity(box)
    is_quiet = search.effort > 2 * search.effort_at_find and search.modes.unseen < MATTERS
    # A few dimensions are soon covered.
    is_covered = np.log(max(search.candidates, 1) / 4096) > dimension(box) * np.log(8)
    is_enough = search.modes.energy.size > 0 and is_quiet and (is_due or is_covered)
    return bool(search.rounds >= FEWEST_ROUNDS and (is_full or is_enough))


def limit(surface: Surface, box: Box, grant: Grant) -> float:
    """The evaluations that a round must not pass."""
    most = 1.5 * _most_effort(surface, box, grant) if surface.skips_nan else np.inf
    return min(2 * MOST_SHARE * grant.evaluations, most)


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
        screened, lows = evaluator.spent - before, starts[:0]
        if own.energy.size:
            points = int(min(LINE_POINTS[not evaluator.surface.skips_nan], evaluator.limit / 40))
            lows = dips(evaluator.energies, box, own, points, generator)[: -(-3 * count // 4)]
            starts[: len(lows)] = lows
        if x0 is not None and search.rounds < SEARCHES:
            given = np.unique(np.atleast_2d(x0), axis=0)
            if evaluator.surface.skips_nan:  # its first rounds are small, and its count is free
                starts = np.concatenate([given, starts])
            else:
                starts[: len(given)] = given[: len(starts)]
        ends, floors = evaluator.descents(box.nearest(starts, np), min(100 + 10 * free, 600), calls)
        found = _with_ends(search, evaluator, box, ends, floors, np.eye(SEARCHES, dtype=int)[turn])
    except Exhausted:
        return search._replace(is_exhausted=True)
    modes = found.modes
    price = min(1, SCREENING_PRICE * (1 + predictors.shapes.means.size / 200))
    effort = search.effort + evaluator.spent - before - screened * (1 - price)
    has_found = modes.mass[~np.isin(modes.energy, search.modes.energy)].sum() > MATTERS
    if len(modes.energy) > 2 * capacity(box):
        modes = modes.take(np.argsort(-modes.mass, kind="stable")[: 2 * capacity(box)])
    return found._replace(
        modes=modes,
        rounds=search.rounds + 1,
        effort=effort,
        effort_at_find=effort if has_found else search.effort_at_find,
        candidates=search.candidates + screened,
        is_rugged=search.is_rugged or len(lows) > 0,
        explained=explained,
    )


def with_strays(
    search: Search, evaluator: Evaluator, box: Box, x: np.ndarray, energy: np.ndarray
) -> Search:
    """Descend from those of a sampler's draws that lie outside or below all the known modes."""
    modes = search.modes
    if search.symmetries is not None:
        x = symmetries.in_order(search.symmetries.blocks, x)
    is_stray = energy < np.inf
    if modes.energy.size:
        is_outside = squared_distances(box, modes.shapes, x).min(1, initial=np.inf) > extent(box)
        is_stray &= is_outside | (energy < modes.energy.min() - 1)
    x = x[is_stray][np.argsort(energy[is_stray], kind="stable")]
    if not len(x):
        return search
    x = np.resize(x, (2 * evaluator.spread.blocks, x.shape[1]))
    ends, floors = evaluator.descents(x, 100 + 10 * dimension(box))
    return _with_ends(search, evaluator, box, ends, floors, np.zeros(SEARCHES, int))


def news(known: Modes, modes: Modes) -> np.ndarray:
    """Which of `modes` matter, and were not known."""
    return ~np.isin(modes.energy, known.energy) & (modes.mass > MATTERS)


def unfolded(box: Box, search: Search) -> Search:
    """With the modes in every order of their blocks."""
    if search.symmetries is None:
        return search
    modes = symmetries.with_images(box, search.symmetries.blocks, search.modes)
    plain = search.symmetries._replace(blocks=symmetries.NO_BLOCKS)
    return search._replace(modes=modes, symmetries=plain)


def _with_ends(
    search: Search,
    evaluator: Evaluator,
    box: Box,
    ends: np.ndarray,
    floors: np.ndarray,
    hits: np.ndarray,
) -> Search:
    found = search.symmetries or Symmetries.declared(box)
    affordable = int(max(2, min(evaluator.limit, 1e12) / (200 * (dimension(box) + 2) ** 2)))
    ends, floors = off_poles(evaluator.energies, box, ends, floors)
    ends = symmetries.in_order(found.blocks, ends)
    modes = absorb(evaluator.energies, box, search.modes, ends, floors, hits, affordable)
    if not hits.any():  # a proposal has been built on the present order
        return search._replace(modes=modes)
    blocks, modes = symmetries.resorted(box, found.blocks, modes)
    return search._replace(modes=modes, symmetries=found._replace(blocks=blocks))

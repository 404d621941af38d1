"""The search for modes, in rounds. Two searches take turns, and neither reads the other's finds."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.plan import Grant
from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling.descending import Surface
from pisaa_jax.sampling.evaluating import PYTHON_LANES, Evaluator, Exhausted
from pisaa_jax.sampling.gaussians import dimension, squared_distances
from pisaa_jax.sampling.modes import SEARCHES, Modes, absorb, capacity
from pisaa_jax.sampling.starts import box_window

STARTS, FEWEST_ROUNDS = 128, 4
# The search takes its least share of the budget, and up to its most while it finds new modes.
LEAST_SHARE, MOST_SHARE = 0.12, 0.3  # of the evaluations or the time
LEAST_EFFORT, MOST_EFFORT = 0.15, 2.5  # steps of a descent, for each step of a chain
MATTERS = 0.002  # of the mass: a round that adds more has found something
# A start is the best of this many candidates. Deep screening pays only where the known modes
# explain the density far away from them, so that a point in another basin stands out.
SHALLOW, DEEP = 8, 1024
SCREENING_WORK = 2**28  # multiplications in a round, to compare candidates with the known modes
SCREENING_PRICE = 1 / 14  # of a candidate, in steps of a descent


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
        low, high = _windows(box, x0, own, count, generator)
        predictors = own if search.explained or calls == 1 else Modes.none(box)
        starts, explained = _screen(evaluator, box, predictors, low, high, depth, generator)
        screened = evaluator.spent - before
        if x0 is not None and search.rounds < FEWEST_ROUNDS:
            given = np.unique(np.atleast_2d(x0), axis=0)[: count // 2]
            starts[: len(given)] = given
        ends, floors = evaluator.descents(box.nearest(starts, np), min(100 + 10 * free, 600), calls)
        modes = absorb(evaluator.energies, box, search.modes, ends, floors, turn)
    except Exhausted:
        return search._replace(is_exhausted=True)
    effort = search.effort + evaluator.spent - before - screened * (1 - SCREENING_PRICE)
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


def _windows(
    box: Box, x0: np.ndarray | None, modes: Modes, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a smaller box for each start, so that loose bounds hide nothing.

    Half are the whole box. The others lie around all known modes, or around one at any distance.
    """
    low, high = box_window(box, x0, count, generator)
    if not modes.energy.size:
        return low, high
    mass, shapes, free = np.sqrt(modes.mass), modes.shapes, box.scale > 0
    chosen = generator.choice(len(mass), count, p=mass / mass.sum())
    widths = np.zeros(low.shape)
    widths[:, free] = shapes.widths[chosen] * box.scale[free]
    furthest = np.max((high - low)[:, free] / 2 / widths[:, free], axis=1, keepdims=True)
    centres, reach = shapes.means[chosen], widths * furthest ** generator.random((count, 1))
    heavy = shapes.means[modes.mass > 1e-6 * modes.mass.max()]
    kind = (np.arange(count)[:, None] + generator.integers(8)) % 8
    if len(heavy) > 1:
        # A few modes understate the region that all of them fill, and in some coordinates by far.
        spread = heavy.std(0) / np.where(free, box.scale, 1)
        spread = np.maximum(spread, np.sqrt(np.mean(spread**2)) * (kind == 7)) * box.scale
        around = (3 * widths + 2 * spread) * 2 ** generator.uniform(-0.7, 1, (count, 1))
        centres, reach = (
            np.where(kind > 4, heavy.mean(0), centres),
            np.where(kind > 4, around, reach),
        )
    near = np.maximum(centres - reach, box.lower), np.minimum(centres + reach, box.upper)
    return np.where(kind % 2, near[0], low), np.where(kind % 2, near[1], high)


def _screen(
    evaluator: Evaluator,
    box: Box,
    modes: Modes,
    low: np.ndarray,
    high: np.ndarray,
    depth: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """A start in each window: the candidate that lies furthest below what the modes predict."""
    count, size = low.shape
    points = generator.random((count, depth, size), box.scale.dtype)
    points *= (high - low).astype(points.dtype)[:, None]
    points += low.astype(points.dtype)[:, None]
    energy = evaluator.energies(points)
    score, explained = energy, False
    if modes.energy.size:
        squares = squared_distances(box, modes.shapes, points.reshape(-1, size))
        predicted = (squares / 2 + modes.energy).min(1).reshape(count, depth)
        base = modes.energy.min() - size  # keeps the ratio steady near a peak
        score = (energy - base) / (predicted - base)
        explained = bool(np.mean(np.abs(score - 1) < 0.05) > 0.25)
    # Any rule favours some basins, so half of the starts are just the first finite candidate.
    is_blind = generator.random(count) < 0.5
    best = np.where(is_blind & (depth <= SHALLOW), np.isinf(energy).argmin(1), score.argmin(1))
    return points[np.arange(count), best].astype(float), explained

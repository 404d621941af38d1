"""The nearest point of a polytope, by Goldfarb and Idnani's dual active-set method."""

import itertools
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import branch, either, finite, namespace, repeat_while
from pisaa_jax.optimize.local.linear_algebra import FEWEST_FOR_LAPACK, dot, norm, outer, times
from pisaa_jax.runtime.clock import stop_if_due

SWEEPS = 3  # changes of the active set for each row or coordinate; more would be cycling
BLOCK_ROUNDS = 12  # of adding all broken rows at once; most problems need half as many
INDEPENDENT = 1e-8  # the least squared distance of a row from the span of the others in a block


class Projection(NamedTuple):
    point: Array
    multipliers: Array  # start - point = multipliers @ rows
    exists: Array


class _Work(NamedTuple):
    """The active set has a slot for each coordinate, so its cost does not grow with the rows."""

    point: Array
    active: Array  # the row in each slot
    sides: Array  # 1 for a slot whose row is at its upper limit, -1 at its lower, 0 if it is empty
    multipliers: Array  # by slot
    inverse: Array  # the pseudo-inverse of the active rows, transposed
    free: Array  # projects on the directions that keep them active
    is_settled: Array  # by row: active, or contradicted by those that are by no more than its slack
    entering: Array  # the broken row that is on its way in, or -1 if none is broken
    pull: Array  # the multiplier that this row has gained so far
    is_stuck: Array


def project(start: Array, rows: Array, lower: Array, upper: Array, slack: Array) -> Projection:
    """Find in each lane the point nearest `start` with `lower <= rows @ point <= upper`.

    A row may miss its limits by its `slack`.
    """
    xp, (lanes, count, size), eps = namespace(start), rows.shape, np.finfo(start.dtype).eps
    norms = norm(rows)
    norms = xp.where(norms > 0, norms, 1.0)
    rows, lower, upper, slack = rows / norms[..., None], lower / norms, upper / norms, slack / norms
    lane, index, slots, sizes = xp.arange(lanes), xp.arange(count), xp.arange(size), xp.abs(rows)

    def by_slot(array: Array, active: Array) -> Array:
        return array[lane[:, None], active]

    def with_entering(work: _Work) -> _Work:
        values, rounding = times(rows, work.point), times(sizes, abs(work.point) * eps**0.6)
        missed = xp.maximum(lower - values, values - upper) - slack - rounding
        worst = xp.where(work.is_settled, 0.0, missed).argmax(1).astype("i4")
        is_met = (missed[lane, worst] <= 0) | work.is_settled[lane, worst]
        worst = xp.where(is_met, -1, worst)
        return work._replace(entering=xp.where(work.entering >= 0, work.entering, worst))

    def is_open(work: _Work) -> Array:
        return (work.entering >= 0) & ~work.is_stuck

    def changed(work: _Work) -> _Work:
        if xp is np:
            stop_if_due()
        entering, row = work.entering, rows[lane, work.entering]
        value, is_entering = dot(row, work.point), index == entering[:, None]
        over = value - xp.clip(value, lower[lane, entering], upper[lane, entering])
        along, shares = times(work.free, times(work.free, row)), times(work.inverse, row)
        side, room, has_slot = xp.sign(over), dot(along, along), (work.sides == 0).any(1)
        full = xp.where((room > (100 * eps) ** 2) & has_slot, abs(over) / room, np.inf)
        # An active inequality leaves when its multiplier reaches zero.
        fades = work.sides * side[:, None] * shares > 100 * eps
        fades &= by_slot(lower, work.active) < by_slot(upper, work.active)
        limits = xp.where(fades, abs(work.multipliers / shares), np.inf)
        length = xp.minimum(full, limits.min(1))
        is_stuck, enters, length = ~(length < np.inf), full <= length, side * length

        def stepped() -> _Work:
            slot = xp.where(enters, abs(work.sides).argmin(1), limits.argmin(1))
            is_slot, out = slots == slot[:, None], work.inverse[lane, slot]
            axis, pull = either(enters, along, out), work.pull + length
            dual = axis / dot(axis, axis)[:, None]
            weights = either(enters, is_slot - shares, -times(work.inverse, out))
            active = xp.where(is_slot & enters[:, None], entering[:, None], work.active)
            sides = xp.where(is_slot, (side * enters)[:, None], work.sides)
            inverse = xp.where(sides[..., None] == 0, 0.0, work.inverse + outer(weights, dual))
            multipliers = work.multipliers - length[:, None] * shares
            # Undo the drift of rounding, which is large when the start is far away.
            point = work.point - length[:, None] * along
            limit = xp.where(sides > 0, by_slot(upper, active), by_slot(lower, active))
            drift = xp.where(sides == 0, 0.0, times(by_slot(rows, active), point) - limit)
            return work._replace(
                point=point - times(inverse.mT, drift),
                active=active,
                sides=sides,
                multipliers=xp.where(is_slot, (pull * enters)[:, None], multipliers),
                inverse=inverse,
                free=work.free + outer(either(enters, -axis, axis), dual),
                is_settled=work.is_settled ^ (index == active[lane, slot][:, None]),
                entering=xp.where(enters, -1, entering),
                pull=xp.where(enters, 0.0, pull),
            )

        def passed() -> _Work:
            allowed = slack[lane, entering] + dot(abs(shares), by_slot(slack, work.active))
            return work._replace(
                is_settled=work.is_settled | is_entering,
                entering=0 * entering - 1,
                pull=xp.zeros_like(length),
                is_stuck=~(abs(over) <= 4 * allowed),
            )

        return with_entering(branch(is_stuck, passed, stepped))

    none, zero = xp.zeros(lanes, "i4"), xp.zeros_like(start)
    if xp is np and size >= FEWEST_FOR_LAPACK:
        each = map(_block_start, start, rows, lower, upper)
        begun = tuple(map(np.stack, zip(*each, strict=True)))
    else:
        empty = xp.zeros((lanes, size, size), start.dtype)
        free = empty + xp.eye(size, dtype=start.dtype)
        begun = start, zero.astype("i4"), zero, zero, empty, free, norms < 0
    most = SWEEPS * min(count, 3 * size) + 3
    work, _ = repeat_while(
        xp,
        lambda loop: is_open(loop[0]).any() & (loop[1] < most),
        lambda loop: (
            branch(is_open(loop[0]), lambda: changed(loop[0]), lambda: loop[0]),
            loop[1] + 1,
        ),
        (with_entering(_Work._make((*begun, none - 1, zero[:, 0], none > 0))), 0),
    )
    exists = ~work.is_stuck & (work.entering < 0) & xp.isfinite(work.point).all(1)
    by_row = xp.where(work.active[..., None] == index, work.multipliers[..., None], 0.0).sum(1)
    return Projection(work.point, by_row / norms, exists)


def _block_start(
    start: np.ndarray, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return one lane's `_Work` up to `is_settled`, with most of the right rows active already.

    Taking in a thousand rows one at a time costs a thousand passes over the matrices.
    """
    from scipy.linalg import qr, solve_triangular  # slow to import, and small problems need none

    sides, size = _guessed_sides(start, rows, lower, upper), len(start)
    active = sides.nonzero()[0].astype("i4")
    basis, factor = qr(rows[active].T, mode="economic", check_finite=False)
    stop_if_due()
    inverse = np.zeros((size, size))
    inverse[: active.size] = solve_triangular(factor, basis.T, check_finite=False)
    limits, point = np.where(sides > 0, upper, lower)[active], start
    for _ in range(2):  # the second time for the rounding, which is large if the start is far away
        point = point - (rows[active] @ point - limits) @ inverse[: active.size]
    slots = (np.pad(part, (0, size - active.size)) for part in (active, sides[active]))
    free = np.eye(size) - basis @ basis.T
    return point, *slots, inverse @ (start - point), inverse, free, sides != 0


def _guessed_sides(
    start: np.ndarray, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Choose independent rows whose multipliers have the right signs, by block pivoting.

    Each round holds the broken rows and releases those that pull the wrong way. That can cycle, so
    after `BLOCK_ROUNDS` it only releases.
    """
    from scipy.linalg import cho_solve, lapack

    sides, point, is_wrong = np.zeros(len(rows)), start, np.zeros(len(rows), bool)
    for turn in itertools.count():
        stop_if_due()
        values = rows @ point
        excess = np.where(sides == 0, finite(values - np.clip(values, lower, upper)), 0.0)
        sides[is_wrong] = 0
        room = (len(start) - np.count_nonzero(sides)) * (turn < BLOCK_ROUNDS)
        entering = np.argsort(-abs(excess))[: min(room, np.count_nonzero(excess))]
        if not (entering.size or is_wrong.any()):
            break
        sides[entering] = np.sign(excess[entering])
        block = rows[held := sides.nonzero()[0]]
        factor, order, rank, _ = lapack.dpstrf(block @ block.T, tol=INDEPENDENT)
        sides[held[order[rank:] - 1]] = 0
        block = rows[held := held[order[:rank] - 1]]
        misses = block @ start - np.where(sides > 0, upper, lower)[held]
        multipliers = cho_solve((factor[:rank, :rank], False), misses, check_finite=False)
        point, is_wrong = start - multipliers @ block, np.zeros(len(rows), bool)
        is_wrong[held] = (sides[held] * multipliers < 0) & (lower < upper)[held]
    return sides

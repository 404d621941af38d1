"""The nearest point of a polytope, by Goldfarb and Idnani's dual active-set method."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import branch, either, namespace, repeat_while
from pisaa_jax.optimize.local.linear_algebra import dot, norm, outer, times

SWEEPS = 3  # changes of the active set for each row or coordinate; more would be cycling


class Projection(NamedTuple):
    point: Array
    multipliers: Array  # start - point = multipliers @ rows
    exists: Array


class _Work(NamedTuple):
    point: Array
    multipliers: Array
    sides: Array  # 1 for a row held at its upper limit, -1 at its lower, else 0
    inverse: Array  # the pseudo-inverse of the rows that are held, transposed
    free: Array  # projects on the directions that keep them held
    entering: Array  # the row on its way in, or -1
    excused: Array  # rows that those held contradict, but by no more than their slack
    is_stuck: Array
    broken: Array  # by how much each other row misses, beyond its slack


def project(start: Array, rows: Array, lower: Array, upper: Array, slack: Array) -> Projection:
    """In each lane, the point nearest `start` with `lower <= rows @ point <= upper`, give or take
    `slack`."""
    xp, (lanes, count, size), eps = namespace(start), rows.shape, np.finfo(start.dtype).eps
    norms = norm(rows)
    norms = xp.where(norms > 0, norms, 1.0)
    rows, lower, upper, slack = rows / norms[..., None], lower / norms, upper / norms, slack / norms
    lane, index, sizes = xp.arange(lanes), xp.arange(count), xp.abs(rows) * eps**0.6

    def excess(point: Array) -> Array:
        values = times(rows, point)
        return values - xp.minimum(xp.maximum(values, lower), upper)

    def checked(work: _Work) -> _Work:
        missed = abs(excess(work.point)) - slack - times(sizes, abs(work.point))
        return work._replace(broken=xp.where((work.sides == 0) & ~work.excused, missed, 0.0))

    def is_open(work: _Work) -> Array:
        return ((work.broken.max(1) > 0) | (work.entering >= 0)) & ~work.is_stuck

    def changed(work: _Work) -> _Work:
        entering = xp.where(work.entering >= 0, work.entering, work.broken.argmax(1)).astype("i4")
        row, over = rows[lane, entering], excess(work.point)[lane, entering]
        side, is_entering = xp.sign(over)[:, None], index == entering[:, None]
        along, shares = times(work.free, times(work.free, row)), times(work.inverse, row)
        room = dot(along, along)
        full = xp.where(room > (100 * eps) ** 2, abs(over) / room, np.inf)
        # A row that is held leaves when its multiplier reaches zero.
        fades = (work.sides * side * shares > 100 * eps) & (lower < upper)
        limits = xp.where(fades, abs(work.multipliers / shares), np.inf)
        length, leaving = xp.minimum(full, limits.min(1)), limits.argmin(1)
        is_stuck, enters, length = length == np.inf, full <= length, side * length[:, None]

        def stepped() -> _Work:
            out = work.inverse[lane, leaving]
            leaves = (index == leaving[:, None]) & ~enters[:, None]
            axis, gained = either(enters, along, out), is_entering - shares
            dual = axis / dot(axis, axis)[:, None]
            weights = either(enters, gained, -times(work.inverse, out))
            inverse = xp.where(leaves[..., None], 0.0, work.inverse + outer(weights, dual))
            sides = xp.where(is_entering & enters[:, None], side, work.sides * ~leaves)
            # Undo the drift of rounding, which is large when the start is far away.
            point = work.point - length * along
            drift = xp.where(
                sides == 0, 0.0, times(rows, point) - xp.where(sides > 0, upper, lower)
            )
            return work._replace(
                point=point - times(inverse.mT, drift),
                multipliers=xp.where(leaves, 0.0, work.multipliers + length * gained),
                sides=sides,
                inverse=inverse,
                free=work.free + outer(either(enters, -axis, axis), dual),
                entering=xp.where(enters, -1, entering),
            )

        def passed() -> _Work:
            is_excused = abs(over) <= 4 * (slack[lane, entering] + dot(abs(shares), slack))
            excused = work.excused | is_entering
            return work._replace(entering=0 * entering - 1, excused=excused, is_stuck=~is_excused)

        return checked(branch(is_stuck, passed, stepped))

    zero, none = xp.zeros_like(norms), xp.zeros(lanes, "i4")
    free = xp.zeros((lanes, size, size), start.dtype) + xp.eye(size, dtype=start.dtype)
    work = _Work(start, zero, zero, xp.zeros_like(rows), free, none - 1, zero > 0, none > 0, zero)
    most = SWEEPS * min(count, 3 * size) + 3
    work, _ = repeat_while(
        xp,
        lambda loop: is_open(loop[0]).any() & (loop[1] < most),
        lambda loop: (
            branch(is_open(loop[0]), lambda: changed(loop[0]), lambda: loop[0]),
            loop[1] + 1,
        ),
        (checked(work), 0),
    )
    exists = ~work.is_stuck & (work.broken.max(1) <= 0) & xp.isfinite(work.point).all(1)
    return Projection(work.point, work.multipliers / norms, exists)

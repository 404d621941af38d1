"""The nearest point of a polytope, by Goldfarb and Idnani's dual active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.pytree import either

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
    changes: Array


def project(start: Array, rows: Array, lower: Array, upper: Array, slack: Array) -> Projection:
    """The point nearest `start` with `lower <= rows @ point <= upper`, give or take `slack`."""
    eps, size = jnp.finfo(start.dtype).eps, start.size
    norms = norm(rows)
    norms = jnp.where(norms > 0, norms, 1.0)
    rows, lower, upper, slack = rows / norms[:, None], lower / norms, upper / norms, slack / norms
    index = jnp.arange(len(rows), dtype="i4")

    def excess(point: Array) -> Array:
        values = rows @ point
        return values - jnp.clip(values, lower, upper)

    def broken(work: _Work) -> Array:
        allowed = slack + eps**0.6 * jnp.abs(rows) @ jnp.abs(work.point)
        return jnp.where(
            (work.sides == 0) & ~work.excused, jnp.abs(excess(work.point)) - allowed, 0
        )

    def goes_on(work: _Work) -> Array:
        is_open = (broken(work).max() > 0) | (work.entering >= 0)
        return is_open & ~work.is_stuck & (work.changes < SWEEPS * min(len(rows), 3 * size) + 3)

    def change(work: _Work) -> _Work:
        entering = jnp.where(work.entering >= 0, work.entering, broken(work).argmax().astype("i4"))
        row, over = rows[entering], excess(work.point)[entering]
        side, is_entering = jnp.sign(over), index == entering
        along, shares = work.free @ (work.free @ row), work.inverse @ row
        room = along @ along
        full = jnp.where(room > (100 * eps) ** 2, jnp.abs(over) / room, jnp.inf)
        # A row that is held leaves when its multiplier reaches zero.
        fades = (work.sides * side * shares > 100 * eps) & (lower < upper)
        limits = jnp.where(fades, jnp.abs(work.multipliers / shares), jnp.inf)
        length, leaving = jnp.minimum(full, limits.min()), limits.argmin()
        is_stuck, enters, length = length == jnp.inf, full <= limits.min(), side * length
        multipliers = work.multipliers + length * (is_entering - shares)

        out, leaves = work.inverse[leaving], (index == leaving) & ~enters
        axis, square = jnp.where(enters, along, out), jnp.where(enters, room, out @ out)
        weights = jnp.where(enters, is_entering - shares, -work.inverse @ out)
        inverse = jnp.where(leaves[:, None], 0.0, work.inverse + jnp.outer(weights, axis / square))
        free = work.free + jnp.where(enters, -1, 1) * jnp.outer(axis, axis / square)
        sides = jnp.where(is_entering & enters, side, jnp.where(leaves, 0.0, work.sides))
        # Undo the drift of rounding, which is large when the start is far away.
        point = work.point - length * along
        drift = jnp.where(sides == 0, 0.0, rows @ point - jnp.where(sides > 0, upper, lower))
        new = _Work(
            point - drift @ inverse,
            jnp.where(leaves, 0.0, multipliers),
            sides,
            inverse,
            free,
            jnp.where(enters, -1, entering),
            work.excused,
            is_stuck,
            work.changes + 1,
        )
        is_excused = jnp.abs(over) <= 4 * (slack[entering] + jnp.abs(shares) @ slack)
        passed = work._replace(
            entering=0 * entering - 1, excused=work.excused | is_entering, is_stuck=~is_excused
        )
        return either(is_stuck, passed, new)

    zero, free, count = jnp.zeros_like(norms), jnp.eye(size, dtype=start.dtype), jnp.zeros((), "i4")
    work = _Work(
        start, zero, zero, jnp.zeros_like(rows), free, count - 1, zero > 0, count > 0, count
    )
    work = lax.while_loop(goes_on, change, work)
    exists = ~work.is_stuck & (broken(work).max() <= 0) & jnp.isfinite(work.point).all()
    return Projection(work.point, work.multipliers / norms, exists)


def norm(vectors: Array) -> Array:
    """Along the last axis, with no square that could overflow."""
    largest = jnp.abs(vectors).max(-1, keepdims=True)
    scaled = vectors / jnp.where(largest > 0, largest, 1.0)
    return largest[..., 0] * jnp.sqrt(jnp.sum(scaled**2, -1))

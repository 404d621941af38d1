"""Levenberg-Marquardt for one point inside a box, with a trust region.

The caller measures the residuals at `trial`, and their slopes too if `accepts` says so. Slopes are
in units of the box's scale. The region is a ball in units of each coordinate's own magnitude.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.pytree import either
from pisaa_jax.core.spaces import Box
from pisaa_jax.descent.differences import magnitude
from pisaa_jax.descent.projection import norm, project
from pisaa_jax.descent.regions import moved_by, narrowed, next_radius, room, unheld

FIRST_RADIUS = 0.3
FRESH_RADIUS = 1e-3  # after a stall
MOST_BEND = 0.5  # of a step's length; a larger correction cannot be trusted
APPROACH = 0.9  # of the way to a wall, since a rate or an amplitude of 0 hides other parameters
NEAR_WALL = 1e-4  # from here a step may end on the wall
PATIENCE = 2  # trials in a row that promise no more than rounding: a stall
DAMPINGS = 0.6 ** np.arange(140)  # tried at once, as shares of one that is surely enough


class Fit(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    trial: Array
    done: Array
    slope: Array  # of the energy at `x`, and 0 where a wall holds it
    residuals: Array
    slopes: Array
    radius: Array
    promised: Array  # the fall in energy at `trial`, were the residuals linear
    is_bent: Array  # whether `trial` is a second try, corrected for the residuals' curvature
    failures: Array
    stalled_at: Array  # the energy at the last stall


def init(box: Box, x: Array, terms: Terms) -> Fit:
    zero, count, size = jnp.zeros((), x.dtype), jnp.zeros((), "i4"), terms.size
    model = jnp.zeros(size, x.dtype), jnp.zeros((size, x.size), x.dtype), zero + FIRST_RADIUS, zero
    return Fit(x, zero + jnp.inf, x, count > 0, 0 * x, *model, count > 0, count, zero + jnp.inf)


def wants_precision(state: Fit) -> Array:
    """Whether rough slopes, such as forward differences, have taken it as far as they can."""
    return state.stalled_at < jnp.inf


def accepts(box: Box, state: Fit, residuals: Array) -> Array:
    energy, is_repeat = jnp.sum(residuals**2), (state.trial == state.x).all()
    return ((energy < state.energy) | is_repeat) & jnp.isfinite(energy) & ~state.done


def step(box: Box, state: Fit, residuals: Array, slopes: Array) -> Fit:
    """Move to the trial if it is lower; else bend the step along the valley, or shorten it."""
    with jax.default_matmul_precision("highest"):
        new = _step(box, state, residuals, jnp.where(jnp.isfinite(slopes), slopes, 0.0))
    rounding = 4 * jnp.finfo(new.energy.dtype).eps * new.energy
    new = new._replace(failures=jnp.where(new.promised > rounding, 0, new.failures + 1))
    again = new._replace(
        done=~(new.energy < new.stalled_at - 1e3 * rounding),
        trial=new.x,
        radius=jnp.maximum(new.radius, FRESH_RADIUS),
        failures=0 * new.failures,
        stalled_at=new.energy,
    )
    stalled = (new.failures > PATIENCE) | (new.trial == new.x).all() | (new.energy == jnp.inf)
    return either(state.done, state, either(stalled, again, new))


def _step(box: Box, old: Fit, residuals: Array, slopes: Array) -> Fit:
    energy, accepted = jnp.sum(residuals**2), accepts(box, old, residuals)
    moved = old._replace(x=old.trial, energy=energy, residuals=residuals, slopes=slopes)
    new, shift = either(accepted, moved, old), box.displacement(old.trial, old.x)
    units, (below, above) = _units(box, new), room(box, new.x)
    length = norm(shift / _units(box, old))
    pull = 2 * new.residuals @ new.slopes
    slope = unheld(box, new.x, pull)
    free = jnp.where((slope == pull) & new.slopes.any(0), units, 0.0)
    left, values, right = jnp.linalg.svd(new.slopes * free, full_matrices=False)
    largest = jnp.where(values[0] > 0, values[0], 1.0)  # divided out, so that no square overflows
    left, values, right = left / largest, values / largest, free[:, None] * right.T
    descent = -values * (new.residuals @ left)

    # What the linear model missed at a rejected trial shows how the valley bends.
    missed = residuals - old.residuals - old.slopes @ shift
    bend = -values * (missed @ left) / _damped(values, descent, old.radius)
    is_bent = ~accepted & ~old.is_bent & (norm(bend) < MOST_BEND * length)
    quality = jnp.where(accepted, (old.energy - energy) / old.promised, -1.0)
    radius = jnp.where(
        is_bent | (length == 0), old.radius, next_radius(old.radius, length, quality)
    )

    root = jnp.sqrt(_damped(values, descent, radius))
    below, above = (
        jnp.where(jnp.abs(gap) > NEAR_WALL * units, APPROACH * gap, gap) for gap in (below, above)
    )
    move = right / root @ project(descent / root, right / root, below, above, 0 * units).point
    trial = moved_by(box, new.x, jnp.where(is_bent, shift + right @ bend, move))
    change = new.slopes @ box.displacement(trial, new.x)
    promised = jnp.where(is_bent, old.promised, -change @ (2 * new.residuals + change))
    return new._replace(trial=trial, slope=slope, radius=radius, promised=promised, is_bent=is_bent)


def _units(box: Box, state: Fit) -> Array:
    sizes = magnitude(narrowed(box, state.x, state.residuals, state.slopes), state.x)
    return jnp.where(box.scale > 0, sizes / box.scale, 1.0)


def _damped(values: Array, descent: Array, radius: Array) -> Array:
    """The squared singular values, plus the least damping that keeps the step in the region."""
    dampings = norm(descent) / radius * DAMPINGS.astype(values.dtype)
    dampings = jnp.maximum(dampings, jnp.finfo(values.dtype).eps ** 2)
    fits = norm(descent / (values**2 + dampings[:, None])) <= radius
    return values**2 + jnp.where(fits, dampings, dampings[0]).min()

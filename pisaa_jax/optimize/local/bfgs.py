"""BFGS inside a box; with limited memory where a full matrix would cost too much.

The caller measures the energy at `trial`, and its gradient too where `accepts` says so. Gradients
and steps are in units of the box's scale.
"""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import branch, either, epsilon, finite, inside, namespace
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.local.linear_algebra import dot, largest, outer, times
from pisaa_jax.optimize.local.regions import is_held

MOST_DENSE, MEMORY = 64, 8  # coordinates; pairs of a shift and a change, beyond that
FIRST_STEP, FRESH_STEP = 1e-2, 1e-5  # of the box's scale: at the start, and after a stall
STILL = 0.9  # a power of the rounding error: a shorter step, relative to the point, is none
FLATTEST = 1e-9  # a curvature, beside 1 along each axis
PATIENCE = 3  # trials in a row that change the energy by no more than rounding: a stall


class Descent(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    trial: Array
    done: Array
    gradient: Array  # at `x`, and 0 where a bound holds it
    direction: Array
    length: Array  # of the step to `trial`, in directions
    curvature: Array  # the inverse Hessian; or the shifts and changes, the latest first
    updates: Array  # of the curvature, since it was last forgotten
    failures: Array
    stalls: Array  # in a row, with nothing gained between them
    stalled_at: Array  # the energy at the last stall


class BFGS(NamedTuple):
    """`boldness` multiplies the first estimate of the inverse Hessian. That estimate suits the
    stiffest direction, and learning to take longer steps in the others costs many gradients."""

    box: Box
    boldness: float = 1.0

    def init(self, x: Array) -> Descent:
        xp, (lanes, size) = namespace(x), x.shape
        zero, count, one = xp.zeros_like(x), xp.zeros(lanes, "i4"), xp.ones(lanes, x.dtype)
        shape = (size, size) if size <= MOST_DENSE else (2, MEMORY, size)
        curvature, infinity = xp.zeros((lanes, *shape), x.dtype), np.inf * one
        return Descent(
            x, infinity, x, count > 0, zero, zero, one, curvature, *[count] * 3, infinity
        )  # type: ignore[call-arg]

    def accepts(self, state: Descent, energy: Array) -> Array:
        # Ties count, so that the gradient can still lead where rounding has flattened the energy.
        return (energy <= state.energy) & (energy < np.inf) & ~state.done

    def magnitudes(self, state: Descent) -> Array:
        return magnitude(self.box, state.trial)

    def step(
        self, state: Descent, energy: Array, gradient: Array, hessian: Array = None
    ) -> Descent:
        """Move to the trial if it is no higher, else shorten the step. A `hessian` replaces the
        estimate of the curvature for as long as it predicts how the gradient changes."""
        new = branch(
            self.accepts(state, energy),
            lambda: self._moved(state, energy, gradient, hessian),
            lambda: self._shortened(state, energy),
        )
        shift = finite(new.length[:, None] * new.direction * self.box.scale)
        trial = inside(self.box, new.x + shift)
        # Near a minimum of zero the energy has no rounding to stall at, but the point has.
        is_still = abs(trial - new.x) <= epsilon(self.box) ** STILL * magnitude(self.box, new.x)
        has_stalled = (new.failures >= PATIENCE) | is_still.all(1)
        return branch(has_stalled, lambda: self._again(new), lambda: new._replace(trial=trial))

    def _again(self, state: Descent) -> Descent:
        """A wrong gradient or curvature can stall a descent far from the bottom. So it measures
        the gradient again, then forgets the curvature, and only then gives up."""
        has_gained = state.energy < state.stalled_at - 8 * self._rounding(state.energy)
        stalls = (state.stalls + 1) * ~has_gained
        return state._replace(
            done=state.done | (stalls >= 2) | (state.energy == np.inf),
            trial=state.x,
            updates=state.updates * (stalls == 0),
            failures=0 * state.failures - 1,
            stalls=stalls,
            stalled_at=state.energy,
        )

    def _moved(self, old: Descent, energy: Array, gradient: Array, hessian: Array) -> Descent:
        xp, x = namespace(old.x), old.trial
        is_free = ~is_held(self.box, x, gradient)
        gradient, shift = finite(gradient) * is_free, self.box.displacement(x, old.x, xp)
        change = (gradient - old.gradient) * is_free
        is_convex, stride = dot(shift, change) > 0, 4 * largest(shift)
        update = self._dense if x.shape[1] <= MOST_DENSE else _limited
        curvature = branch(is_convex, lambda: update(old, shift, change), lambda: old.curvature)
        if hessian is not None:
            hessian = finite(hessian) * is_free[:, None] * is_free[..., None]
            # At a kink, or where rounding blurs it, a Hessian is worse than the estimate.
            miss = largest(times(hessian, shift) - change)
            is_sound = ((miss < 0.9 * largest(change)) | (old.energy == np.inf)) & hessian.any(
                (1, 2)
            )
            is_sound &= old.stalled_at == np.inf
            curvature, is_convex = (
                either(is_sound, _inverse(hessian), curvature),
                is_convex | is_sound,
            )
        direction = -_solved(curvature, gradient) * is_free
        longest = largest(direction)
        # Where the surface curves downwards, the estimate is too timid.
        length = xp.where(is_convex, 1.0, xp.maximum(stride / longest, 1.0))
        new = old._replace(
            x=x,
            energy=energy,
            gradient=gradient,
            direction=direction,
            length=xp.minimum(length, 0.5 / longest),
            curvature=curvature,
            updates=old.updates + is_convex,
            failures=(old.failures + 1) * (energy >= old.energy - self._rounding(energy)),
        )

        def downhill() -> Descent:
            steepest = largest(gradient)[:, None]
            length = xp.where(stride > 0, xp.minimum(stride, 0.5), FRESH_STEP)
            return new._replace(
                direction=-gradient / xp.where(steepest > 0, steepest, 1.0),
                length=xp.where(old.energy == np.inf, FIRST_STEP, length),
                updates=0 * new.updates,
            )

        return branch((new.updates > 0) & (dot(direction, gradient) < 0), lambda: new, downhill)

    def _dense(self, old: Descent, shift: Array, change: Array) -> Array:
        xp = namespace(shift)
        size = largest(change)  # divided out, so that no square overflows
        change = change / size[:, None]
        overlap = dot(shift, change)

        def first() -> Array:
            guess = self.boldness * overlap / dot(change, change) / size
            return guess[:, None, None] * xp.eye(shift.shape[1], dtype=shift.dtype)

        inverse = branch(old.updates > 0, lambda: old.curvature, first)
        image = times(inverse, change)
        # BFGS soon mends an estimate that is too large, and takes long over one that is too small.
        found, expected = overlap / size, dot(change, image)
        growth, unit = xp.maximum(found / expected, 1.0), shift / overlap[:, None]
        half = ((found + growth * expected) / 2)[:, None] * unit - growth[:, None] * image
        correction = outer(half, unit)
        return growth[:, None, None] * inverse + correction + correction.mT

    def _shortened(self, old: Descent, energy: Array) -> Descent:
        """To the bottom of the parabola through what is known, within limits."""
        xp, rise = namespace(old.x), energy - old.energy
        fall = -dot(old.gradient, self.box.displacement(old.trial, old.x, xp))
        factor = fall / (2 * (rise + fall))
        factor = xp.where(factor > 0.1, xp.minimum(factor, 0.5), 0.1)
        # A trial that rose by more than rounding shows a step too long, not a descent's end.
        is_near = rise <= 1e3 * self._rounding(old.energy)
        return old._replace(length=old.length * factor, failures=old.failures + is_near)

    def _rounding(self, energy: Array) -> Array:
        return 2 * epsilon(self.box) * abs(energy)


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """Return the inverse with all curvatures made positive, so that its steps lead downhill."""
    units = finite(abs(np.diagonal(hessian, axis1=1, axis2=2)) ** -0.5)
    values, vectors = np.linalg.eigh(finite(hessian * outer(units, units)))
    return (vectors / np.maximum(abs(values), FLATTEST)[:, None]) @ vectors.mT * outer(units, units)


def _limited(old: Descent, shift: Array, change: Array) -> Array:
    xp = namespace(shift)
    kept = either(old.updates > 0, old.curvature[:, :, :-1], 0.0)
    return xp.concatenate([xp.stack([shift, change], 1)[:, :, None], kept], 2)


def _solved(curvature: Array, gradient: Array) -> Array:
    """The inverse Hessian times the gradient; from a memory, by Nocedal's two loops."""
    if curvature.ndim == 3:
        return times(curvature, gradient)
    xp, shifts, changes = namespace(gradient), curvature[:, 0], curvature[:, 1]
    unit = xp.abs(changes[:, 0]).max(1, keepdims=True)  # so that no square overflows
    changes, vector, sizes = changes / unit[..., None], gradient / unit, []
    weights = finite(1 / dot(shifts, changes))
    for i in range(MEMORY):
        sizes.append(weights[:, i] * dot(shifts[:, i], vector))
        vector = vector - sizes[i][:, None] * changes[:, i]
    vector = vector / (weights[:, 0] * dot(changes[:, 0], changes[:, 0]))[:, None]
    for i in reversed(range(MEMORY)):
        size = sizes[i] - weights[:, i] * dot(changes[:, i], vector)
        vector = vector + size[:, None] * shifts[:, i]
    return vector

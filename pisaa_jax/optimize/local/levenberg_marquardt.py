"""Levenberg-Marquardt inside a box.

The caller measures the residuals at `trial`, and their Jacobian too where `accepts` says so, in
units of the box's scale. Steps are damped in units of each coordinate's own magnitude.
"""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import branch, either, epsilon, finite, namespace
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.local.linear_algebra import (
    cholesky_factor,
    dot,
    least_squares,
    norm,
    times,
    triangular_factor,
)
from pisaa_jax.optimize.local.regions import is_held, moved_by, room

FIRST_STEP, LONGEST_STEP = 0.5, 3.0  # in units; a parameter that is hardly felt would fly off
STIFF = 100.0  # times the damping, for a correction that keeps to the directions across a valley
APPROACH = 0.75  # of the way to a bound, since a rate or an amplitude of 0 hides other parameters
NEAR_BOUND = 1e-4  # from here a step may end on the bound
PATIENCE = 1  # trials in a row that promise no more than rounding; one more is a stall
UNDAMPED = 1e-30  # the least damping, which makes the step Gauss and Newton's
FELT = 1e-4  # of the change that would upset the model; a unit near zero is at least this
LARGE = 2000  # entries of a Jacobian, from which the host tries Cholesky's method before QR
WELL_DAMPED = 1e-4  # above this damping, the digits that Cholesky's method loses do not show


class Fit(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    trial: Array
    done: Array
    gradient: Array  # of the energy at `x`, and 0 where a bound holds it
    factor: Array  # R of the Jacobian, with the residuals as a last column
    damping: Array  # as a share of the energy; 0 until there is a gradient to set it by
    promised: Array  # the fall in energy at `trial`, were the residuals linear
    is_corrected: Array  # whether `trial` is a second try, from the first back into the valley
    rejections: Array  # in a row
    failures: Array
    stalled_at: Array  # the energy at the last stall


class LevenbergMarquardt(NamedTuple):
    box: Box

    def init(self, x: Array) -> Fit:
        xp, (lanes, size) = namespace(x), x.shape
        zero, count = xp.zeros(lanes, x.dtype), xp.zeros(lanes, "i4")
        model = xp.zeros_like(x), xp.zeros((lanes, size + 1, size + 1), x.dtype)
        pace = zero, zero, count > 0, count, count
        return Fit(x, zero + np.inf, x, count > 0, *model, *pace, zero + np.inf)

    def accepts(self, state: Fit, residuals: Array) -> Array:
        """Whether the trial's Jacobian is needed, to move there or to correct the step."""
        return self._sorted(state, dot(residuals, residuals))[0]

    def magnitudes(self, state: Fit) -> Array:
        return self._units(state.x, state.factor)

    def step(self, state: Fit, residuals: Array, jacobian: Array) -> Fit:
        """Move to the trial if it is lower. If not, correct it once, and then damp the step more.

        A long step along a curved valley climbs its side, from where a damped one falls back in.
        """
        xp, energy = namespace(state.x), dot(residuals, residuals)
        is_used, accepted = self._sorted(state, energy)
        factor = _factored(state, is_used, jacobian, residuals)
        quality, corrects = (state.energy - energy) / state.promised, is_used & ~accepted
        rejections = (state.rejections + ~corrects) * ~accepted
        easing = xp.where(quality > 0.7, 0.15, xp.where(quality > 0.25, 0.6, 1.5))
        change = xp.where(accepted, easing, (~corrects + 1) * 2.0 ** (rejections * ~corrects))
        moved = state._replace(x=state.trial, energy=energy, factor=factor)
        new = either(accepted, moved, state)._replace(
            damping=(state.damping * change).astype(energy.dtype),
            is_corrected=corrects,
            rejections=rejections,
        )
        new = self._aimed(new, either(corrects, state.trial, new.x), factor)
        rounding = 4 * epsilon(self.box) * new.energy
        new = new._replace(failures=(new.failures + 1) * ~(abs(new.promised) > rounding))

        def again() -> Fit:
            """Rough derivatives or damping may have stalled it, so it tries once without either."""
            return new._replace(
                done=new.done | ~(new.energy < new.stalled_at - 1e3 * rounding),
                trial=new.x,
                damping=xp.full_like(new.damping, UNDAMPED),
                failures=0 * new.failures,
                stalled_at=new.energy,
            )

        is_still = (new.trial == new.x).all(1) | (new.energy == np.inf)
        return branch((new.failures > PATIENCE) | is_still, again, lambda: new)

    def _sorted(self, state: Fit, energy: Array) -> tuple[Array, Array]:
        """Whether the trial's Jacobian is of use, and whether the trial is the new best."""
        is_usable, is_repeat = (energy < np.inf) & ~state.done, (state.trial == state.x).all(1)
        accepted = ((energy < state.energy) | is_repeat) & is_usable
        is_near_end = state.promised < epsilon(self.box) ** 0.6 * state.energy
        return accepted | (is_usable & ~state.is_corrected & ~is_near_end), accepted

    def _units(self, x: Array, factor: Array) -> Array:
        """Each coordinate's unit of steps.

        The unit is the coordinate's own size. Near zero, and far from the origin where there are no
        bounds, that says nothing, and the unit follows the coordinate's effect on the residuals.
        """
        box, xp, sizes = self.box, namespace(x), norm(factor.mT)
        effects, misfit = sizes[:, :-1] / xp.where(box.scale > 0, box.scale, 1.0), sizes[:, -1:]
        terms = effects * abs(x)
        upsetting = (terms.sum(1, keepdims=True) + misfit) / effects  # it doubles the whole model
        near_zero = xp.minimum(0.1 * box.scale, xp.maximum(0.1, FELT * upsetting))
        own = xp.maximum(abs(x), xp.minimum(near_zero, 0.1 * upsetting))
        reach = finite((terms.min(1, keepdims=True) + misfit) / effects)
        most = xp.where(box.upper - box.lower < np.inf, box.scale, xp.maximum(box.scale, reach))
        return xp.where(own > 0, xp.minimum(own, most), magnitude(box, x))

    def _aimed(self, state: Fit, x: Array, factor: Array) -> Fit:
        """Return the state with its next trial, which is a damped step from `x`."""
        box, xp = self.box, namespace(x)
        jacobian, residuals = factor[:, :, :-1], factor[:, :, -1]
        gradient = 2 * times(jacobian.mT, residuals)
        is_free = ~is_held(box, x, gradient) & (box.scale > 0)
        units = xp.where(is_free, self._units(x, factor) / box.scale, 0.0)
        # Divided by the residuals' length, so that no square overflows.
        length = xp.where(state.energy > 0, xp.sqrt(state.energy), 1.0)[:, None]
        matrix, wanted = jacobian * (units / length)[:, None], -residuals / length
        first = lambda: norm(times(matrix.mT, wanted)) / FIRST_STEP  # noqa: E731
        damping = branch(state.damping > 0, lambda: state.damping, first)
        damping = xp.maximum(damping, (epsilon(box) * abs(matrix).max((1, 2))) ** 2 + UNDAMPED)
        applied = finite(xp.where(state.is_corrected, STIFF * damping, damping))
        below, above = (
            xp.where(abs(gap) > NEAR_BOUND * units, APPROACH * gap, gap) / (units + ~is_free)
            for gap in room(box, x)
        )
        limits = xp.maximum(below, -LONGEST_STEP), xp.minimum(above, LONGEST_STEP)
        trial = moved_by(
            box, x, units * _limited_step(finite(matrix), finite(wanted), applied, *limits)
        )
        change = times(jacobian, box.displacement(trial, x, xp))
        aimed = state._replace(
            gradient=gradient * is_free, promised=-dot(change, 2 * residuals + change)
        )
        return either(state.is_corrected, state, aimed)._replace(trial=trial, damping=damping)


def _factored(state: Fit, is_used: Array, jacobian: Array, residuals: Array) -> Array:
    """R of the Jacobian with the residuals as a last column. Other lanes keep their old one."""
    xp = namespace(residuals)

    def by_qr(rows: Array | slice) -> Array:
        both = xp.concatenate([jacobian[rows], residuals[rows, :, None]], 2)
        return finite(triangular_factor(finite(both)))

    if xp is not np:
        return either(is_used, by_qr(slice(None)), state.factor)
    factor, rows = state.factor.copy(), is_used.nonzero()[0]
    if jacobian[0].size >= LARGE:
        gram = np.empty_like(factor[rows])
        for products, row in zip(gram, rows, strict=True):  # one at a time, so nothing is copied
            products[:-1, :-1] = jacobian[row].T @ jacobian[row]
            products[:-1, -1] = products[-1, :-1] = residuals[row] @ jacobian[row]
            products[-1, -1] = residuals[row] @ residuals[row]
        factor[rows], is_precise = cholesky_factor(gram)
        is_damped = (state.damping[rows] > WELL_DAMPED) | (state.energy[rows] == np.inf)
        rows = rows[~(is_precise | is_damped & np.isfinite(gram).all((1, 2)))]
    if rows.size:
        factor[rows] = by_qr(rows)
    return factor


def _limited_step(
    matrix: Array, wanted: Array, damping: Array, below: Array, above: Array
) -> Array:
    """Coordinates that would go too far stop at their limits, and the others make up for it."""
    xp = namespace(matrix)

    def around_limits() -> Array:
        fixed = xp.clip(move, below, above) * is_cut
        rest = least_squares(matrix * ~is_cut[:, None], wanted - times(matrix, fixed), damping)
        return xp.clip(fixed + finite(rest), below, above)

    move = finite(least_squares(matrix, wanted, damping))
    is_cut = (move < below) | (move > above)
    return branch(is_cut.any(1), around_limits, lambda: move)

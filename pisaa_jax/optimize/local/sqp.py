"""Sequential quadratic programming inside a box, with a trust region.

The caller measures the values at `trial`, and their Jacobian too where `accepts` says so, in units
of the box's scale. Each violation is weighed by its own multiplier, so the constraints' units do
not matter. Where the region holds no step that meets them, a step only lowers the violation.
"""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local import sqp_model
from pisaa_jax.optimize.local.arrays import branch, either, epsilon, namespace
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.local.linear_algebra import dot, times
from pisaa_jax.optimize.local.regions import is_held, moved_by, relative_units
from pisaa_jax.optimize.local.sqp_model import Point

FIRST_RADIUS, FRESH_RADIUS = 0.3, 1e-3  # of each coordinate's magnitude; after a stall
AIMING_RADIUS = 1.0  # of each magnitude: the least region that the quadratic program is given
OVERSHOOT = 0.01  # of the most that a step of its length changes a constraint, to first order
LOST = 100  # times the gain: penalties this large show that the multipliers have run away
MARKUP = 1.5  # of a penalty over its multiplier; above 1, breaking a constraint never pays
PATIENCE = 2  # trials in a row that promise no more than rounding; one more is a stall
# A constraint with noise of its own is never met to rounding, so a descent that has ended may miss
# by this share of the constraint's size, up to this much.
ROUGH_SHARE, ROUGH_MISS = 1e-7, 1e-6


class Descent(NamedTuple):
    x: Array  # the lowest point that has met the constraints, or the last point if none has
    energy: Array  # the penalised objective there; infinite if it misses by more than a tolerance
    trial: Array
    done: Array
    gradient: Array  # of the Lagrangian, and 0 where a bound holds it
    at: Point
    curvature: Array  # of the Lagrangian, apart from what the residuals' Jacobian gives; 0 at first
    multipliers: Array
    penalties: Array  # for a unit of each violation
    weights: Array  # likewise, while restoring
    is_restoring: Array
    is_bent: Array  # whether `trial` is a second try, corrected for the constraints' curvature
    radius: Array
    promised: Array  # the fall in merit at `trial`, were the models exact
    failures: Array
    stalled_at: Array  # the merit at the last stall


class SQP(NamedTuple):
    box: Box
    terms: Terms

    def init(self, x: Array) -> Descent:
        xp, (lanes, size), count = namespace(x), x.shape, self.terms.size

        def full(value: float, *shape: int) -> Array:
            return xp.full((lanes, *shape), value, x.dtype)

        each, no = full(0, len(self.terms.lower)), full(0) > 0
        known = full(0, size), Point(x, full(np.nan, count), full(0, count, size), each)
        learnt = full(0, size, size), each, each, each
        pace = full(FIRST_RADIUS), full(0), xp.zeros(lanes, "i4"), full(np.inf)
        return Descent(x, full(np.inf), x, no, *known, *learnt, no, no, *pace)

    def accepts(self, state: Descent, values: Array) -> Array:
        xp, terms = namespace(state.x), self.terms
        before = self._merit(state, state.at.values) + self._rounding(state)
        is_repeat = (state.trial == state.at.x).all(1)
        # The objective may be undefined where a constraint is broken.
        is_usable = xp.isfinite(terms.objective(values)) | state.is_restoring | is_repeat
        is_usable &= (terms.excess(values) < np.inf).all(1)
        is_usable &= ~self._overshoots(state, values) | state.is_restoring | is_repeat
        return ((self._merit(state, values) < before) | is_repeat) & is_usable & ~state.done

    def magnitudes(self, state: Descent) -> Array:
        return magnitude(self.box, state.trial)

    def step(self, state: Descent, values: Array, jacobian: Array) -> Descent:
        """Move to the trial if its merit is lower; else bend the step, or shorten it."""
        point = sqp_model.measured(self.box, self.terms, state.trial, values, jacobian)
        new = self._stepped(state, point)
        merit, rounding = self._merit(new, new.at.values), self._rounding(new)
        # On a plateau far outside the constraints, restoring steps can gain a little for ever.
        is_crawling = new.promised < epsilon(self.box) ** 0.5 * merit
        is_crawling &= new.is_restoring & (new.radius <= state.radius)
        has_failed = ~(new.promised > rounding) | is_crawling
        new = new._replace(failures=(new.failures + 1) * has_failed)

        def again() -> Descent:
            """Forget the curvature, since a wrong one can stall a descent far from a minimum."""
            return new._replace(
                done=~(merit < new.stalled_at - 1e3 * rounding),
                trial=new.at.x,
                curvature=namespace(merit).zeros_like(new.curvature),
                radius=namespace(merit).full_like(new.radius, FRESH_RADIUS),
                failures=0 * new.failures,
                stalled_at=merit,
            )

        has_stalled = (new.failures > PATIENCE) | (new.trial == new.at.x).all(1)
        last = self._recorded(branch(has_stalled, again, lambda: new))
        last = branch(self._is_lost(last), lambda: self._from_feasible(last), lambda: last)
        return branch(state.done, lambda: state, lambda: last)

    def _is_lost(self, state: Descent) -> Array:
        """Whether the penalties now far outweigh the gain on the best feasible point."""
        objective = self.terms.objective(state.at.values)
        paid = self.terms.penalised(state.at.values, state.penalties) - objective
        least = LOST * abs(state.energy - objective) + dot(
            state.penalties, self._tolerance(state.at)
        )
        return (paid > least) & ~state.done

    def _from_feasible(self, state: Descent) -> Descent:
        """Begin anew at the best feasible point, with short steps."""
        radius = namespace(state.x).full_like(state.radius, FRESH_RADIUS)
        return self.init(state.x)._replace(
            energy=state.energy, radius=radius, stalled_at=state.stalled_at
        )

    def _overshoots(self, state: Descent, values: Array) -> Array:
        """Whether the trial misses a limit by much more than the last point lay from it.

        The merit cannot tell, since a constraint has no penalty until a step has pressed on it.
        This holds only once a feasible point is known.
        """
        xp, terms, at = namespace(state.x), self.terms, state.at
        units, before = relative_units(self.box, at.x), terms.constraints(at.values)
        length = abs(self.box.displacement(state.trial, at.x, xp) / units).max(1, keepdims=True)
        reach = length * times(abs(at.jacobian[:, terms.first_constraint :]), units)
        distance = xp.minimum(abs(before - terms.lower), abs(before - terms.upper))
        allowed = distance + OVERSHOOT * reach + self._tolerance(at)
        return (terms.excess(values) > allowed).any(1) & (state.energy < np.inf)

    def _tolerance(self, at: Point) -> Array:
        """Return by how much each constraint may be missed, for rounding."""
        return epsilon(self.box) ** 0.7 * at.sizes

    def _stepped(self, old: Descent, point: Point) -> Descent:
        xp, box, terms = namespace(old.x), self.box, self.terms
        accepted, shift = self.accepts(old, point.values), box.displacement(point.x, old.at.x, xp)
        learns = accepted & ~old.is_restoring & shift.any(1)
        curvature = branch(learns, lambda: self._learnt(old, point, shift), lambda: old.curvature)
        moved = old._replace(at=point, curvature=curvature)
        length = abs(shift / relative_units(box, old.at.x)).max(1)
        merit = self._merit(old, old.at.values)
        gain = xp.maximum(merit - self._merit(old, point.values), 0.0)
        radius = _next_radius(old.radius, length, xp.where(accepted, gain / old.promised, -1.0))
        # A good step along a curved constraint leaves it, and looks bad. So it gets a second try.
        missed = point.values - old.at.values - times(old.at.jacobian, shift)
        missed = xp.where(xp.arange(terms.size) < terms.first_constraint, 0.0, missed)
        is_bent = ~accepted & ~old.is_bent & (self._merit(old, point.values - missed) < merit)
        keeps = is_bent | (length == 0) | (accepted & (old.promised <= self._rounding(old)))
        new = either(accepted, moved, old)._replace(radius=xp.where(keeps, old.radius, radius))
        new = self._aimed(new._replace(is_bent=is_bent), either(is_bent, missed, 0.0))
        return branch(is_bent, lambda: old._replace(trial=new.trial, is_bent=is_bent), lambda: new)

    def _learnt(self, old: Descent, point: Point, shift: Array) -> Array:
        """Return the curvature after the step to `point`."""
        change = sqp_model.gradient_change(self.terms, old.multipliers, old.at, point)

        def first() -> Array:
            guess = sqp_model.quadratic(self.box, self.terms, old.at, old.curvature, old.radius)[1]
            return sqp_model.first_curvature(guess, shift, change)

        curvature = branch(old.curvature.any((1, 2)), lambda: old.curvature, first)
        return sqp_model.updated(curvature, shift, change)

    def _aimed(self, state: Descent, bend: Array) -> Descent:
        """Choose the next trial, with `bend` added to the values."""
        xp, box, terms, at = namespace(state.x), self.box, self.terms, state.at
        # A small region's own bounds would turn the step aside, and inflate the multipliers. So
        # the step is aimed within a wide one, and then cut to the radius.
        region = sqp_model.region(box, terms, at, bend, xp.maximum(state.radius, AIMING_RADIUS))
        gradient, learnt, whole = sqp_model.quadratic(box, terms, at, state.curvature, state.radius)
        move, multipliers, exists = sqp_model.optimal(region, gradient, whole)
        units = relative_units(box, at.x)
        move = move * xp.minimum(state.radius / abs(move / units).max(1), 1.0)[:, None]
        exists &= xp.isfinite(terms.objective(at.values))
        weights = state.weights
        if xp is not np or not exists.all():
            near = sqp_model.region(box, terms, at, bend, state.radius)
            restoring, weights = sqp_model.restoring(near, units, ~exists)
            move = either(exists, move, restoring)
        wanted = MARKUP * abs(multipliers)
        multipliers = either(exists, multipliers, state.multipliers)
        penalties = xp.maximum(wanted, (state.penalties + wanted) / 2)
        gradient = gradient + times(region.rows.mT, multipliers)
        new = state._replace(
            trial=moved_by(box, at.x, move),
            gradient=xp.where(is_held(box, at.x, gradient), 0.0, gradient),
            multipliers=multipliers,
            penalties=either(exists, penalties, state.penalties),
            weights=weights,
            is_restoring=~exists,
        )
        promised = self._merit(new, at.values) - self._merit(
            new, at.values + times(at.jacobian, move)
        )
        return new._replace(
            promised=promised - xp.where(exists, dot(move, times(learnt, move)) / 2, 0)
        )

    def _recorded(self, state: Descent) -> Descent:
        xp, at = namespace(state.x), state.at
        tolerance = self._tolerance(at)
        rough = state.done[:, None] * xp.minimum(ROUGH_SHARE * at.sizes, ROUGH_MISS)
        is_met = (self.terms.excess(at.values) <= xp.maximum(tolerance, rough)).all(1)
        energy = self.terms.penalised(at.values, state.penalties)
        energy = xp.where(is_met & xp.isfinite(energy), energy, np.inf)
        # An earlier point may be lower only because it used up the tolerance.
        allowed = state.energy + dot(state.penalties, tolerance) + self._rounding(state)
        is_kept = (energy <= allowed) | (state.energy == np.inf)
        return either(is_kept, state._replace(x=at.x, energy=energy), state)

    def _merit(self, state: Descent, values: Array) -> Array:
        return branch(
            state.is_restoring,
            lambda: (state.weights * self.terms.excess(values)).max(1),
            lambda: self.terms.penalised(values, state.penalties),
        )

    def _rounding(self, state: Descent) -> Array:
        """Return the rounding error of the merit."""
        at = state.at
        usual = abs(self.terms.objective(at.values)) + dot(state.penalties, at.sizes)
        size = either(state.is_restoring, (state.weights * at.sizes).max(1), usual)
        return 2 * epsilon(self.box) * size


def _next_radius(radius: Array, length: Array, quality: Array) -> Array:
    """Return the radius after a step that gave the share `quality` of the gain it promised."""
    xp = namespace(radius)
    shorter = xp.minimum(length, radius)
    kept = xp.where(quality > 0.7, xp.maximum(radius, 2 * length), radius)
    return xp.where(quality > 0.2, kept, xp.where(quality >= 0, 0.5 * shorter, 0.3 * shorter))

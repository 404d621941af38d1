"""Sequential quadratic programming for one point inside a box, with a trust region.

The caller measures the values at `trial`, and their slopes too if `accepts` says so. Slopes are in
units of the box's scale. Each violation is priced by its own multiplier, so the constraints' units
do not matter. Where the region holds no step that meets them, a step only lowers the violation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.pytree import either
from pisaa_jax.core.spaces import Box
from pisaa_jax.descent import sqp_model
from pisaa_jax.descent.regions import moved_by, next_radius, relative_units, unheld
from pisaa_jax.descent.sqp_model import Point

FIRST_RADIUS = 0.3  # of each coordinate's magnitude
FRESH_RADIUS = 1e-3  # after a stall
MARKUP = 1.5  # of a price over its multiplier; above 1, breaking a constraint never pays
PATIENCE = 2  # trials in a row that promise no more than rounding: a stall
# A constraint with noise of its own is never met to rounding, so a descent that has ended may miss
# by this share of the constraint's size, up to this much.
ROUGH_SHARE, ROUGH_MISS = 1e-7, 1e-6


class Descent(NamedTuple):
    x: Array  # the lowest point that has met the constraints, or the last point if none has
    energy: Array  # the priced objective there; infinite if it misses by more than a tolerance
    trial: Array
    done: Array
    slope: Array  # of the Lagrangian, and 0 where a wall holds it
    terms: Terms
    at: Point
    curvature: Array  # of the Lagrangian, apart from what the residuals' slopes give
    multipliers: Array
    prices: Array  # of a unit of each violation
    weights: Array  # likewise, while restoring
    is_restoring: Array
    is_bent: Array  # whether `trial` is a second try, corrected for the constraints' curvature
    radius: Array
    promised: Array  # the fall in merit at `trial`, were the models exact
    failures: Array
    stalled_at: Array  # the merit at the last stall


def init(box: Box, x: Array, terms: Terms) -> Descent:
    zero, no, each = (
        jnp.zeros((), x.dtype),
        jnp.zeros((), bool),
        jnp.zeros(len(terms.lower), x.dtype),
    )
    values = jnp.full(terms.size, jnp.nan, x.dtype)
    at = Point(x, values, jnp.zeros((terms.size, x.size), x.dtype))
    known = 0 * x, terms, at, jnp.zeros((x.size,) * 2, x.dtype), each, each, each
    pace = zero + FIRST_RADIUS, zero, jnp.zeros((), "i4"), zero + jnp.inf
    return Descent(x, zero + jnp.inf, x, no, *known, no, no, *pace)


def wants_precision(state: Descent) -> Array:
    """Whether rough slopes, such as forward differences, have taken it as far as they can."""
    return state.stalled_at < jnp.inf


def accepts(box: Box, state: Descent, values: Array) -> Array:
    is_lower = _merit(state, values) < _merit(state, state.at.values) + _rounding(box, state)
    is_repeat, terms = (state.trial == state.at.x).all(), state.terms
    # The objective may be undefined where a constraint is broken.
    is_usable = jnp.isfinite(terms.objective(values)) | state.is_restoring | is_repeat
    return (is_lower | is_repeat) & is_usable & (terms.excess(values) < jnp.inf).all() & ~state.done


def step(box: Box, state: Descent, values: Array, slopes: Array) -> Descent:
    """Move to the trial if its merit is lower; else bend the step, or shorten it."""
    point = Point(state.trial, values, jnp.where(jnp.isfinite(slopes), slopes, 0.0))
    with jax.default_matmul_precision("highest"):
        new = _step(box, state, point)
    merit, rounding = _merit(new, new.at.values), _rounding(box, new)
    new = new._replace(failures=jnp.where(new.promised > rounding, 0, new.failures + 1))
    # Wrong slopes or curvature can stall it far from the bottom, so it measures and learns anew.
    again = new._replace(
        done=~(merit < new.stalled_at - 1e3 * rounding),
        trial=new.at.x,
        curvature=0 * new.curvature,
        radius=jnp.full_like(new.radius, FRESH_RADIUS),
        failures=0 * new.failures,
        stalled_at=merit,
    )
    stalled = (new.failures > PATIENCE) | (new.trial == new.at.x).all()
    return either(state.done, state, _recorded(box, either(stalled, again, new)))


def _step(box: Box, old: Descent, point: Point) -> Descent:
    accepted, shift = accepts(box, old, point.values), box.displacement(point.x, old.at.x)
    curvature = sqp_model.learnt(old.terms, old.curvature, old.multipliers, old.at, point, shift)
    moved = old._replace(
        at=point,
        curvature=jnp.where(old.is_restoring, old.curvature, curvature),
    )
    length, merit = jnp.abs(shift / relative_units(box, old.at.x)).max(), _merit(old, old.at.values)
    gain = jnp.maximum(merit - _merit(old, point.values), 0.0)
    radius = next_radius(old.radius, length, jnp.where(accepted, gain / old.promised, -1.0))
    # A good step along a curved constraint leaves it, and looks bad. So it gets a second try.
    missed = point.values - old.at.values - old.at.slopes @ shift
    missed = jnp.where(jnp.arange(missed.size) < old.terms.first_constraint, 0.0, missed)
    is_bent = ~accepted & ~old.is_bent & (_merit(old, point.values - missed) < merit)
    keeps = is_bent | (length == 0) | (accepted & (old.promised <= _rounding(box, old)))
    new = either(accepted, moved, old)._replace(radius=jnp.where(keeps, old.radius, radius))
    new = _aimed(box, new._replace(is_bent=is_bent), jnp.where(is_bent, missed, 0.0))
    return either(is_bent, old._replace(trial=new.trial, is_bent=is_bent), new)


def _aimed(box: Box, state: Descent, bend: Array) -> Descent:
    """Choose the next trial, with `bend` added to the values."""
    at, terms = state.at, state.terms
    region = sqp_model.region(box, terms, at, bend, state.radius)
    slope, learnt, curvature = sqp_model.quadratic(box, terms, at, state.curvature, state.radius)
    move, multipliers, exists = sqp_model.optimal(region, slope, curvature)
    exists &= jnp.isfinite(terms.objective(at.values))
    restoring, weights = sqp_model.restoring(region, relative_units(box, at.x), ~exists)
    move, wanted = jnp.where(exists, move, restoring), MARKUP * jnp.abs(multipliers)
    multipliers = jnp.where(exists, multipliers, state.multipliers)
    new = state._replace(
        trial=moved_by(box, at.x, move),
        slope=unheld(box, at.x, slope + multipliers @ region.rows),
        curvature=learnt,
        multipliers=multipliers,
        prices=jnp.where(exists, jnp.maximum(wanted, (state.prices + wanted) / 2), state.prices),
        weights=weights,
        is_restoring=~exists,
    )
    promised = _merit(new, at.values) - _merit(new, at.values + at.slopes @ move)
    return new._replace(promised=promised - jnp.where(exists, move @ learnt @ move / 2, 0.0))


def _recorded(box: Box, state: Descent) -> Descent:
    at, sizes = state.at, sqp_model.sizes(box, state.terms, state.at)
    tolerance = jnp.finfo(at.x.dtype).eps ** 0.7 * sizes
    rough = jnp.maximum(tolerance, state.done * jnp.minimum(ROUGH_SHARE * sizes, ROUGH_MISS))
    is_met = (state.terms.excess(at.values) <= rough).all()
    energy = state.terms.priced(at.values, state.prices)
    energy = jnp.where(is_met & jnp.isfinite(energy), energy, jnp.inf)
    # An earlier point may be lower only because it used up the tolerance.
    is_kept = energy <= state.energy + jnp.sum(state.prices * tolerance) + _rounding(box, state)
    return either(is_kept | (state.energy == jnp.inf), state._replace(x=at.x, energy=energy), state)


def _merit(state: Descent, values: Array) -> Array:
    largest = (state.weights * state.terms.excess(values)).max()
    return jnp.where(state.is_restoring, largest, state.terms.priced(values, state.prices))


def _rounding(box: Box, state: Descent) -> Array:
    """Of the merit."""
    sizes = sqp_model.sizes(box, state.terms, state.at)
    priced = jnp.abs(state.terms.objective(state.at.values)) + jnp.sum(state.prices * sizes)
    size = jnp.where(state.is_restoring, (state.weights * sizes).max(), priced)
    return 2 * jnp.finfo(size.dtype).eps * size

"""A global search along one coordinate after another, which solves separable functions.

Each line gets a grid, and then its most promising dips are narrowed down by parabolas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.spaces import Box

BATCH = 8
GRID_BATCHES, BATCHES = 5, 9  # of one line
REACH = 3  # scales to each side, where there is no bound
FOCUS = 2.5  # on every other pass the grid is a power of this, to see ripples near the point
OPTIMISM = 0.5  # a dip that is known only coarsely may go lower than its parabola
JUMP = 0.01  # of the scale. Other methods are better at small steps, so those are no gain
PATIENCE = 2  # lines, to begin with; and as many more for each that gains


class Line(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    number: Array  # lines done; they take the coordinates in turn
    patience: Array  # lines that may yet gain nothing, before the sweep gives up
    gains: Array  # lines that gained, in this sweep
    batch: Array
    places: Array  # tried on this line, and infinite until then; the last is where it began
    energies: Array


def init(x: Array, energy: Array, number: Array, gains: Array) -> Line:
    """Begin a sweep. It is the more patient, the more `gains` the one before it had."""
    patience = jnp.minimum(PATIENCE * (1 + gains), x.size)
    return _line(x, energy, number, patience, 0 * gains)


def ask(box: Box, state: Line, offset: Array) -> Array:
    """The next `(BATCH, d)` points. `offset`, in [0, 1), shifts the grid."""
    (passes, i), here = divmod(state.number, state.x.size), state.places[-1]
    low, high, scale = (jnp.asarray(values)[i] for values in (box.lower, box.upper, box.scale))
    low, high = jnp.maximum(low - here, -REACH * scale), jnp.minimum(high - here, REACH * scale)
    cell = (jnp.arange(BATCH) * GRID_BATCHES + state.batch).astype(here.dtype) + offset
    share = cell / (BATCH * GRID_BATCHES)
    focused = jnp.where(share < 0.5, low, high) * jnp.abs(2 * share - 1) ** FOCUS
    grid = here + jnp.where(passes % 2 == 0, low + (high - low) * share, focused)
    dips = _in_the_dips(state.places, state.energies)
    places = jnp.where((state.batch >= GRID_BATCHES) & jnp.isfinite(dips), dips, grid)
    is_moved = jnp.arange(state.x.size) == i
    return jax.vmap(lambda place: box.nearest(jnp.where(is_moved, place, state.x)))(places)


def tell(box: Box, state: Line, points: Array, energies: Array) -> Line:
    def written(old: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(old, new, state.batch * BATCH, 0)

    i = state.number % state.x.size
    state = state._replace(
        x=jnp.where(energies.min() < state.energy, points[energies.argmin()], state.x),
        energy=jnp.minimum(energies.min(), state.energy),
        batch=state.batch + 1,
        places=written(state.places, points[:, i]),
        energies=written(state.energies, energies),
    )
    has_gained = jnp.abs(state.x[i] - state.places[-1]) > JUMP * jnp.asarray(box.scale)[i]
    patience = jnp.minimum(state.patience + jnp.where(has_gained, PATIENCE, -1), state.x.size)
    following = _line(state.x, state.energy, state.number + 1, patience, state.gains + has_gained)
    return jax.tree.map(lambda a, b: jnp.where(state.batch == BATCHES, a, b), following, state)


def _line(x: Array, energy: Array, number: Array, patience: Array, gains: Array) -> Line:
    empty = jnp.full(BATCHES * BATCH + 1, jnp.inf, x.dtype)
    tried = empty.at[-1].set(x[number % x.size]), empty.at[-1].set(energy)
    return Line(x, energy, number, patience.astype("i4"), gains, jnp.int32(0), *tried)


def _in_the_dips(places: Array, energies: Array) -> Array:
    """Two new places in each of the dips whose parabolas go lowest; NaN where there are too few."""
    places, energies = jax.lax.sort_key_val(places, energies)
    left, right = places[:-2] - places[1:-1], places[2:] - places[1:-1]
    rise_left, rise_right = energies[:-2] - energies[1:-1], energies[2:] - energies[1:-1]
    bend = (rise_right / right - rise_left / left) / (right - left)
    vertex = (right - rise_right / right / bend) / 2
    bottom = energies[1:-1] - bend * (vertex**2 - OPTIMISM * left * right)
    is_dip = (rise_left >= 0) & (rise_right >= 0) & jnp.isfinite(bottom)
    chosen = jnp.argsort(jnp.where(is_dip, bottom, jnp.inf))[: BATCH // 2]
    centre = jnp.where(is_dip, places[1:-1], jnp.nan)[chosen]
    wider = jnp.where(right > -left, right, left)[chosen]
    return jnp.concatenate([centre + vertex[chosen], centre + 0.38 * wider])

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


class Line(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    coordinate: Array
    batch: Array
    places: Array  # tried on this line; infinite until then
    energies: Array
    before: Array  # the energy when the line began
    idle: Array  # lines in a row that gained nothing


def init(x: Array, energy: Array, coordinate: Array, idle: Array | int = 0) -> Line:
    empty = jnp.full(BATCHES * BATCH + 1, jnp.inf, x.dtype)
    places, energies = empty.at[-1].set(x[coordinate]), empty.at[-1].set(energy)
    counts = jnp.asarray(coordinate, "i4"), jnp.zeros((), "i4")
    return Line(x, energy, *counts, places, energies, energy, jnp.asarray(idle, "i4"))


def ask(box: Box, state: Line, offset: Array) -> Array:
    """The next `(BATCH, d)` points. `offset`, in [0, 1), shifts the grid."""
    i, here = state.coordinate, state.places[-1]
    low, high, scale = (jnp.asarray(values)[i] for values in (box.lower, box.upper, box.scale))
    low, high = jnp.maximum(low, here - REACH * scale), jnp.minimum(high, here + REACH * scale)
    cell = (jnp.arange(BATCH) * GRID_BATCHES + state.batch).astype(here.dtype) + offset
    grid = low + (high - low) * cell / (BATCH * GRID_BATCHES)
    dips = _in_the_dips(state.places, state.energies)
    places = jnp.where((state.batch >= GRID_BATCHES) & jnp.isfinite(dips), dips, grid)
    is_moved = jnp.arange(state.x.size) == i
    return jax.vmap(lambda place: box.nearest(jnp.where(is_moved, place, state.x)))(places)


def tell(state: Line, points: Array, energies: Array, tolerance: Array) -> Line:
    def written(old: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(old, new, state.batch * BATCH, 0)

    state = state._replace(
        x=jnp.where(energies.min() < state.energy, points[energies.argmin()], state.x),
        energy=jnp.minimum(energies.min(), state.energy),
        batch=state.batch + 1,
        places=written(state.places, points[:, state.coordinate]),
        energies=written(state.energies, energies),
    )
    idle = jnp.where(state.energy < state.before - tolerance, 0, state.idle + 1)
    following = init(state.x, state.energy, (state.coordinate + 1) % state.x.size, idle)
    return jax.tree.map(lambda a, b: jnp.where(state.batch == BATCHES, a, b), following, state)


def _in_the_dips(places: Array, energies: Array) -> Array:
    """Two new places in each of the dips whose parabolas go lowest; NaN where there are too few."""
    places, energies = jax.lax.sort_key_val(places, energies)
    left, right = places[:-2] - places[1:-1], places[2:] - places[1:-1]
    rise_left, rise_right = energies[:-2] - energies[1:-1], energies[2:] - energies[1:-1]
    bend = (rise_right / right - rise_left / left) / (right - left)
    vertex = (right - rise_right / right / bend) / 2
    bottom = energies[1:-1] - bend * vertex**2
    is_dip = (rise_left >= 0) & (rise_right >= 0) & jnp.isfinite(bottom)
    chosen = jnp.argsort(jnp.where(is_dip, bottom, jnp.inf))[: BATCH // 2]
    centre = jnp.where(is_dip, places[1:-1], jnp.nan)[chosen]
    wider = jnp.where(right > -left, right, left)[chosen]
    return jnp.concatenate([centre + vertex[chosen], centre + 0.38 * wider])

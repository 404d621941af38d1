"""In one or two coordinates, random points cover the box finely, and descents finish the job.

That needs two small programs where the plan needs large ones. It settles only the plain cases.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.compiling import jit
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.vectorising import map_lanes
from pisaa_jax.descent import quasi_newton

MOST_COORDINATES = 2
REPLICATES, CELLS, CELL_POINTS = 2, 36, 4096  # each replicate draws as many in every cell
LOWEST = 12  # descents from a replicate's lowest points, beside one from each cell's
MOST_STEPS = 200
MOST_PLACES = 8  # at which the lowest minimum is found
NEAREST = 1e-3  # of the box's scale: about the distance between the points
SMOOTH = 3e-3  # of the typical slope at the starts; a descent that ends with more has met a kink
SAME = 1e-4  # of what the lowest starts fell: minima this close agree


class Glance(NamedTuple):
    x: np.ndarray  # of each replicate
    energy: np.ndarray
    screened: np.ndarray  # the lowest energy of each before it descended
    typical: float  # a cell's lowest energy, above the best
    tolerance: float
    agreeing: int  # descents from the lowest points; 0 unless most ended in one smooth minimum
    steps: int
    evaluations: int
    invalid: int


def glance(problem: Problem, x0: np.ndarray | None, generator: np.random.Generator) -> Glance:
    box = problem.space
    assert isinstance(box, Box)
    points = _stratified(box, generator)
    raw = np.asarray(_energies(problem, points))
    energy = np.where(raw > -np.inf, raw, np.inf).reshape(REPLICATES, -1)
    by_cell = energy.reshape(REPLICATES, CELLS, -1).argmin(2) + CELL_POINTS * np.arange(CELLS)
    chosen = np.hstack([np.argpartition(energy, LOWEST)[:, :LOWEST], by_cell])
    before = np.take_along_axis(energy, chosen, 1)
    cell, place = np.divmod(chosen + energy.shape[1] * np.c_[:REPLICATES], CELL_POINTS)
    starts = points[cell, :, place]
    if x0 is not None:  # in place of one cell's point, so it can only show the others wrong
        starts[0, -1] = x0

    x, after, slopes, steps = jax.device_get(_descend(problem, starts.reshape(chosen.size, -1)))
    x, after = x.reshape(starts.shape), after.reshape(chosen.shape)
    best, (first, last) = after.min(), slopes.reshape(2, *chosen.shape)
    with np.errstate(invalid="ignore"):
        fall = np.median(before[:, :LOWEST]) - best
        tolerance = SAME * fall + 8 * np.spacing(abs(best))
        agrees = (after <= best + tolerance) & (first > 0) & (last < SMOOTH * np.median(first))
        typical = np.median(before) - best
    is_plain = np.isfinite(typical) and (agrees[:, :LOWEST].mean(1) > 0.5).all()
    # A curve of equal minima takes all the lowest points, and hides what lies beside it.
    is_plain = is_plain and _places(box, x[:, :LOWEST][agrees[:, :LOWEST]]) <= MOST_PLACES
    x, after, all_steps = x[np.arange(REPLICATES), after.argmin(1)], after.min(1), int(steps)
    if is_plain:
        around = _around(box, x[after.argmin()], chosen.size, generator)
        ends, energies, _, steps = jax.device_get(_descend(problem, around))
        all_steps += int(steps)
        if energies.min() < best - tolerance:
            x[0], after[0], is_plain = ends[energies.argmin()], energies.min(), False
    return Glance(
        x,
        after,
        before.min(1),
        float(typical),
        float(tolerance),
        int(is_plain * agrees[:, :LOWEST].sum()),
        all_steps,
        raw.size + all_steps * chosen.size,
        int(np.sum(~(raw > -np.inf))),
    )


def _places(box: Box, x: np.ndarray) -> int:
    gaps = np.abs(box.displacement(x[:, None], x[None], np)).max(2)
    return int(np.sum(~np.tril(gaps < NEAREST / 10, -1).any(1)))


def _around(box: Box, x: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """At all distances, since a deeper basin too small for the points is most often a neighbour."""
    distance = np.geomspace(NEAREST, 0.1, count)[:, None] * box.scale
    return box.nearest(x + distance * generator.normal(size=distance.shape), np).astype(x.dtype)


def _stratified(box: Box, generator: np.random.Generator) -> np.ndarray:
    """`(cells of all replicates, coordinates, points)`, in a grid of cells."""
    size, real = box.lower.size, box.lower.dtype
    side = round(CELLS ** (1 / size))
    corners = np.tile(np.indices((side,) * size).reshape(size, -1).T, (REPLICATES, 1))
    points = generator.random((len(corners), size, CELL_POINTS), real)
    points += corners[..., None].astype(real)
    points *= ((box.upper - box.lower) / side)[:, None]
    return np.minimum(points + box.lower[:, None], box.upper[:, None])


@jit
def _energies(problem: Problem, cells: Array) -> Array:
    return lax.map(map_lanes(problem.evaluate), cells)


@functools.partial(jit, hasty=True)
def _descend(problem: Problem, starts: Array) -> tuple[Array, Array, Array, Array]:
    """The ends, their energies, the steepest slopes at both ends, and the steps taken."""
    box = problem.space
    assert isinstance(box, Box)
    Loop = tuple[quasi_newton.Descent, Array, Array]

    def one(lane: quasi_newton.Descent) -> quasi_newton.Descent:
        energy, slope = jax.value_and_grad(problem.evaluate)(lane.trial)
        return quasi_newton.step(box, lane, finite_or_infinite(energy), slope * box.scale)

    def step(loop: Loop) -> Loop:
        lanes = jax.vmap(one)(loop[0])
        return lanes, jnp.where(loop[2] == 0, jnp.abs(lanes.slope).max(1), loop[1]), loop[2] + 1

    def goes_on(loop: Loop) -> Array:
        return ~loop[0].done.all() & (loop[2] < MOST_STEPS)

    lanes = jax.vmap(lambda x: quasi_newton.init(box, x))(starts)
    lanes, first, steps = lax.while_loop(goes_on, step, (lanes, lanes.energy, jnp.int32(0)))
    last = jnp.where(lanes.done, jnp.abs(lanes.slope).max(1), jnp.inf)
    return lanes.x, lanes.energy, jnp.stack([first, last]), steps

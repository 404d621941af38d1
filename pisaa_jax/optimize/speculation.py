"""A descent's step where a wide batch costs no more time than one point.

One batch then holds the trial, its neighbours for differences, and other lengths of the step. If
there is room it holds the neighbours for a Hessian too, with which BFGS becomes Newton's method.
"""

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.optimize.local import bfgs, differences
from pisaa_jax.optimize.local.arrays import finite, inside
from pisaa_jax.optimize.local.methods import Lanes, LocalMethod
from pisaa_jax.optimize.state import Context

Measured = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # values, derivatives and Hessians

LENGTHS = np.array([1, 0.4, 2, 0.1, 4, 0.02, 0.7, 8])  # of the step that the method chose
RESOLVED = 0.7  # a power of the rounding error: differences cannot steer a shorter step
FEWEST_NEWTON_TRIES = 3  # lengths that must fit in the batch beside their Hessians


def pays(context: Context, lanes: Lanes) -> bool:
    configuration = context.configuration
    if not configuration.has_gradient:
        return configuration.workers > configuration.dimension + 1
    return isinstance(lanes, bfgs.Descent) and configuration.workers >= 2 * len(lanes.x)


def stepped(context: Context, method: LocalMethod, lanes: Lanes) -> Lanes:
    """Other local methods have no step length to vary, and only get their differences at once."""
    configuration, box, (count, size) = context.configuration, method.box, lanes.x.shape
    is_central, has_gradient = bool((lanes.stalled_at < np.inf).any()), configuration.has_gradient
    each = 1 if has_gradient else 1 + size * (1 + is_central)
    with_hessian = 1 + size if has_gradient else 1 + size * (size + 3) // 2
    trials, tries, is_newton = lanes.trial[:, None], 1, False
    if isinstance(lanes, bfgs.Descent):
        room = configuration.workers // count
        is_newton = room >= FEWEST_NEWTON_TRIES * with_hessian and size <= bfgs.MOST_DENSE
        tries = min(len(LENGTHS), max(1, room // (with_hessian if is_newton else each)))
        shifts = box.displacement(lanes.trial, lanes.x, np) * box.scale
        others = lanes.x[:, None] + finite(LENGTHS[None, 1:tries, None] * shifts[:, None])
        trials = np.concatenate([trials, inside(box, others)], 1)

    x = trials.reshape(-1, size).copy()
    sizes = method.magnitudes(lanes).repeat(tries, 0)  # type: ignore[arg-type]
    step = differences.usual_step(context.search.archive.epsilon, sizes, is_central or is_newton)
    if has_gradient:
        values, derivatives, hessians = _exactly(context, box, x, step if is_newton else None)
    else:
        values, derivatives, hessians = _roughly(context, box, x, step, is_central, is_newton)
    if not isinstance(lanes, bfgs.Descent):
        return method.step(lanes, values, derivatives)  # type: ignore[arg-type]
    best = values.reshape(count, tries).argmin(1)
    rows = np.arange(count) * tries + best
    # Among so many lengths one always gains a little, even where differences no longer lead.
    resolution = context.search.archive.epsilon**RESOLVED * sizes[rows] * (not has_gradient)
    is_still = (
        (abs(x[rows] - lanes.x) <= resolution).all(1)
        & (values[rows] < lanes.energy)
        & (lanes.energy < np.inf)
    )
    x[rows[is_still]], values[rows[is_still]] = lanes.x[is_still], lanes.energy[is_still]
    lanes = lanes._replace(trial=x[rows], length=lanes.length * LENGTHS[best])
    values, hessians = values[rows], None if hessians is None else hessians[rows]
    return bfgs.BFGS(box).step(lanes, values, derivatives[rows], hessians)


def _moved(x: np.ndarray, places: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return each row of `x` once for each row of flags, with the flagged coordinates moved."""
    return np.where(moves, places[:, None], x[:, None]).reshape(-1, x.shape[1])


def _exactly(context: Context, box: Box, x: np.ndarray, step: np.ndarray | None) -> Measured:
    if step is None:
        values, gradients = context.evaluator.derivatives(x)
        return values, gradients * box.scale, None
    (count, size), places = x.shape, differences.neighbours(box, x, step)[0]
    points = np.concatenate([x, _moved(x, places, np.eye(size, dtype=bool))])
    values, gradients = context.evaluator.derivatives(points)
    own, around = np.split(gradients * box.scale, [count])
    hessians = (around.reshape(count, size, size) - own[:, None]) / ((places - x) / box.scale)[
        ..., None
    ]
    return values[:count], own, (hessians + hessians.mT) / 2


def _roughly(
    context: Context, box: Box, x: np.ndarray, step: np.ndarray, is_central: bool, is_newton: bool
) -> Measured:
    (count, size), is_central = x.shape, is_central or is_newton
    places, own = differences.neighbours(box, x, step)[: 1 + is_central], np.eye(size, dtype=bool)
    one, other = np.triu_indices(size * is_newton, 1)
    points = [x, *(_moved(x, p, own) for p in places), _moved(x, places[0], own[one] | own[other])]
    measured = context.evaluator.values(np.concatenate(points))
    values, *around, pairs = np.split(measured, np.cumsum([len(part) for part in points[:-1]]))
    waiting = around.copy()
    derivatives = differences.derivatives(
        lambda _: waiting.pop(0), box, x, values, step, is_central
    )
    if not is_newton:
        return values, derivatives, None
    near, far = ((place - x) / box.scale for place in places)
    first, second = (part.reshape(count, size) - values[:, None] for part in around)
    hessians = own * (2 * (first / near - second / far) / (near - far))[:, None]
    crossed = pairs.reshape(count, -1) - values[:, None] - first[:, one] - first[:, other]
    hessians[:, one, other] = hessians[:, other, one] = crossed / near[:, one] / near[:, other]
    return values, derivatives, hessians

"""A step of descent for a pool with workers to spare. A wave of calls takes as long as one call, so
it measures several step lengths, each with its differences, before it knows which it will keep."""

import numpy as np

from pisaa_jax.optimize.local import bfgs, differences
from pisaa_jax.optimize.local.arrays import finite, inside
from pisaa_jax.optimize.local.methods import Lanes, LocalMethod
from pisaa_jax.optimize.state import Context

LENGTHS = np.array([1, 0.4, 2, 0.1, 4, 0.02, 0.7, 8])  # of the step that the method chose


def pays(context: Context) -> bool:
    configuration = context.configuration
    return configuration.workers > configuration.dimension + 1


def stepped(context: Context, method: LocalMethod, lanes: Lanes) -> Lanes:
    """Other local methods have no step length to vary, and only get their differences at once."""
    box, (count, size) = method.box, lanes.x.shape
    is_central = bool((lanes.stalled_at < np.inf).any())
    needed = count * (1 + size * (1 + is_central))
    trials, tries = lanes.trial[:, None], 1
    if isinstance(lanes, bfgs.Descent):
        tries = min(len(LENGTHS), max(1, context.configuration.workers // needed))
        shifts = box.displacement(lanes.trial, lanes.x, np) * box.scale
        others = lanes.x[:, None] + finite(LENGTHS[None, 1:tries, None] * shifts[:, None])
        trials = np.concatenate([trials, inside(box, others)], 1)

    x = trials.reshape(-1, size)
    sizes = method.magnitudes(lanes).repeat(tries, 0)  # type: ignore[arg-type]
    step = differences.usual_step(context.search.archive.epsilon, sizes, is_central)
    places = differences.neighbours(box, x, step)[: 1 + is_central]
    own = np.eye(size, dtype=bool)
    points = [x, *(np.where(own, p[:, None], x[:, None]).reshape(-1, size) for p in places)]
    measured = context.evaluator.values(np.concatenate(points))
    values, *around = np.split(measured, np.cumsum([len(part) for part in points[:-1]]))
    derivatives = differences.derivatives(lambda _: around.pop(0), box, x, values, step, is_central)
    if isinstance(lanes, bfgs.Descent) and tries > 1:
        best = values.reshape(count, tries).argmin(1)
        rows = np.arange(count) * tries + best
        lanes = lanes._replace(trial=x[rows], length=lanes.length * LENGTHS[best])
        values, derivatives = values[rows], derivatives[rows]
    return method.step(lanes, values, derivatives)  # type: ignore[arg-type]

"""One step of many descents: measure at their trials, with the derivatives that can be had."""

import numpy as np

from pisaa_jax.optimize import speculation
from pisaa_jax.optimize.local import differences
from pisaa_jax.optimize.local.methods import Lanes, LocalMethod
from pisaa_jax.optimize.state import Context


def stepped(
    context: Context, method: LocalMethod, lanes: Lanes, held: np.ndarray | None = None
) -> Lanes:
    """`held` flags the coordinates that each descent must leave where they are."""
    evaluator = context.evaluator
    if held is None and speculation.pays(context, lanes):
        return speculation.stepped(context, method, lanes)
    if context.configuration.has_gradient:
        values, derivatives = evaluator.derivatives(lanes.trial)
        derivatives = derivatives * method.box.scale
        # JAX gives NaN for some derivatives that exist, as of a power of zero.
        if evaluator.terms is not None and (is_broken := ~np.isfinite(derivatives)).any():
            rows = is_broken.any((1, 2)) & np.isfinite(values).all(1)
            rough = _by_differences(context, method, lanes, values, rows, np.ones_like(rows))
            derivatives = np.where(is_broken & rows[:, None, None], rough, derivatives)
    else:
        # Only a stalled descent needs precise derivatives.
        values, has_stalled = evaluator.values(lanes.trial), lanes.stalled_at < np.inf
        derivatives = _by_differences(context, method, lanes, values, True, has_stalled)
    if held is None:
        return method.step(lanes, values, derivatives)  # type: ignore[arg-type]
    derivatives = np.where(held if values.ndim == 1 else held[:, None], 0.0, derivatives)
    new = method.step(lanes, values, derivatives)  # type: ignore[arg-type]
    return new._replace(trial=np.where(held, lanes.x, new.trial))


def _by_differences(
    context: Context,
    method: LocalMethod,
    lanes: Lanes,
    values: np.ndarray,
    is_wanted: np.ndarray | bool,
    is_central: np.ndarray,
) -> np.ndarray:
    """Zero for a trial that will be rejected, which needs none."""
    derivatives = np.zeros((*values.shape, lanes.x.shape[1]))
    is_wanted = is_wanted & method.accepts(lanes, values)  # type: ignore[arg-type]
    sizes = method.magnitudes(lanes)  # type: ignore[arg-type]
    for central in (False, True):
        if (rows := (is_wanted & (is_central == central)).nonzero()[0]).size:
            step = differences.usual_step(context.search.archive.epsilon, sizes[rows], central)
            given = method.box, lanes.trial[rows], values[rows], step, central
            derivatives[rows] = differences.derivatives(context.evaluator.values, *given)
    return derivatives

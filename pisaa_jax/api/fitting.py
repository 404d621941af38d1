"""What residuals and constraints add to a result: the violation, the covariance and its notes."""

import math

import numpy as np

from pisaa_jax.api.outcome import Ending
from pisaa_jax.api.summary import named_values
from pisaa_jax.core.composite import Composite, Terms
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.state import Array
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize import covariance
from pisaa_jax.optimize.local.arrays import epsilon, namespace
from pisaa_jax.runtime.options import Options

ACCURATE = 0.005  # errors that two steps for differences give further apart than this get a note
# Another minimum is named if its χ² is within this much, and it lies this many errors away.
AS_GOOD, FAR = 6.0, 3.0


def evaluations(objective: Objective, budget: float) -> int:
    """The most that `measured` should spend."""
    problem = objective.problem
    if not isinstance(problem, Composite):
        return 0
    assert objective.box is not None
    rung = 2 * objective.box.scale.size * bool(problem.terms.residuals)
    return 3 + rung * int(np.clip(budget / 10 / max(rung, 1), 2, covariance.RUNGS))


def measured(
    objective: Objective, options: Options, evaluator: Evaluator, ending: Ending, most: int
) -> Ending:
    """Measure the best point again; or the least violating one, if none was feasible."""
    terms, before = evaluator.terms, evaluator.spent
    x = evaluator.problem.space.nearest(ending.x.astype(float), np)  # type: ignore[union-attr]
    assert terms is not None
    evaluator.limit = math.inf
    if objective.host is not None:
        objective.host.must_stop = bool
    if terms.loss is not None:  # the covariance needs the residuals themselves
        evaluator = Evaluator(
            objective, replace(evaluator.problem, terms=replace(terms, loss=None))
        )
        before = 0
    with np.errstate(all="ignore"):
        if objective.program is not None:  # the user's own function has the last word
            values, before = terms.kept(objective.function.plain(x, objective.x64)), before - 1
        else:
            values = evaluator.values(x[None])[0]
        fun = float(terms.objective(terms.effective(values)))
        violation = float(terms.excess(values).max(initial=0.0))
        is_found = ending.fun < math.inf
        ending = ending._replace(
            x=x, fun=fun if is_found or violation > 0 else math.inf, violation=violation
        )
        if terms.residuals:
            ending = _with_errors(
                objective, options, evaluator, terms, values, ending, most, is_found
            )
    return ending._replace(evaluations=ending.evaluations + evaluator.spent - before)


def uncertainty_at(
    objective: Objective,
    terms: Terms,
    x: Array,
    values: Array,
    jacobian: Array,
    least: Array,
    is_absolute: bool,
) -> covariance.Uncertainty:
    """In the user's units and order."""
    layout, xp, order = objective.layout, namespace(values), objective.layout.written_order(x.size)
    if layout.log_box is not None:
        jacobian = jacobian / xp.where(np.array(layout.log_box.log), layout.from_log(x, xp), 1.0)
    with np.errstate(all="ignore"):
        free = is_free(objective)
        found = covariance.uncertainty(terms, values, jacobian, free, least, is_absolute)
    return found._replace(
        covariance=found.covariance[order][:, order], is_undetermined=found.is_undetermined[order]
    )


def is_free(objective: Objective) -> Array:
    assert objective.box is not None
    return (objective.box.scale > 0) & ~np.array(objective.layout.integers or False)


def _with_errors(
    objective: Objective,
    options: Options,
    evaluator: Evaluator,
    terms: Terms,
    values: np.ndarray,
    ending: Ending,
    most: int,
    is_found: bool,
) -> Ending:
    box, x, free = evaluator.problem.space, ending.x, is_free(objective)
    least = epsilon(box) ** covariance.EXACT_RANK  # type: ignore[arg-type]
    jacobian = other = (
        evaluator.derivatives(x[None])[1][0]
        if objective.differentiable
        else np.full((terms.size, x.size), np.nan)
    )
    # JAX gives NaN for some derivatives that exist, as of a power of zero.
    if (is_missing := ~np.isfinite(jacobian) & free).any() and is_found:
        rungs = max(2, (most - 3) // (2 * x.size))
        rough = covariance.by_differences(box, x, values, evaluator.values, rungs)  # type: ignore[arg-type]
        jacobian, other = (np.where(is_missing, estimate, jacobian) for estimate in rough[:2])
        gaps = np.linalg.norm(np.nan_to_num(jacobian - other), axis=0) / np.linalg.norm(
            np.nan_to_num(jacobian), axis=0
        )
        least = max(least, np.nan_to_num(gaps[free]).max(initial=0.0))
    found, check = (
        uncertainty_at(objective, terms, x, values, j, least, options.absolute_sigma)
        for j in (jacobian, other)
    )
    errors = np.sqrt(np.diag(found.covariance))
    reduced = float(ending.fun / found.freedom) if found.freedom > 0 else math.nan
    notes = []
    if is_found:
        notes = _of_errors(
            objective, x, found, np.sqrt(np.diag(check.covariance)), options.absolute_sigma
        )
        notes += _of_rivals(objective, ending, errors, 1.0 if options.absolute_sigma else reduced)
    return ending._replace(
        covariance=found.covariance, reduced_chi_square=reduced, notes=(*ending.notes, *notes)
    )


def _of_errors(
    objective: Objective,
    x: np.ndarray,
    found: covariance.Uncertainty,
    others: np.ndarray,
    is_absolute: bool,
) -> list[str]:
    box, order, notes = objective.box, objective.layout.written_order(x.size), []
    assert box is not None
    if found.freedom < 1 and not is_absolute:
        notes.append(
            "The covariance is singular: with no more residuals than parameters, nothing is left "
            "to measure the noise by."
        )
    elif undetermined := np.flatnonzero(found.is_undetermined).tolist():
        notes.append(
            f"The covariance is singular: the data do not determine parameters {undetermined}, "
            "so their variances are infinite. Fix one with equal bounds, or simplify the model."
        )
    elif np.isnan(found.covariance).any():
        notes.append(
            "The covariance is unknown, because most residuals lie beyond f_scale. Raise it."
        )
    elif (
        doubt := np.nan_to_num(np.abs(others / np.sqrt(np.diag(found.covariance)) - 1)).max()
    ) > ACCURATE:
        notes.append(
            f"The errors are uncertain by about {min(doubt, 1):.0%}, because rounding or a kink "
            "blurs the model's derivatives. Compute it in float64, or write it with jax.numpy."
        )
    is_on_bound = ((x <= box.lower) | (x >= box.upper)) & is_free(objective) & ~box.periodic
    if on_bounds := np.flatnonzero(is_on_bound[order]).tolist():
        notes.append(
            f"Parameters {on_bounds} ended on a bound, which the covariance ignores. If the bound "
            "is only a guess, widen it."
        )
    return notes


def _of_rivals(
    objective: Objective, ending: Ending, errors: np.ndarray, variance: float
) -> list[str]:
    layout = objective.layout
    box = objective.box
    order = objective.layout.written_order(ending.x.size)
    assert box is not None
    best = layout.rounded(layout.from_log(ending.x))[order]
    for place, minimum in enumerate(ending.minima[1:], 1):
        other = layout.rounded(layout.from_log(minimum.x))[order]
        rise = max(0.0, np.nan_to_num(np.divide(minimum.energy - ending.fun, variance)))
        gaps = np.where(
            box.periodic[order],
            (box.displacement(minimum.x, ending.x, np) * box.scale)[order],
            other - best,
        )
        is_far = np.abs(gaps) > FAR * errors + 1e-6 * np.abs(best)
        # Terms that swap places, or a sign that a square hides, only reorder the numbers.
        ranks = np.argsort(np.abs(best))
        is_swap = (
            np.abs(np.sort(np.abs(other)) - np.abs(best)[ranks])
            <= 0.1 * errors.max() + 1e-4 * np.abs(best)[ranks]
        )
        if rise < AS_GOOD and is_far.any() and not (is_swap.all() and rise < 0.01):
            names = [name for name, _ in named_values(objective.decode(ending.x))]
            values = ", ".join(f"{names[i]} = {other[i]:.6g}" for i in np.flatnonzero(is_far)[:4])
            return [
                f"Another minimum fits about as well (χ² is {rise:.2g} higher), and lies outside "
                f"the errors: {values}. It is entry {place} of minima. The errors describe only "
                "the first."
            ]
    return []

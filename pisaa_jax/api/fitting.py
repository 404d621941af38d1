"""What a fit or constraints add to a result: the violation, the covariance and its notes."""

import math

import numpy as np

from pisaa_jax.api.outcome import Ending
from pisaa_jax.api.summary import named_values
from pisaa_jax.core.composite import Composite, Terms
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.objective.objective import Objective
from pisaa_jax.objective.residuals import joined_of
from pisaa_jax.optimize import covariance, hessian
from pisaa_jax.optimize.end_point import EndPoint, Examiner
from pisaa_jax.optimize.local.arrays import namespace
from pisaa_jax.runtime.clock import INTERRUPTIONS
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.running import unhurried

ACCURATE = 0.005  # errors that two steps for differences give further apart than this get a note
UNFINISHED = 0.1  # a step that still promises this fall in χ² gets a note: a third of an error
# Another minimum is named if its χ² is within this much, and it lies this many errors away.
AS_GOOD, FAR = 6.0, 3.0
MOST_SPARE = 64  # evaluations kept from a budget, for scales and for parameters with no derivative
NOT_A_MINIMUM = "The fit is not at a minimum"


def evaluations(objective: Objective, budget: float) -> int:
    """Return the evaluations that the search must leave for `measured`."""
    problem = objective.problem
    if not isinstance(problem, Composite):
        return 0
    if not problem.terms.residuals:
        return 3
    size = problem.space.scale.size  # type: ignore[union-attr]
    return 3 + 2 * size * _rungs(objective, size, budget) + int(min(budget / 25, MOST_SPARE))


def measured(
    objective: Objective, options: Options, evaluator: Evaluator, ending: Ending, most: int
) -> Ending:
    """Evaluate the search's answer again, and add its violation and a fit's errors and notes."""
    terms, is_found = evaluator.terms, ending.fun < math.inf
    assert terms is not None
    x = evaluator.problem.space.nearest(ending.x.astype(float), np)  # type: ignore[union-attr]
    if objective.host is not None:
        objective.host.must_stop = bool
    # The covariance needs the residuals themselves, and not their costs.
    evaluator = Evaluator(objective, replace(evaluator.problem, terms=replace(terms, loss=None)))

    def values_at(x: np.ndarray) -> np.ndarray:
        if objective.program is None:
            return evaluator.values(x[None])[0]
        evaluator.spent += 1  # the user's own function has the last word
        return terms.kept(objective.function.plain(x, objective.x64))

    with np.errstate(all="ignore"):
        values, end = values_at(x), None
        if terms.residuals:
            room = max(options.budget.evaluations - ending.evaluations - objective.checks, most)
            rungs = _rungs(objective, x.size, options.budget.evaluations)
            given = is_free(objective), objective.differentiable, options.absolute_sigma
            examiner = Examiner(evaluator, terms, *given, rungs * is_found, room - 1)
            may_move = options.polish and ending.reason not in (*INTERRUPTIONS, "max_time")
            end = examiner.finished(x, values, may_move and is_found)
            x, values = end.x, values if end.x is x else values_at(end.x)
        fun = float(terms.objective(terms.effective(values)))
        violation = float(terms.excess(values).max(initial=0.0))
        ending = ending._replace(
            x=x,
            fun=fun if is_found or violation > 0 else math.inf,
            violation=violation,
            evaluations=ending.evaluations + evaluator.spent,
        )
        if end is None:
            return ending
        ending = ending._replace(residuals=users_residuals(objective, terms, values))
        return _with_errors(objective, options, ending, end, is_found)


def hessian_evaluations(objective: Objective) -> int:
    assert objective.box is not None
    return hessian.cost(objective.box.scale.size, objective.differentiable)


def with_hessian(
    objective: Objective, options: Options, evaluator: Evaluator, ending: Ending, earlier: int
) -> Ending:
    """Add the errors of a likelihood fit, and their notes."""
    box, errordef, before = evaluator.problem.space, options.errordef, evaluator.spent
    assert isinstance(box, Box) and errordef is not None
    x, needed = box.nearest(ending.x.astype(float), np), hessian_evaluations(objective)
    ending = ending._replace(noise=(errordef, math.inf))
    if needed > options.budget.evaluations - earlier - ending.evaluations:
        note = f"There are no errors, since they take {needed:,} evaluations. Allow twice as many."
        unknown = np.full((x.size, x.size), np.nan)
        return ending._replace(covariance=unknown, notes=(*ending.notes, note))
    gradients = (lambda rows: evaluator.derivatives(rows)[1]) if objective.differentiable else None
    evaluator.limit = math.inf
    with np.errstate(all="ignore"), unhurried(objective):
        given = box, x, evaluator.energies, gradients, is_free(objective), errordef
        found, is_flat, doubt = hessian.measured(*given)
        end = EndPoint(x, np.zeros(0), found, is_flat, float(doubt), float(found.fall), True)
        matrix = in_users_terms(objective, x, found.covariance)
        notes = _of_errors(objective, end, True)
        notes += _of_rivals(objective, ending, np.sqrt(np.diag(matrix)), errordef)
    spent = ending.evaluations + evaluator.spent - before
    return ending._replace(covariance=matrix, evaluations=spent, notes=(*ending.notes, *notes))


def users_residuals(objective: Objective, terms: Terms, values: Array) -> Array:
    """Return the residuals shaped as the function gave them, with NaN for those left out."""
    xp, (shape, is_complex) = namespace(values), (joined_of(objective).forms or [((-1,), False)])[0]
    if terms.is_omitted is not None:
        values = xp.where(terms.is_omitted, np.nan, values)
    values = values[: terms.residuals]
    return (values[::2] + 1j * values[1::2] if is_complex else values).reshape(shape)


def in_users_terms(objective: Objective, x: Array, matrix: Array) -> Array:
    """Convert a covariance of the searched coordinates to the user's units and order."""
    layout, xp, order = objective.layout, namespace(x), objective.layout.written_order(x.size)
    if layout.log_box is not None:
        slopes = xp.where(np.array(layout.log_box.log), layout.from_log(x, xp), 1.0)
        matrix = matrix * slopes * slopes[:, None]
    return matrix[order][:, order]


def is_free(objective: Objective) -> Array:
    assert objective.box is not None
    return (objective.box.scale > 0) & ~np.array(objective.layout.integers or False)


def _rungs(objective: Objective, size: int, budget: float) -> int:
    """Return how many step lengths to try for differences, within a tenth of the budget."""
    if objective.differentiable and 4 * size > budget / 2:
        return 0  # they would only stand in for a derivative that is NaN, and starve the search
    return int(np.clip(budget / 10 / (2 * size), 2, covariance.RUNGS))


def _with_errors(
    objective: Objective, options: Options, ending: Ending, end: EndPoint, is_found: bool
) -> Ending:
    matrix, freedom = in_users_terms(objective, end.x, end.found.covariance), end.found.freedom
    reduced, notes = float(ending.fun / freedom) if freedom > 0 else math.nan, []
    if is_found:
        errors, variance = np.sqrt(np.diag(matrix)), 1.0 if options.absolute_sigma else reduced
        notes = _of_errors(objective, end, options.absolute_sigma) + _of_residuals(objective, end)
        notes += _of_rivals(objective, ending, errors, variance)
        known = math.inf if options.absolute_sigma else float(freedom)
        ending = ending._replace(noise=(float(end.found.unit_rise), known))
    return ending._replace(
        covariance=matrix, reduced_chi_square=reduced, notes=(*ending.notes, *notes)
    )


def _of_errors(objective: Objective, end: EndPoint, is_absolute: bool) -> list[str]:
    box, found, notes = objective.box, end.found, []
    assert box is not None

    def listed(flags: np.ndarray) -> list[int] | list[str]:
        places = np.flatnonzero(flags[objective.layout.written_order(flags.size)]).tolist()
        if not places or not isinstance(point := objective.decode(end.x), dict):
            return places
        names = [name for name, _ in named_values(point)]
        return [names[place] for place in places]

    if end.promised > UNFINISHED:
        notes.append(
            f"{NOT_A_MINIMUM}: the derivatives there promise a chi-square {end.promised:.2g} "
            "lower. Allow more evaluations, give a closer start, or measure x from near the data."
        )
    if flat := listed(end.is_flat & found.is_undetermined):
        notes.append(
            f"The covariance is singular: the model is flat in parameters {flat}, so the data do "
            "not determine them. If it should not be, give a start or bounds at which they matter."
        )
    elif found.freedom < 1 and not is_absolute:
        notes.append(
            "The covariance is singular: with no more residuals than parameters, nothing is left "
            "to measure the noise by."
        )
    elif undetermined := listed(found.is_undetermined):
        notes.append(
            f"The covariance is singular: the data do not determine parameters {undetermined}, "
            "so their variances are infinite. If the curve misses the data, give a closer start or "
            "bounds. If not, fix one with equal bounds, or simplify the model."
        )
    elif end.doubt > ACCURATE:
        notes.append(
            f"The errors are uncertain by about {min(end.doubt, 1):.0%}, because rounding or a "
            "kink blurs the model's derivatives. Compute it in float64, or write it with jax.numpy."
        )
    is_on_bound = ((end.x <= box.lower) | (end.x >= box.upper)) & is_free(objective) & ~box.periodic
    if on_bounds := listed(is_on_bound):
        notes.append(
            f"Parameters {on_bounds} ended on a bound, which the covariance ignores. If the bound "
            "is only a guess, widen it."
        )
    return notes


def _of_residuals(objective: Objective, end: EndPoint) -> list[str]:
    assert isinstance(objective.problem, Composite)
    terms, notes = objective.problem.terms, []
    residuals = end.values[: terms.residuals]
    if terms.loss is not None:
        typical = covariance.typical_size(residuals, end.found.freedom)
        near, far = terms.loss.influence(np.array([typical, 2 * typical]), np)
        if (typical > terms.loss.scale and far < near) or np.isnan(end.found.covariance).any():
            notes.append(
                "The covariance is unreliable, because most residuals lie beyond f_scale, where "
                f"this loss ignores them. Raise it: their median size is {typical:.2g}."
            )
    side = math.isqrt(residuals.size)
    if side > 3 and side**2 == residuals.size and end.has_misfit:
        # The differences of all pairs form a matrix of rank 2, even if weighted. Noise never does.
        sample = np.nan_to_num(residuals.reshape(side, side)[:: side // 9 + 1, :: side // 9 + 1])
        if np.linalg.matrix_rank(sample, rtol=1e-6) <= 2 and np.mean(sample != 0) > 0.5:
            notes.append(
                f"The {side} times {side} residuals look like a column less a row, which compares "
                "every value with every measurement. If so, flatten both before subtracting."
            )
    return notes


def _of_rivals(
    objective: Objective, ending: Ending, errors: np.ndarray, variance: float
) -> list[str]:
    """Name the first other minimum that fits about as well and lies outside the errors."""
    layout, box = objective.layout, objective.box
    order = layout.written_order(ending.x.size)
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
                f"Another minimum fits about as well (chi-square is {rise:.2g} higher), and lies "
                f"outside the errors: {values}. It is entry {place} of minima. The errors describe "
                "only the first."
            ]
    return []

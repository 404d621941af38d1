"""What constraints and residuals add to a result: the violation and the covariance."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.api import covariance
from pisaa_jax.api.messages import NOT_FOUND
from pisaa_jax.api.result import Result
from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.compiling import jit
from pisaa_jax.core.composite import Composite, jacobian
from pisaa_jax.core.state import Array
from pisaa_jax.intake.objective import Objective
from pisaa_jax.search.state import Search


def evaluations(objective: Objective) -> int:
    """What `concluded` spends."""
    problem = objective.problem
    if not isinstance(problem, Composite):
        return 0
    by_differences = problem.terms.residuals and not objective.differentiable
    plain_calls = objective.program is not None
    return (
        1
        + plain_calls
        + (covariance.evaluations(individual(problem).size) if by_differences else 0)
    )  # type: ignore[union-attr]


def concluded(objective: Objective, result: Result, x: Array, states: Sequence[Search]) -> Result:
    """Measure the best point `x` again; or the least violating one, if none was feasible."""
    problem = objective.problem
    if not isinstance(problem, Composite):
        return result
    xp: Any = jnp if objective.is_traced else np
    terms, is_found, changes = problem.terms, xp.isfinite(result.fun), dict[str, Any]()
    if known := [state.pricing for state in states if state.pricing is not None]:
        violations = xp.stack([pricing.violation for pricing in known])
        closest = xp.stack([pricing.closest for pricing in known])[violations.argmin()]
        x = xp.where(is_found | (violations.min() == np.inf), x, closest)
    x = problem.space.nearest(x, xp)  # type: ignore[union-attr]
    values, slopes = _measured(objective, problem, x)
    if objective.program is not None:  # the user's own function has the last word
        values = objective.function.plain(x.astype(float), objective.x64)
    with np.errstate(all="ignore"):
        fun, violation = terms.objective(values), terms.excess(values, xp).max(initial=0.0)
    if terms.residuals:
        uncertainty = _uncertainty(objective, problem, x, values, slopes)
        order = objective.layout.written_order(x.size)
        changes["covariance"] = xp.asarray(uncertainty.covariance)[order][:, order]
    changes |= {"x": objective.decode(x), "nfev": result.nfev + evaluations(objective)}
    if objective.is_traced:
        return dataclasses.replace(result, fun=fun, constraint_violation=violation, **changes)

    message, notes = result.message, result.diagnostics
    if violation > 0 and message.startswith(NOT_FOUND):
        reason = message.removeprefix(NOT_FOUND)
        message = f"No feasible point was found: x is the least violating one.{reason}"
    elif terms.residuals and is_found:
        notes += _notes(objective, x, uncertainty)
    changes |= {"fun": float(fun if violation > 0 or is_found else np.inf), "message": message}
    return dataclasses.replace(
        result, constraint_violation=float(violation), diagnostics=notes, **changes
    )


def _measured(objective: Objective, problem: Composite, x: Array) -> tuple[Any, Any]:
    """The values at `x`, and their slopes if a covariance needs them."""
    host, convert = objective.host, jnp.asarray if objective.is_traced else np.asarray
    if problem.terms.residuals and objective.differentiable:
        return jax.tree.map(convert, _jacobian(problem, x))
    if host is not None:
        host.must_stop = bool

    def evaluate(rows: Array) -> Any:
        return host.evaluate(np.asarray(rows)) if host else convert(_on_rows(problem, rows))

    values = evaluate(x[None])[0]
    if not problem.terms.residuals:
        return values, None
    return values, covariance.by_differences(problem.space, problem.terms, x, values, evaluate)  # type: ignore[arg-type]


def _uncertainty(
    objective: Objective, problem: Composite, x: Array, values: Array, slopes: Array
) -> covariance.Uncertainty:
    layout, xp = objective.layout, jnp if objective.is_traced else np
    if layout.log_box is not None:
        slopes = slopes / xp.where(np.array(layout.log_box.log), layout.from_log(x, xp), 1.0)[None]
    power = covariance.EXACT_RANK if objective.differentiable else covariance.ROUGH_RANK
    return covariance.uncertainty(problem.terms, values, slopes, _is_free(objective), power)


def _is_free(objective: Objective) -> Any:
    assert objective.box is not None
    return (objective.box.scale > 0) & ~np.array(objective.layout.integers or False)


def _notes(objective: Objective, x: Array, uncertainty: covariance.Uncertainty) -> tuple[str, ...]:
    box, order = objective.box, objective.layout.written_order(x.size)
    assert box is not None
    notes = []
    if uncertainty.freedom < 1:
        notes.append(
            "The covariance is singular: with no more residuals than parameters, nothing is left "
            "to measure the noise by."
        )
    elif undetermined := np.flatnonzero(np.asarray(uncertainty.is_undetermined)[order]).tolist():
        notes.append(
            f"The covariance is singular: the data do not determine parameters {undetermined}, "
            "so their variances are infinite. Fix one with equal bounds, or simplify the model."
        )
    is_on_wall = ((x <= box.lower) | (x >= box.upper)) & _is_free(objective) & ~box.periodic
    if on_walls := np.flatnonzero(is_on_wall[order]).tolist():
        notes.append(
            f"Parameters {on_walls} ended on a bound, which the covariance ignores. If the bound "
            "is only a guess, widen it."
        )
    return tuple(notes)


_jacobian = jit(jacobian)
_on_rows = jit(lambda problem, rows: jax.vmap(problem.values)(rows))

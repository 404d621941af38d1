"""What a fit makes of its residuals: those that are missing, and a robust loss."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core import losses
from pisaa_jax.core.checks import finite_number
from pisaa_jax.core.composite import Composite
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.state import Array
from pisaa_jax.objective import constraints, evaluator
from pisaa_jax.objective.calls import unmasked
from pisaa_jax.objective.evaluator import Evaluator, Exhausted
from pisaa_jax.objective.objective import Objective

PROBES, ROUNDS = 32, 8  # points at a time at which a residual may turn out to be defined


def read_fit(
    read: Callable[..., Objective],
    arguments: dict[str, Any],
    keywords: dict[str, Any],
    most_checks: float,
) -> Objective:
    """`read(**arguments)`, as the `keywords` of `least_squares` change it."""
    loss, omits = _loss(keywords["loss"], keywords["f_scale"]), omits_nan(keywords["nan_policy"])
    args = arguments["args"] if isinstance(arguments["args"], tuple) else (arguments["args"],)
    try:
        objective = read(**arguments)
    except ValueError as error:
        if "masked array" not in str(error) or not any(map(np.ma.isMaskedArray, args)):
            raise
        # JAX has no masked arrays, so NaN must mark the gaps.
        filled = tuple(unmasked(arg) if np.ma.isMaskedArray(arg) else arg for arg in args)
        objective, omits = read(**arguments | {"args": filled}), True
    joined = getattr(objective.function.fun, "args", [objective.function.fun])[0]
    return _for_fitting(objective, loss, omits or bool(joined.masks), most_checks)


def omits_nan(nan_policy: object) -> bool:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', got {nan_policy!r}")
    return nan_policy == "omit"


def _loss(name: object, scale: float) -> losses.Loss | None:
    if not isinstance(name, str) or name not in losses.NAMES:
        raise ValueError(f"loss must be one of {', '.join(losses.NAMES)}; got {name!r}")
    scale = finite_number("f_scale", scale, above=0)
    return None if name == "linear" else losses.Loss(name, scale)


def _for_fitting(
    objective: Objective, loss: losses.Loss | None, omits: bool, most_checks: float
) -> Objective:
    """A residual that is NaN wherever it is tried is left out, or else named in an error."""
    problem = objective.problem
    assert isinstance(problem, Composite)
    is_missing, count = None, problem.terms.residuals
    if objective.is_traced and omits:
        rows = _probes(objective, np.random.default_rng(0), jnp).astype(problem.terms.lower.dtype)
        is_missing = jnp.isnan(evaluator.values(jax.lax.stop_gradient(problem), rows)[0]).all(0)
        objective.function.evaluations += PROBES
    elif (
        not objective.is_traced and (found := _never_defined(objective, problem, most_checks)).any()
    ):
        is_missing = found  # type: ignore[assignment]
        if not omits:
            places = np.flatnonzero(found[:count])
            named = ", ".join(map(str, places[:5])) + f" and {len(places) - 5} more" * (
                len(places) > 5
            )
            subject = f"residuals {named} are" if len(places) > 1 else f"residual {named} is"
            raise ValueError(
                f"{subject} NaN wherever the parameters lie. If data are missing, pass "
                "nan_policy='omit'; if not, give an x0 at which the model is defined"
            )
    if is_missing is not None:
        is_missing &= np.arange(problem.terms.size) < count
    terms = replace(problem.terms, is_omitted=is_missing, loss=loss)
    if objective.host is not None:
        objective.host.energies_of = functools.partial(constraints.where_feasible, terms)
    return dataclasses.replace(objective, problem=replace(problem, terms=terms))


def _never_defined(objective: Objective, problem: Composite, most_checks: float) -> np.ndarray:
    """Where the NaNs move with the parameters, it closes in on the points that have fewest."""
    assert objective.box is not None
    box, count, generator = objective.box, problem.terms.residuals, np.random.default_rng(0)
    suspects = np.arange(problem.terms.size) < count
    for seen in objective.function.seen():
        suspects &= np.isnan(seen)
    if not suspects.any():
        return suspects
    measure = Evaluator(objective, replace(problem, space=box.astype(problem.terms.lower.dtype)))
    points, measure.limit, fewest = _probes(objective, generator, np), max(most_checks, 2), None
    with contextlib.suppress(Exhausted), np.errstate(all="ignore"):
        for turn in range(ROUNDS):
            counts = []
            for rows in np.array_split(points, 8):
                is_nan = np.isnan(measure.values(rows)[:, :count])
                suspects[:count] &= is_nan.all(0)
                counts.extend(is_nan.sum(1))
                if not suspects.any():
                    raise Exhausted
            if min(counts) == max(counts) and fewest is None:
                break
            if fewest is None or min(counts) <= fewest:
                fewest, centre = min(counts), points[np.argmin(counts)]
            points = box.nearest(
                centre + box.scale * 0.7**turn / 3 * generator.normal(size=points.shape), np
            )
    objective.function.evaluations += measure.spent
    if objective.host is not None:
        objective.host.evaluations -= measure.spent
    # If all are NaN, the model is undefined there, which says nothing about the data.
    return suspects & (suspects.sum() < count)


def _probes(objective: Objective, generator: np.random.Generator, xp: ModuleType) -> Array:
    assert objective.box is not None
    box, luck = objective.box, generator.random((PROBES, objective.box.scale.size))
    points = box.lower + (box.upper - box.lower) * luck
    if objective.x0 is not None:
        start = xp.atleast_2d(objective.x0)[0]
        near = start + box.scale * (2 * luck - 1)
        points = xp.concatenate([start[None], xp.where(xp.isfinite(points), points, near)[1:]])
    return box.nearest(points, xp)

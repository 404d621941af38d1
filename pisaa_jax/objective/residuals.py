"""What a fit makes of its residuals: those that are missing, a robust loss, and its scales."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core import losses
from pisaa_jax.core.checks import finite_number
from pisaa_jax.core.composite import Composite, Terms
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.objective import constraints, evaluator
from pisaa_jax.objective.calls import Joined, unmasked
from pisaa_jax.objective.evaluator import Evaluator, Exhausted
from pisaa_jax.objective.objective import Objective
from pisaa_jax.objective.scales import measured_scales

TRIAL_POINTS, ROUNDS = 32, 8  # points at a time at which a residual may turn out to be defined
MOST_SCALED = 100  # open coordinates; measuring more would keep the search waiting


def read_fit(
    read: Callable[..., Objective],
    arguments: dict[str, Any],
    keywords: dict[str, Any],
    most_checks: float,
) -> Objective:
    """Call `read(**arguments)`, and apply the `keywords` of `least_squares` to the objective."""
    loss, omits = _loss(keywords["loss"], keywords["f_scale"]), omits_nan(keywords["nan_policy"])
    args = arguments["args"] if isinstance(arguments["args"], tuple) else (arguments["args"],)
    if callable(keywords["loss"]) and not (arguments["workers"] or arguments["vectorized"]):
        arguments = arguments | {"workers": map}  # SciPy's losses are written for NumPy
    try:
        objective = read(**arguments)
    except ValueError as error:
        if "masked array" not in str(error) or not any(map(np.ma.isMaskedArray, args)):
            raise
        # JAX has no masked arrays, so NaN must mark the gaps.
        filled = tuple(unmasked(arg) if np.ma.isMaskedArray(arg) else arg for arg in args)
        objective, omits = read(**arguments | {"args": filled}), True
    if keywords.get("is_quiet") and objective.host is not None:
        objective.host.warning = None
    has_mask = bool(joined_of(objective).masks)
    objective = _for_fitting(objective, loss, omits or has_mask, most_checks)
    has_own_scale = isinstance(arguments["bounds"], Box) or isinstance(arguments["fun"], Problem)
    return objective if has_own_scale or objective.is_traced else _scaled(objective, most_checks)


def joined_of(objective: Objective) -> Joined:
    """Return the function that remembers what the residuals were like. It may be wrapped."""
    return getattr(objective.function.fun, "args", [objective.function.fun])[0]


def omits_nan(nan_policy: object) -> bool:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', got {nan_policy!r}")
    return nan_policy == "omit"


def _loss(rho: str | Callable[[Array], Array], scale: float) -> losses.Loss | None:
    if not (callable(rho) or isinstance(rho, str) and rho in losses.NAMES):
        raise ValueError(f"loss must be a function or one of {losses.NAMES}; got {rho!r}")
    if callable(rho) and (shape := np.shape(rho(np.ones(4)))) != (3, 4):
        raise ValueError(
            "loss must be a function from n squares to their costs and two derivatives, of shape "
            f"(3, n); got {shape} for n = 4"
        )
    scale = finite_number("f_scale", scale, above=0)
    return None if rho == "linear" else losses.Loss(rho, scale)


def _scaled(objective: Objective, most_checks: float) -> Objective:
    """Where the bounds give a coordinate no width, the residuals at the start give it a scale."""
    box, problem = objective.box, objective.problem
    assert box is not None and isinstance(problem, Composite)
    is_open = np.isinf(box.upper - box.lower) & ~np.array(objective.layout.integers or False)
    if not 0 < is_open.sum() <= MOST_SCALED or np.atleast_2d(objective.x0).shape[0] > 1:
        return objective
    start, scales = np.ravel(objective.x0), box.scale
    with _checking(objective, replace(problem.terms, loss=None), most_checks) as evaluate:
        scales = measured_scales(evaluate, box, start, evaluate(start[None])[0], is_open)
    space = replace(box, scale=scales)
    return dataclasses.replace(objective, problem=replace(problem, space=space))


@contextlib.contextmanager
def _checking(
    objective: Objective, terms: Terms, most: float
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Yield a function from points to residuals. The block ends once it has evaluated `most`."""
    assert objective.box is not None
    space = objective.box.astype(terms.lower.dtype)
    measure = Evaluator(objective, replace(objective.problem, space=space, terms=terms))
    measure.limit = most
    with contextlib.suppress(Exhausted), np.errstate(all="ignore"):
        yield lambda rows: measure.values(rows)[:, : terms.residuals]
    objective.function.evaluations += measure.spent
    if objective.host is not None:
        objective.host.evaluations -= measure.spent


def _for_fitting(
    objective: Objective, loss: losses.Loss | None, omits: bool, most_checks: float
) -> Objective:
    """A residual that is NaN wherever it is tried is left out, or else named in an error."""
    problem = objective.problem
    assert isinstance(problem, Composite)
    is_missing, count = None, problem.terms.residuals
    if objective.is_traced and omits:
        rows = _trial_points(objective, np.random.default_rng(0), jnp).astype(
            problem.terms.lower.dtype
        )
        is_missing = jnp.isnan(evaluator.values(jax.lax.stop_gradient(problem), rows)[0]).all(0)
        objective.function.evaluations += TRIAL_POINTS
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
    """Flag the residuals that are NaN at every point tried.

    Where the NaNs move with the parameters, it closes in on the points that have fewest.
    """
    assert objective.box is not None
    box, count, generator = objective.box, problem.terms.residuals, np.random.default_rng(0)
    suspects = np.arange(problem.terms.size) < count
    for seen in objective.function.seen():
        suspects &= np.isnan(seen)
    if not suspects.any():
        return suspects
    points, fewest = _trial_points(objective, generator, np), None
    with _checking(objective, problem.terms, max(most_checks, 2)) as evaluate:
        for turn in range(ROUNDS):
            counts = []
            for rows in np.array_split(points, 8):
                is_nan = np.isnan(evaluate(rows))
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
    # If all are NaN, the model is undefined there, which says nothing about the data.
    return suspects & (suspects.sum() < count)


def _trial_points(objective: Objective, generator: np.random.Generator, xp: ModuleType) -> Array:
    assert objective.box is not None
    box, luck = objective.box, generator.random((TRIAL_POINTS, objective.box.scale.size))
    points = box.lower + (box.upper - box.lower) * luck
    if objective.x0 is not None:
        start = xp.atleast_2d(objective.x0)[0]
        near = start + box.scale * (2 * luck - 1)
        points = xp.concatenate([start[None], xp.where(xp.isfinite(points), points, near)[1:]])
    return box.nearest(points, xp)

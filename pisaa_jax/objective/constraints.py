"""Constraints in SciPy's forms, and the one function that joins them to the objective."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.composite import Composite, Terms
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import in_order, key_orders
from pisaa_jax.core.spaces import Box, Discrete
from pisaa_jax.objective.calls import Joined, Limits, linear, unmasked
from pisaa_jax.objective.layout import PLAIN_VECTOR, Layout
from pisaa_jax.objective.limits import require_jacobian
from pisaa_jax.objective.objective import Objective, read_objective
from pisaa_jax.objective.parameters import read_parameters
from pisaa_jax.xla.jaxprs import is_traced

FORMS = "a NonlinearConstraint, a LinearConstraint, or a dict with 'type' and 'fun'"
TRIES = 2000  # random points, to find one that keep_feasible allows


class Constraint(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Any
    upper: Any
    keep_feasible: np.ndarray | None = None  # a flag for all its values, or for each

    @property
    def limits(self) -> Limits:
        return self.lower, self.upper


def read_constraints(constraints: Any) -> list[Constraint]:
    """One constraint or a sequence of them, as `lower <= function(x, *args) <= upper`."""
    if constraints is None:
        return []
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, str | Mapping)
    return [
        _read(f"constraint {i}", c) for i, c in enumerate(constraints if is_many else [constraints])
    ]


def read_composite(
    fun: Any,
    bounds: Any,
    args: Any,
    x0: Any,
    integrality: Any,
    vectorized: bool,
    workers: Any,
    constraints: list[Constraint],
    has_residuals: bool,
    **checking: Any,
) -> Objective:
    """As `read_objective`, with a `Composite` problem. It is float64 where that is our choice."""
    moves, args = None, args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Problem):
        if bounds is not None or args or integrality is not None:
            raise ValueError("a Problem holds its own bounds and args; do not pass them again")
        if not isinstance(fun.space, Box):
            raise TypeError(
                "constraints and residuals need a Box; a Discrete's moves keep it valid"
            )
        (fun, args), bounds, moves = fun.energy.opened(), fun.space, fun.moves  # type: ignore[attr-defined]
    elif isinstance(bounds, Discrete):
        raise TypeError(f"constraints and residuals need a box. On {bounds}, add a penalty instead")
    elif not callable(fun):
        raise TypeError(f"fun must be a function or a Problem, got {fun!r}")
    box, start, layout = read_parameters(bounds, x0, integrality)
    require_jacobian(box.lower.size)
    for index, constraint in enumerate(constraints):
        if constraint.function is linear:
            _check_columns(
                index, constraint.args[0], box.lower.size, layout.structure == PLAIN_VECTOR
            )

    guards = {i: _guard(c) for i, c in enumerate(constraints) if c.keep_feasible is not None}
    joined = Joined((fun, *(c.function for c in constraints)), has_residuals, unmasked, guards)
    all_args = args, *(c.args for c in constraints)
    if guards and has_residuals and not is_traced(all_args, guards, box, start, jnp.asarray(0)):
        joined.allowed_point = _allowed_point(joined, all_args, box, start, layout)
    function = functools.partial(_by_rows, joined) if vectorized else joined
    checking["traced"] = checking.get("traced", False) or is_traced([c.limits for c in constraints])
    given = bounds, all_args, x0, integrality, vectorized, workers
    objective = read_objective(function, *given, float64=True, vector=True, **checking)

    sizes, real = joined.sizes, np.float64 if objective.x64 else np.float32
    require_jacobian(box.lower.size, sizes[0] * has_residuals, sum(sizes[1:]))
    xp: Any = jnp if objective.is_traced else np
    limits = [
        _broadcast(*each, xp)
        for each in zip(range(len(sizes)), constraints, sizes[1:], strict=False)
    ]
    lower, upper = xp.concatenate([np.zeros((2, 0)), *limits], 1).astype(real)
    terms, problem = Terms(lower, upper, sizes[0] * has_residuals), objective.problem
    if objective.host is not None:
        objective.host.energies_of = functools.partial(where_feasible, terms)
        if np.float32 in joined.dtypes:
            _widen(objective)
    composite = Composite(
        problem.energy, problem.space, (), moves, terms, np.ones(len(lower), real)
    )
    return dataclasses.replace(objective, problem=composite)


def _read(name: str, given: Any) -> Constraint:
    if isinstance(given, Mapping):
        kind, args = str(given.get("type")).lower(), given.get("args", ())
        if kind not in ("eq", "ineq"):
            raise ValueError(
                f"the 'type' of {name} must be 'eq' or 'ineq', got {given.get('type')!r}"
            )
        args = _unpacked(args, given.get("fun"))
        function, limits = given.get("fun"), (0.0, 0.0 if kind == "eq" else np.inf)
    elif not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(f"{name} must be {FORMS}; got {given!r}")
    elif hasattr(given, "fun"):
        function, args, limits = given.fun, (), (given.lb, given.ub)
    else:
        matrix = getattr(given, "A", None)  # SciPy's Bounds has none
        if matrix is not None:
            if hasattr(matrix, "toarray"):  # sparse, and perhaps too large to be made dense
                require_jacobian(matrix.shape[-1], constraints=math.prod(matrix.shape[:-1]))
                matrix = matrix.toarray()
            matrix = np.atleast_2d(np.array(matrix, float))
        function, args, limits = linear, (matrix,), (given.lb, given.ub)
    if not callable(function):
        raise TypeError(f"the 'fun' of {name} must be a function, got {function!r}")
    kept = np.asarray(getattr(given, "keep_feasible", False), bool)
    return Constraint(function, args, *limits, kept if kept.any() else None)


def _unpacked(args: Any, function: Any) -> tuple[Any, ...]:
    """As in SciPy, an array holds several arguments; unless the function cannot take that many."""
    if isinstance(args, tuple | list):
        return tuple(args)
    if isinstance(args, str | Mapping) or not np.iterable(args):
        return (args,)
    parts = tuple(args)
    if len(parts) == 1 and hasattr(args, "shape"):  # it serves as its one number, and as an array
        return (args,)
    try:
        inspect.signature(function).bind(None, *parts)
    except TypeError:
        return (args,)
    except ValueError:  # some built-ins have no signature
        pass
    return parts


def _guard(constraint: Constraint) -> Limits:
    """The limits outside which the objective is not called. As in SciPy, an equality has none."""
    xp = jnp if is_traced(constraint.limits) else np
    lower, upper = (xp.asarray(limit, float) for limit in constraint.limits)
    kept = constraint.keep_feasible & (lower != upper)
    return xp.where(kept, lower, -np.inf), xp.where(kept, upper, np.inf)


def _allowed_point(
    joined: Joined,
    args: tuple[tuple[Any, ...], ...],
    box: Box,
    x0: np.ndarray | None,
    layout: Layout,
) -> Any:
    """One at which the residuals may be called, if the starts or random points hold one."""
    points = [] if x0 is None else list(np.atleast_2d(x0))
    if np.isfinite(box.upper - box.lower).all():
        shape = TRIES, len(box.lower)
        points.extend(np.random.default_rng(0).uniform(box.lower, box.upper, shape))
    decoded = map(layout.decode, points)
    try:
        return next((x for x in decoded if joined.allows(joined.constraints(x, args))), None)
    except (AttributeError, TypeError):  # they want JAX's arrays, or will raise this again
        return None


def _check_columns(index: int, matrix: np.ndarray | None, size: int, is_vector: bool) -> None:
    if not is_vector:
        raise TypeError(f"constraint {index} is linear, so the parameters must be one vector")
    if matrix is not None and matrix.shape[1:] != (size,):
        raise ValueError(
            f"the matrix of constraint {index} must have a column for each of the {size} "
            f"coordinates, got shape {matrix.shape}"
        )


def _broadcast(index: int, constraint: Constraint, size: int, xp: Any) -> Any:
    """Its lower and its upper limits, as two rows with a column for each of its values."""
    shapes = [np.shape(limit) for limit in constraint.limits]
    if not set(shapes) <= {(), (1,), (size,)}:
        raise ValueError(
            f"constraint {index} returns {size} values, but its lb and ub have shapes "
            f"{shapes[0]} and {shapes[1]}"
        )
    xp = xp if is_traced(constraint.limits) else np
    lower, upper = (xp.broadcast_to(xp.asarray(limit, float), size) for limit in constraint.limits)
    if xp is np and not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"no finite value lies within the lb and ub of constraint {index}: {lower} and {upper}"
        )
    return xp.stack([lower, upper])


def _by_rows(joined: Joined, rows: Any, *args: tuple[Any, ...]) -> np.ndarray:
    """The first function takes all points at once, and the constraints take one at a time."""
    count, orders = len(jax.tree.leaves(rows)[0]), key_orders(rows)

    def taken(index: int | np.ndarray) -> Any:
        return in_order(jax.tree.map(lambda leaf: leaf[index], rows), orders)

    others = [joined.constraints(taken(row), args) for row in range(count)]
    wanted = np.flatnonzero([joined.allows(values) for values in others])
    firsts = unmasked(joined.part(0, taken(wanted), args[0])) if wanted.size else np.zeros(0)
    if firsts.shape[:1] != wanted.shape:
        raise ValueError(
            f"a vectorized function must return a result for each of its {wanted.size} rows, "
            f"got shape {firsts.shape}"
        )
    known = dict(zip(wanted.tolist(), firsts, strict=True))

    def at_one(x: Any) -> Any:
        row = in_order(jax.tree.map(lambda leaf: leaf[None], x), orders)
        return joined.part(0, row, args[0])[0]

    return np.array(
        [
            joined.join([known[row] if row in known else joined.undefined(at_one), *values])
            for row, values in enumerate(others)
        ]
    )


def where_feasible(terms: Terms, rows: np.ndarray) -> np.ndarray:
    values = rows[:, terms.first_constraint :]
    with np.errstate(all="ignore"):
        is_met = ((terms.lower <= values) & (values <= terms.upper)).all(1)
        return np.where(is_met, terms.objective(terms.effective(rows)), np.inf)


def _widen(objective: Objective) -> None:
    """Differences need float64, also from a JAX function that runs in Python beside the others."""
    assert objective.host is not None and objective.box is not None
    function, x0, box = objective.function, objective.x0, objective.box
    function.callers_x64 = True
    try:
        function.in_python((box.lower + box.upper) / 2 if x0 is None else np.atleast_2d(x0)[0])
    except (TypeError, ValueError):  # it is written for float32 alone
        function.callers_x64 = False
    objective.host.x64 = function.callers_x64

"""Constraints in SciPy's forms, and the one function that joins them to the objective."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.checks import is_traced
from pisaa_jax.core.composite import Composite, Terms
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import in_order, key_orders
from pisaa_jax.core.spaces import Box
from pisaa_jax.intake.calls import Joined, linear, unmasked
from pisaa_jax.intake.layout import PLAIN_VECTOR
from pisaa_jax.intake.objective import Objective, read_objective
from pisaa_jax.intake.parameters import read_parameters

FORMS = "a NonlinearConstraint, a LinearConstraint, or a dict with 'type' and 'fun'"


class Constraint(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Any
    upper: Any


def read_constraints(constraints: Any) -> list[Constraint]:
    """One constraint or a sequence of them, as `lower <= function(x, *args) <= upper`."""
    if constraints is None:
        return []
    is_many = isinstance(constraints, Sequence | np.ndarray) and not isinstance(constraints, str)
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
    elif not callable(fun):
        raise TypeError(f"fun must be a function or a Problem, got {fun!r}")
    box, _, layout = read_parameters(bounds, x0, integrality)
    for index, constraint in enumerate(constraints):
        if constraint.function is linear:
            _check_columns(
                index, constraint.args[0], box.lower.size, layout.structure == PLAIN_VECTOR
            )

    joined = Joined((fun, *(c.function for c in constraints)), has_residuals, unmasked)
    function = functools.partial(_by_rows, joined) if vectorized else joined
    checking["traced"] = checking.get("traced", False) or is_traced([c[2:] for c in constraints])
    given = bounds, (args, *(c.args for c in constraints)), x0, integrality, vectorized, workers
    objective = read_objective(function, *given, float64=True, vector=True, **checking)

    sizes, real = joined.sizes, np.float64 if objective.x64 else np.float32
    xp: Any = jnp if objective.is_traced else np
    limits = [
        _spread(*each, xp) for each in zip(range(len(sizes)), constraints, sizes[1:], strict=False)
    ]
    lower, upper = xp.concatenate([np.zeros((2, 0)), *limits], 1).astype(real)
    terms, problem = Terms(lower, upper, sizes[0] * has_residuals), objective.problem
    if objective.host is not None:
        objective.host.energies_of = functools.partial(_where_feasible, terms)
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
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
        function, limits = given.get("fun"), (0.0, 0.0 if kind == "eq" else np.inf)
    elif not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(f"{name} must be {FORMS}; got {given!r}")
    elif hasattr(given, "fun"):
        function, args, limits = given.fun, (), (given.lb, given.ub)
    else:
        matrix = getattr(given, "A", None)  # SciPy's Bounds has none
        if matrix is not None:
            matrix = np.atleast_2d(np.array(getattr(matrix, "toarray", lambda: matrix)(), float))
        function, args, limits = linear, (matrix,), (given.lb, given.ub)
    if not callable(function):
        raise TypeError(f"the 'fun' of {name} must be a function, got {function!r}")
    if np.any(getattr(given, "keep_feasible", False)):
        warnings.warn(f"keep_feasible of {name} is ignored: the search crosses it", stacklevel=4)
    return Constraint(function, args, *limits)


def _check_columns(index: int, matrix: np.ndarray | None, size: int, is_vector: bool) -> None:
    if not is_vector:
        raise TypeError(f"constraint {index} is linear, so the parameters must be one vector")
    if matrix is not None and matrix.shape[1:] != (size,):
        raise ValueError(
            f"the matrix of constraint {index} must have a column for each of the {size} "
            f"coordinates, got shape {matrix.shape}"
        )


def _spread(index: int, constraint: Constraint, size: int, xp: Any) -> Any:
    """Its lower and its upper limits, as two rows with a column for each of its values."""
    shapes = [np.shape(limit) for limit in constraint[2:]]
    if not set(shapes) <= {(), (1,), (size,)}:
        raise ValueError(
            f"constraint {index} returns {size} values, but its lb and ub have shapes "
            f"{shapes[0]} and {shapes[1]}"
        )
    xp = xp if is_traced(constraint[2:]) else np
    lower, upper = (xp.broadcast_to(xp.asarray(limit, float), size) for limit in constraint[2:])
    if xp is np and not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"no finite value lies within the lb and ub of constraint {index}: {lower} and {upper}"
        )
    return xp.stack([lower, upper])


def _by_rows(joined: Joined, rows: Any, *args: tuple[Any, ...]) -> np.ndarray:
    """The first function takes all points at once, and the constraints take one at a time."""
    count, firsts = len(jax.tree.leaves(rows)[0]), unmasked(joined.part(0, rows, args[0]))
    if firsts.shape[:1] != (count,):
        raise ValueError(
            f"a vectorized function must return a result for each of its {count} rows, "
            f"got shape {firsts.shape}"
        )

    def joined_at(row: int) -> np.ndarray:
        x = in_order(jax.tree.map(lambda leaf: leaf[row], rows), key_orders(rows))
        return joined.join(
            [firsts[row], *(joined.part(i, x, args[i]) for i in range(1, len(args)))]
        )

    return np.array(list(map(joined_at, range(count))))


def _where_feasible(terms: Terms, rows: np.ndarray) -> np.ndarray:
    values = rows[:, terms.first_constraint :]
    with np.errstate(all="ignore"):
        is_met = ((terms.lower <= values) & (values <= terms.upper)).all(1)
        return np.where(is_met, terms.objective(rows.T), np.inf)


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

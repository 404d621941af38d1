"""A problem that the loop can run, with the way back to the user's own terms."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import Closure, Constant, close, replace
from pisaa_jax.core.spaces import Box, Vectors
from pisaa_jax.objective import refusals
from pisaa_jax.objective.answers import MOST_LAST_CHECKS, Review
from pisaa_jax.objective.fallback import host_for
from pisaa_jax.objective.function import Function
from pisaa_jax.objective.host import Host
from pisaa_jax.objective.layout import Layout
from pisaa_jax.objective.parameters import read_parameters, read_problem
from pisaa_jax.objective.paths import Path, choose_discrete_path, choose_path
from pisaa_jax.objective.pools import read_workers
from pisaa_jax.objective.program import Program
from pisaa_jax.xla.caches import bounded
from pisaa_jax.xla.jaxprs import is_traced


@dataclasses.dataclass
class Objective:
    """Points are flat and as they are searched, so in the logarithm where a `Box` asks for it."""

    problem: Problem
    x0: Any
    function: Function
    x64: bool  # whether to run the problem under `jax.enable_x64`
    host: Host | None = None  # set when the function runs in Python
    program: Program | None = None  # set when it is compiled, and can be checked
    is_traced: bool = False  # by the caller's own jit, vmap or scan
    notes: tuple[str, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.function.layout

    @property
    def box(self) -> Box | None:
        return self.problem.space if isinstance(self.problem.space, Box) else None

    @property
    def checks(self) -> int:
        """The evaluations spent so far on reading, by `plain` and by `exacter`."""
        return self.function.evaluations

    @functools.cached_property
    def dimension(self) -> int:
        """The number of elements that are free to move, as far as that is known."""
        if self.box is None or is_traced(self.box.scale):
            return max(1, individual(self.problem).size)
        return max(1, int(np.count_nonzero(self.box.scale)))

    @functools.cached_property
    def differentiable(self) -> bool:
        if self.box is None or self.host is not None:
            return False
        try:
            with jax.enable_x64(self.x64):
                jax.eval_shape(_gradient, self.problem, individual(self.problem))
        except Exception:  # JAX has no one class for "cannot differentiate"
            return False
        return True

    def problem_with_args(self) -> Problem:
        """Return the problem with the user's `args`, for moves of the user's own to read.

        The compiled energy has no need of them, and without them more calls share a program.
        """
        if self.box is None and not self.layout.is_whole:
            return self.problem
        args = self.function.args[0] if self.function.is_vector else self.function.args
        energy = jax.tree_util.Partial(_ignoring_args, self.problem.energy)
        try:
            bound = close(energy, *args, trace_integers=False)
            jax.eval_shape(lambda _: None, bound)
        except (TypeError, ValueError):  # JAX cannot take them as operands, as with a masked array
            bound = Closure(energy, tuple(map(Constant, args)))
        return replace(self.problem, energy=bound)

    def decode(self, x: Any) -> Any:
        """Individuals as the user knows them; fixed coordinates exactly at their bound."""
        x = self.layout.decode(self._inside(x), jnp if self.is_traced else np)
        labels = getattr(self.problem, "labels", None)
        return x if labels is None else {label: x[..., i][()] for i, label in enumerate(labels)}

    def log_density(self, x: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The user's own log density at points with these energies."""
        xp = jnp if self.is_traced else np
        return -energy - (self.layout.log_jacobian(self._inside(x), xp) if self.box else 0.0)

    def plain(self, x: np.ndarray) -> float:
        """The user's function, called plainly at one point, times the sign."""
        x = self._inside(x)
        if (exact := self.problem.exact_energy(x)) is not None:
            return exact
        if self.host is not None:
            return float(self.function.in_python(x))
        if self.program is not None or not _is_built_in(self.function):
            return float(self.function.plain(x, self.x64))
        self.function.evaluations += 1
        with jax.enable_x64(self.x64):
            return float(_value(self.problem, x))

    def exacter(
        self, x: np.ndarray, energy: Any, spread: Any = None, most_checks: float = math.inf
    ) -> "Objective | None":
        """The objective on a more exact path, if this one did not serve the answer; else None.

        Give the best point and its energy, or some draws, their energies and each coordinate's
        standard deviation. It spends at most `MOST_LAST_CHECKS` evaluations.
        """
        if self.program is None or self.box is None or self.function.is_vector:
            return None
        review, x = Review(self.function, self.program, self.box), self._inside(x)
        with self.function.checking(min(most_checks, MOST_LAST_CHECKS)):
            if spread is None:
                path = review.of_minimum(x, float(energy))
            else:
                path = review.of_draws(x, np.asarray(energy, float), np.asarray(spread))
        if path is not None and path.program is self.program:
            self.notes, path = (path.note,), None
        return None if path is None else _on_path(self, path)

    def _inside(self, x: Any) -> Any:
        xp: Any = jnp if self.is_traced else np
        if self.box is None:
            return xp.asarray(x)
        return xp.clip(xp.asarray(x, float), self.box.lower, self.box.upper)


def read_objective(
    fun: Any,
    bounds: Any,
    args: Any,
    x0: Any,
    integrality: Any,
    vectorized: bool,
    workers: Any,
    sign: float = 1.0,
    *,
    most_checks: float = math.inf,
    float64: bool = False,
    traced: bool = False,
    vector: bool = False,
    batch: int | None = None,
) -> Objective:
    """Make `sign * fun` an energy, on the fastest path that computes what Python computes.

    Args:
        sign: -1 for a log density. A `Problem` is an energy already.
        most_checks: the evaluations that may be spent on choosing the path.
        float64: do not try float32, unless inside the caller's trace.
        traced: the call is inside the caller's trace, even if nothing given here shows it.
        vector: `fun`, and so the problem's energy, returns a vector.
        batch: the points to evaluate at once.
    """
    workers = read_workers(workers, vectorized)
    args, is_density = args if isinstance(args, tuple) else (args,), sign < 0
    if isinstance(bounds, Vectors) and callable(fun):
        if integrality is not None:
            raise ValueError(f"{bounds} holds only integers, so leave integrality out")
        problem, x0, layout = *read_problem(Problem(fun, bounds), x0)[:2], Layout(is_whole=True)
    elif isinstance(fun, Problem):
        if bounds is not None or args or integrality is not None:
            raise ValueError("a Problem holds its own bounds and args; do not pass them again")
        problem, x0, layout = read_problem(fun, x0)
        (fun, args), sign = close(problem.energy).opened(), 1.0
    elif callable(fun):
        box, x0, layout = read_parameters(bounds, x0, integrality)
        problem = Problem(fun, box)
    else:
        raise TypeError(f"fun must be a function or a Problem, got {fun!r}")
    space = problem.space
    is_on_box = isinstance(space, Box)
    one = (
        jax.ShapeDtypeStruct(space.lower.shape, float)
        if isinstance(space, Box)
        else individual(problem)
    )
    function = Function(
        fun, args, layout, one, sign, is_density, is_on_box, vector, vectorized, batch
    )
    # Any operation yields a tracer under `jit`, even when all our arguments are concrete.
    traced = function.is_traced = traced or is_traced(function.inputs, problem, x0, jnp.asarray(0))
    objective = Objective(problem, x0, function, function.callers_x64, is_traced=traced)
    if (vectorized or workers) and not (is_on_box or layout.is_whole):
        raise TypeError("a discrete Problem must be compiled, so it takes no workers or vectorized")
    if vectorized or workers:
        refusals.require_untraced(traced, "vectorized" if vectorized else "workers")
        return _on_path(objective, Path(None), workers)
    if _is_built_in(function) and layout == Layout() and not float64:
        return objective
    program = function.first_program(function.callers_x64)
    if program is None:
        refusals.explain_failure(function, traced)
    elif traced or is_traced(program):
        refusals.require_integers_fit(function)
        return Objective(_with(problem, program), x0, function, program.x64, is_traced=True)
    elif not (is_on_box or layout.is_whole):
        # Its moves may read what its energy reads, so all must compile anew when that changes.
        energy = replace(problem.energy, version=(program.code, program.numbers()))
        return dataclasses.replace(objective, problem=replace(problem, energy=energy))
    with function.checking(most_checks):
        if isinstance(space, Box):
            path = choose_path(function, space, x0, float64)
        else:
            path = choose_discrete_path(function, problem, float64)
    return _on_path(objective, path)


def _on_path(objective: Objective, path: Path, workers: Any = None) -> Objective:
    function, x0, notes = objective.function, objective.x0, (path.note,) if path.note else ()
    if (program := path.program) is not None:
        problem = _with(objective.problem, program)
        return Objective(problem, x0, function, program.x64, program=program, notes=notes)
    host = host_for(function, objective.box, x0, workers, path.warning)
    # Python objectives always run in float64, as their authors expect.
    return Objective(_with(objective.problem, host.energy), x0, function, True, host, notes=notes)


def _with(problem: Problem, energy: Any) -> Problem:
    return replace(problem, energy=close(energy))


def _ignoring_args(energy: Callable[[Array], Array], x: Array, *args: object) -> Array:
    return energy(x)


def _is_built_in(function: Function) -> bool:
    """These are written for float32, and read nothing but their arguments."""
    return str(getattr(function.fun, "__module__", "")).startswith("pisaa_jax.problems.")


# Under `jit` so that each program is traced once, however often it is minimised.
_value = bounded(jax.jit, lambda problem, x: problem.evaluate(x))
_gradient = bounded(jax.jit, lambda problem, x: jax.grad(problem.evaluate)(x))

"""From whatever the user passed to a problem that the loop can run."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.problem import Problem, require_scalar, working_dtype
from pisaa_jax.core.pytree import Closure, close, replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.intake import captured
from pisaa_jax.intake.calls import WithArgs
from pisaa_jax.intake.host import Host
from pisaa_jax.intake.parameters import Layout, read_parameters


@dataclasses.dataclass
class Objective:
    problem: Problem
    x0: np.ndarray | None
    layout: Layout
    host: Host | None = None  # set when the function runs in Python
    is_traced: bool = False

    @property
    def box(self) -> Box | None:
        return self.problem.space if isinstance(self.problem.space, Box) else None

    @property
    def x64(self) -> bool:
        """Python objectives always run in float64, as their authors expect."""
        return self.host is not None or working_dtype() == np.float64

    @functools.cached_property
    def dimension(self) -> int:
        """The number of elements that are free to move."""
        size = individual(self.problem).size if self.box is None else (self.box.scale > 0).sum()
        return max(1, int(size))

    @functools.cached_property
    def differentiable(self) -> bool:
        if self.box is None or self.host is not None:
            return False
        try:
            _gradient.eval_shape(self.problem, individual(self.problem))
        except Exception:  # JAX has no one class for "cannot differentiate"
            return False
        return True

    def decode(self, x: np.ndarray) -> Any:
        """Individuals as the user knows them; fixed coordinates exactly at their bound."""
        if self.box is not None:
            x = np.clip(np.asarray(x, float), self.box.lower, self.box.upper)
        return self.layout.decode(x)


def read_objective(
    fun: Any,
    bounds: Any,
    args: Any,
    x0: Any,
    integrality: Any,
    vectorized: bool,
    workers: Any,
    sign: float = 1.0,
) -> Objective:
    """Trace `sign * fun` if JAX can, else arrange to call it on the host."""
    workers = getattr(workers, "map", workers)
    if workers is not None and not callable(workers):
        raise TypeError(
            f"workers must be a pool, such as a ProcessPoolExecutor, or a `map`; got {workers!r}. "
            "A function that JAX can trace uses all cores without one"
        )
    if workers is not None and vectorized:
        raise TypeError("give workers or vectorized, not both")
    args = args if isinstance(args, tuple) else (args,)
    tracers: list[Callable[[], Problem]]
    if isinstance(fun, Problem):
        if bounds is not None or args or integrality is not None:
            raise ValueError("a Problem holds its own bounds and args; do not pass them again")
        problem, x0, layout = fun, _start_of(fun, x0), Layout()
        fun, sign, tracers = problem.energy, 1.0, [functools.partial(_traced, problem)]
    elif callable(fun):
        box, x0, layout = read_parameters(bounds, x0, integrality)
        problem = Problem(_signed, box)
        # Integer arguments are traced unless the function needs their values, as for a shape.
        bound = [close(fun, *args, trace_integers=traced) for traced in (True, False)]
        tracers = [functools.partial(_traced_as_now, f, box, layout, sign) for f in bound]
    else:
        raise TypeError(f"fun must be a function or a Problem, got {fun!r}")

    warning = None
    for trace in [] if vectorized or workers else tracers:
        try:
            traced = trace()
        except Exception as error:  # if the fault is the function's own, the host will meet it too
            if not isinstance(problem.space, Box):
                raise
            reason = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
            warning = (
                f"JAX cannot trace the objective ({reason}), so it runs in Python, which is slower "
                "and has no gradients. Write it with jax.numpy to compile it, or pass workers=map "
                "to silence this."
            )
        else:
            require_scalar(_trace(traced).out_info)
            return Objective(traced, x0, layout)
    x64 = working_dtype() == np.float64
    host = Host(WithArgs(fun, args), layout, sign, vectorized, workers, warning, x64)
    return Objective(replace(problem, energy=host.energy), x0, layout, host)


def _traced(problem: Problem) -> Problem:
    """Return the problem, or raise whatever tracing it does."""
    jaxpr = _trace(problem).jaxpr.jaxpr
    if isinstance(problem.space, Box) and not _reads_last_input(jaxpr):
        raise ValueError("its value came out constant, as when it catches JAX's errors")
    return problem


def _traced_as_now(function: Closure, box: Box, layout: Layout, sign: float) -> Problem:
    with captured.edition(function) as edition:
        return _traced(Problem(_signed, box, (function, layout, sign, edition)))


def _trace(problem: Problem) -> Any:
    # JAX would quietly read `x[1]` for `x[2]` when the bounds are one pair short.
    strict = getattr(jax._src.config, "check_static_indices", contextlib.nullcontext)
    with strict(True):
        return _value.trace(problem, individual(problem))


def _start_of(problem: Problem, x0: Any) -> np.ndarray | None:
    if isinstance(problem.space, Box):
        return read_parameters(problem.space, x0, None)[1]
    one = individual(problem)
    if x0 is not None and one.shape not in (np.shape(x0), np.shape(x0)[1:]):
        raise ValueError(f"x0 must hold individuals of shape {one.shape}, got {np.shape(x0)}")
    return None if x0 is None else np.asarray(x0, one.dtype)


def _reads_last_input(jaxpr: Any) -> bool:
    reached = {id(jaxpr.invars[-1])}
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return id(jaxpr.outvars[0]) in reached


def _signed(x: Array, function: Closure, layout: Layout, sign: float, _edition: str) -> Array:
    value = jnp.asarray(function(layout.decode(x, jnp)))
    return sign * (value if value.dtype.kind == "f" else value.astype(jnp.result_type(value, x)))


# Under `jit` only so that each function is traced once, however often it is minimised.
_value = jax.jit(lambda problem, x: jnp.asarray(problem.energy(x)))
_gradient = jax.jit(lambda problem, x: jax.grad(problem.evaluate)(x))

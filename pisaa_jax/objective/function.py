"""The user's function: called plainly, or traced. Every evaluation made here is counted."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.problem import require_scalar, working_dtype
from pisaa_jax.core.pytree import Closure, Constant, close
from pisaa_jax.objective.calls import Joined, WithArgs, unmasked
from pisaa_jax.objective.layout import Layout
from pisaa_jax.objective.program import Program, trace
from pisaa_jax.xla import conversions
from pisaa_jax.xla.compiling import jit
from pisaa_jax.xla.jaxprs import is_traced
from pisaa_jax.xla.platforms import computing

# Ways to hand over the arguments, from the one that recompiles least to the one closest to Python.
BINDINGS = ("trace all numbers", "keep integers", "keep everything")


class OutOfChecks(Exception):
    """No more evaluations may be spent on checking."""


@dataclasses.dataclass(eq=False)
class Function:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout
    individual: jax.ShapeDtypeStruct
    sign: float
    is_density: bool  # so that its energy must allow for coordinates searched in their log
    is_on_box: bool = True
    is_vector: bool = False
    vectorized: bool = False
    batch: int | None = None  # the points to evaluate at once, if the user has said
    is_traced: bool = False  # by the caller's own jit, vmap or scan
    evaluations: int = 0
    most_evaluations: float = math.inf
    failure: Exception | None = None  # of the last trace that failed
    uses_jax: bool = True  # until a plain call shows otherwise

    def __post_init__(self) -> None:
        self.callers_x64 = bool(working_dtype() == np.float64)
        conversions.refresh()
        # What a `jax.jit` has read is frozen, so look inside it.
        parts = self.fun.functions if isinstance(self.fun, Joined) else (self.fun,)
        jitted = [f for f in parts if isinstance(f, jax.stages.Wrapped)]
        bodies = tuple(getattr(f, "__wrapped__", f) if f in jitted else f for f in parts)
        self._body = bodies[0]
        if isinstance(self.fun, Joined):
            self._body = dataclasses.replace(self.fun, functions=bodies, as_array=_as_array)
        self._needs_jax_arrays = bool(jitted)
        self._programs: dict[tuple[str, bool], Program | None] = {}
        self._values: dict[tuple[object, bytes], np.ndarray] = {}

    @property
    def inputs(self) -> Closure:
        """The function with its arguments, as a pytree of all their numbers."""
        return next(iter(self._bindings.values()))

    def programs(self, x64: bool) -> Iterator[Program]:
        """The function traced in one precision, under each binding that allows it."""
        for binding in self._bindings:
            if (binding, x64) not in self._programs:
                program = self._usable(binding, x64)
                # Inside a caller's trace, derivative rules may hold tracers and see all arguments.
                if not (program is None or self.is_traced or is_traced(program)):
                    program = program.shared()
                self._programs[binding, x64] = program
            if (program := self._programs[binding, x64]) is not None:
                yield program

    def first_program(self, x64: bool) -> Program | None:
        return next(self.programs(x64), None)

    def is_random(self) -> bool:
        """Whether a second trace holds other numbers than the first."""
        binding, x64, first = next((*key, p) for key, p in self._programs.items() if p is not None)
        again = self._usable(binding, x64)
        return again is None or again.numbers() != first.numbers()

    def compiled(self, program: Program, x: np.ndarray) -> np.ndarray:
        """The energy that a search would get at `x`."""
        if (key := (program, x.tobytes())) not in self._values:
            self._spend()
            with computing(program.x64):
                self._values[key] = np.asarray(_on_rows(program, x[None]), float)[0]
        return self._values[key]

    def energy(self, x: np.ndarray, x64: bool) -> np.ndarray:
        """The energy that a plain call gives at `x`."""
        return self.plain(x, x64) - (self.layout.log_jacobian(x) if self.is_density else 0.0)

    def plain(self, x: np.ndarray, x64: bool) -> np.ndarray:
        """`sign` times the value of a plain call, made once at each point."""
        if (key := (x64 and self.uses_jax, x.tobytes())) not in self._values:
            # As in the trace. By default, an accelerator's products have fewer digits.
            with computing(x64), jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
                value = self._call_traceable(x)
            self.uses_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            self._values[key] = self._signed(value)
        return self._values[key]

    def in_python(self, x: np.ndarray) -> np.ndarray:
        """`sign` times the value of a new call, made as the search in Python makes it."""
        self._spend()
        with jax.enable_x64(self.callers_x64):
            point = self.layout.decode((x[None] if self.vectorized else x).copy())
            value = WithArgs(self.fun, self.args)(point)
        self._values["python", x.tobytes()] = self._signed(value[0] if self.vectorized else value)
        return self._values["python", x.tobytes()]

    def seen(self) -> list[np.ndarray]:
        """The values that the checks have met."""
        return [*self._values.values()]

    @contextlib.contextmanager
    def checking(self, most: float) -> Iterator[None]:
        """Allow `most` evaluations in this block; one more raises `OutOfChecks`."""
        self.most_evaluations = self.evaluations + most
        try:
            yield
        finally:
            self.most_evaluations = math.inf
            self.failure = None  # its traceback holds JAX's copies of the user's arrays

    def _spend(self) -> None:
        if self.evaluations + 1 > self.most_evaluations:
            raise OutOfChecks
        self.evaluations += 1

    def _signed(self, value: object) -> np.ndarray:
        array = unmasked(value).astype(float)
        return self.sign * (array.ravel() if self.is_vector else array.reshape(()))

    def _call_traceable(self, x: np.ndarray) -> Any:
        self._spend()
        inputs = self.layout.decode(x.copy()), *self.args
        if self._needs_jax_arrays:
            return call_with_jax_arrays(self._body, *inputs)
        try:
            return self._body(*inputs)
        except (IndexError, ArithmeticError):  # true faults, which JAX would hide
            raise
        except Exception:  # it traced, so it may want what only JAX's arrays have, such as `.at`
            self._needs_jax_arrays = True
            return self._call_traceable(x)

    @functools.cached_property
    def _bindings(self) -> dict[str, Closure]:
        """Those that differ from each other."""
        nothing_traced = Closure(Constant(self._body), tuple(map(Constant, self.args)))
        try:
            bound = [close(self._body, *self.args, trace_integers=t) for t in (True, False)]
        except (TypeError, ValueError):  # JAX cannot sort the keys of a dict
            return {BINDINGS[-1]: nothing_traced}
        by_count: dict[int, tuple[str, Closure]] = {}
        for name, closure in zip(BINDINGS, [*bound, nothing_traced], strict=True):
            by_count.setdefault(len(jax.tree.leaves(closure)), (name, closure))
        return dict(by_count.values())

    def _usable(self, binding: str, x64: bool) -> Program | None:
        try:
            with jax.enable_x64(x64):
                program = self._trace(self._bindings[binding])
        except Exception as error:  # if the fault is the function's own, Python will meet it too
            self.failure = error
            return None
        if not self.is_vector:
            require_scalar(program.output)
        own = self.first_program(self.callers_x64) if x64 != self.callers_x64 else None
        if own is not None and own.random_widths() != program.random_widths():
            return None
        scalars = (a for a in program.arguments if isinstance(a, np.ndarray) and a.ndim == 0)
        traces_integers = any(scalar.dtype.kind == "i" for scalar in scalars)
        return None if traces_integers and program.multiplies_integers() else program

    def _trace(self, closure: Closure) -> Program:
        arguments, structure = jax.tree.flatten(closure)

        def energy(arguments: Sequence[Any], x: Array) -> Array:
            value = jnp.asarray(
                jax.tree.unflatten(structure, arguments)(self.layout.decode(x, jnp))
            )
            if value.dtype.kind in "biu":
                value = value.astype(working_dtype())
            if self.is_density and self.layout.log_box is not None:
                return self.sign * value - self.layout.log_jacobian(x, jnp)
            return self.sign * value

        x = jax.ShapeDtypeStruct(
            self.individual.shape, jax.dtypes.canonicalize_dtype(self.individual.dtype)
        )
        program = trace(energy, arguments, x)
        if self.is_on_box or self.layout.is_whole:
            program.require_searchable()
        return program


def _as_array(value: Any) -> Any:
    uses_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if uses_jax else unmasked(value)


def call_with_jax_arrays(function: Callable[..., Any], *inputs: Any) -> Any:
    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | float) else leaf

    return jax.tree.map(convert, close(function, *inputs))()


@functools.partial(jit, unoptimised=True)
def _on_rows(program: Program, rows: Array) -> Array:
    values = jax.vmap(program)(rows)
    return values.reshape(len(rows)) if program.output.size == 1 else values

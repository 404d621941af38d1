"""A function as JAX traced it just now.

A function is traced afresh for each run, so whatever it reads from outside is up to date. Equal
programs share their compiled code, and the arrays that they read are operands, which may change.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.typing import ArrayLike

from pisaa_jax.core.problem import working_dtype
from pisaa_jax.core.pytree import pytree, replace, static
from pisaa_jax.objective import fingerprints
from pisaa_jax.xla import jaxprs, sharding
from pisaa_jax.xla.compatibility import HOST_ARRAYS, checking_indices
from pisaa_jax.xla.indices import with_fixed_indices

# On integers these wrap or truncate in JAX, where Python's own integers are exact.
OVERFLOWING = ("mul", "pow", "integer_pow", "shift_left")

SOLVER_EQUATIONS = 500  # in a loop's body; Newton's method for one number has a few dozen

Traceable = Callable[[Sequence[ArrayLike], Array], Array]  # of its arguments and a point


class Code:
    """A jaxpr as a static value. It equals any other with the same key."""

    def __init__(self, jaxpr: Jaxpr, key: Hashable) -> None:
        self.jaxpr, self._key, self._hash = jaxpr, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Code) or not (self._key is other._key or self._key == other._key):
            return False
        self._key = other._key  # so that the next comparison, at the next call, is immediate
        return True


@pytree
class Program:
    """A function of one array, in the precision in which it was traced."""

    code: Code = static()
    x64: bool = static()
    constants: list[ArrayLike]  # the arrays that the function closed over
    arguments: list[ArrayLike]

    def __call__(self, x: ArrayLike) -> Array:
        function = jaxpr_as_fun(ClosedJaxpr(self.code.jaxpr, []))
        return function(*self.constants, *self.arguments, jnp.asarray(x, self.input.dtype))[0]

    @property
    def input(self) -> ShapedArray:
        """The shape and dtype of the point."""
        return _shaped(self.code.jaxpr.invars[-1])

    @property
    def output(self) -> ShapedArray:
        """The shape and dtype of the value."""
        return _shaped(self.code.jaxpr.outvars[0])

    def shared(self) -> "Program":
        """Return it as a program that reuses the compiled code of any equal one."""
        with jax.enable_x64(self.x64), jax.default_matmul_precision("highest"):
            key = fingerprints.of_program(self.code.jaxpr)
        return replace(self, code=Code(self.code.jaxpr, key))

    def operations(self) -> float:
        """Count roughly the work of one evaluation. It is infinite with a loop or a callback."""
        steps = list(jaxprs.equations(self.code.jaxpr))
        if any(step.effects or step.primitive.name in ("while", "scan") for step in steps):
            return math.inf
        return sum(getattr(var.aval, "size", 1) for step in steps for var in step.invars)

    def has_solver(self) -> bool:
        """Whether it holds a long loop of no fixed length, such as an adaptive solver."""
        loops = (e for e in jaxprs.equations(self.code.jaxpr) if e.primitive.name == "while")
        bodies = (loop.params["body_jaxpr"].jaxpr for loop in loops)
        return any(len(list(jaxprs.equations(body))) > SOLVER_EQUATIONS for body in bodies)

    def require_searchable(self) -> None:
        """Raise unless the value depends on the input, and many can be computed at once."""
        jaxpr = self.code.jaxpr
        reached = {id(jaxpr.invars[-1])}
        for equation in jaxpr.eqns:
            if reached.intersection(map(id, equation.invars)):
                written = equation.invars if equation.effects else ()  # mutable references
                reached.update(map(id, (*equation.outvars, *written)))
        if id(jaxpr.outvars[0]) not in reached:
            raise ValueError("its value came out constant, as when it catches JAX's errors")
        if any("callback" in equation.primitive.name for equation in jaxprs.equations(jaxpr)):
            two_points = jax.ShapeDtypeStruct((2, *self.input.shape), self.input.dtype)
            jax.eval_shape(jax.vmap(lambda x: self(x)), two_points)

    def holds_float32(self) -> bool:
        """Whether an array that the function closed over is float32."""
        return any(array.dtype == np.float32 for array in self.closed_over())

    def multiplies_integers(self) -> bool:
        return any(_shaped(e.outvars[0]).dtype.kind == "i" for e in self._uses(*OVERFLOWING))

    def random_widths(self) -> list[int]:
        """List the bits of each random number. With more bits, a key gives other numbers."""
        return [draw.params["bit_width"] for draw in self._uses("random_bits")]

    def has_control_flow(self) -> bool:
        """Whether a plain call runs a loop or a branch of JAX's, which it then has to compile."""
        return any(e.primitive.name in ("scan", "while", "cond") for e in self.code.jaxpr.eqns)

    def closed_over(self) -> list[Array]:
        """List the arrays that the function and its inner functions read from outside."""
        parts = (part for e in jaxprs.equations(self.code.jaxpr) for part in jaxprs.parts(e))
        inner = (constant for part in parts for constant in getattr(part, "consts", ()))
        return [array for array in (*self.constants, *inner) if _has_numbers(array)]

    def data(self) -> list[np.ndarray]:
        """List all arrays of real numbers that the function reads."""
        arrays = (*filter(_has_numbers, self.arguments), *self.closed_over())
        return [np.asarray(a) for a in arrays if getattr(a.dtype, "kind", "V") in "iuf"]

    def numbers(self) -> Hashable:
        """Return a value that two traces share, unless the function read or drew other numbers."""
        used = (variable for e in jaxprs.equations(self.code.jaxpr) for variable in e.invars)
        literals = [variable.val for variable in used if isinstance(variable, Literal)]
        return tuple(map(fingerprints.of_array, (*literals, *self.closed_over())))

    def _uses(self, *primitives: str) -> Iterator[JaxprEqn]:
        return (e for e in jaxprs.equations(self.code.jaxpr) if e.primitive.name in primitives)


def trace(function: Traceable, arguments: Sequence[ArrayLike], x: jax.ShapeDtypeStruct) -> Program:
    """Trace `function(arguments, x)` into a program that equals no other."""
    # JAX would quietly read `x[1]` for `x[2]` when the bounds are one pair short.
    with checking_indices(), jax.default_matmul_precision("highest"):
        traced = _make_jaxpr(function, list(map(sharding.without_mesh, arguments)), x)
    jaxpr = with_fixed_indices(traced)
    # Constants become inputs: a newer JAX's jaxpr would keep them, and so their conversions, alive.
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return Program(
        Code(jaxpr.replace(constvars=[], invars=inputs), object()),
        bool(working_dtype() == np.float64),
        list(map(_own_copy, traced.consts, jaxpr.constvars)),
        list(map(_own_copy, arguments, jaxpr.invars)),
    )


def _make_jaxpr(
    function: Traceable, arguments: list[ArrayLike], x: jax.ShapeDtypeStruct
) -> ClosedJaxpr:
    """Act as `jax.make_jaxpr`, but let the trace finish before an error is raised.

    A trace that an error breaks off keeps its copies of NumPy arrays for good. JAX would use them
    in the caller's later programs, even after the caller has changed the arrays.
    """
    errors: list[Exception] = []

    def finishing(arguments: list[ArrayLike], x: Array) -> Array:
        try:
            return function(arguments, x)
        except Exception as error:
            errors.append(error)
            return x

    traced = jax.make_jaxpr(finishing)(arguments, x)
    if errors:
        raise errors.pop()
    return traced


def _shaped(variable: Var | Literal) -> ShapedArray:
    assert isinstance(variable.aval, ShapedArray)
    return variable.aval


def _has_numbers(value: object) -> TypeGuard[Array]:
    """Whether this is an array, and not a mutable reference or a tracer, which pass for one."""
    is_array = isinstance(value, (*HOST_ARRAYS, jax.Array))
    return is_array and not isinstance(value, jax.Ref | jax.core.Tracer)


def _own_copy(value: ArrayLike, variable: Var) -> ArrayLike:
    """Return a plain array in the traced precision, which the user can no longer change."""
    is_on_host = isinstance(value, (*HOST_ARRAYS, np.generic, int, float, complex))
    return np.asarray(value).astype(_shaped(variable).dtype) if is_on_host else value

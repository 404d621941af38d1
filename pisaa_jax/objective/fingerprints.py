"""Decide when two traced programs are equal, so that they can share their compiled code.

A wrong "equal" gives a wrong answer, and a wrong "different" only compiles again. So whatever
cannot be compared by value, such as a Python callback, is equal only to itself.
"""

import contextlib
import hashlib
from collections.abc import Hashable

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from pisaa_jax.core.pytree import Constant
from pisaa_jax.xla.compatibility import HOST_ARRAYS

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def of_program(jaxpr: Jaxpr) -> Hashable:
    """Return a value that is equal only for programs with equal values and derivatives.

    A custom derivative rule is a Python function, which may close over numbers that the program
    does not show. It is therefore known by the derivative that it produces.
    """
    description = _Description()
    values = description.of_jaxpr(jaxpr)
    derivative = _derivative(jaxpr) if description.has_skipped_rules else None
    return values, _Description().of_parameter(derivative)


def of_array(array: Array | np.ndarray) -> Hashable:
    """Return a value that is equal only for arrays with the same type, shape and numbers."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.sha1(array.tobytes()).digest()


def _derivative(jaxpr: Jaxpr) -> ClosedJaxpr | None:
    """Trace the derivative by the last input, if JAX can take it backwards or forwards."""
    function = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))

    def backwards(*inputs: Array) -> object:
        value, pull_back = jax.vjp(lambda x: function(*inputs[:-1], x), inputs[-1])
        return pull_back(value)

    def forwards(*inputs: Array) -> object:
        return jax.jvp(lambda x: function(*inputs[:-1], x), inputs[-1:], inputs[-1:])

    for derivative in (backwards, forwards):
        with contextlib.suppress(Exception):  # JAX has no one class for "cannot differentiate"
            return jax.make_jaxpr(derivative)(*(variable.aval for variable in jaxpr.invars))
    return None


class _Description:
    """Writes programs as nested tuples, with their variables numbered.

    Derivative rules are skipped, because each trace wraps them anew. Inside a jitted function they
    need not be: JAX keeps its trace, so they are the same objects each time.
    """

    def __init__(self) -> None:
        self.has_skipped_rules = False
        self._parts: dict[tuple[int, bool], Hashable] = {}  # inner programs are often repeated

    def of_jaxpr(self, jaxpr: Jaxpr, is_jitted: bool = False) -> Hashable:
        numbers: dict[Var, int] = {}

        def of_variable(variable: Var | Literal) -> Hashable:
            if isinstance(variable, Literal):
                return of_array(variable.val), variable.aval
            return numbers.setdefault(variable, len(numbers)), variable.aval

        inputs = tuple(map(of_variable, (*jaxpr.constvars, *jaxpr.invars)))
        equations = tuple(
            (self._of_operation(each, is_jitted), *map(of_variable, (*each.invars, *each.outvars)))
            for each in jaxpr.eqns
        )
        return len(jaxpr.constvars), inputs, equations, tuple(map(of_variable, jaxpr.outvars))

    def of_parameter(self, value: object, is_jitted: bool = False) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if (key := (id(value), is_jitted)) not in self._parts:
                inner = self.of_jaxpr(getattr(value, "jaxpr", value), is_jitted)  # type: ignore[arg-type]
                self._parts[key] = inner, self.of_parameter(getattr(value, "consts", ()))
            return self._parts[key]
        if isinstance(value, tuple | list):
            return tuple(self.of_parameter(part, is_jitted) for part in value)
        if isinstance(value, jax.core.Tracer):  # left from a finished trace; an operand replaces it
            return value.aval
        if isinstance(value, (*HOST_ARRAYS, jax.Array)) and not isinstance(value, jax.Ref):
            return of_array(value)  # type: ignore[arg-type]
        return Constant(value)

    def _of_operation(self, equation: JaxprEqn, is_jitted: bool) -> Hashable:
        name, parameters = equation.primitive.name, equation.params
        if name in CUSTOM_DERIVATIVES and not is_jitted:
            self.has_skipped_rules, parameters = True, {"call_jaxpr": parameters["call_jaxpr"]}
        is_jitted = is_jitted or name == "jit"
        described = (
            (key, self.of_parameter(value, is_jitted)) for key, value in parameters.items()
        )
        return equation.primitive, *described

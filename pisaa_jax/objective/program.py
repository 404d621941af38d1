"""A function as JAX traced it just now.

A function is traced afresh for each run, so whatever it reads from outside is up to date. Equal
programs share their compiled code, and the arrays that they read are operands, which may change.
"""

import contextlib
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from pisaa_jax.core.problem import working_dtype
from pisaa_jax.core.pytree import Constant, pytree, static
from pisaa_jax.xla import jaxprs
from pisaa_jax.xla.compatibility import HOST_ARRAYS
from pisaa_jax.xla.indices import with_fixed_indices

# On integers these wrap or truncate in JAX, where Python's own integers are exact.
GROWING = {"mul", "pow", "integer_pow", "shift_left"}


class Code:
    """A jaxpr that equals any other with the same operations on the same literals."""

    def __init__(self, jaxpr: Jaxpr, owner: Hashable) -> None:
        self.jaxpr = jaxpr
        self._key = _describe(jaxpr, owner, {})
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Code) or not (self._key is other._key or self._key == other._key):
            return False
        self._key = other._key  # so that the next comparison, at the next chunk, is immediate
        return True


@pytree
class Program:
    """A function of one array, in the precision in which it was traced."""

    code: Code = static()
    x64: bool = static()
    constants: list[Any]  # the arrays that the function closed over
    arguments: list[Any]

    def __call__(self, x: Any) -> Array:
        jaxpr = self.code.jaxpr
        x = jnp.asarray(x, self.input.dtype)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*self.constants, *self.arguments, x)[0]

    @property
    def input(self) -> Any:
        """The shape and dtype of the point."""
        return self.code.jaxpr.invars[-1].aval

    @property
    def output(self) -> Any:
        """The shape and dtype of the value."""
        return self.code.jaxpr.outvars[0].aval

    def operations(self) -> float:
        """Roughly, in one evaluation; infinite if there is a loop or a callback."""
        steps = list(jaxprs.equations(self.code.jaxpr))
        if any(step.effects or step.primitive.name in ("while", "scan") for step in steps):
            return np.inf
        return sum(getattr(var.aval, "size", 1) for step in steps for var in step.invars)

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
            x = self.input
            jax.eval_shape(
                jax.vmap(lambda x: self(x)), jax.ShapeDtypeStruct((2, *x.shape), x.dtype)
            )

    def holds_float32(self) -> bool:
        return any(_is_array(array) and array.dtype == np.float32 for array in self.held())

    def multiplies_integers(self) -> bool:
        products: Iterator[Any] = (
            e for e in jaxprs.equations(self.code.jaxpr) if e.primitive.name in GROWING
        )
        return any(product.outvars[0].aval.dtype.kind == "i" for product in products)

    def random_widths(self) -> list[int]:
        """The bits in each kind of random number. With more bits, a key gives other numbers."""
        draws = (e for e in jaxprs.equations(self.code.jaxpr) if e.primitive.name == "random_bits")
        return [draw.params["bit_width"] for draw in draws]

    def has_control_flow(self) -> bool:
        return any(e.primitive.name in ("scan", "while", "cond") for e in self.code.jaxpr.eqns)

    def held(self) -> list[Any]:
        """The arrays that it read from outside, those of its inner programs included."""
        inner = (
            part
            for equation in jaxprs.equations(self.code.jaxpr)
            for part in jaxprs.parts(equation)
        )
        return [*self.constants, *(c for part in inner for c in getattr(part, "consts", ()))]

    def data(self) -> list[np.ndarray]:
        """All arrays of real numbers that it reads."""
        arrays = (*self.arguments, *self.held())
        return [
            np.asarray(a) for a in arrays if _is_array(a) and getattr(a.dtype, "kind", "V") in "iuf"
        ]

    def numbers(self) -> Hashable:
        """Equal for two traces, unless the function read or drew other numbers."""
        used = (variable for e in jaxprs.equations(self.code.jaxpr) for variable in e.invars)
        literals = [variable.val for variable in used if isinstance(variable, Literal)]
        return tuple(map(_fingerprint, (*literals, *filter(_is_array, self.held()))))


def trace(
    function: Callable[[Sequence[Any], Array], Array],
    arguments: Sequence[Any],
    x: jax.ShapeDtypeStruct,
    owner: Hashable,
) -> Program:
    """Trace `function(arguments, x)`. Python callbacks count as equal if their `owner` is."""
    # JAX would quietly read `x[1]` for `x[2]` when the bounds are one pair short.
    strict = getattr(jax._src.config, "check_static_indices", contextlib.nullcontext)
    with strict(True), jax.default_matmul_precision("highest"):
        # The wrapper is new each time, so JAX never serves an earlier trace.
        traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(list(arguments), x)
    jaxpr = with_fixed_indices(traced)
    # Constants become inputs: a newer JAX's jaxpr would keep them, and so their conversions, alive.
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return Program(
        Code(jaxpr.replace(constvars=[], invars=inputs), owner),
        bool(working_dtype() == np.float64),
        list(map(_own_copy, traced.consts, jaxpr.constvars)),
        list(map(_own_copy, arguments, jaxpr.invars)),
    )


def _is_array(value: object) -> bool:
    """False for a mutable reference, which passes for an array."""
    return isinstance(value, (*HOST_ARRAYS, jax.Array)) and not isinstance(value, jax.Ref)


def _fingerprint(array: Any) -> Hashable:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.sha1(array.tobytes()).digest()


def _own_copy(value: Any, variable: Any) -> Any:
    """A plain array in the traced precision, which the user can no longer change."""
    is_on_host = isinstance(value, (*HOST_ARRAYS, np.generic, int, float, complex))
    return np.asarray(value).astype(variable.aval.dtype) if is_on_host else value


def _describe(jaxpr: Jaxpr, owner: Hashable, known: dict[int, Hashable]) -> Hashable:
    """The jaxpr as nested tuples, with its variables numbered."""
    numbers: dict[Any, int] = {}

    def variable(v: Any) -> Hashable:
        name = (
            _fingerprint(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
        )
        return name, v.aval

    def parameter(value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in known:
                inner: Any = getattr(value, "jaxpr", value)
                constants = parameter(getattr(value, "consts", ()))
                known[id(value)] = _describe(inner, owner, known), constants
            return known[id(value)]
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if isinstance(value, (*HOST_ARRAYS, jax.Array)):
            return _fingerprint(value)
        if source := getattr(getattr(value, "debug_info", None), "func_src_info", None):
            return source  # a derivative rule, which is wrapped anew in each trace
        is_function = callable(value) and not isinstance(value, type | jax.sharding.Mesh)
        return owner if is_function else Constant(value)

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(variable, (*equation.invars, *equation.outvars))),
            tuple((name, parameter(value)) for name, value in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return len(jaxpr.constvars), inputs, equations, tuple(map(variable, jaxpr.outvars))

"""What a user's pool receives. It has its own module so that workers need not import JAX."""

import dataclasses
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Limits = tuple[Any, Any]  # lower and upper: numbers, or arrays of NumPy or JAX
COLUMN_IN_JAX = re.compile(
    r"(?=.*<class '(pandas|xarray)\.).*(JAX type|abstract array|requires ndarray)", re.DOTALL
)


@dataclasses.dataclass(eq=False)
class WithArgs:
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        try:
            return self.function(x, *self.args)
        except TypeError as error:
            if COLUMN_IN_JAX.match(str(error)):
                error.add_note("JAX takes arrays, so convert columns and tables with .to_numpy().")
            raise


@dataclasses.dataclass(eq=False)
class Joined:
    """The objective or the residuals, and then each constraint, as one function to a vector."""

    functions: tuple[Callable[..., Any], ...]
    has_residuals: bool
    as_array: Callable[[Any], Any]
    # By constraint, for keep_feasible: outside these the objective is NaN, and is not called.
    guards: dict[int, Limits] = dataclasses.field(default_factory=dict)
    allowed_point: Any = None  # where residuals can be counted, if the first point is outside
    # What the first call showed. Copies share these lists.
    sizes: list[int] = dataclasses.field(default_factory=list)
    dtypes: list[np.dtype] = dataclasses.field(default_factory=list)
    # The residuals' shape, and whether they are complex:
    forms: list[tuple[tuple[int, ...], bool]] = dataclasses.field(default_factory=list)
    masks: set[bool] = dataclasses.field(default_factory=set)  # holds True if residuals had one

    def __call__(self, x: Any, *args: tuple[Any, ...]) -> Any:
        """`args` holds the arguments of each function."""
        if not self.guards:
            return self.join([self.part(0, x, args[0]), *self.constraints(x, args)])
        others = self.constraints(x, args)
        allowed = self.allows(others)
        if _is_traced(allowed):  # compiled code computes both sides, and has no effects to avoid
            first = self._checked(0, self.part(0, x, args[0]))
            first = allowed.__array_namespace__().where(allowed, first, np.nan)
        elif allowed:
            first = self.part(0, x, args[0])
        else:
            first = self.undefined(lambda point: self.part(0, point, args[0]))
        return self.join([first, *others])

    def constraints(self, x: Any, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        return [self.part(index, x, args[index]) for index in range(1, len(args))]

    def allows(self, constraints: Sequence[Any]) -> Any:
        """Whether the objective may be called where the constraints have these values."""
        allowed = True
        for index, (lower, upper) in self.guards.items():
            values = self._checked(index + 1, constraints[index])
            if lower.size in (1, values.size):  # or an error will name the limits
                is_free = (lower == -np.inf) & (upper == np.inf)
                allowed = (is_free | (lower <= values) & (values <= upper)).all() & allowed
        return allowed

    def undefined(self, residuals: Callable[[Any], Any]) -> np.ndarray:
        """What stands for the objective or the residuals where they may not be called."""
        if self.sizes or not self.has_residuals:
            return np.full(self.sizes[0] if self.sizes else 1, np.nan)
        if self.allowed_point is None:
            raise ValueError("keep_feasible allows none of the points tried: give one as x0")
        return np.full(self._checked(0, residuals(self.allowed_point)).size, np.nan)

    def part(self, index: int, x: Any, args: tuple[Any, ...]) -> Any:
        # A function may overwrite its point, which the next one needs.
        return self.functions[index](_copy(x), *args)

    def join(self, values: Sequence[Any]) -> Any:
        parts = [self._checked(index, value) for index, value in enumerate(values)]
        if not self.sizes:
            self.sizes += [part.size for part in parts]
            self.dtypes += [part.dtype for part in parts]
        others = (part.__array_namespace__() for part in parts if type(part) is not np.ndarray)
        return next(others, np).concatenate(parts)

    def _checked(self, index: int, value: Any) -> Any:
        array, is_number = self.as_array(value), index == 0 and not self.has_residuals
        if index == 0 and self.has_residuals and array.ndim:
            self.masks.update([True] * np.ma.isMaskedArray(value))
            self.forms[:] = [(array.shape, array.dtype.kind == "c")]
            if array.dtype.kind == "c":
                array = array.__array_namespace__().stack([array.real, array.imag], axis=-1)
            array = array.reshape(-1)
        fits = array.size == 1 if is_number else array.size > 0 and (index == 0) <= array.ndim <= 1
        is_real = array.dtype.kind in ("biuf" if is_number else "iuf")
        if fits and is_real and (not self.sizes or self.sizes[index] == array.size):
            return array.reshape(-1)
        if index > 0:
            rule = f"constraint {index - 1} must return a real number or a vector of them"
        elif is_number:
            rule = "the objective must return one real number"
        else:
            rule = "residuals must be an array of numbers, neither squared nor summed"
        if value is None:
            raise TypeError(f"{rule}, got None: is `return` missing?")
        if not is_real:
            raise TypeError(f"{rule}, got {array.dtype}")
        before = f", after {self.sizes[index]} values at another point" if self.sizes else ""
        raise ValueError(f"{rule}, got shape {array.shape}{before}")


def unmasked(value: object) -> np.ndarray:
    """An array with NaN for masked entries, whose hidden data NumPy would otherwise hand over."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return np.array([unmasked(entry) for entry in value])
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return np.asarray(value)


def linear(x: Any, matrix: Any) -> Any:
    """With no matrix, the point itself."""
    return x if matrix is None else matrix @ x


def _is_traced(value: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def _copy(x: Any) -> Any:
    if type(x) is dict:
        return {key: _copy(value) for key, value in x.items()}
    return x.copy() if isinstance(x, np.ndarray) else x

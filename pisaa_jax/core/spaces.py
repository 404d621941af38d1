"""Where individuals live: a box of real vectors, or a discrete set."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.checks import whole_number
from pisaa_jax.core.pytree import close, pytree, replace, static
from pisaa_jax.core.random import Random
from pisaa_jax.xla.jaxprs import is_traced

MOST_ELEMENTS = 2**24  # of a vector of spins, bits or places


@pytree
class Box:
    """Real vectors; each coordinate is bounded, periodic, unbounded, or fixed (`lower == upper`).

    Args:
        lower: The lower bounds. Each argument is one value, or one for each coordinate.
        upper: The upper bounds.
        periodic: Whether a coordinate wraps round, as an angle does.
        scale: The unit of steps. By default a coordinate's width, or 1 where that is infinite.
        log: Whether `minimize` and `sample` search a coordinate in its natural logarithm, which is
            then the unit of `scale` too. Bounds, points and densities stay in the user's units.

    Raises:
        ValueError: If bounds are NaN or reversed, a period is not finite, or a `log` coordinate is
            periodic or not above zero.

    Examples:
        >>> Box([0, -np.inf], [2, np.inf], periodic=[True, False]).scale.tolist()
        [2.0, 1.0]
    """

    lower: Any
    upper: Any
    periodic: Any
    scale: Any
    has_bounds: bool = static()
    has_periods: bool = static()
    log: tuple[bool, ...] = static(default=())  # empty if no coordinate is logarithmic
    is_number: bool = static(default=False)  # given as numbers: under a name, it is then no vector

    chain_axis: ClassVar[int] = -1

    def __init__(
        self, lower: Any, upper: Any, periodic: Any = False, scale: Any = None, log: Any = False
    ) -> None:
        traced = is_traced(lower, upper, scale)
        xp: Any = jnp if traced else np
        try:
            is_number = not any(xp.asarray(each).ndim for each in (lower, upper, periodic, log))
            lower, upper = (xp.atleast_1d(xp.asarray(bound, float)) for bound in (lower, upper))
            shape = np.broadcast_shapes(lower.shape, upper.shape, np.shape(periodic), np.shape(log))
        except (TypeError, ValueError) as error:
            raise ValueError(f"bounds must be numbers, one pair per coordinate: {error}") from None
        if len(shape) != 1 or shape == (0,):
            raise ValueError(f"bounds must be vectors of at least one number, got shape {shape}")
        lower, upper = xp.broadcast_to(lower, shape), xp.broadcast_to(upper, shape)
        periodic, log = _flags("periodic", periodic, shape), _flags("log", log, shape)
        if (both := periodic & log).any():
            raise ValueError(f"coordinate {both.argmax()} cannot be both periodic and log")
        if not traced:
            _check_bounds(lower, upper, periodic)
            _refuse(
                log & (lower <= 0), "must be above zero to be searched in the log", lower, upper
            )
        vars(self).update(log=tuple(log.tolist()) if log.any() else (), is_number=is_number)
        if scale is None:
            width = self.to_log(upper, xp) - self.to_log(lower, xp)
            scale = xp.where(xp.isfinite(width), width, 1.0)
        scale = xp.where(upper > lower, xp.asarray(scale, float), 0.0)
        vars(self).update(lower=lower, upper=upper, periodic=periodic, scale=scale)
        vars(self).update(has_bounds=not periodic.all(), has_periods=bool(periodic.any()))

    def to_log(self, x: Any, xp: Any = np) -> Any:
        """Points in the coordinates that are searched."""
        if not self.log:
            return x
        log = np.array(self.log)
        return xp.where(log, xp.log(xp.where(log, x, 1.0)), x)

    def searched(self) -> "Box":
        """The box of those coordinates."""
        xp = jnp if is_traced(self) else np
        lower, upper = self.to_log(self.lower, xp), self.to_log(self.upper, xp)
        return replace(self, lower=lower, upper=upper, log=())

    def astype(self, dtype: Any) -> "Box":
        """Round the bounds inwards, so that every point of the new box lies in this one."""
        exact = (self.lower, self.upper, self.scale)
        with np.errstate(over="ignore"):
            lower, upper, scale = (values.astype(dtype) for values in exact)
        if not is_traced(self):
            overflows = np.isfinite(exact) & ~np.isfinite([lower, upper, scale])
            _refuse(overflows.any(0), f"overflow {np.dtype(dtype)}: enable x64", *exact[:2])
            inner_lower = np.where(lower < self.lower, np.nextafter(lower, np.inf), lower)
            inner_upper = np.where(upper > self.upper, np.nextafter(upper, -np.inf), upper)
            fits = inner_lower <= inner_upper
            lower, upper = np.where(fits, inner_lower, lower), np.where(fits, inner_upper, upper)
            scale = np.where(upper > lower, scale, 0)
        return replace(self, lower=lower, upper=upper, scale=scale)

    def require_bounds(self) -> None:
        """Refuse to draw a start where there is no uniform distribution."""
        if not is_traced(self):
            lower, upper = np.asarray(self.lower), np.asarray(self.upper)
            _refuse(np.isinf(upper - lower), "are infinite, so x0 is needed", lower, upper)

    def draw(self, random: Random) -> Array:
        """A uniform point."""
        x = self.lower + (self.upper - self.lower) * random.uniform(self.lower.shape)
        return jnp.minimum(x, self.upper)

    def confine(self, x: Array) -> tuple[Array, Array]:
        """Return the nearest point, and whether `x` was inside."""
        nearest = self.nearest(x)
        if not self.has_bounds:
            return nearest, jnp.array(True)
        beyond = jnp.abs(x - nearest)
        return nearest, jnp.sum(
            jnp.where(self.periodic, 0, beyond) if self.has_periods else beyond
        ) == 0

    def nearest(self, x: Any, xp: Any = jnp) -> Any:
        """Wrap periodic coordinates and clip the others. With `xp=np`, many points on the host."""
        if self.has_periods:
            x = self._wrapped(x, xp.where(self.periodic, self.lower, 0.0), xp)
        # Written with comparisons, so that NaN too lands on a bound.
        return xp.where(x > self.lower, xp.where(x < self.upper, x, self.upper), self.lower)

    def displacement(self, x: Any, origin: Any, xp: Any = jnp) -> Any:
        """`x - origin` in units of `scale`, the short way round on periodic coordinates."""
        difference = x - origin
        if self.has_periods:
            difference = self._wrapped(difference, -self._period(xp) / 2, xp)
        return difference * (1 / xp.where(self.scale > 0, self.scale, np.inf))

    def _wrapped(self, x: Any, start: Any, xp: Any) -> Any:
        """Bring periodic coordinates within one period of `start`."""
        period = self._period(xp)
        wrapped = x - xp.floor((x - start) * (1 / period)) * period
        return xp.where(self.periodic, wrapped, x) if self.has_bounds else wrapped

    def _period(self, xp: Any) -> Any:
        return xp.where(self.periodic, self.upper - self.lower, 1.0)


@pytree
class Discrete:
    """Arrays of one shape and dtype. The problem's moves must stay in the set.

    Attributes:
        draw: `draw(random)` returns a start.

    Examples:
        >>> spins = Discrete(lambda random: jnp.sign(random.normal((40,))))
    """

    draw: Callable[[Random], Array]

    # Large individuals vectorise along their own axes.
    chain_axis: ClassVar[int] = 0

    def __post_init__(self) -> None:
        vars(self).update(draw=close(self.draw))

    def confine(self, x: Array) -> tuple[Array, Array]:
        return x, jnp.array(True)


@pytree
class Vectors(Discrete):
    """Vectors of integers, in a set that has default moves and takes functions in Python too."""

    size: int = static(default=0)

    chain_axis: ClassVar[int] = -1

    def __init__(self, size: int) -> None:
        if (size := whole_number("size", size)) > MOST_ELEMENTS:
            raise ValueError(f"size must be at most {MOST_ELEMENTS:,}, got {size:,}")
        vars(self).update(size=size, draw=close(type(self)._drawn, size, trace_integers=False))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size})"

    @staticmethod
    def _drawn(random: Random, size: int) -> Array:
        raise NotImplementedError

    def holds(self, x: np.ndarray) -> bool:
        """Whether each row of `x` is one of the set."""
        raise NotImplementedError


@pytree
class Spins(Vectors):
    """Vectors of -1 and 1. It stands where bounds do.

    Args:
        size: The number of spins.

    Examples:
        >>> Spins(3).holds(np.array([1, -1, 1]))
        True
    """

    __init__, __repr__ = Vectors.__init__, Vectors.__repr__

    @staticmethod
    def _drawn(random: Random, size: int) -> Array:
        return 2 * Bits._drawn(random, size) - 1

    def holds(self, x: np.ndarray) -> bool:
        return bool(np.isin(x, (-1, 1)).all())


@pytree
class Bits(Vectors):
    """Vectors of 0 and 1. It stands where bounds do.

    Args:
        size: The number of bits.

    Examples:
        >>> Bits(3).holds(np.array([1, -1, 1]))
        False
    """

    __init__, __repr__ = Vectors.__init__, Vectors.__repr__

    @staticmethod
    def _drawn(random: Random, size: int) -> Array:
        return (random.bits((size,)) >> np.uint32(31)).astype("i4")

    def holds(self, x: np.ndarray) -> bool:
        return bool(np.isin(x, (0, 1)).all())


@pytree
class Permutations(Vectors):
    """The orders of the numbers from 0 to `size - 1`. It stands where bounds do.

    Args:
        size: How many things are put in order.

    Examples:
        >>> Permutations(3).holds(np.array([2, 0, 1]))
        True
    """

    __init__, __repr__ = Vectors.__init__, Vectors.__repr__

    @staticmethod
    def _drawn(random: Random, size: int) -> Array:
        return jnp.argsort(random.bits((size,))).astype("i4")

    def holds(self, x: np.ndarray) -> bool:
        return bool((np.sort(x) == np.arange(self.size)).all())


def _flags(name: str, flags: Any, shape: tuple[int, ...]) -> np.ndarray:
    if is_traced(flags):
        raise TypeError(f"{name} shapes the program, so it cannot be traced: pass plain booleans")
    return np.broadcast_to(np.asarray(flags, bool), shape)


def _check_bounds(lower: np.ndarray, upper: np.ndarray, periodic: np.ndarray) -> None:
    _refuse(np.isnan(lower) | np.isnan(upper), "must not be NaN", lower, upper)
    _refuse(lower > upper, "must have low <= high", lower, upper)
    _refuse((lower == np.inf) | (upper == -np.inf), "hold no finite point", lower, upper)
    no_period = periodic & (np.isinf(upper - lower) | (lower == upper))
    _refuse(no_period, "must span a finite period", lower, upper)


def _refuse(broken: Any, rule: str, lower: np.ndarray, upper: np.ndarray) -> None:
    if broken.any():
        i = int(np.argmax(broken))
        raise ValueError(f"the bounds of coordinate {i}, ({lower[i]:g}, {upper[i]:g}), {rule}")

"""One interface to a distribution of one number, and tables of its density for JAX to read."""

import dataclasses
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]

TOLERANCE = 1e-3  # in a log density: under the error of the evidence from 200,000 draws
RELATIVE_TOLERANCE = 1e-7  # so that a far tail needs few knots
LEAST_LOG_DENSITY = -1e7  # where that tolerance reaches 1, a table is not refined
MOST_KNOTS = 2**16  # stops the refinement of a density that is noisy


class Univariate(NamedTuple):
    """What SciPy's two interfaces have in common, for one number."""

    ppf: Curve
    isf: Curve
    cdf: Curve
    sf: Curve
    log_density: Curve  # of a discrete distribution, the log probability
    support: tuple[float, float]


def is_scipy(entry: object) -> bool:
    has_quantiles = hasattr(entry, "ppf") or hasattr(entry, "iccdf")
    return has_quantiles and callable(getattr(entry, "support", None))


def is_discrete(entry: Any) -> bool:
    if hasattr(entry, "ppf"):
        return hasattr(entry, "pmf")
    # In the newer interface every distribution has a pmf, and the base class is not public.
    return any(base.__name__ == "DiscreteDistribution" for base in type(entry).__mro__)


def elements(entry: Any) -> Iterator[Univariate]:
    """Yield each distribution of a SciPy object, whose parameters may be arrays."""
    names = (
        ("ppf", "isf", "cdf", "sf") if hasattr(entry, "ppf") else ("icdf", "iccdf", "cdf", "ccdf")
    )
    methods = [getattr(entry, name) for name in names]
    methods.append(entry.logpmf if is_discrete(entry) else entry.logpdf)
    low, high = np.broadcast_arrays(*entry.support())
    if np.isnan(low).any():
        raise ValueError("has no support: check its parameters")
    for index in np.ndindex(low.shape):
        ppf, isf, cdf, sf, log_density = (Element(method, index) for method in methods)
        yield Univariate(ppf, isf, cdf, sf, log_density, (float(low[index]), float(high[index])))


@dataclasses.dataclass(frozen=True)
class Element:
    """One entry of a method's results. It is a class so that a pool of processes can receive it."""

    method: Curve
    index: tuple[int, ...]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        results = self.method(np.reshape(values, np.shape(values) + (1,) * len(self.index)))
        return np.asarray(results)[(..., *self.index)]  # type: ignore[arg-type]


def library(*values: object) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


class Table(NamedTuple):
    """A log density that is linear between its knots, and constant beyond them."""

    knots: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # to the right of each knot

    def __call__(self, x: np.ndarray) -> np.ndarray:
        xp = library(x)
        x = xp.maximum(x, xp.take(self.knots, 0))
        cell = xp.searchsorted(self.knots, x, side="right") - 1
        knot, value, slope = (xp.take(column, cell) for column in self)
        return value + slope * (x - knot)


def usable(log_density: np.ndarray) -> np.ndarray:
    """Count NaN as zero density, and a pole too, since a single point holds no mass."""
    return np.where(log_density < np.inf, log_density, -np.inf)


def is_close(log_density: np.ndarray, expected: np.ndarray | float) -> np.ndarray:
    return np.isclose(log_density, expected, RELATIVE_TOLERANCE, TOLERANCE)


def tabulate(log_density: Curve, knots: np.ndarray, resolution: float) -> Table:
    """Halve each interval until a line predicts its middle, or it is as short as `resolution`."""
    values, pending = usable(log_density(knots)), np.arange(len(knots) - 1)
    while (pending := pending[np.diff(knots)[pending] > 1.5 * resolution]).size:
        left, right = knots[pending], knots[pending + 1]
        middle = left + resolution * np.round((right - left) / resolution / 2)
        found, share = usable(log_density(middle)), (middle - left) / (right - left)
        expected = (1 - share) * values[pending] + share * values[pending + 1]
        highest = np.max([found, values[pending], values[pending + 1]], axis=0)
        # A line from a knot of zero density predicts nothing, even where it happens to be right.
        is_off = (~is_close(found, expected) | np.isinf(found)) & (highest > LEAST_LOG_DENSITY)
        knots, values = np.insert(knots, pending + 1, middle), np.insert(values, pending + 1, found)
        lefts = (pending + np.arange(len(pending)))[is_off & (len(knots) < MOST_KNOTS)]
        pending = np.add.outer(lefts, [0, 1]).ravel()
    values = np.where(values > 10 * LEAST_LOG_DENSITY, values, -np.inf)
    slopes = np.append(np.diff(values) / np.diff(knots), 0)
    return Table(knots, values, np.where(np.isfinite(slopes), slopes, 0))


def extent(grid: np.ndarray, log_density: np.ndarray, reach: float) -> np.ndarray:
    """The outermost points at which the density is that of a normal one at `reach`, or higher."""
    log_density = usable(log_density)
    return grid[log_density >= log_density.max() - reach**2 / 2][[0, -1]]

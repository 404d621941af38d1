"""`prior=`: a log likelihood and its prior become one density on a box."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective import float32
from pisaa_jax.objective.calls import unmasked
from pisaa_jax.objective.marginals import (
    FURTHEST,
    MAPS,
    Distribution,
    Marginal,
    coordinate,
    marginal,
)
from pisaa_jax.objective.parameters import read_parameters
from pisaa_jax.objective.rows import map_rows

Parameters = Any  # as the user's function takes them: an array, or a dict of arrays

# In standard deviations: how far a prior is followed into its tails, unless the data pull further.
USUAL_REACH, FULL_REACH = 6.0, FURTHEST
EXAMPLE = 'such as {"mass": scipy.stats.lognorm(1), "phase": scipy.stats.uniform(0, 6.3)}'


class Distributions:
    """Independent SciPy distributions, in a list or a dict."""

    def __init__(self, given: object, reach: float) -> None:
        self.reach = reach
        self._sizes, self._distributions, self._marginals = {}, [], []
        self._names = tuple(given) if isinstance(given, Mapping) else None
        for name, entry in given.items() if isinstance(given, Mapping) else [(None, given)]:
            label = "prior" if self._names is None else f"prior[{name!r}]"
            self._sizes[name] = self._read(label, entry)
        if not self._marginals:
            raise ValueError(f"prior is empty: give a distribution for each parameter, {EXAMPLE}")
        _, is_normal, self._centre, self._unit = (
            np.array(column) for column in list(zip(*self._marginals, strict=True))[:4]
        )
        self._precision = is_normal / self._unit
        self._constant = -float(np.log(self._unit * np.where(is_normal, math.tau**0.5, 2)).sum())
        half = self._unit * np.where(is_normal, reach, 1)
        self.bounds = Box(self._centre - half, self._centre + half)
        groups: dict[tuple[str, int], list[int]] = {}
        for index, each in enumerate(self._marginals):  # tables of steps differ in length
            groups.setdefault((each.kind, index * (each.kind == "steps")), []).append(index)
        self._groups = [(kind, np.array(at), self._tables(at)) for (kind, _), at in groups.items()]
        self._order = np.argsort(np.concatenate(list(groups.values())))

    def parameters(self, z: np.ndarray) -> Parameters:
        """From coordinates on the last axis."""
        x = self._flat(z)
        if self._names is None:
            return x
        parts, start = {}, 0
        for name, shape in self._sizes.items():
            end = start + math.prod(shape)
            parts[name] = x[..., start:end].reshape(x.shape[:-1] + shape)[()]
            start = end
        return parts

    point = rows = parameters

    def log_density(self, z: np.ndarray) -> np.ndarray | float:
        """Of the coordinates."""
        if not self._precision.any():
            return self._constant
        return self._constant - (((z - self._centre) * self._precision) ** 2).sum(-1) / 2

    def coordinates(self, x0: Parameters) -> np.ndarray:
        """Of a start, or of rows of starts, in the user's units."""
        try:
            if self._names is not None:
                x0 = np.hstack([np.ravel(x0[name]) for name in self._names])
            x = np.atleast_1d(np.asarray(x0, float))
            columns = list(zip(self._marginals, self._distributions, x.T, strict=True))
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError("x0 must hold one value for each distribution of prior") from None
        if not all(((d.support[0] <= v) & (v <= d.support[1])).all() for _, d, v in columns):
            raise ValueError("x0 must lie where the prior is not zero")
        z = np.transpose([coordinate(*column) for column in columns])
        return self.bounds.nearest(z, np)

    def is_far_out(self, z: np.ndarray) -> np.ndarray:
        """For each row, whether it is near where a prior's tail was cut off."""
        return (np.abs(z - self._centre) * self._precision > self.reach - 1).any(-1)

    @property
    def needs_float64(self) -> bool:
        """Whether a map ends in numbers that are large beside their spread."""
        low, high = self._flat(self._centre + np.outer([-1, 1], self._unit))
        is_mapped = np.array([each.kind not in ("same", "steps") for each in self._marginals])
        is_coarse = high - low < float32.LEVELS * float32.EPSILON * np.abs(high)
        return bool((is_mapped & is_coarse).any())

    def _flat(self, z: np.ndarray) -> np.ndarray:
        xp = _library(z)
        with np.errstate(over="ignore"):
            parts = [MAPS[kind](xp, z[..., at], *tables) for kind, at, tables in self._groups]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, -1)[..., self._order]

    def _tables(self, members: list[int]) -> list[np.ndarray]:
        return [
            np.array(t) for t in zip(*(self._marginals[i].tables for i in members), strict=True)
        ]

    def _read(self, label: str, entry: Any) -> tuple[int, ...]:
        """Add the entry's distributions, and return the shape of its value."""
        if isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry):
            shapes = [self._read(f"{label}[{i}]", each) for i, each in enumerate(entry)]
            return (sum(map(math.prod, shapes)),)
        if not _is_distribution(entry):
            raise TypeError(
                f"{label} must be a SciPy distribution of one variable, such as "
                f"scipy.stats.uniform(0, 1), got {entry!r}. For parameters that depend on each "
                "other, give a transform from the unit cube"
            )
        try:
            shape = np.shape(entry.support()[0])
            for index in np.ndindex(shape):
                self._distributions.append(distribution := _element(entry, shape, index))
                self._marginals.append(marginal(distribution))
        except TypeError as error:
            raise TypeError(f"{label} lacks the parameters of its distribution: {error}") from None
        except ValueError as error:
            raise ValueError(f"{label} {error}") from None
        return shape

    _sizes: dict[str | None, tuple[int, ...]]
    _distributions: list[Distribution]
    _marginals: list[Marginal]


class Transform:
    """A function from the unit cube to the parameters, as nested samplers take."""

    reach, needs_float64 = FULL_REACH, False

    def __init__(self, transform: Callable[[np.ndarray], Parameters], bounds: object, many: bool):
        if bounds is None or isinstance(bounds, Mapping):
            raise ValueError("a prior transform needs the unit cube as bounds: [(0, 1)] * size")
        box = read_parameters(bounds, None, None)[0]
        if (box.lower != 0).any() or (box.upper != 1).any():
            raise ValueError(
                "with a prior transform, bounds must be the unit cube: [(0, 1)] * size"
            )
        self.bounds, self._transform, self._takes_rows = bounds, transform, many
        self._require_size(box.lower.size)

    def parameters(self, u: np.ndarray) -> Parameters:
        # Quantile functions are infinite on the faces, which a descent may reach. Clipping would
        # hide the gradient there.
        least = float(np.finfo(u.dtype).eps)
        x = self._transform(least**2 + (1 - least) * u)
        if isinstance(x, list | tuple):
            return _library(*x).asarray(x)
        return x

    def rows(self, u: np.ndarray) -> Parameters:
        if self._takes_rows:
            return jax.tree.map(np.asarray, self.parameters(u))
        if not len(u):
            return jax.tree.map(lambda a: a[:0], self.rows(np.full((1, u.shape[1]), 0.5)))
        distinct, places = np.unique(u, axis=0, return_inverse=True)  # a chain repeats its points
        return jax.tree.map(lambda a: a[places.ravel()], map_rows(self.parameters, distinct))

    def point(self, u: np.ndarray) -> Parameters:
        return jax.tree.map(lambda rows: rows[0], self.rows(u[None]))

    def log_density(self, u: np.ndarray) -> float:
        return 0.0

    def coordinates(self, x0: Parameters) -> Parameters:
        """A transform has no known inverse, so a start is given in the cube."""
        return x0

    def is_far_out(self, u: np.ndarray) -> np.ndarray:
        return np.zeros(len(u), bool)

    def _require_size(self, size: int) -> None:
        middle = np.full((2, size) if self._takes_rows else size, 0.5)
        try:
            try:
                x = self.parameters(middle)
            except AttributeError:  # it may want what only JAX's arrays have, such as `.at`
                x = self.parameters(jnp.asarray(middle))  # type: ignore[arg-type]
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"prior failed on a point of the {size}-dimensional unit cube that bounds give: "
                f"{type(error).__name__}: {error}"
            ) from error
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(x)]
        if not leaves or any(leaf.dtype.kind not in "biuf" for leaf in leaves):
            raise TypeError(f"prior must return the parameters as numbers, got {x!r}")
        if (count := sum(leaf.size for leaf in leaves) * size // middle.size) != size:
            raise ValueError(f"prior returned {count} numbers, but bounds have {size} coordinates")
        if not all(np.isfinite(leaf).all() for leaf in leaves):
            raise ValueError(f"prior must be finite at the centre of the unit cube, got {x!r}")


Prior = Distributions | Transform


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """The log density of a prior's coordinates. Its integral is the marginal likelihood."""

    loglikelihood: Callable[..., Any]
    prior: Prior

    def __call__(self, z: np.ndarray, *args: object) -> object:
        value = self.loglikelihood(self.prior.parameters(z), *args)
        if isinstance(value, list | tuple):
            value = unmasked(value)
        is_number = isinstance(value, int | float) or hasattr(value, "dtype")
        # What is no number goes on as it is, to be refused with the usual message.
        return value + self._shaped(self.prior.log_density(z), value) if is_number else value

    @staticmethod
    def _shaped(term: np.ndarray | float, value: Any) -> np.ndarray | float:
        """A vectorized function may return a column."""
        return term[:, None] if np.ndim(term) and np.ndim(value) == 2 else term  # type: ignore[index]


def read_prior(prior: Any, bounds: object, vectorized: bool, reach: float) -> Prior:
    if callable(prior) and not _is_distribution(prior):
        return Transform(prior, bounds, vectorized)
    if not isinstance(prior, Mapping | list | tuple | np.ndarray) and not _is_distribution(prior):
        raise TypeError(
            f"prior must be a dict or a list of SciPy distributions of one variable, {EXAMPLE}, "
            f"or a transform from the unit cube; got {prior!r}"
        )
    if bounds is not None:
        raise ValueError("a prior of distributions sets the bounds, so leave bounds out")
    return Distributions(prior, reach)


def _library(*values: object) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def _is_distribution(entry: object) -> bool:
    has_quantiles = hasattr(entry, "ppf") or hasattr(entry, "iccdf")
    return has_quantiles and callable(getattr(entry, "support", None))


def _element(entry: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> Distribution:
    """One of the distributions of an entry whose parameters may be arrays."""
    names = (
        ("ppf", "isf", "cdf", "sf") if hasattr(entry, "ppf") else ("icdf", "iccdf", "cdf", "ccdf")
    )
    ppf, isf, cdf, sf = (_Element(getattr(entry, name), len(shape), index) for name in names)
    low, high = (float(np.broadcast_to(end, shape)[index]) for end in entry.support())
    # Distributions of SciPy's newer interface all have a pmf, which is zero if they are continuous.
    is_discrete = hasattr(entry, "pmf") and np.any(entry.pmf(entry.median()) > 0)
    return Distribution(ppf, isf, cdf, sf, (low, high), bool(is_discrete))


@dataclasses.dataclass(frozen=True)
class _Element:
    """A class and not a closure, so that a pool of processes can receive it."""

    method: Callable[[np.ndarray], np.ndarray]
    axes: int
    index: tuple[int, ...]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        results = self.method(np.reshape(values, np.shape(values) + (1,) * self.axes))
        return np.asarray(results)[(slice(None),) * np.ndim(values) + self.index]

"""`prior=`: a log likelihood and its prior become one density on a box."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective import univariate
from pisaa_jax.objective.calls import unmasked
from pisaa_jax.objective.discrete_priors import Quantiles, read_discrete
from pisaa_jax.objective.marginals import FURTHEST, Continuous, Marginal, marginal
from pisaa_jax.objective.numpyro_priors import is_numpyro, read_numpyro
from pisaa_jax.objective.parameters import read_parameters
from pisaa_jax.objective.rows import map_rows
from pisaa_jax.objective.univariate import Univariate, library
from pisaa_jax.xla.jaxprs import is_traced

Parameters = Any  # as the user's function takes them: an array, or a dict of arrays

# How far a tail is followed, in standard deviations of a normal one. The next is taken only if the
# posterior presses on the end, since a likelihood may be slow or fail at extreme values.
REACHES = (6.0, FURTHEST, 1000.0)
REVISION = 2  # the first did not check its maps, and took a discrete prior by its quantiles
PRESSING = 0.01  # the share of the posterior near an end, from which mass may lie beyond it
LARGE_ERROR = 0.03  # in the prior's log density, on average over the posterior
CHECKED_DRAWS = 64
NEAR_FACE = 1e-6  # a mixture fits a posterior badly that is squeezed so close to a face of the cube
# The normal scores that the cube holds in float64, and those that it holds with several digits.
CUBE_ENDS, CUBE_BULK = np.array([[-FURTHEST], [8.2]]), np.array([[1 - FURTHEST], [7.5]])
EXAMPLE = 'such as {"mass": scipy.stats.lognorm(1), "phase": scipy.stats.uniform(0, 6.3)}'


class Chart(NamedTuple):
    """What decides a prior's coordinates. A checkpoint keeps it."""

    reach: float | Sequence[float] = REACHES[0]  # for all coordinates, or for each
    revision: int = REVISION


class Factor(Protocol):
    """An independent factor of a prior. Coordinates `z` and values `x` lie along the last axis."""

    count: int  # of its values
    is_integer: bool
    needs_float64: bool
    bounds: np.ndarray  # the lower and the upper bound of each coordinate
    bulk: np.ndarray  # likewise: outside these, a point is near the end of a tail that was cut off

    def values(self, z: np.ndarray, /) -> np.ndarray: ...

    def log_density(self, z: np.ndarray, /) -> np.ndarray | float:
        """Return the log density of the coordinates."""

    def log_prior(self, z: np.ndarray, /) -> np.ndarray:
        """Return the log density of the values, for rows of coordinates."""

    def errors(self, z: np.ndarray, /) -> np.ndarray:
        """Return the distribution's own log density, less `log_prior`."""

    def coordinates(self, x: np.ndarray, /) -> np.ndarray:
        """Invert `values` for rows, with NaN outside the support."""


class Distributions:
    """Independent distributions of SciPy or NumPyro, in a list or a dict."""

    most_reach = REACHES[-1]

    def __init__(self, given: object, chart: Chart) -> None:
        self.chart, self._names = chart, tuple(given) if isinstance(given, Mapping) else None
        reach = itertools.cycle(np.ravel(chart.reach).tolist())
        parts: list[Factor | tuple[Univariate, Marginal, float]] = []
        self._entries: list[tuple[tuple[int, ...], bool]] = []  # each one's shape; is it integer?
        for name, entry in given.items() if isinstance(given, Mapping) else [(None, given)]:
            with _quietly():
                shape, new = _read(
                    "prior" if name is None else f"prior[{name!r}]", entry, reach, chart
                )
            self._entries.append((shape, all(getattr(each, "is_integer", False) for each in new)))
            parts += new
        if not parts:
            raise ValueError(f"prior is empty: give a distribution for each parameter, {EXAMPLE}")
        # Coordinates and values keep the given order. Each is labelled with its factor.
        self._factors: list[Factor] = [each for each in parts if not isinstance(each, tuple)]
        others, of_z, of_x = iter(enumerate(self._factors)), [], []
        for each in parts:
            index, factor = (len(self._factors), None) if isinstance(each, tuple) else next(others)
            of_z += [index] * (factor.bounds.shape[1] if factor else 1)
            of_x += [index] * (factor.count if factor else 1)
        if continuous := [each for each in parts if isinstance(each, tuple)]:
            distributions, marginals, reaches = zip(*continuous, strict=True)
            self._factors.append(Continuous(distributions, marginals, np.array(reaches)))
        self._of_z, self._of_x = np.array(of_z), np.array(of_x)
        self._z_order, self._x_order = (
            np.argsort(a, kind="stable").argsort() for a in (of_z, of_x)
        )
        self.bounds = Box(*np.hstack([each.bounds for each in self._factors])[:, self._z_order])
        self.bulk = np.hstack([each.bulk for each in self._factors])[:, self._z_order]
        self.needs_float64 = any(each.needs_float64 for each in self._factors)

    def parameters(self, z: np.ndarray) -> Parameters:
        """Map coordinates on the last axis to the user's parameters."""
        parts = [factor.values(own) for factor, own in self._split(z)]
        x = parts[0] if len(parts) == 1 else library(z).concatenate(parts, -1)[..., self._x_order]
        values, start = [], 0
        for shape, is_integer in self._entries:
            value, start = x[..., start : start + math.prod(shape)], start + math.prod(shape)
            value = value.astype(int) if is_integer else value
            values.append(value.reshape(x.shape[:-1] + shape)[()] if self._names else value)
        return dict(zip(self._names, values, strict=True)) if self._names else values[0]

    point = rows = parameters

    def log_density(self, z: np.ndarray) -> np.ndarray | float:
        """Return the log density of the coordinates."""
        return sum(factor.log_density(own) for factor, own in self._split(z))

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        """Return the log density of the parameters, for rows of coordinates."""
        with _quietly():
            return np.sum([factor.log_prior(own) for factor, own in self._split(z)], axis=0)

    def is_inexact(self, z: np.ndarray) -> bool:
        """Whether the density that was used differs from the distributions' own at these draws."""
        with _quietly():
            errors = sum(factor.errors(own) for factor, own in self._split(z[:CHECKED_DRAWS]))
        return not np.abs(errors).mean() < LARGE_ERROR

    def coordinates(self, x0: Parameters) -> np.ndarray:
        """Return the coordinates of a start, or of rows of starts, in the user's units."""
        try:
            if self._names is not None:
                x0 = np.hstack([np.ravel(x0[name]) for name in self._names])
            x = np.asarray(x0, float)
            columns = [np.atleast_2d(x)[:, self._of_x == i] for i in range(len(self._factors))]
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError("x0 must hold one value for each distribution of prior") from None
        with _quietly():
            parts = [
                each.coordinates(own) for each, own in zip(self._factors, columns, strict=True)
            ]
        z = np.hstack(parts)[:, self._z_order]
        if np.isnan(z).any():
            raise ValueError("x0 must lie where the prior is not zero")
        return self.bounds.nearest(z if x.ndim > 1 else z[0], np)

    def _split(self, z: np.ndarray) -> list[tuple[Factor, np.ndarray]]:
        if len(self._factors) == 1:
            return [(self._factors[0], z)]
        return [(each, z[..., self._of_z == i]) for i, each in enumerate(self._factors)]


def _read(
    label: str, entry: Any, reach: Iterator[float], chart: Chart
) -> tuple[tuple[int, ...], list[Any]]:
    """Return the shape of an entry's value, and its factors or the arguments of `Continuous`."""
    if isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry):
        read = [_read(f"{label}[{i}]", each, reach, chart) for i, each in enumerate(entry)]
        return (sum(math.prod(shape) for shape, _ in read),), [
            p for _, parts in read for p in parts
        ]
    if not _is_distribution(entry):
        raise TypeError(
            f"{label} must be a SciPy distribution of one variable, such as "
            f"scipy.stats.uniform(0, 1), or one of NumPyro; got {entry!r}. For parameters that "
            "depend on each other, give a transform from the unit cube"
        )
    is_current = chart.revision == REVISION
    try:
        if is_numpyro(entry):
            return entry.shape(), [*read_numpyro(entry, reach)]
        shape, elements = np.shape(entry.support()[0]), univariate.elements(entry)
        if univariate.is_discrete(entry):
            return shape, [
                *(read_discrete(entry, reach) if is_current else map(Quantiles, elements))
            ]
        pairs = zip(elements, reach, strict=False)
        return shape, [(each, marginal(each, far, is_current), far) for each, far in pairs]
    except TypeError as error:
        raise TypeError(f"{label} lacks the parameters of its distribution: {error}") from None
    except ValueError as error:
        raise ValueError(f"{label} {error}") from None


class Transform:
    """A function from the unit cube to the parameters, as nested samplers take.

    A coordinate whose reach has been raised is sampled as its normal score.
    """

    most_reach = FURTHEST

    def __init__(
        self,
        transform: Callable[[np.ndarray], Parameters],
        bounds: object,
        many: bool,
        chart: Chart,
    ) -> None:
        if bounds is None or isinstance(bounds, Mapping):
            raise ValueError("a prior transform needs the unit cube as bounds: [(0, 1)] * size")
        box = read_parameters(bounds, None, None)[0]
        if (box.lower != 0).any() or (box.upper != 1).any():
            raise ValueError(
                "with a prior transform, bounds must be the unit cube: [(0, 1)] * size"
            )
        self.chart, self._transform, self._takes_rows = chart, transform, many
        self._is_score = np.broadcast_to(chart.reach, box.lower.shape) > REACHES[0]
        self.needs_float64 = bool(self._is_score.any())
        low, high = np.where(self._is_score, CUBE_ENDS, [[0], [1]])
        in_scores = Box(low, high, box.periodic & ~self._is_score)
        self.bounds = in_scores if self.needs_float64 else bounds
        self.bulk = np.where(self._is_score, CUBE_BULK, [[NEAR_FACE], [1 - NEAR_FACE]])
        self._require_size(box.lower.size)

    def parameters(self, z: np.ndarray) -> Parameters:
        # Quantile functions are infinite on the faces, which a descent may reach. Clipping would
        # hide the gradient there.
        xp, least = library(z), float(np.finfo(z.dtype).eps)
        u = least**2 + (1 - least) * z
        if self.needs_float64:
            u = xp.where(self._is_score, (special if xp is np else jax.scipy.special).ndtr(z), u)
        x = self._transform(u)
        return library(*x).asarray(x) if isinstance(x, list | tuple) else x

    def rows(self, z: np.ndarray) -> Parameters:
        if self._takes_rows:
            return jax.tree.map(np.asarray, self.parameters(z))
        if not len(z):
            return jax.tree.map(lambda a: a[:0], self.rows(np.full((1, z.shape[1]), 0.5)))
        distinct, places = np.unique(z, axis=0, return_inverse=True)  # a chain repeats its points
        return jax.tree.map(lambda a: a[places.ravel()], map_rows(self.parameters, distinct))

    def point(self, z: np.ndarray) -> Parameters:
        return jax.tree.map(lambda rows: rows[0], self.rows(z[None]))

    def log_density(self, z: np.ndarray) -> np.ndarray | float:
        if not self.needs_float64:
            return 0.0
        return -(self._is_score * (z**2 + math.log(math.tau))).sum(-1) / 2

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        """Return the log density on the cube, since that of the parameters is not known."""
        return np.zeros(len(z))

    def is_inexact(self, z: np.ndarray) -> bool:
        return False

    def coordinates(self, x0: Parameters) -> Parameters:
        """A transform has no known inverse, so a start is given in the cube."""
        if not self.needs_float64:
            return x0
        return np.where(self._is_score, np.clip(special.ndtri(x0), *CUBE_ENDS), x0)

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
        leaves = [leaf if is_traced(leaf) else np.asarray(leaf) for leaf in jax.tree.leaves(x)]
        if not leaves or any(leaf.dtype.kind not in "biuf" for leaf in leaves):
            raise TypeError(f"prior must return the parameters as numbers, got {x!r}")
        if (count := sum(leaf.size for leaf in leaves) * size // middle.size) < size:
            raise ValueError(f"prior returned {count} numbers, but bounds have {size} coordinates")
        if not all(is_traced(leaf) or np.isfinite(leaf).all() for leaf in leaves):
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


def read_prior(prior: Any, bounds: object, vectorized: bool, chart: Chart) -> Prior:
    if callable(prior) and not _is_distribution(prior):
        return Transform(prior, bounds, vectorized, chart)
    if not isinstance(prior, Mapping | list | tuple | np.ndarray) and not _is_distribution(prior):
        raise TypeError(
            f"prior must be a dict or a list of SciPy distributions of one variable, {EXAMPLE}, "
            f"or a transform from the unit cube; got {prior!r}"
        )
    if bounds is not None:
        raise ValueError("a prior of distributions sets the bounds, so leave bounds out")
    return Distributions(prior, chart)


def presses(prior: Prior, z: np.ndarray) -> np.ndarray:
    """For each coordinate, whether these draws of equal weight crowd where its tail was cut off."""
    return ((z < prior.bulk[0]) | (z > prior.bulk[1])).mean(0) > PRESSING


def better_chart(prior: Prior, z: np.ndarray) -> Chart | None:
    """Return coordinates that suit these draws of equal weight better, if there are any."""
    reach, is_pressed = np.broadcast_to(prior.chart.reach, z.shape[1]), presses(prior, z)
    further = np.take(REACHES, np.searchsorted(REACHES, reach, side="right"), mode="clip")
    wider = np.where(is_pressed, np.minimum(further, prior.most_reach), reach)
    is_outdated = prior.chart.revision < REVISION and prior.is_inexact(z)
    return Chart(wider.tolist()) if is_outdated or (wider > reach).any() else None


def _is_distribution(entry: object) -> bool:
    return univariate.is_scipy(entry) or is_numpyro(entry)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Far tails overflow and underflow, and the results are checked."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield

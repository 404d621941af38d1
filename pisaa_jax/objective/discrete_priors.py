"""Discrete priors. Each value's probability is spread over an interval of a coordinate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from pisaa_jax.objective import float32
from pisaa_jax.objective.univariate import Curve, Univariate, elements, extent, library, tabulate

FIRST_KNOTS = 4096
LARGEST = 2.0**52  # beyond it, float64 cannot tell integers apart
# Distances from the median at which the end of a tail is looked for.
_DISTANCES = np.unique(np.geomspace(1, LARGEST, 400).round())


class Discrete:
    """An integer `median + round(unit * sinh(z))`, which is shifted or picks one of `listed`.

    However rare a value is, its interval is wide enough to be found. A heavy tail is searched in
    its logarithm.
    """

    count = 1

    def __init__(
        self,
        log_pmf: Curve,
        support: tuple[float, float],
        median: float,
        reach: float,
        shift: float = 0.0,
        listed: np.ndarray | None = None,
    ) -> None:
        self._log_pmf, self._median, self._shift, self._listed = log_pmf, median, shift, listed
        self._unit = float(np.exp(np.clip(-log_pmf(np.array(median)), 0, np.log(LARGEST))))
        self._support, is_open = support, np.isinf(support)
        ends, bulk = np.array(support), np.array([-np.inf, np.inf])
        if is_open.any():
            k = np.unique(np.clip(median + np.r_[-_DISTANCES, 0, _DISTANCES], *support))
            log_density = log_pmf(k) + np.log(np.hypot(self._unit, k - median))
            bulk[is_open] = extent(k, log_density, reach - 1)[is_open]
            # One step of the grid further, so that even a steep tail has values beyond the bulk.
            places = np.searchsorted(k, extent(k, log_density, reach)) + np.array([-1, 1])
            ends[is_open] = k.take(places, mode="clip")[is_open]
        self._ends, halves = ends, np.array([-0.5, 0.5])
        self.bounds, self.bulk = (self._inverse(k)[:, None] for k in (ends + halves, bulk - halves))
        knots = np.unique(self._integers(np.linspace(self.bounds[0], self.bounds[1], FIRST_KNOTS)))
        self._table = tabulate(log_pmf, knots if listed is None else np.arange(len(listed)), 1)
        values = shift + (ends if listed is None else listed)
        self.is_integer = bool((values % 1 == 0).all() and np.abs(values).max() <= 2 * LARGEST)
        self.needs_float64 = bool(np.abs([*values, *ends]).max() > float32.LARGEST_INTEGER)

    def values(self, z: np.ndarray) -> np.ndarray:
        k = self._integers(z)
        return self._shift + (
            k if self._listed is None else library(z).take(self._listed, k.astype("i4"))
        )

    def log_density(self, z: np.ndarray) -> np.ndarray:
        xp = library(z)
        return self.log_prior(z) + xp.log(self._unit * xp.cosh(z[..., 0]))

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        return self._table(self._integers(z[..., 0]))

    def errors(self, z: np.ndarray) -> np.ndarray:
        return self._log_pmf(self._integers(z[:, 0])) - self.log_prior(z)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        k = x - self._shift
        if self._listed is not None:
            k = np.interp(k, self._listed, np.arange(len(self._listed)), np.nan, np.nan)
        return np.where(k.round() == np.clip(k.round(), *self._support), self._inverse(k), np.nan)

    def _integers(self, z: np.ndarray) -> np.ndarray:
        xp = library(z)
        k = self._median + xp.rint(self._unit * xp.sinh(z))
        return xp.minimum(xp.maximum(k, float(self._ends[0])), float(self._ends[1]))

    def _inverse(self, k: np.ndarray) -> np.ndarray:
        return np.arcsinh((k - self._median) / self._unit)


def read_discrete(entry: Any, reach: Iterator[float]) -> Iterator[Discrete]:
    """Yield each distribution of a SciPy object."""
    shape, shift, family = np.shape(entry.support()[0]), 0.0, getattr(entry, "dist", entry)
    if family is not entry:  # a shift that is no integer would spoil the pmf by rounding
        keywords, count = dict(entry.kwds), family.numargs
        shift = keywords.pop("loc", entry.args[count] if len(entry.args) > count else 0.0)
        entry = family(*entry.args[:count], **keywords)
    listed = family.xk.astype(float) if hasattr(family, "xk") else None
    if listed is not None:
        entry = stats.rv_discrete(values=(np.arange(len(listed)), family.pk))
    parts = [*elements(entry)]
    indices = np.arange(len(parts)).reshape(np.shape(entry.support()[0]))
    for index, own in np.broadcast(np.broadcast_to(indices, shape), shift):
        each, median = parts[index], float(parts[index].ppf(np.array(0.5)))
        yield Discrete(each.log_density, each.support, median, next(reach), float(own), listed)


class Quantiles:
    """The first revision's coordinate, in which older checkpoints go on: a uniform quantile."""

    count, needs_float64 = 1, False
    bounds, bulk = np.array([[0.0], [1.0]]), np.array([[1e-5], [1 - 1e-5]])

    def __init__(self, distribution: Univariate) -> None:
        first, last = distribution.ppf(np.array([1e-12, 1 - 1e-12]))
        cumulative = distribution.cdf(first + np.arange(last - first + 1))
        shares = np.diff(cumulative, prepend=0)
        self._distribution, self._edges = distribution, cumulative[shares > 0][:-1]
        self._values = distribution.ppf((cumulative - shares / 2)[shares > 0])
        self.is_integer = bool((self._values % 1 == 0).all())

    def values(self, u: np.ndarray) -> np.ndarray:
        return library(u).take(self._values, library(u).searchsorted(self._edges, u))

    def log_density(self, u: np.ndarray) -> float:
        return 0.0

    def log_prior(self, u: np.ndarray) -> np.ndarray:
        shares = np.diff(self._edges, prepend=0, append=1)
        return np.log(shares[np.searchsorted(self._edges, u[:, 0])])

    def errors(self, u: np.ndarray) -> np.ndarray:
        return self._distribution.log_density(self.values(u[:, 0])) - self.log_prior(u)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return (self._distribution.cdf(x) + self._distribution.cdf(x - 0.5)) / 2

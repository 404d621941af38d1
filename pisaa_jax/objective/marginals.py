"""Continuous priors, each as a map from a coordinate that is about uniform or normal under it.

The maps are plain arithmetic on tables, so they run in NumPy and in JAX for any distribution. Each
is compared with the distribution's own density. Where they differ, as at a gap, at a jump or beyond
the quantiles that SciPy can compute, a table corrects the density of the coordinate.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtr, ndtri

from pisaa_jax.objective import float32
from pisaa_jax.objective.univariate import Table, Univariate, is_close, library, tabulate

FURTHEST = 37.0  # standard deviations: a normal tail beyond this underflows
KNOTS = 513
_SPACING = 2 * np.arcsinh(FURTHEST / 2) / (KNOTS - 1)
_Z = 2 * np.sinh(_SPACING * (np.arange(KNOTS) - KNOTS // 2))  # closest where the mass is
CHECKS = 1200  # points at which a map is compared with the density: several between two knots
RESOLUTION = 1e-12  # of the coordinate, to which a jump in the density is located
BULK = 2.5  # standard deviations, which hold 99% of a prior
TRUSTED = 5.0  # standard deviations: further out, quantiles may have been extrapolated
# Behind a gap, a rare wide component hardly moves the quantiles. So between TRUSTED and the first
# reach, a corrected map runs this many e-folds further, and the search meets what lies there.
LOOKOUT = 3.0
NEAR_END = 1e-9  # closer to an end than this share of its size, rounding spoils the density


class Marginal(NamedTuple):
    """The coordinate is uniform on `centre ± unit`, or normal with that mean and deviation."""

    kind: str  # "same", "exp" or a key of `LINKS`
    is_normal: bool
    centre: float
    unit: float
    spline: tuple[Any, ...] = ()  # the arguments of `_mapped`: two numbers and two tables
    correction: Table | None = None  # added to that uniform or normal log density

    def values(self, z: np.ndarray) -> np.ndarray:
        return _mapped(self.kind, z[:, None], *(np.array([part]) for part in self.spline))[:, 0]

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        """The log density that the values have, without the correction."""
        log_slope = z * (self.kind == "exp")
        if self.spline:
            _, unit, y, slopes = self.spline
            y, slope = (part[:, 0] for part in _cubic(np, z[:, None], y[None], slopes[None]))
            log_slope = np.log(unit * slope) + LINKS[self.kind].log_slope(y)
        if not self.is_normal:
            return -math.log(2 * self.unit) - log_slope
        squares = ((z - self.centre) / self.unit) ** 2
        return -math.log(self.unit * math.tau**0.5) - squares / 2 - log_slope


class Continuous:
    """All continuous parameters together, so that those of one kind share their arithmetic."""

    is_integer = False

    def __init__(
        self, distributions: Sequence[Univariate], marginals: Sequence[Marginal], reach: np.ndarray
    ) -> None:
        self._distributions, self._marginals, self.count = distributions, marginals, len(marginals)
        _, is_normal, self._centre, unit = map(np.array, list(zip(*marginals, strict=True))[:4])
        self._precision = is_normal / unit
        self._constant = -float(np.log(unit * np.where(is_normal, math.tau**0.5, 2)).sum())
        self.bounds = self._centre + np.outer([-1, 1], unit * np.where(is_normal, reach, 1))
        self.bulk = self._centre + np.outer([-1, 1], unit * np.where(is_normal, reach - 1, np.inf))
        self._corrections = {i: m.correction for i, m in enumerate(marginals) if m.correction}
        for index, table in self._corrections.items():
            # Where SciPy's density underflows, the tail ends before the reach.
            ends = table.knots[table.values > -np.inf][[0, -1]]
            is_cut = np.isinf(table.values[[0, -1]])
            self.bounds[is_cut, index], self.bulk[is_cut, index] = ends[is_cut], 0.99 * ends[is_cut]
        groups: dict[str, list[int]] = {}
        for index, each in enumerate(marginals):
            groups.setdefault(each.kind, []).append(index)
        self._groups = [
            (
                kind,
                np.array(at),
                [*map(np.array, zip(*(marginals[i].spline for i in at), strict=True))],
            )
            for kind, at in groups.items()
        ]
        self._order = np.argsort(np.concatenate(list(groups.values())))
        low, high = self.values(self._centre + np.outer([-1, 1], unit))
        is_coarse = high - low < float32.LEVELS * float32.EPSILON * np.abs(high)
        is_mapped = np.array([each.kind != "same" for each in marginals])
        # Rounding would move the edge of a gap, and leave draws inside it.
        has_gap = any(np.isinf(table.values).any() for table in self._corrections.values())
        self.needs_float64 = bool((is_mapped & is_coarse).any() or has_gap)

    def values(self, z: np.ndarray) -> np.ndarray:
        parts = [_mapped(kind, z[..., at], *spline) for kind, at, spline in self._groups]
        return parts[0] if len(parts) == 1 else library(z).concatenate(parts, -1)[..., self._order]

    def log_density(self, z: np.ndarray) -> np.ndarray | float:
        if not self._precision.any():
            return self._constant
        normal = self._constant - (((z - self._centre) * self._precision) ** 2).sum(-1) / 2
        return sum((table(z[..., i]) for i, table in self._corrections.items()), normal)

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        plain = np.sum([each.log_prior(z[:, i]) for i, each in enumerate(self._marginals)], axis=0)
        return sum((table(z[:, i]) for i, table in self._corrections.items()), plain)

    def errors(self, z: np.ndarray) -> np.ndarray:
        errors = np.zeros(len(z))
        for distribution, each, column in zip(
            self._distributions, self._marginals, z.T, strict=True
        ):
            correction = each.correction(column) if each.correction else 0.0
            errors += _shortfall(distribution, each, column) - correction
        return errors

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        columns = zip(self._distributions, self._marginals, x.T, strict=True)
        return np.transpose([_coordinate(*column) for column in columns])


def marginal(distribution: Univariate, reach: float, checks: bool) -> Marginal:
    """Return the simplest map that gives the density within `reach`, or else a corrected one."""
    # Some of SciPy's quantiles take 20 ms each, so a few within the reach are tried first.
    within = np.abs(_Z) < reach + 1
    trials = [within & (np.arange(KNOTS) % 4 == 0), within] if checks else [np.isfinite(_Z)]
    for candidate in _candidates(distribution, trials):
        z = _grid(distribution, candidate, reach)
        if not checks or is_close(_shortfall(distribution, candidate, z), 0).all():
            return candidate
    table = tabulate(lambda z: _shortfall(distribution, candidate, z), z, RESOLUTION)
    return candidate._replace(correction=table)


def _candidates(distribution: Univariate, trials: list[np.ndarray]) -> Iterator[Marginal]:
    """Uniform, log-uniform and normal ones are exact. Others are interpolated."""
    (low, high), shares = distribution.support, np.array([0.01, 0.2, 0.5, 0.7, 0.99])
    x = distribution.ppf(shares)
    if np.isnan(x).any():
        raise ValueError("has no quantiles: check its parameters")
    if np.isfinite(high - low) and _agree(x, low + shares * (high - low)):
        yield Marginal("same", False, (low + high) / 2, (high - low) / 2)
    if 0 < low < high < np.inf and _agree(np.log(x), np.log(low) + shares * np.log(high / low)):
        yield Marginal("exp", False, np.log(low * high) / 2, np.log(high / low) / 2)
    deviation = (x[-1] - x[0]) / np.ptp(ndtri(shares))
    if np.isinf([low, high]).all() and _agree(x, x[2] + deviation * ndtri(shares)):
        yield Marginal("same", True, x[2], deviation)
    for knots in trials:
        spline, blend = _interpolated(distribution, knots, x[2], deviation)
        yield spline
    yield blend


def _agree(x: np.ndarray, expected: np.ndarray) -> bool:
    return bool(np.allclose(x, expected, 1e-14, 1e-9 * np.ptp(x)))


def _interpolated(
    distribution: Univariate, knots: np.ndarray, median: float, deviation: float
) -> tuple[Marginal, Marginal]:
    """Return two monotone cubics through the quantiles at the flagged knots.

    They lead from a standard normal to a scale on which the support is the whole line. The first
    is exact for a smooth density, and the second is meant to be corrected.
    """
    low, high = distribution.support
    try:
        x = _quantiles(distribution, knots)
    except (ArithmeticError, RuntimeError, TypeError, ValueError):  # SciPy's root finder failed
        plain = distribution._replace(isf=lambda share: distribution.ppf(1 - share))
        x = _quantiles(plain, knots & (np.abs(_Z) <= 6))
    if np.isfinite(high - low):
        kind, origin, unit, y = "between", low, high - low, np.log((x - low) / (high - x))
    elif np.isfinite(low):
        kind, origin, unit, y = "above", low, 1.0, np.log(x - low)
    elif np.isfinite(high):
        kind, origin, unit, y = "below", high, 1.0, -np.log(high - x)
    else:
        kind, origin, unit, y = "line", median, deviation, np.arcsinh((x - median) / deviation)
    z, x, y = (each[np.isfinite(y)] for each in (_Z, x, y))
    if len(z) < 8:
        raise ValueError("has quantiles that its own cdf does not confirm")
    inside = np.clip(_Z, z[0], z[-1])
    spline = CubicSpline(z, y)
    at = np.maximum.accumulate(spline(inside) + np.maximum(spline(inside, 1), 0) * (_Z - inside))
    secants = np.pad(np.diff(at) / np.diff(_Z), 1, "edge")
    slopes = np.clip(spline(inside, 1), 0, 3 * np.minimum(secants[1:], secants[:-1]))
    exact = Marginal(kind, True, 0.0, 1.0, (origin, unit, at, slopes))
    # A spline oscillates beside a gap, and quantiles squeeze the gap into a point. So in the bulk,
    # this coordinate follows the value as much as the normal score.
    bulk = np.abs(z) < BULK
    if np.isin([-1, 1], np.sign(z[~bulk & _is_resolved(distribution, x)])).all():
        z[bulk] = (z[bulk] + np.interp(x[bulk], x[bulk][[0, -1]], z[bulk][[0, -1]])) / 2
    first, last = (np.diff(y) / np.diff(z))[[0, -1]]
    at = np.interp(_Z, z, y) + np.where(inside > _Z, first, last) * (_Z - inside)
    is_cut = np.isinf(np.where(_Z < 0, low, high)) & ~knots[0]
    at += LOOKOUT * is_cut * np.sign(_Z) * np.clip(np.abs(_Z) - TRUSTED, 0, 1)
    return exact, exact._replace(spline=(origin, unit, at, PchipInterpolator(_Z, at)(_Z, 1)))


def _quantiles(distribution: Univariate, knots: np.ndarray) -> np.ndarray:
    """Return the quantiles at the flagged knots. The rest, and the inexact ones, are NaN."""
    x, tail = np.full(KNOTS, np.nan), ndtr(-np.abs(_Z))
    for side, quantile, share in (
        ((_Z <= 0) & knots, distribution.ppf, distribution.cdf),
        ((_Z > 0) & knots, distribution.isf, distribution.sf),
    ):
        found = quantile(tail[side])
        x[side] = np.where(np.isclose(share(found), tail[side], 1e-5, 0), found, np.nan)
    return x


def _grid(distribution: Univariate, of: Marginal, reach: float) -> np.ndarray:
    """Return coordinates within the reach, as far as the density is known at their values."""
    steps = np.linspace(-1, 1, CHECKS)
    z = of.centre + of.unit * (
        2 * np.sinh(np.arcsinh(reach / 2) * steps) if of.is_normal else steps
    )
    return z[_is_resolved(distribution, of.values(z)) | (np.abs(z) < TRUSTED)]


def _is_resolved(distribution: Univariate, x: np.ndarray) -> np.ndarray:
    """Whether values are clear of the support's ends and of the limits of float64."""
    low, high = distribution.support
    sizes = np.nan_to_num(np.abs([low, high]), posinf=0)
    is_clear = (x - low > NEAR_END * sizes[0] + 1e-300) & (
        high - x > NEAR_END * sizes.max() + 1e-300
    )
    return is_clear & (np.abs(x) < 1e300)


def _shortfall(distribution: Univariate, of: Marginal, z: np.ndarray) -> np.ndarray:
    """The distribution's own log density less the map's. At an end, the quantiles are trusted."""
    x = of.values(z)
    return np.where(_is_resolved(distribution, x), distribution.log_density(x) - of.log_prior(z), 0)


def _coordinate(distribution: Univariate, of: Marginal, x: np.ndarray) -> np.ndarray:
    if not ((distribution.support[0] <= x) & (x <= distribution.support[1])).all():
        return np.full(x.shape, np.nan)
    if not of.spline:
        return np.log(x) if of.kind == "exp" else x
    if of.correction:
        return np.interp(x, of.values(of.correction.knots), of.correction.knots)
    below, above = distribution.cdf(x), distribution.sf(x)
    return np.where(below < 0.5, ndtri(below), -ndtri(above))


def _cubic(
    xp: ModuleType, z: np.ndarray, y: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the slope. The tables have a row for each column of `z`."""
    inside = xp.minimum(xp.maximum(z, -FURTHEST), FURTHEST)
    cell = xp.minimum((xp.arcsinh(inside / 2) / _SPACING + KNOTS // 2).astype("i4"), KNOTS - 2)
    left, right = (xp.take(_Z, cell + side) for side in (0, 1))
    cell, width = cell + KNOTS * np.arange(len(y), dtype="i4"), right - left
    y0, y1, s0, s1 = (xp.take(a.ravel(), cell + side) for a in (y, slopes) for side in (0, 1))
    t, secant = (inside - left) / width, (y1 - y0) / width
    square, cube = 3 * secant - 2 * s0 - s1, s0 + s1 - 2 * secant
    slope = s0 + t * (2 * square + 3 * t * cube)
    return y0 + (inside - left) * (s0 + t * (square + t * cube)) + slope * (z - inside), slope


def _mapped(kind: str, z: np.ndarray, *spline: np.ndarray) -> np.ndarray:
    xp = library(z)
    if not spline:
        return xp.exp(z) if kind == "exp" else z
    origin, unit, *tables = spline
    y = _cubic(xp, z, *tables)[0]
    # A vague prior has much mass that would round to an end or to infinity, where a likelihood
    # tends to give NaN.
    limits = np.finfo(y.dtype)
    most = -math.log(limits.eps if kind == "between" else limits.tiny)
    y = xp.minimum(xp.maximum(y, math.log(limits.tiny)), most)
    return origin + unit * LINKS[kind].forward(xp, y)


class Link(NamedTuple):
    """A rising map from the whole line to a support."""

    forward: Callable[[ModuleType, np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]


LINKS = {
    "line": Link(lambda xp, y: xp.sinh(y), lambda y: np.logaddexp(y, -y) - math.log(2)),
    "above": Link(lambda xp, y: xp.exp(y), lambda y: y),
    "below": Link(lambda xp, y: -xp.exp(-y), lambda y: -y),
    "between": Link(
        lambda xp, y: xp.exp(-xp.logaddexp(0.0, -y)), lambda y: y - 2 * np.logaddexp(0, y)
    ),
}

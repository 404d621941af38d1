"""One parameter's prior, as a map from a coordinate that is uniform or normal under it.

The maps are plain arithmetic on tables, so they run in NumPy and in JAX for any distribution.
"""

import warnings
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

Quantiles = Callable[[np.ndarray], np.ndarray]

FURTHEST = 37.0  # standard deviations: a normal tail beyond this underflows
KNOTS = 513
_SPACING = 2 * np.arcsinh(FURTHEST / 2) / (KNOTS - 1)
_Z = 2 * np.sinh(_SPACING * (np.arange(KNOTS) - KNOTS // 2))  # closest where the mass is
MOST_VALUES = 10**6  # of a discrete distribution
RAREST = 1e-12  # the tails of a discrete distribution that are left out


class Distribution(NamedTuple):
    """What SciPy's two interfaces have in common, for one number."""

    ppf: Quantiles
    isf: Quantiles
    cdf: Quantiles
    sf: Quantiles
    support: tuple[float, float]
    is_discrete: bool


class Marginal(NamedTuple):
    """The coordinate is uniform on `centre ± unit`, or normal with that mean and deviation."""

    kind: str  # a key of `MAPS`
    is_normal: bool
    centre: float
    unit: float
    tables: tuple[np.ndarray | float, ...] = ()


def marginal(distribution: Distribution) -> Marginal:
    """Uniform, normal and log-uniform ones are exact. Others are interpolated to about 1e-7."""
    (low, high), shares = distribution.support, np.array([0.01, 0.2, 0.5, 0.7, 0.99])
    x = distribution.ppf(shares)
    if not np.isfinite(x).all():
        raise ValueError("has no quantiles: check its parameters")
    if distribution.is_discrete:
        return _discrete(distribution)
    if np.isfinite(high - low) and _agree(x, low + shares * (high - low)):
        return Marginal("same", False, (low + high) / 2, (high - low) / 2)
    if 0 < low < high < np.inf and _agree(np.log(x), np.log(low) + shares * np.log(high / low)):
        return Marginal("exp", False, np.log(low * high) / 2, np.log(high / low) / 2)
    deviation = (x[-1] - x[0]) / np.ptp(ndtri(shares))
    if np.isinf([low, high]).all() and _agree(x, x[2] + deviation * ndtri(shares)):
        return Marginal("same", True, x[2], deviation)
    return _interpolated(distribution, x[2], deviation)


def coordinate(of: Marginal, distribution: Distribution, x: np.ndarray) -> np.ndarray:
    """The inverse of its map."""
    if of.kind in ("same", "exp"):
        with np.errstate(all="ignore"):
            return np.log(x) if of.kind == "exp" else x
    if of.kind == "steps":
        return (distribution.cdf(x) + distribution.cdf(x - 0.5)) / 2
    below, above = distribution.cdf(x), distribution.sf(x)
    return np.where(below < 0.5, ndtri(below), -ndtri(above))


def _agree(x: np.ndarray, expected: np.ndarray) -> bool:
    return bool(np.allclose(x, expected, 1e-14, 1e-9 * np.ptp(x)))


def _discrete(distribution: Distribution) -> Marginal:
    first, last = distribution.ppf(np.array([RAREST, 1 - RAREST]))
    if not last - first < MOST_VALUES:
        raise ValueError(f"has over {MOST_VALUES:,} values: use a continuous distribution")
    cumulative = distribution.cdf(first + np.arange(last - first + 1))
    middles = (cumulative + np.append(0, cumulative[:-1])) / 2
    is_taken = np.diff(cumulative, prepend=0) > 0
    tables = cumulative[is_taken][:-1], distribution.ppf(middles[is_taken])
    return Marginal("steps", False, 0.5, 0.5, tables)


def _interpolated(distribution: Distribution, median: float, deviation: float) -> Marginal:
    """A monotone cubic from a standard normal to a scale on which the support is the whole line."""
    low, high = distribution.support
    with warnings.catch_warnings(action="ignore"):
        try:
            x = _quantiles(distribution, FURTHEST)
        except (ArithmeticError, RuntimeError, ValueError):  # a root finder gave up in a far tail
            x = _quantiles(distribution, 6.0)
        if np.isfinite(high - low):
            kind, origin, unit, y = "between", low, high - low, np.log((x - low) / (high - x))
        elif np.isfinite(low):
            kind, origin, unit, y = "above", low, 1.0, np.log(x - low)
        elif np.isfinite(high):
            kind, origin, unit, y = "below", high, 1.0, -np.log(high - x)
        else:
            kind, origin, unit, y = "line", median, deviation, np.arcsinh((x - median) / deviation)
    z, y = _Z[np.isfinite(y)], y[np.isfinite(y)]
    if len(z) < 8:
        raise ValueError("has quantiles that its own cdf does not confirm")
    spline, inside = CubicSpline(z, y), np.clip(_Z, z[0], z[-1])
    y = np.maximum.accumulate(spline(inside) + np.maximum(spline(inside, 1), 0) * (_Z - inside))
    secants = np.pad(np.diff(y) / np.diff(_Z), 1, "edge")
    slopes = np.clip(spline(inside, 1), 0, 3 * np.minimum(secants[1:], secants[:-1]))
    return Marginal(kind, True, 0.0, 1.0, (origin, unit, y, slopes))


def _quantiles(distribution: Distribution, furthest: float) -> np.ndarray:
    """At the knots; NaN where they are too far out to be trusted."""
    x, tail = np.full(KNOTS, np.nan), ndtr(-np.abs(_Z))
    for side, quantile, share in (
        ((_Z <= 0) & (-furthest <= _Z), distribution.ppf, distribution.cdf),
        ((_Z > 0) & (furthest >= _Z), distribution.isf, distribution.sf),
    ):
        found = quantile(tail[side])
        x[side] = np.where(np.isclose(share(found), tail[side], 1e-5, 0), found, np.nan)
    return x


def _cubic(xp: ModuleType, z: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """`y` and `slopes` have a row for each entry of the last axis of `z`."""
    cell = xp.clip((xp.arcsinh(z / 2) / _SPACING + KNOTS // 2).astype("i4"), 0, KNOTS - 2)
    left, right = (xp.take(_Z, cell + side) for side in (0, 1))
    cell, width = cell + KNOTS * np.arange(len(y), dtype="i4"), right - left
    y0, y1, s0, s1 = (xp.take(a.ravel(), cell + side) for a in (y, slopes) for side in (0, 1))
    t, secant = (z - left) / width, (y1 - y0) / width
    return y0 + (z - left) * (s0 + t * (3 * secant - 2 * s0 - s1 + t * (s0 + s1 - 2 * secant)))


def _linked(link: Callable[[ModuleType, np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda xp, z, origin, unit, *knots: origin + unit * link(xp, _cubic(xp, z, *knots))


def _steps(xp: ModuleType, u: np.ndarray, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    return xp.take(values[0], xp.searchsorted(edges[0], u))


# Each takes the array library, coordinates on the last axis, and their marginals' stacked tables.
MAPS: dict[str, Callable[..., np.ndarray]] = {
    "same": lambda xp, z: z,
    "exp": lambda xp, z: xp.exp(z),
    "steps": _steps,
    "line": _linked(lambda xp, y: xp.sinh(y)),
    "above": _linked(lambda xp, y: xp.exp(y)),
    "below": _linked(lambda xp, y: -xp.exp(-y)),
    "between": _linked(lambda xp, y: xp.exp(-xp.logaddexp(0.0, -y))),
}

"""NumPyro's distributions as priors. JAX can trace their densities, so those need no table."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from pisaa_jax.objective.discrete_priors import Discrete
from pisaa_jax.objective.univariate import Element, extent, library
from pisaa_jax.xla.compiling import jit

DRAWS = 1001  # that give each coordinate's median and spread
_STEPS = np.linspace(-40, 40, 321)  # along each coordinate, to find where its tails end


def is_numpyro(entry: object) -> bool:
    return all(hasattr(entry, name) for name in ("log_prob", "support", "batch_shape"))


def read_numpyro(entry: Any, reach: Iterator[float]) -> Iterator["Discrete | Unconstrained"]:
    try:
        with jax.enable_x64(True):
            draws = np.asarray(entry.sample(jax.random.key(0), (DRAWS,)))
    except NotImplementedError:
        raise ValueError("cannot be drawn from, so it may be improper") from None
    if not entry.support.is_discrete:
        yield Unconstrained(entry, draws, reach)
        return
    if entry.event_shape:
        raise ValueError("is a discrete distribution of several numbers, which is not supported")
    is_boolean = type(entry.support).__name__ == "_Boolean"
    low = np.broadcast_to(getattr(entry.support, "lower_bound", 0), entry.shape())
    high = getattr(entry.support, "upper_bound", 1 if is_boolean else np.inf)
    for index in np.ndindex(entry.shape()):
        support = float(low[index]), float(np.broadcast_to(high, low.shape)[index])
        log_pmf = Element(functools.partial(_log_pmf, entry), index)
        yield Discrete(log_pmf, support, float(np.median(draws, axis=0)[index]), next(reach))


class Unconstrained:
    """NumPyro's own unconstrained parameters, as `centre + unit * sinh(z)`."""

    is_integer = needs_float64 = False

    def __init__(self, distribution: Any, draws: np.ndarray, reach: Iterator[float]) -> None:
        self._distribution, self.count = distribution, draws[0].size
        y = self._unconstrained(draws)
        low, self._centre, high = np.quantile(y, [0.16, 0.5, 0.84], axis=0)
        self._unit, size = (high - low) / 2, y[0].size
        if not (np.isfinite(self._unit) & (self._unit > 0)).all():
            raise ValueError("has draws that do not vary or are not finite: check its parameters")
        self.bounds, self.bulk = np.zeros((2, 2, size))
        for axis in range(size):
            log_density = self.log_density(np.outer(_STEPS, np.arange(size) == axis))
            furthest = next(reach)
            # An axis is narrower than its marginal where the parameters are correlated.
            for ends, r in ((self.bounds, furthest), (self.bulk, furthest - 1)):
                widest = np.maximum(np.abs(extent(_STEPS, log_density, r)), np.arcsinh(r))
                ends[:, axis] = widest * [-1, 1]
        self.bulk = np.clip(self.bulk, *(0.95 * self.bounds))

    def values(self, z: np.ndarray) -> np.ndarray:
        return self._at(z)[0]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return self._at(z)[2]

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        return self._at(z)[1]

    def errors(self, z: np.ndarray) -> np.ndarray:
        return np.zeros(len(z))

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        y = self._unconstrained(x.reshape(-1, *self._distribution.shape()))
        return np.arcsinh((y - self._centre) / self._unit).reshape(len(y), -1)

    def _at(self, z: np.ndarray) -> Any:
        if library(z) is not np:
            return _constrained(self._distribution, self._centre, self._unit, z)
        with jax.enable_x64(True):
            return jax.device_get(_compiled(self._distribution, self._centre, self._unit, z))

    def _unconstrained(self, x: np.ndarray) -> np.ndarray:
        from numpyro.distributions import biject_to

        with jax.enable_x64(True):
            return np.asarray(biject_to(self._distribution.support).inv(x), float)


def _constrained(distribution: Any, centre: Any, unit: Any, z: Any) -> tuple[Array, Array, Array]:
    """Return the flat values, their log density, and that of the coordinates."""
    from numpyro.distributions import biject_to

    def total(terms: Array) -> Array:
        return terms.reshape(*rows, math.prod(terms.shape[len(rows) :])).sum(-1)

    rows, transform, xp = z.shape[:-1], biject_to(distribution.support), jax.numpy
    z = z.reshape(rows + centre.shape)
    y = centre + unit * xp.sinh(z)
    x = transform(y)
    log_prior = total(distribution.log_prob(x))
    log_slope = total(transform.log_abs_det_jacobian(y, x)) + total(xp.log(unit * xp.cosh(z)))
    return x.reshape(*rows, math.prod(distribution.shape())), log_prior, log_prior + log_slope


_compiled = jit(_constrained, unoptimised=True)


def _log_pmf(distribution: Any, k: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(distribution.log_prob(k.astype(int)), float)

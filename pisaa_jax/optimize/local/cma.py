"""CMA-ES: a Gaussian that is refitted to its better samples until it contracts (Hansen, 2016).

It has the rank-one, rank-μ and active updates, and cumulative step-size control. They act on a
square root of the covariance (Beyer and Sendhoff, 2017), which needs no decomposition and keeps
twice the digits. There is one Gaussian, and no axis of lanes.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import namespace
from pisaa_jax.optimize.local.linear_algebra import dot, outer, product

WIDEST = 0.5  # of the box


class Gaussian(NamedTuple):
    mean: Array  # may lie outside the box
    factor: Array  # samples are `mean + scale * factor @ normal`
    size_path: Array
    shape_path: Array


class Rates(NamedTuple):
    good: np.ndarray  # the weights of the samples by rank, for the mean
    bad: np.ndarray  # and the negative ones, for the shape
    effective: float
    rank_one: float
    rank_mu: float
    kept: float
    size_memory: float
    shape_memory: float
    damping: float


def usual_samples(dimension: int) -> int:
    return 4 + int(3 * math.log(dimension))


def generations(dimension: int) -> int:
    """Return about how many generations a Gaussian needs to contract."""
    return 100 + 4 * dimension


def init(mean: Array, spread: Array) -> Gaussian:
    """`spread` is each coordinate's standard deviation, in units of the box's scale."""
    xp = namespace(mean)
    zero = xp.zeros_like(mean)
    return Gaussian(mean, xp.diag(zero + spread), zero, zero)


def ask(box: Box, state: Gaussian, normals: Array) -> Array:
    """The points that rows of standard normals stand for. Evaluate the nearest ones in the box."""
    return state.mean + product(normals, state.factor.T) * box.scale


def ranking(box: Box, state: Gaussian, points: Array, energies: Array, spread: Array) -> Array:
    """The samples from the best to the worst. Those beyond a bound pay for it, in `spread`s."""
    xp = namespace(energies)
    beyond = xp.maximum(box.lower - points, points - box.upper)
    if xp is np and not (beyond > 0).any():
        return energies.argsort()
    deviations = xp.sqrt(dot(state.factor, state.factor)) * box.scale
    beyond = xp.where((beyond > 0) & ~box.periodic & (box.scale > 0), beyond / deviations, 0.0)
    return xp.argsort(energies + spread * dot(beyond, beyond) / points.shape[1])


def update(
    box: Box, state: Gaussian, normals: Array, dimension: int, least_growth: Array = -np.inf
) -> Gaussian:
    """Learn from a generation's normals, the best first. Growth is in the log of the size."""
    xp, rates = namespace(normals), _rates(len(normals), dimension, normals.dtype)

    def remembered(path: Array, memory: float, step: Array) -> Array:
        return (1 - memory) * path + math.sqrt(memory * (2 - memory) * rates.effective) * step

    step = product(rates.good, normals)
    size_path = remembered(state.size_path, rates.size_memory, step)
    length = (dot(size_path, size_path) / (dimension - 0.5 + 0.14 / dimension)) ** 0.5
    # While the size is catching up, the path says nothing about the shape.
    is_steady = length < 1.4 + 2 / (dimension + 1)
    shape_path = remembered(state.shape_path, rates.shape_memory, is_steady * step)
    weights = rates.good - rates.bad / (dot(normals, normals) + 1e-9)
    change = product(normals.T * (rates.rank_mu / 2 * weights), normals)
    change += outer(rates.rank_one / 2 * shape_path, shape_path)
    factor = rates.kept * state.factor + product(state.factor, change)
    growth = xp.clip(rates.size_memory / rates.damping * (length - 1), least_growth, 1.0)
    widest = (abs(factor).max(1) * xp.isfinite(box.upper - box.lower)).max()
    factor *= xp.minimum(xp.exp(growth), WIDEST / widest)
    return Gaussian(
        state.mean + product(state.factor, step) * box.scale, factor, size_path, shape_path
    )


@functools.lru_cache
def _rates(count: int, dim: int, dtype: np.dtype) -> Rates:
    weights = np.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = (part / part.sum() for part in (np.maximum(weights, 0), np.minimum(weights, 0)))
    effective = float(1 / np.sum(good**2))
    rank_one = 2 / ((dim + 1.3) ** 2 + effective)
    rank_mu = 2 * (effective - 1.75 + 1 / effective) / ((dim + 2) ** 2 + effective)
    rank_mu = min(rank_mu, 1 - rank_one)
    active = min(1 + rank_one / rank_mu, (1 - rank_one - rank_mu) / (dim * rank_mu))
    size_memory = (effective + 2) / (dim + effective + 3)
    return Rates(
        good=good.astype(dtype),
        bad=(active * dim * bad).astype(dtype),
        effective=effective,
        rank_one=rank_one,
        rank_mu=rank_mu,
        kept=1 - (rank_one + rank_mu * (1 - active)) / 2,
        size_memory=size_memory,
        shape_memory=(4 + effective / dim) / (dim + 4 + 2 * effective / dim),
        damping=1 + size_memory + 2 * max(0, math.sqrt((effective - 1) / (dim + 1)) - 1),
    )

"""Normalised densities that can be drawn from exactly. None was used to design the sampler.

A log density takes points along its last axis, in NumPy or in JAX.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pisaa_jax.objective.univariate import library

DRAWS = 200_000


class Exact(NamedTuple):
    logdensity: Callable
    bounds: list
    draws: np.ndarray


def _log_sum(terms):
    xp, top = library(terms), terms.max(-1)
    return top + xp.log(xp.exp(terms - top[..., None]).sum(-1))


def _normal(x, mean, deviation):
    return -(((x - mean) / deviation) ** 2) / 2 - library(deviation).log(2.506628275 * deviation)


def _turns(generator, count, dim):
    return np.linalg.qr(generator.normal(size=(count, dim, dim)))[0]


def ellipsoids(generator, centres, widths, half_width, freedom=None):
    """A mixture of Gaussians or of Student-t densities, each with axes that differ fourfold."""
    (count, dim), weights = centres.shape, generator.dirichlet(np.full(len(centres), 8.0))
    lengths = np.reshape(widths, (-1, 1, 1)) * 2 ** generator.uniform(-1, 1, (count, 1, dim))
    factors = _turns(generator, count, dim) * lengths
    unit = stats.multivariate_t(np.zeros(dim), df=freedom or np.inf)
    heights = np.log(weights) - np.linalg.slogdet(factors)[1] + unit.logpdf(np.zeros(dim))
    rows = np.linalg.inv(factors).reshape(-1, dim)
    shifts = np.linalg.solve(factors, centres[..., None]).ravel()

    def logdensity(x):
        squares = ((x @ rows.T - shifts) ** 2).reshape(*x.shape[:-1], count, dim).sum(-1)
        falls = (freedom + dim) * library(x).log1p(squares / freedom) if freedom else squares
        return _log_sum(heights - falls / 2)

    parts = zip(centres, factors, generator.multinomial(DRAWS, weights), strict=True)
    draws = np.vstack([centre + unit.rvs(n, generator) @ factor.T for centre, factor, n in parts])
    return Exact(logdensity, [(-half_width, half_width)] * dim, draws)


def sixteen_modes(generator):
    return ellipsoids(generator, generator.uniform(-12, 12, (16, 8)), 0.6, 400)


def narrow_mode(generator):
    return ellipsoids(generator, generator.uniform(-6, 6, (3, 6)), [1, 0.8, 0.2], 12)


def nested_modes(generator):
    """Three widths around one centre, so that most of the mass has no peak."""
    return ellipsoids(generator, np.zeros((3, 8)), [0.05, 0.2, 0.8], 10)


def correlated(generator):
    return ellipsoids(generator, np.zeros((1, 24)), 0.01, 10, freedom=10)


def thin(generator):
    """A Gaussian whose tilted axes differ a thousandfold, as in a regression on raw data."""
    factor = _turns(generator, 1, 10)[0] * np.geomspace(1e-3, 1, 10)
    whiten, constant = np.linalg.inv(factor).T, np.linalg.slogdet(factor)[1]
    draws = generator.normal(size=(DRAWS, 10)) @ factor.T
    return Exact(lambda x: _normal(x @ whiten, 0, 1.0).sum(-1) - constant, [(-9, 9)] * 10, draws)


def rippled(generator):
    """One heavy mode at the bottom of a tilted bowl that has countless light ones."""
    turn, grid = _turns(generator, 1, 4)[0], np.linspace(-0.5, 0.5, 20_001)

    def height(y):  # the next peaks are 15 nats lower
        return 150 * library(y).cos(2 * np.pi * y) - 150 - 15 * y**2

    constant = special.logsumexp(height(grid), b=grid[1] - grid[0])
    draws = generator.choice(grid, (DRAWS, 4), p=special.softmax(height(grid))) @ turn.T + 2
    return Exact(lambda x: (height((x - 2) @ turn) - constant).sum(-1), [(-9, 9)] * 4, draws)


def curved(generator):
    """Each coordinate follows a parabola or a wave in the one before."""

    def bend(x):
        return library(x).where(np.arange(x.shape[-1]) % 2, library(x).sin(2 * x), x**2 / 2)

    def logdensity(x):
        return _normal(x[..., 0], 0, 1.0) + _normal(x[..., 1:], bend(x[..., :-1]), 0.4).sum(-1)

    x = generator.normal(size=(DRAWS, 5))
    for i in range(1, 5):
        x[:, i] = bend(x)[:, i - 1] + 0.4 * x[:, i]
    return Exact(logdensity, [(-20, 20)] * 5, x)


def skewed(generator):
    """Gamma densities of many scales, some of which peak on their bound."""
    shapes, scales = np.resize([1.0, 1.5, 3.0], 9), 10 ** generator.uniform(-2, 1, 9)
    constant = np.sum(special.gammaln(shapes) + np.log(scales))

    def logdensity(x):
        return ((shapes - 1) * library(x).log(x / scales + 1e-30) - x / scales).sum(-1) - constant

    return Exact(logdensity, [(0, 300)] * 9, generator.gamma(shapes, scales, (DRAWS, 9)))


def frequency(generator):
    """A signal's frequency and phase, from 70 noisy values, and three normal parameters."""
    t = generator.uniform(-60, 60, 70)
    y = np.cos(3.1 * t + 0.1) + 0.7 * generator.normal(size=70)

    def fit(rate, phase):
        return -((library(rate).cos(rate[..., None] * t + phase[..., None]) - y) ** 2).sum(-1)

    cell = np.array([1e-4, 2 * np.pi / 600])  # the other peaks are lower by over 10 nats
    grid = np.array([3.05, 0]) + cell * (np.indices((1000, 600)).reshape(2, -1).T + 0.5)
    heights = fit(*grid.T)
    constant = special.logsumexp(heights) + np.log(cell.prod())
    x = generator.choice(grid, DRAWS, p=special.softmax(heights))
    x = np.c_[x + cell * generator.uniform(-0.5, 0.5, x.shape), generator.normal(size=(DRAWS, 3))]

    def logdensity(x):
        return fit(x[..., 0], x[..., 1]) - constant + _normal(x[..., 2:], 0, 1.0).sum(-1)

    return Exact(logdensity, [(0, 30), (0, 2 * np.pi), (-9, 9), (-8, 8), (-7, 7)], x)


def exchangeable(generator):
    """Four sources in any order, each with a height and a place. Two are equally high."""
    sources = np.array([[2.0, 1], [2, 7], [5, 4], [8, 9]])
    centres = sources[list(itertools.permutations(range(4)))].reshape(24, 8)

    def logdensity(x):
        return _log_sum(_normal(x[..., None, :], centres, 0.15).sum(-1)) - np.log(24)

    draws = generator.normal(generator.choice(centres, DRAWS), 0.15)
    return Exact(logdensity, [(0, 10), (0, 11)] * 4, draws)


def funnel(generator):
    """Seven effects whose common scale is half-normal, so the density is unbounded at 0."""

    def logdensity(x):
        scale = x[..., :1]
        return _normal(scale[..., 0], 0, 1.0) + np.log(2) + _normal(x[..., 1:], 1, scale).sum(-1)

    scale = np.abs(generator.normal(size=(DRAWS, 1)))
    draws = np.c_[scale, generator.normal(1, scale, (DRAWS, 7))]
    return Exact(logdensity, [(0, 10)] + [(-30, 30)] * 7, draws)


def switches(generator, dim=12):
    """Each coordinate has two modes of its own, of unequal weight and width."""
    shares = generator.uniform(0.3, 0.7, dim)

    def logdensity(x):
        low, high = np.log(shares) + _normal(x, -2, 0.3), np.log1p(-shares) + _normal(x, 2, 0.5)
        return library(x).logaddexp(low, high).sum(-1)

    is_low = generator.random((DRAWS, dim)) < shares
    draws = generator.normal(np.where(is_low, -2, 2), np.where(is_low, 0.3, 0.5))
    return Exact(logdensity, [(-6, 6)] * dim, draws)


def three_switches(generator):
    return switches(generator, 3)

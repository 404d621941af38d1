"""Hard densities whose answers are known exactly, or by quadrature."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax


class Density(NamedTuple):
    logdensity: Callable
    bounds: Any
    args: tuple
    mean: np.ndarray
    sd: np.ndarray
    misplaced: Callable = lambda x, weights: 0.0  # half the summed error of the modes' weights
    allowed: float = 0.03
    log_evidence: float = np.nan

    def errors(self, x, weights):
        """The worst mean, in standard deviations; the worst relative sd; the misplaced mass."""
        mean = weights @ x
        sd = np.sqrt(weights @ (x - mean) ** 2)
        worst = np.abs(mean - self.mean) / self.sd, np.abs(sd / self.sd - 1)
        return *map(np.max, worst), self.misplaced(x, weights)

    def is_right(self, errors):
        return errors[0] < 0.1 and errors[1] < 0.1 and errors[2] < self.allowed


def _by_labels(label, truth):
    return lambda x, weights: np.abs(np.bincount(label(x), weights, len(truth)) - truth).sum() / 2


def _moments(weights, means, variances):
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


def mixture_logdensity(x, heights, centres, widths):
    return jax.nn.logsumexp(heights - jnp.sum((x - centres) ** 2, axis=1) / (2 * widths**2))


def mixture(weights, centres, widths, half_width, allowed=0.03, padded=0):
    """Round Gaussians. Padding with empty components lets mixtures share a compilation."""
    weights, centres = np.asarray(weights) / np.sum(weights), np.asarray(centres, float)
    widths, dim = np.broadcast_to(widths, weights.shape).astype(float), centres.shape[1]
    heights = np.log(weights) - dim * np.log(widths * np.sqrt(2 * np.pi))

    def label(x):
        squares = (x**2).sum(1)[:, None] - 2 * x @ centres.T + (centres**2).sum(1)
        return np.argmax(heights - squares / (2 * widths**2), axis=1)

    # Modes may overlap, so the true weights are those of exact draws, labelled in the same way.
    generator = np.random.default_rng(0)
    exact = (c + w * generator.normal(size=(2000, dim)) for c, w in zip(centres, widths))  # noqa: B905
    truth = weights @ [np.bincount(label(x), minlength=len(weights)) / len(x) for x in exact]
    rows = np.arange(max(padded, len(weights))) % len(weights)
    args = (
        np.where(np.arange(len(rows)) < len(weights), heights[rows], -1e30),
        centres[rows],
        widths[rows],
    )
    moments = _moments(weights, centres, widths[:, None] ** 2)
    bounds, args = [(-half_width, half_width)] * dim, tuple(a.astype("f4") for a in args)
    return Density(
        mixture_logdensity, bounds, args, *moments, _by_labels(label, truth), allowed, 0.0
    )


def three_modes(instance=0, dim=10):
    centres = np.array([-6.0, 1.0, 7.0])[:, None] * np.where(np.arange(dim) % 2, -0.5, 1.0)
    return mixture([0.6, 0.3, 0.1], centres, [0.25, 0.5, 0.35], 10)


def loose_bounds(instance=0):
    return mixture([0.7, 0.3], np.outer([-5, 5], np.ones(8)), 1, 1000)


def narrow_basin(instance=0):
    return mixture([0.85, 0.15], np.outer([-2, 3], np.ones(10)), [1, 0.3], 10)


def spike_and_slab(instance=0):
    return mixture([100, 1], np.zeros((2, 20)), [0.01, 0.1], 0.5)


def forty_gaussians(instance=0):
    centres = np.random.default_rng(instance).uniform(-40, 40, (40, 50))
    return mixture(np.ones(40), centres, 1, 50, allowed=0.1)


def generated(instance):
    """2 to 20 dimensions, 2 to 50 modes, widths from 0.1 to 1, bounds up to 100 times too wide."""
    generator = np.random.default_rng(instance)
    dim, count = generator.choice([2, 5, 8, 12, 20]), generator.integers(2, 51)
    weights, centres = (
        generator.dirichlet(np.full(count, 2.0)),
        generator.uniform(-10, 10, (count, dim)),
    )
    widths, half_width = 10 ** generator.uniform(-1, 0, count), 15 * 100 ** generator.random()
    return mixture(weights, centres, widths, half_width, allowed=0.05, padded=50)


def _sinusoid(x, t, y, noise):
    phase = 2 * jnp.pi * t * jnp.exp(-x[0])
    residuals = x[1] * jnp.sin(phase) + x[2] * jnp.cos(phase) + x[3] - y
    return -jnp.sum(residuals**2) / (2 * noise**2) - jnp.sum(x[1:] ** 2) / 2


def sinusoid(instance=0, points=7, noise=0.3):
    """A log period, and two amplitudes and an offset with standard normal priors."""
    generator = np.random.default_rng(instance)
    t = np.sort(generator.uniform(0, 1000, points))
    y = np.sin(2 * np.pi * t / 37 + 1) + 0.3 + noise * generator.normal(size=points)
    grid = np.linspace(0, np.log(1000), 300_000)
    phase = 2 * np.pi * t * np.exp(-grid)[:, None]
    design = np.stack([np.sin(phase), np.cos(phase), np.ones_like(phase)], -1) / noise
    covariance, pull = (
        np.linalg.inv(design.swapaxes(1, 2) @ design + np.eye(3)),
        (y / noise) @ design,
    )
    means = np.einsum("nij,nj->ni", covariance, pull)
    heights = (np.sum(means * pull, 1) + np.linalg.slogdet(covariance)[1]) / 2
    weights, variances = softmax(heights), np.einsum("nii->ni", covariance)
    valleys = grid[1:-1][(heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:])]
    truth = np.bincount(np.searchsorted(valleys, grid), weights)
    moments = _moments(weights, np.c_[grid, means], np.c_[0 * grid, variances])
    misplaced = _by_labels(lambda x: np.searchsorted(valleys, x[:, 0]), truth)
    evidence = logsumexp(heights) + np.log(grid[1] * (2 * np.pi) ** 1.5) - y @ y / (2 * noise**2)
    bounds, args = [(0, grid[-1])] + [(-6, 6)] * 3, (t.astype("f4"), y.astype("f4"), noise)
    return Density(_sinusoid, bounds, args, *moments, misplaced, 0.03, evidence)


def _clusters(x, data):
    means, log_widths = x.reshape(2, -1, 1)
    each = -log_widths - ((data - means) * jnp.exp(-log_widths)) ** 2 / 2
    return jnp.sum(jax.nn.logsumexp(each, axis=0))


def clusters(instance=0, count=5, size=12):
    """Means and log widths. The clusters lie so far apart that each mode is a product."""
    generator = np.random.default_rng(instance)
    data = 8 * (np.arange(count) - count // 2)[:, None] + 0.5 * generator.normal(size=(count, size))
    grid = np.linspace(-3, 1.5, 2000)
    weights = softmax((1 - size) * grid - size * data.var(1)[:, None] / 2 * np.exp(-2 * grid), 1)
    equal, log_width = np.full(count, 1 / count), weights @ grid
    location = _moments(equal, data.mean(1), weights @ np.exp(2 * grid) / size)
    scale = _moments(equal, log_width, weights @ grid**2 - log_width**2)
    digits = count ** np.arange(count)
    codes = np.sort(np.array(list(itertools.permutations(range(count)))) @ digits)
    truth = np.full(len(codes), 1 / len(codes))
    misplaced = _by_labels(
        lambda x: np.searchsorted(codes, x[:, :count].argsort(1) @ digits), truth
    )
    bounds, moments = (
        [(-25, 25)] * count + [(-3, 1.5)] * count,
        np.repeat([location, scale], count, 0).T,
    )
    return Density(_clusters, bounds, (data.ravel().astype("f4"),), *moments, misplaced, 0.1)


def _schools(x, y, sigma):
    theta, mu, log_tau = x[:8], x[8], x[9]
    prior = -(mu**2) / 50 - jnp.log1p(jnp.exp(2 * log_tau) / 25) - 7 * log_tau
    return prior - jnp.sum(((theta - mu) * jnp.exp(-log_tau)) ** 2 + ((y - theta) / sigma) ** 2) / 2


def centred_schools(instance=0):
    """Rubin's eight schools, with log τ as a coordinate: the peak is at the bottom of a funnel."""
    y, sigma = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    mu, log_tau = (
        a.reshape(-1, 1) for a in np.meshgrid(np.linspace(-20, 30, 300), np.linspace(-8, 5, 400))
    )
    between = np.exp(2 * log_tau)
    total = between + sigma**2
    heights = (log_tau - mu**2 / 50 - np.log1p(between / 25))[:, 0]
    heights -= np.sum(np.log(total) + (y - mu) ** 2 / total, axis=1) / 2
    means = np.c_[mu + between / total * (y - mu), mu, log_tau]
    moments = _moments(softmax(heights), means, np.c_[between * sigma**2 / total, 0 * mu, 0 * mu])
    return Density(
        _schools,
        [(-60, 80)] * 8 + [(-30, 30), (-8, 5)],
        (y.astype("f4"), sigma.astype("f4")),
        *moments,
    )


def _wells(x):
    wells, normals = x[::2], x[1::2]
    return jnp.sum(-(wells**4) + 6 * wells**2 + wells / 2 - normals**2 / 2)


def double_wells(instance=0, count=16):
    """Misplaced mass is that of the worst well."""
    grid = np.linspace(-4, 4, 8000)
    heights = -(grid**4) + 6 * grid**2 + grid / 2
    weights = softmax(heights)
    moments = np.tile(np.c_[_moments(weights, grid, 0), (0, 1)], count)

    def misplaced(x, drawn):
        return np.abs(drawn @ (x[:, ::2] > 0) - weights[grid > 0].sum()).max()

    evidence = count * (logsumexp(heights) + np.log((grid[1] - grid[0]) * np.sqrt(2 * np.pi)))
    return Density(_wells, [(-6, 6)] * 2 * count, (), *moments, misplaced, 0.03, evidence)


HARD = {
    make.__name__: make
    for make in (
        three_modes,
        loose_bounds,
        narrow_basin,
        sinusoid,
        clusters,
        spike_and_slab,
        centred_schools,
        double_wells,
        forty_gaussians,
    )
}

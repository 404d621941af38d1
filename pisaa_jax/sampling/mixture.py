"""A Gaussian mixture, and its fit to weighted draws. Importance sampling and chains share it."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling.gaussians import Gaussians, offsets, shaped, shifted, squared_distances

PASSES = 2  # of expectation-maximisation, in one refit
FEWEST_POINTS, FEWEST_IN_HALF = 24, 6  # that move a component; and effective ones in each half


class Mixture(NamedTuple):
    shapes: Gaussians
    mass: np.ndarray  # the target's share in each component

    def take(self, rows: np.ndarray) -> "Mixture":
        return Mixture(self.shapes.take(rows), self.mass[rows] / self.mass[rows].sum())

    def join(self, shapes: Gaussians, mass: np.ndarray) -> "Mixture":
        mass = np.append(self.mass, mass)
        return Mixture(self.shapes.join(shapes), mass / mass.sum())

    def draw(
        self, box: Box, noise: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn rows of standard noise into draws. Also return which of them lie in the box."""
        labels = generator.choice(len(self.mass), len(noise), p=self.mass)
        x = shaped(box, self.shapes, labels, noise)
        # A density counts each component only within half a period of its mean.
        is_near = 2 * np.abs(x - self.shapes.means[labels]) < box.upper - box.lower
        return x, np.where(box.periodic, is_near, (x >= box.lower) & (x <= box.upper)).all(1)

    def log_density(self, box: Box, x: np.ndarray) -> np.ndarray:
        """Return the log density over the free coordinates, in their own units."""
        units = np.log(np.sqrt(2 * np.pi) * box.scale[box.scale > 0].astype(float)).sum()
        heights = np.log(self.mass + 1e-300) - self.shapes.log_volumes - units
        return logsumexp(heights - squared_distances(box, self.shapes, x) / 2, axis=1)


def refit(
    box: Box,
    mixture: Mixture,
    x: np.ndarray,
    weights: np.ndarray,
    half: np.ndarray,
    generator: np.random.Generator,
) -> Mixture:
    """Follow weighted draws by stochastic expectation-maximisation.

    The flags `half` split the draws into two independent sets.
    """
    counts = weights * weights.sum() / (weights @ weights)  # they add up to the effective size
    for _ in range(PASSES):
        labels = assigned(box, mixture, x, generator)
        means, factors = (part.copy() for part in mixture.shapes)
        for k in np.flatnonzero(np.bincount(labels) >= FEWEST_POINTS):
            rows = np.flatnonzero(labels == k)
            whitened = offsets(box, x[rows], means[k]) @ np.linalg.inv(factors[k]).T
            shift, stretch = _change(whitened, counts[rows] * [half[rows], ~half[rows]])
            means[k], factors[k] = shifted(box, means[k], factors[k] @ shift), factors[k] @ stretch
        # The old fit counts as one draw for each component.
        mass = np.bincount(labels, counts, len(means)) + len(means) * mixture.mass
        mixture = Mixture(Gaussians(means, factors), mass / mass.sum())
    return mixture


def assigned(
    box: Box, mixture: Mixture, x: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Draw a component for each point, by its responsibility for that point."""
    heights = (np.log(mixture.mass) - mixture.shapes.log_volumes)[:, None]
    heights = heights - squared_distances(box, mixture.shapes, x).T / 2
    shares = np.exp(np.maximum(heights - heights.max(0), -60).astype("f4")).cumsum(0)
    return np.sum(shares < generator.random(len(x)) * shares[-1], axis=0)


def _change(whitened: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a component's new mean and factor in its old units, as far as both halves agree.

    Noise then leaves a good component alone, which in 50 dimensions it would ruin.
    """
    identity = np.eye(whitened.shape[1])
    if (weights.sum(1) ** 2 <= FEWEST_IN_HALF * np.sum(weights**2, 1)).any():
        return 0 * identity[0], identity
    weights = weights / weights.sum(1, keepdims=True)

    def agreed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        mean = (one + other) / 2
        return mean * np.clip(np.sum(one * other) / (np.sum(mean**2) + 1e-300), 0, 0.99)

    shift = agreed(*(weights @ whitened))
    centred = whitened - shift
    scatters = [(centred.T * part) @ centred + 0.01 * identity for part in weights]
    widths = [np.sqrt(np.diag(scatter)) for scatter in scatters]
    couplings = (s / np.outer(w, w) - identity for s, w in zip(scatters, widths, strict=True))
    stretch = np.exp(agreed(*np.log(widths)))[:, None]
    return shift, stretch * np.linalg.cholesky(identity + agreed(*couplings))

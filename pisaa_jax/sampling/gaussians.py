"""Gaussians over a box's free coordinates, on the host and in float64."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box

BLOCK_ELEMENTS = 2**16  # of whitened offsets at once, so that they stay in the cache
# Multiplications. BLAS gives larger products to threads, which on busy cores is many times slower.
SMALL_PRODUCT = 2**18


class Gaussians(NamedTuple):
    means: np.ndarray  # (n, coordinates)
    factors: np.ndarray  # (n, free, free), in units of the box's scale: covariance = F Fᵀ

    @classmethod
    def none(cls, box: Box) -> "Gaussians":
        free = dimension(box)
        return cls(np.zeros((0, box.scale.size)), np.zeros((0, free, free)))

    def take(self, rows: np.ndarray | slice) -> "Gaussians":
        return Gaussians(self.means[rows], self.factors[rows])

    def join(self, other: "Gaussians") -> "Gaussians":
        return Gaussians(*map(np.concatenate, zip(self, other, strict=True)))

    @property
    def log_volumes(self) -> np.ndarray:
        return np.linalg.slogdet(self.factors)[1]

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of each free coordinate."""
        return np.sqrt(np.sum(self.factors**2, axis=2))


def dimension(box: Box) -> int:
    """The number of free coordinates."""
    return int(np.count_nonzero(box.scale))


def offsets(box: Box, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """`points - origins` on the free coordinates, in units of the box's scale."""
    whole = box.displacement(np.asarray(points, float), origins, np)
    return whole if box.scale.all() else whole[..., box.scale > 0]


def shifted(box: Box, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The inverse of `offsets`. The points may lie outside the box."""
    if box.scale.all():
        return origins + steps * box.scale
    whole = np.zeros((*steps.shape[:-1], box.scale.size))
    whole[..., box.scale > 0] = steps
    return origins + whole * box.scale


def squared_distances(box: Box, gaussians: Gaussians, points: np.ndarray) -> np.ndarray:
    """From each point to each Gaussian, in its standard deviations: `(points, gaussians)`."""
    inverses, origin = np.linalg.inv(gaussians.factors), gaussians.means[0]
    count, free, _ = inverses.shape
    places = offsets(box, gaussians.means, origin)
    is_angle = np.asarray(box.periodic)[box.scale > 0]
    periods = ((box.upper - box.lower)[box.periodic] / box.scale[box.periodic])[:, None]
    centres = np.einsum("kij,kj->ki", inverses, places * ~is_angle)
    squares = np.empty((count, len(points)))
    rows = max(16, min(max(128, BLOCK_ELEMENTS // (count * free)), SMALL_PRODUCT // free**2))
    for first in range(0, len(points), rows):
        block = offsets(box, points[first : first + rows], origin).T
        whitened = inverses @ np.ascontiguousarray(block * ~is_angle[:, None])
        whitened -= centres[..., None]
        if is_angle.any():
            turns = block[is_angle] - places[:, is_angle, None]
            whitened += inverses[:, :, is_angle] @ (turns - np.rint(turns / periods) * periods)
        squares[:, first : first + rows] = np.einsum("kin,kin->kn", whitened, whitened)
    return squares.T


def shaped(box: Box, gaussians: Gaussians, labels: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Turn standard normal rows into draws from the Gaussians named. Some may leave the box."""
    steps = np.empty(noise.shape)
    for label in np.unique(labels):
        steps[labels == label] = noise[labels == label] @ gaussians.factors[label].T
    return shifted(box, gaussians.means[labels], steps)

"""Where chains begin: anywhere at first, and later in the typical set of what has been found."""

import numpy as np
from jax import Array
from scipy.special import logsumexp

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import gaussians
from pisaa_jax.sampling.gaussians import Gaussians
from pisaa_jax.sampling.landscape import Landscape
from pisaa_jax.sampling.shapes import Energies
from pisaa_jax.xla.compiling import jit

REDRAWS = 64  # for chains that start where the energy is infinite
FURTHEST = (
    30  # scales from x0 where there are no bounds; widths from a mode for an overdispersed start
)
CANDIDATES = 8  # for each chain that is placed in the typical set


def box_window(
    box: Box, x0: np.ndarray | None, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`count` pairs of corners: the bounds, or where there are none, any distance from `x0`."""
    centre = 0.0 if x0 is None else np.atleast_2d(x0).mean(0)
    reach = box.scale * FURTHEST ** generator.random((count, 1)) ** 2
    bounded = np.isfinite(box.upper - box.lower)
    low = np.where(bounded, box.lower, np.maximum(centre - reach, box.lower))
    return low, np.where(bounded, box.upper, np.minimum(centre + reach, box.upper))


def anywhere(
    algorithm: Algorithm, x0: np.ndarray | None, replicates: int, generator: np.random.Generator
) -> np.ndarray:
    """A random population for each replicate."""
    space = algorithm.problem.space
    if not isinstance(space, Box):
        return np.array(
            _draw(algorithm, generator.integers(2**32, size=(replicates, 2), dtype="u4"))
        )
    points = generator.uniform(*box_window(space, x0, replicates * algorithm.population, generator))
    return confined(space, points).reshape(replicates, algorithm.population, -1)


def confined(box: Box, points: np.ndarray) -> np.ndarray:
    return box.nearest(points, np).astype(box.scale.dtype)


def evaluated(
    landscape: Landscape,
    algorithm: Algorithm,
    x0: np.ndarray | None,
    points: np.ndarray,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The populations and their energies, with as few chains outside the support as may be."""
    points, energy = points.copy(), landscape.energies(points)
    for _ in range(REDRAWS):
        lost = np.isinf(energy)
        if lost.mean() <= 0.5 or landscape.limit - landscape.spent < 20 * lost.size:
            break
        points[lost] = anywhere(algorithm, x0, len(points), generator)[lost]
        energy[lost] = landscape.energies(points[lost])
    for row in range(len(energy)):
        lost, found = np.isinf(energy[row]), np.flatnonzero(np.isfinite(energy[row]))
        if found.size:
            source = generator.choice(found, lost.sum())
            points[row, lost], energy[row, lost] = points[row, source], energy[row, source]
    return points, energy


def overdispersed(
    box: Box, shapes: Gaussians, mass: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Points well outside the modes. On its way in, a chain meets mass that has no peak."""
    noise = generator.normal(size=(count, shapes.factors.shape[1]))
    noise *= FURTHEST ** generator.uniform(0.3, 1, (count, 1))
    labels = generator.choice(len(mass), count, p=mass)
    return reflected(box, gaussians.shaped(box, shapes, labels, noise))


def typical(
    energies: Energies,
    box: Box,
    shapes: Gaussians,
    weights: np.ndarray,
    count: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """`count` different draws from a mixture, chosen by importance, and their energies."""
    labels = generator.choice(len(weights), min(CANDIDATES * count, count + 4096), p=weights)
    noise = generator.normal(size=(len(labels), shapes.factors.shape[1]))
    points = reflected(box, gaussians.shaped(box, shapes, labels, noise))
    energy, squares = energies(points), gaussians.squared_distances(box, shapes, points)
    proposal = logsumexp(np.log(weights + 1e-300) - shapes.log_volumes - squares / 2, axis=1)
    best = np.argsort(energy + proposal - generator.gumbel(size=len(points)), kind="stable")[:count]
    best = generator.permutation(best)
    return points[best], energy[best]


def reflected(box: Box, points: np.ndarray) -> np.ndarray:
    """Mirrored in the walls, so that they do not pile up on them."""
    return confined(box, np.where(box.periodic, points, 2 * box.nearest(points, np) - points))


@jit
def _draw(algorithm: Algorithm, keys: Array) -> Array:
    return core.draw(algorithm.problem, keys, algorithm.population)[1]


def first_points(
    algorithm: Algorithm, x0: np.ndarray | None, replicates: int, generator: np.random.Generator
) -> np.ndarray:
    """Random populations that hold `x0`: as their first chain, or as all chains if it has rows."""
    points, space = anywhere(algorithm, x0, replicates, generator), algorithm.problem.space
    if x0 is not None and x0.ndim == points.ndim - 1:
        points = np.resize(x0, points.shape).astype(points.dtype)
    elif x0 is not None:
        points[:, 0] = x0
    return confined(space, points) if isinstance(space, Box) else points

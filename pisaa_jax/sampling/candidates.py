"""Where to look for more modes than the lowest, which a minimiser has no reason to list.

Descents start at the random points that the known modes explain least, and in the minima along
lines through those modes.
"""

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling.gaussians import squared_distances
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.shapes import Energies
from pisaa_jax.sampling.starts import box_window

# A start is the best of this many candidates. Deep screening pays only where the known modes
# explain the density far away from them, so that a point in another basin stands out.
SHALLOW, DEEP = 8, 1024
COARSE, RUGGED = 24, 4  # points on a line; and the minima among them that earn it a closer look
EXPLAINED = 0.02  # the relative error of a prediction that counts as right


def windows(
    box: Box, x0: np.ndarray | None, modes: Modes, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a box for each start, so that loose bounds hide nothing.

    Some are the whole box. The others lie around one known mode at any distance, or around all.
    """
    low, high = box_window(box, x0, count, generator)
    if not modes.energy.size:
        return low, high
    mass, shapes, free = np.sqrt(modes.mass), modes.shapes, box.scale > 0
    chosen = generator.choice(len(mass), count, p=mass / mass.sum())
    widths = np.zeros(low.shape)
    widths[:, free] = shapes.widths[chosen] * box.scale[free]
    furthest = np.max((high - low)[:, free] / 2 / widths[:, free], axis=1, keepdims=True)
    centres, reach = shapes.means[chosen], widths * furthest ** generator.random((count, 1))
    heavy = shapes.means[modes.mass > 1e-6 * modes.mass.max()]
    kind = (np.arange(count)[:, None] + generator.integers(8)) % 8
    is_whole = kind % 2 == 0
    if len(heavy) > 1:
        # A few modes understate the region that all of them fill, and in some coordinates by far.
        spread = heavy.std(0, ddof=1) / np.where(free, box.scale, 1)
        is_round = kind == 7
        spread = np.where(is_round, np.sqrt(np.mean(spread**2)), spread) * box.scale
        around = (2 * widths + 1.7 * spread) * 2 ** generator.uniform(-0.7, 0.5, (count, 1))
        is_around, is_whole = kind > 4, is_whole & (kind < 5)
        centres = np.where(is_around, heavy.mean(0), centres)
        reach = np.where(is_around, around, reach)
    near = np.maximum(centres - reach, box.lower), np.minimum(centres + reach, box.upper)
    return np.where(is_whole, low, near[0]), np.where(is_whole, high, near[1])


def screen(
    energies: Energies,
    box: Box,
    modes: Modes,
    corners: tuple[np.ndarray, np.ndarray],
    depth: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Return a start in each window, and whether the modes explained much of what was seen."""
    (low, high), (count, size) = corners, corners[0].shape
    points = generator.random((count, depth, size), box.scale.dtype)
    points *= (high - low).astype(points.dtype)[:, None]
    points += low.astype(points.dtype)[:, None]
    score = energy = energies(points)
    explained = False
    if modes.energy.size:
        score = _of_predicted(box, modes, points.reshape(-1, size), energy.ravel()).reshape(
            count, depth
        )
        explained = bool(np.mean(np.abs(score - 1) < EXPLAINED) > 0.25)
    # Any rule favours some basins, so half of the starts are just the first finite candidate.
    is_blind = (generator.random(count) < 0.5) & (depth <= SHALLOW)
    best = np.where(is_blind, np.isinf(energy).argmin(1), score.argmin(1))
    return points[np.arange(count), best].astype(float), explained


def line_minima(
    energies: Energies, box: Box, modes: Modes, points: int, generator: np.random.Generator
) -> np.ndarray:
    """Return the local minima along the rugged axes through one mode, the lowest first.

    A period or a position has a narrow peak that few random starts reach, but a line crosses it.
    """
    chances, width = np.sqrt(modes.mass), np.asarray(box.upper - box.lower, float)
    centre = modes.shapes.means[generator.choice(len(chances), p=chances / chances.sum())]

    def scanned(axes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = np.tile(centre, (len(axes), count, 1))
        shares = (np.arange(count) + generator.random((len(axes), count))) / count
        x[np.arange(len(axes)), :, axes] = box.lower[axes, None] + shares * width[axes, None]
        energy = energies(x)
        sides = np.pad(energy, ((0, 0), (1, 1)), "edge") - 0.1  # rounding makes none
        return x, energy, (energy < sides[:, :-2]) & (energy < sides[:, 2:])

    axes = np.flatnonzero((box.scale > 0) & np.isfinite(width))
    axes = generator.permutation(axes)[: max(1, points // COARSE)]
    axes = axes[scanned(axes, COARSE)[2].sum(1) >= RUGGED]
    if not axes.size:
        return modes.shapes.means[:0]
    angles = np.flatnonzero(box.periodic)
    if angles.size and generator.random() < 0.5:  # a period shows only near its own phase
        centre, angle = centre.copy(), generator.choice(angles)
        centre[angle] = box.lower[angle] + generator.random() * width[angle]
    x, energy, is_minimum = scanned(axes, max(COARSE, points // len(axes)))
    x = x[is_minimum][np.argsort(energy[is_minimum], kind="stable")]
    return x[squared_distances(box, modes.shapes, x).min(1, initial=np.inf) > 16]


def _of_predicted(box: Box, modes: Modes, points: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return each energy as a share of the lowest that a mode predicts."""
    base = modes.energy.min() - points.shape[1]  # keeps the ratio steady near a peak
    score, rows = np.zeros(len(points)), np.arange(len(points))
    # The widest modes explain most points, which the others then need not look at.
    for group in np.split(np.argsort(-modes.shapes.log_volumes), [2, 8, 24]):
        if group.size and rows.size:
            squares = squared_distances(box, modes.shapes.take(group), points[rows])
            predicted = (squares / 2 + (modes.energy[group] - base)).min(1)
            score[rows] = np.maximum(score[rows], (energy[rows] - base) / predicted)
            rows = rows[score[rows] < 1 - EXPLAINED]
    return score

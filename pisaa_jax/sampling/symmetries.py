"""Angles and exchangeable blocks of parameters, found from a few values of the density.

They shape the search and the proposals. Weights never rely on them, so a false one costs only time.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling.gaussians import Gaussians, offsets
from pisaa_jax.sampling.modes import Modes, capacity
from pisaa_jax.sampling.shapes import Energies

MOST_BLOCKS = 6  # their orders are listed
TRIALS = 3  # random points that must all show a symmetry
SEAM = np.array([1e-4, 0.01, 0.3, 0.6, 0.99, 1 - 1e-4])  # of a range: both ends, and between
APART = 4.0  # standard deviations, between a mode and an image that is another mode
NO_BLOCKS = np.zeros((0, 0), int)


class Symmetries(NamedTuple):
    periodic: np.ndarray  # a flag for each coordinate
    blocks: np.ndarray  # rows of coordinates that can swap places; they are sorted by the first

    @classmethod
    def declared(cls, box: Box) -> "Symmetries":
        return cls(np.asarray(box.periodic), NO_BLOCKS)

    def wrap(self, box: Box) -> Box:
        flags = self.periodic
        if (flags == box.periodic).all():
            return box
        return replace(box, periodic=flags, has_bounds=not flags.all(), has_periods=True)


def find(energies: Energies, box: Box, generator: np.random.Generator) -> Symmetries:
    width = np.asarray(box.upper - box.lower, float)
    if not np.isfinite(width).all():
        return Symmetries.declared(box)

    def on_cube(shares: np.ndarray) -> np.ndarray:
        values = energies(box.lower + shares * width)
        return np.where(np.isfinite(values), values, np.nan)

    points = generator.uniform(0.2, 0.8, (TRIALS, len(width)))
    return Symmetries(box.periodic | _angles(on_cube, box, points), _blocks(on_cube, box, points))


def _angles(energies: Energies, box: Box, points: np.ndarray) -> np.ndarray:
    """The coordinates at whose two ends the energy has the same value and slope."""
    flags, identity = (box.scale > 0) & ~box.periodic, np.eye(len(box.scale), dtype=bool)
    for point in points:
        values = energies(np.where(identity[flags], SEAM[:, None, None], point))
        span, first, last = np.ptp(values, axis=0), values[1] - values[0], values[-1] - values[-2]
        is_smooth = np.abs(first - last) < (np.abs(first) + np.abs(last)) / 2 + 0.005 * span
        flags[flags] = is_smooth & (np.abs(values[0] - values[-1]) < 0.05 * span)
    return flags


def _blocks(energies: Energies, box: Box, points: np.ndarray) -> np.ndarray:
    """From the diagonal of the box, a step along either of two partners has the same effect."""
    free, size = np.flatnonzero(box.scale), len(box.scale)
    steps = np.vstack([np.zeros(size), 0.17 * np.eye(size)[free]])
    values = energies(np.array([0.5, 0.41])[:, None, None] + steps)
    effects, rounding = (values[:, 1:] - values[:, :1]).T, 32 * np.finfo(box.scale.dtype).eps
    allowed = 1e-4 * np.abs(effects) + rounding * np.abs(values[:, 1:].T)
    are_partners = (np.abs(effects[:, None] - effects) <= allowed).all(2)
    for bound in (box.lower[free], box.upper[free], box.periodic[free], box.scale[free]):
        are_partners &= bound[:, None] == bound
    orbits = sorted({tuple(free[row]) for row in are_partners})
    for count in range(MOST_BLOCKS, 1, -1):
        blocks = np.transpose([orbit for orbit in orbits if len(orbit) == count])
        if not blocks.size or len(np.unique(blocks)) < blocks.size:
            continue
        orders = np.array([range(count), np.roll(range(count), 1), [1, 0, *range(2, count)]])
        swapped = energies(points[:, _columns(blocks, orders, size)])
        if np.allclose(swapped, swapped[:, :1], 10 * rounding, 1e-3):
            return blocks
    return NO_BLOCKS


def _columns(blocks: np.ndarray, orders: np.ndarray, size: int) -> np.ndarray:
    """For each order of the blocks, where each coordinate comes from."""
    columns = np.tile(np.arange(size), (len(orders), 1))
    columns[:, blocks] = blocks[orders]
    return columns


def _sorting(blocks: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _columns(blocks, np.argsort(x[:, blocks[:, 0]], axis=1, kind="stable"), x.shape[1])


def in_order(blocks: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each row with its blocks sorted."""
    return np.take_along_axis(x, _sorting(blocks, x), 1) if blocks.size else x


def shuffled(blocks: np.ndarray, x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    if not blocks.size:
        return x
    orders = np.argsort(generator.random((len(x), len(blocks))), axis=1)
    return np.take_along_axis(x, _columns(blocks, orders, x.shape[1]), 1)


def separations(box: Box, blocks: np.ndarray, modes: Modes) -> np.ndarray:
    """For each column, the least gap between the heaviest mode's blocks, in standard deviations."""
    heaviest, widths = modes.mass.argmax(), np.zeros(len(box.scale))
    widths[box.scale > 0] = modes.shapes.widths[heaviest] * box.scale[box.scale > 0]
    x, widths = modes.shapes.means[heaviest][blocks], widths[blocks]
    one, other = np.triu_indices(len(blocks), 1)
    gaps = np.abs(x[one] - x[other]) / np.hypot(widths[one], widths[other])
    return np.where(box.periodic[blocks[0]], 0, gaps.min(0))


def resorted(box: Box, blocks: np.ndarray, modes: Modes) -> tuple[np.ndarray, Modes]:
    """Sort by the column that tells the blocks apart best, so that the order cuts no mode."""
    if not blocks.size or not modes.energy.size:
        return blocks, modes
    gaps = separations(box, blocks, modes)
    blocks = blocks if 2 * gaps[0] > gaps.max() else np.roll(blocks, -gaps.argmax(), axis=1)
    return blocks, _permuted(box, modes, _sorting(blocks, modes.shapes.means))


def with_images(box: Box, blocks: np.ndarray, modes: Modes) -> Modes:
    """Each mode in every order of its blocks, as far as there is room."""
    if not blocks.size or not modes.energy.size:
        return modes
    orders = np.array(list(itertools.permutations(range(len(blocks)))))
    columns, kept = _columns(blocks, orders, len(box.scale)), []
    for mode in np.argsort(-modes.mass, kind="stable"):
        x, distinct = modes.shapes.means[mode][columns], [0]
        whiten = np.linalg.inv(modes.shapes.factors[mode]).T
        for image in range(1, len(x)):
            if np.linalg.norm(offsets(box, x[distinct], x[image]) @ whiten, axis=1).min() > APART:
                distinct.append(image)
        kept += [(mode, image) for image in distinct]
        if len(kept) >= 2 * capacity(box):
            break
    rows, images = np.transpose(kept[: 2 * capacity(box)])
    return _permuted(box, modes.take(rows), columns[images])


def _permuted(box: Box, modes: Modes, columns: np.ndarray) -> Modes:
    is_free = box.scale > 0
    among_free = (np.cumsum(is_free) - 1)[columns[:, is_free]]
    means = np.take_along_axis(modes.shapes.means, columns, 1)
    factors = np.take_along_axis(modes.shapes.factors, among_free[..., None], 1)
    return modes._replace(shapes=Gaussians(means, factors))

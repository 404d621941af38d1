"""The modes that two independent searches have found, and what they say of the rest."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import shapes
from pisaa_jax.sampling.evaluating import Energies
from pisaa_jax.sampling.gaussians import Gaussians, dimension, offsets, shifted, squared_distances

SEARCHES = 2
MOST_MODES, MOST_ELEMENTS = 2048, 2**19  # in all their factors: what one jump may cost
# Where a barrier is looked for, on the way from one minimum to a lower one.
WAYPOINTS = np.array([0.03, 0.12, 0.3, 0.5, 0.75])
NARROWEST = 10.0  # the log of the largest ratio of widths between modes that is allowed for
SAME_ENERGY, SIMILAR_ENERGY = 0.3, 3.0  # nats
LOW_BARRIER = 1.0  # nats: chains walk over it, and a straight line meets one in a curved valley


class Modes(NamedTuple):
    shapes: Gaussians
    energy: np.ndarray  # at each peak
    hits: np.ndarray  # (modes, SEARCHES): the descents that ended there

    @classmethod
    def none(cls, box: Box) -> "Modes":
        return cls(Gaussians.none(box), np.zeros(0), np.zeros((0, SEARCHES), np.int64))

    def take(self, rows: np.ndarray) -> "Modes":
        return Modes(self.shapes.take(rows), self.energy[rows], self.hits[rows])

    @property
    def mass(self) -> np.ndarray:
        """Each mode's share, if all were Gaussian."""
        return softmax(self.shapes.log_volumes - self.energy) if self.energy.size else self.energy

    @property
    def unseen(self) -> float:
        """Good and Turing's estimate of the mass that one more search would add."""
        return float(self.mass[(self.hits == 0).any(1)].sum()) / SEARCHES


def capacity(box: Box) -> int:
    """The most modes that jumps can serve."""
    return int(np.clip(MOST_ELEMENTS // box.scale.size**2, 16, MOST_MODES))


def absorb(
    energies: Energies, box: Box, modes: Modes, ends: np.ndarray, floors: np.ndarray, search: int
) -> Modes:
    """Count each end of a descent as a hit on a known mode, or else measure it as a new one."""
    ceiling = _ceiling(box, modes, floors)
    order = np.argsort(floors, kind="stable")[: np.sum(floors < ceiling)]
    ends, floors, known = ends[order], floors[order], len(modes.energy)
    # Known modes and ends stand in one list, in which each points to one that it belongs with.
    points, energy = np.concatenate([modes.shapes.means, ends]), np.append(modes.energy, floors)
    owner, strange = np.arange(len(points)), known + np.arange(len(ends))
    unit = np.median(modes.shapes.widths, axis=0) if known else 1.0
    if known and len(ends):
        squares = squared_distances(box, modes.shapes, ends)
        nearest = np.argmin(squares / 2 + modes.energy, axis=1)
        is_inside = (squares[strange - known, nearest] < 4) & (
            floors > energy[nearest] - SAME_ENERGY
        )
        owner[strange[is_inside]] = nearest[is_inside]
        strange = _link(
            energies, box, points, energy, owner, strange[~is_inside], nearest[~is_inside]
        )
    if (strange := strange[strange > 0]).size:
        places = offsets(box, points, points[0]) / unit
        distances = cdist(places[strange], places, "sqeuclidean")
        nearest = np.where(np.arange(len(points)) < strange[:, None], distances, np.inf).argmin(1)
        _link(energies, box, points, energy, owner, strange, nearest)
    while (owner[owner] != owner).any():
        owner = owner[owner]

    hits = np.zeros((len(points), SEARCHES), np.int64)
    np.add.at(hits, owner[:known], modes.hits)
    np.add.at(hits[:, search], owner[known:], 1)
    stays = (owner == np.arange(len(points))) & (energy < ceiling)
    new = shapes.measure(energies, box, ends[stays[known:]], floors[stays[known:]])
    return Modes(modes.shapes.take(stays[:known]).join(new), energy[stays], hits[stays])


def _ceiling(box: Box, modes: Modes, floors: np.ndarray) -> float:
    """The energy above which a mode holds no mass to speak of, however wide it is."""
    ceiling = np.append(floors, modes.energy).min() + 20 + NARROWEST * dimension(box)
    if not modes.energy.size:
        return float(ceiling)
    log_room = NARROWEST * np.isinf(box.upper - box.lower).sum()  # in units of the box's scale
    return float(min(ceiling, log_room + 12 - logsumexp(modes.shapes.log_volumes - modes.energy)))


def _link(
    energies: Energies,
    box: Box,
    points: np.ndarray,
    energy: np.ndarray,
    owner: np.ndarray,
    strange: np.ndarray,
    nearest: np.ndarray,
) -> np.ndarray:
    """Join each strange point to its nearest, unless a barrier parts them. Return those left."""
    is_lower = energy[strange] < energy[nearest] - SAME_ENERGY
    high, low = np.where(is_lower, nearest, strange), np.where(is_lower, strange, nearest)
    steps = WAYPOINTS[:, None, None] * offsets(box, points[low], points[high])
    passes = energies(shifted(box, points[high], steps)).max(0)
    rounding = 16 * np.finfo(box.scale.dtype).eps * np.abs(energy[high])
    # Beside a spike, a wide mode has a low barrier and a shape of its own.
    allowed = np.where(energy[high] - energy[low] < SIMILAR_ENERGY, LOW_BARRIER, 0.01)
    is_open = passes <= np.maximum(energy[high], energy[low]) + allowed + rounding
    owner[high[is_open]] = low[is_open]
    return strange[~is_open | is_lower]

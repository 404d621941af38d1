"""The modes that two independent searches have found, and what they say of the rest."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import shapes
from pisaa_jax.sampling.gaussians import Gaussians, dimension, offsets, shifted, squared_distances
from pisaa_jax.sampling.shapes import Energies

SEARCHES = 2
MOST_MODES, MOST_ELEMENTS = 2048, 2**19  # in all their factors: what one jump may cost
SPARES = 12  # at least so many components follow the chains, beside one for each mode
NEGLIGIBLE = 1e-3  # of the mass: the lightest modes get no component
# Where a barrier is looked for, on the way from one minimum to a lower one.
WAYPOINTS = np.array([0.03, 0.12, 0.3, 0.5, 0.75])
NARROWEST = 10.0  # the log of the largest ratio of widths between modes that is allowed for
SAME_ENERGY, SIMILAR_ENERGY = 0.3, 3.0  # nats
OVERLAP, MOST_COMPARED = 3.0, 32  # standard deviations; and the heaviest modes that are tried
NUDGE = 256  # units in the last place, which a peak must be wider than
RETREATS = 10.0 ** np.arange(-14, -3)  # from a bound, as shares of the scale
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

    def unseen(
        self, box: Box, spreads: np.ndarray | float = 0.0, shares: np.ndarray | float = 1.0
    ) -> float:
        """Good and Turing's estimate of the mass that one more search would add.

        Peaks that overlap in every coordinate are one mode here, as draws spread over both.
        `spreads` are those of the draws around each peak, which a skewed mode makes wider, and
        `shares` are the draws' shares, which show a peak on a cliff to be lighter than it looks.
        """
        mass, widths = np.minimum(self.mass, shares), np.maximum(self.shapes.widths, spreads)
        # Peaks that differ only in angles are often bumps on one ridge, which draws follow round.
        is_angle = box.periodic[box.scale > 0]
        is_ignored = is_angle & (2 * is_angle.sum() <= len(is_angle))
        lone = np.flatnonzero((self.hits == 0).any(1))
        for mode in lone[np.argsort(-mass[lone], kind="stable")[:MOST_COMPARED]]:
            gaps = np.abs(offsets(box, self.shapes.means, self.shapes.means[mode]))
            is_near = ((gaps < OVERLAP * np.hypot(widths, widths[mode])) | is_ignored).all(1)
            if self.hits[is_near].any(0).all():
                lone = lone[lone != mode]
        return float(mass[lone].sum()) / SEARCHES


def extent(box: Box) -> float:
    """Return a squared distance, in standard deviations, that takes in even a skewed mode."""
    return float(2 * dimension(box) + 8 * np.sqrt(2 * dimension(box)) + 10)


def capacity(box: Box) -> int:
    """Return the most modes that jumps can serve."""
    return int(np.clip(MOST_ELEMENTS // box.scale.size**2, 16, MOST_MODES))


def served(box: Box, modes: Modes) -> tuple[np.ndarray, int]:
    """Return the modes that get a component of a mixture, the heaviest first; and the size of the
    chains' mixture, which has spare components and is rounded to share compilations."""

    def with_spares(count: int) -> int:
        count += SPARES
        step = 16 if count <= 32 else max(32, 2 ** int(np.log2(count) - 1))
        return int(-(-count // step) * step)

    order = np.argsort(-modes.mass, kind="stable")
    needed = int(np.sum(np.cumsum(modes.mass[order]) < 1 - NEGLIGIBLE)) + 1
    # Light modes are kept where there is room, since a few far draws can change a variance.
    room = max(needed, min(with_spares(needed) - SPARES, np.sum(modes.mass > 1e-9)))
    chosen = order[: min(room, capacity(box))]
    return chosen, with_spares(len(chosen))


def absorb(
    energies: Energies,
    box: Box,
    modes: Modes,
    ends: np.ndarray,
    floors: np.ndarray,
    hits: np.ndarray,
    most_new: int = MOST_MODES,
) -> Modes:
    """Add each end's row of `hits` to a known mode, or else measure it as a new one.

    Only the lowest `most_new` are measured, since that takes many evaluations.
    """
    ceiling, given = _ceiling(box, modes, floors), floors
    order = np.argsort(floors, kind="stable")[: np.sum(floors < ceiling)]
    ends, floors, known = ends[order], floors[order], len(modes.energy)
    listed = np.concatenate([modes.hits, np.broadcast_to(hits, (len(given), SEARCHES))[order]])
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

    hits = np.zeros_like(listed)
    np.add.at(hits, owner, listed)
    stays = (owner == np.arange(len(points))) & (energy < ceiling)
    stays[known:] &= np.cumsum(stays[known:]) <= most_new
    new = shapes.measure(energies, box, ends[stays[known:]], floors[stays[known:]])
    return Modes(modes.shapes.take(stays[:known]).join(new), energy[stays], hits[stays])


def off_poles(
    energies: Energies, box: Box, ends: np.ndarray, floors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bring ends back from a bound, until the other coordinates can resolve their peak.

    Where a scale goes to zero, a hierarchical model's density is unbounded and holds no mass.
    Rounded, it does hold mass there, and a chain that was put there would never leave.
    """
    is_low = ends - box.lower < box.upper - ends
    bound = np.where(is_low, box.lower, box.upper)
    is_near = (np.abs(ends - bound) < RETREATS[-1] / 10 * box.scale) & ~box.periodic
    nudge = 1 + NUDGE * np.finfo(box.scale.dtype).eps * (-1) ** np.arange(ends.shape[1])
    ends, floors = ends.copy(), floors.copy()
    rows = np.flatnonzero(is_near.any(1) & ~is_near.all(1) & (floors < np.inf))
    for retreat in RETREATS:
        nudged = box.nearest(np.where(is_near[rows], ends[rows], ends[rows] * nudge), np)
        if not (rows := rows[~(energies(nudged) < floors[rows] + 1)]).size:
            break
        gap = np.maximum(np.abs(ends - bound), retreat * box.scale) * np.where(is_low, 1, -1)
        ends[rows] = np.where(is_near[rows], bound[rows] + gap[rows], ends[rows])
        floors[rows] = energies(ends[rows])
    return ends, floors


def _ceiling(box: Box, modes: Modes, floors: np.ndarray) -> float:
    """Return the energy above which a mode holds no mass to speak of, however wide it is."""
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

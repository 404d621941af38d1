"""Levels of energy, each of which cuts the volume below it by about a factor of e."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

ROUNDING = 256  # units in the last place: energies this close may be one and the same
FEWEST_BELOW = 20  # draws under a new edge
PLATEAU = 100  # draws of one energy
MOST_AT_ONCE = 3  # new levels; deeper ones would rest on a few chains
WANTED_ACCEPTANCE = 0.3
# Rounding may blur neither this share of the energy's depth, nor this much of a log density.
COARSEST_SHARE, COARSEST_ENERGY = 1e-3, 0.01
LONGEST_STEP = np.log(5)


class Levels(NamedTuple):
    """Level `j`, counted from the lowest, holds `edges[j - 1] < energy <= edges[j]`."""

    edges: np.ndarray
    log_mass: np.ndarray  # each level's share of the space, as far as it is known
    log_steps: np.ndarray  # (moves, levels), as multiples of each move's own step

    @classmethod
    def whole(cls, moves: int, real: np.dtype) -> "Levels":
        return cls(np.zeros(0, real), np.zeros(1), np.zeros((moves, 1)))

    @property
    def size(self) -> int:
        return len(self.log_mass)

    def locate(self, energy: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, energy)


def lowered(levels: Levels, energy: np.ndarray, room: int, dimension: int) -> Levels:
    """Cut up to `room` new levels off the lowest, as far as these draws can place them."""
    lowest = np.sort(energy[levels.locate(energy) == 0])
    edges = _cuts(lowest, np.zeros(len(lowest)), min(room, MOST_AT_ONCE))
    if not len(edges):
        return levels
    shares = np.append(np.searchsorted(lowest, edges, "right") / len(lowest), 1)
    log_mass = levels.log_mass[0] + np.log(np.diff(shares, prepend=0))
    # In a smooth basin, lengths shrink as a root of the volume.
    log_steps = levels.log_steps[:, :1] + np.log(shares) / dimension
    return Levels(
        np.concatenate([edges, levels.edges]),
        np.concatenate([log_mass, levels.log_mass[1:]]),
        np.hstack([log_steps, levels.log_steps[:, 1:]]),
    )


def respaced(levels: Levels, energy: np.ndarray, most: int) -> Levels:
    """Place all edges anew, since the masses have changed and a deeper basin may have turned up."""
    tops = np.append(levels.edges, np.finfo(energy.dtype).max / 2).astype(energy.dtype)
    counts = np.bincount(levels.locate(energy.ravel()), minlength=len(tops))
    # A level with no draws is stood in for by its edge.
    energy = np.sort(np.append(energy, tops[counts == 0].repeat(FEWEST_BELOW)))
    old = levels.locate(energy)
    log_weights = levels.log_mass[old] - np.log(np.bincount(old))[old]
    edges = _cuts(energy, log_weights, most - 1)
    starts = np.append(0, np.searchsorted(energy, edges, "right"))
    log_mass = np.logaddexp.reduceat(log_weights, starts)
    middles = (starts + np.append(starts[1:], len(energy))) // 2
    return Levels(edges, log_mass - logsumexp(log_mass), levels.log_steps[:, old[middles]])


def with_tuned_steps(levels: Levels, tried: np.ndarray, accepted: np.ndarray) -> Levels:
    """From the counts by move and level. Steps that differ between neighbours get rejected."""
    tried, accepted = (counts[:, : levels.size] for counts in (tried, accepted))
    steps = levels.log_steps + 2 * (accepted - WANTED_ACCEPTANCE * tried) / (tried + 20)
    smoothed = steps.copy()
    smoothed[:, 1:-1] = (steps[:, :-2] + 2 * steps[:, 1:-1] + steps[:, 2:]) / 4
    return levels._replace(log_steps=np.minimum(smoothed, LONGEST_STEP))


def misses_basin(levels: Levels, lowest: float, minimum: float) -> bool:
    """Whether a minimum lies further below the lowest draw than half of the levels reach above."""
    middle = float(np.median(levels.edges)) if levels.size > 1 else lowest
    return lowest - minimum > max(
        middle - lowest, 2 * ROUNDING * np.spacing(levels.edges.dtype.type(abs(lowest)))
    )


def are_too_coarse(levels: Levels, energy: np.ndarray) -> bool:
    """Whether the lowest of these energies is so far from zero that its rounding hides levels."""
    lowest = float(energy.min())
    depth = float(levels.edges[-1]) - lowest if levels.size > 1 else 0.0
    rounding = ROUNDING * float(np.finfo(energy.dtype).eps) * abs(lowest)
    return rounding > min(COARSEST_SHARE * abs(depth), COARSEST_ENERGY)


def _cuts(energy: np.ndarray, log_weights: np.ndarray, most: int) -> np.ndarray:
    """Rising edges between sorted draws, from the top down. None parts equal energies."""
    below, exact = np.logaddexp.accumulate(log_weights), energy.astype(float)
    noise = ROUNDING * np.finfo(energy.dtype).eps * np.abs(exact) + np.finfo(energy.dtype).tiny
    edges: list[float] = []
    count = len(energy)
    while count > FEWEST_BELOW and len(edges) < most:
        distinct = np.searchsorted(exact, exact[count - 1] - 2 * noise[count - 1])
        last = min(int(np.searchsorted(below, below[count - 1] - 1)), distinct - 1)
        if last < 0:
            break
        following = np.searchsorted(exact, exact[last] + noise[last], "right")
        edge = energy.dtype.type((exact[last] + exact[min(following, count - 1)]) / 2)
        # Below a plateau there is only one place for an edge, so one draw is enough to set it.
        is_plateau = count - distinct >= PLATEAU and last == distinct - 1
        count = int(np.searchsorted(exact, edge, "right"))
        if count >= FEWEST_BELOW or is_plateau:
            edges.append(edge)
    return np.array(edges[::-1], energy.dtype)

"""The distinct minima found so far, and which independent searches reached each.

A search gets a number, its origin, when it starts from random points. Whatever goes on from its
results inherits that number, and so is no new evidence.
"""

import bisect
import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box, Discrete
from pisaa_jax.optimize.local.differences import magnitude

MOST_MINIMA = 1000  # the lowest are kept
MOST_ELEMENTS = 2**22  # in all of them, so that fewer are kept of large individuals
MOST_ORIGINS = 32  # that are remembered for one minimum
SAME_POINT = 1e-3  # of its magnitude, in every coordinate
SAME_VALUE = 1e-5  # of itself, or less where an offset makes it large
# Of the fall from a random point:
SAME_DEPTH, NEARLY_AS_DEEP = 1e-6, 1e-3

Energies = Callable[[np.ndarray], np.ndarray]


class Finish(enum.IntEnum):
    """How a search ended."""

    ABANDONED = 0  # before the bottom
    STALLED = 1  # at a kink or a step, which may not be the bottom
    REFINED = 2  # where CMA-ES contracted to a point, or with no local method to go further
    SMOOTH = 3  # with no gradient left


class Minimum(NamedTuple):
    x: np.ndarray
    energy: float
    origins: tuple[int, ...]
    finish: int = Finish.ABANDONED
    hits: int = 1
    direct_hits: int = 0  # by single descents from random points


@dataclasses.dataclass
class Archive:
    minima: tuple[Minimum, ...] = ()  # the lowest first
    epsilon: float = 0.0
    typical: float = np.inf  # the energy of a random point
    resolution: float = 0.0  # how much the energy changes when the best point is nudged
    resolved_at: float = np.inf  # the best energy when that was measured
    ignores_order: bool = False  # in a fit, like terms that swap their parameters are one answer

    @property
    def best_energy(self) -> float:
        return self.minima[0].energy if self.minima else np.inf

    def fall(self, energy: float) -> float:
        """Return how far `energy` lies below a random point's, which sets the function's scale."""
        return abs(self.typical - energy) if abs(self.typical - energy) < np.inf else abs(energy)

    def nearly_as_deep(self, energy: float) -> float:
        """Return how far above `energy` an unfinished descent to the same minimum may stop."""
        return NEARLY_AS_DEEP * self.fall(energy)

    def tolerance(self, energy: float) -> float:
        """Smooth minima closer than this to `energy` are equally deep."""
        if not abs(energy) < np.inf:
            return 0.0
        same = min(SAME_VALUE * abs(energy), SAME_DEPTH * self.fall(energy))
        return same + 8 * self.epsilon * abs(energy) + self.resolution

    def are_tied(self, one: Minimum, other: Minimum) -> bool:
        """Descents that stall end at similar values by chance, so theirs must be equal."""
        gap = abs(one.energy - other.energy)
        are_smooth = one.finish == other.finish == Finish.SMOOTH
        return gap <= (
            self.tolerance(one.energy) if are_smooth else 8 * self.epsilon * abs(one.energy)
        )

    def levels(self) -> list[list[Minimum]]:
        """The minima in groups that are equally deep, as a symmetry makes them."""
        groups: list[list[Minimum]] = []
        for minimum in self.minima:
            near = (group for group in groups[-3:] if self.are_tied(group[0], minimum))
            if (group := next(near, None)) is None:
                groups.append(group := [])
            group.append(minimum)
        return groups

    def add(self, space: Box | Discrete, new: Minimum, energies: Energies | None = None) -> None:
        """Enter a search's end. `energies` can show two tied points to lie in one flat valley."""
        room = int(np.clip(MOST_ELEMENTS // new.x.size, 4, MOST_MINIMA))
        if not new.energy < (self.minima[-1].energy if len(self.minima) >= room else np.inf):
            return
        reach = max(self.tolerance(new.energy), self.nearly_as_deep(new.energy))
        first = bisect.bisect_left(self.minima, new.energy - reach, key=_energy)
        near = self.minima[first : bisect.bisect(self.minima, new.energy + reach, key=_energy)]
        match = self._same_point(space, near, new) if near else None
        if match is None and energies is not None and isinstance(space, Box):
            match = self._same_valley(space, near, new, energies)
        kept = [old for old in self.minima if old is not match and not _is_superseded(old, new)]
        bisect.insort(kept, new if match is None else self._merged(match, new), key=_energy)
        self.minima = tuple(kept[:room])

    def _same_point(
        self, space: Box | Discrete, near: Sequence[Minimum], new: Minimum
    ) -> Minimum | None:
        points = np.array([old.x for old in near])
        if isinstance(space, Box):
            is_same = are_close(space, points, new.x)
            if self.ignores_order and not is_same.any():
                reordered = np.sort(points)[:, new.x.argsort().argsort()]
                is_same = are_close(space, reordered, new.x)
                is_same &= [self.are_tied(old, new) or not new.finish for old in near]
        else:
            is_same = (points == new.x).reshape(len(near), -1).all(1)
        return near[int(is_same.argmax())] if is_same.any() else None

    def _same_valley(
        self, box: Box, near: Sequence[Minimum], new: Minimum, energies: Energies
    ) -> Minimum | None:
        if not (tied := [old for old in near if self.are_tied(old, new)]):
            return None
        shifts = box.displacement(np.array([old.x for old in tied]), new.x, np)
        nearest = np.abs(shifts).sum(1).argmin()
        # Not the middle, which in a lattice of minima would be another of them.
        between = box.nearest(new.x + 0.382 * shifts[nearest] * box.scale, np)
        is_flat = energies(between[None])[0] <= new.energy + 2 * self.tolerance(new.energy)
        return tied[nearest] if is_flat else None

    def _merged(self, old: Minimum, new: Minimum) -> Minimum:
        lower, higher = sorted((old, new), key=lambda minimum: minimum.energy)
        is_level = higher.energy <= lower.energy + self.tolerance(lower.energy)
        strangers = tuple(origin for origin in new.origins if origin not in old.origins)
        return lower._replace(
            origins=(old.origins + strangers)[:MOST_ORIGINS],
            finish=max(lower.finish, higher.finish * is_level),
            hits=old.hits + len(strangers),
            direct_hits=old.direct_hits + new.direct_hits,
        )


def are_close(box: Box, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    gaps = np.abs(box.displacement(points, others, np)) * box.scale
    return (gaps <= SAME_POINT * magnitude(box, others)).all(-1)


def hits(minima: list[Minimum]) -> int:
    """The independent searches that reached any of these."""
    named = [origin for minimum in minima for origin in minimum.origins]
    return sum(minimum.hits for minimum in minima) - len(named) + len(set(named))


def _energy(minimum: Minimum) -> float:
    return minimum.energy


def _is_superseded(old: Minimum, new: Minimum) -> bool:
    """Whether `old` was only a stop on the way of the search that has now reached `new`."""
    return old.finish < Finish.REFINED and old.origins == new.origins and new.energy <= old.energy

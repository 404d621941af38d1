"""How far the draws can be trusted: their precision, and the mass that may have been missed."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import mixture
from pisaa_jax.sampling.discovery import Search
from pisaa_jax.sampling.gaussians import dimension, squared_distances
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.precision import normalised, precision
from pisaa_jax.sampling.state import Configuration, Sampling

ASSIGNING_ELEMENTS = 2**24  # draws x modes x coordinates
SAME_WIDTH = 0.95  # a ratio of two modes' mean widths that may be an error of measuring
NARROW = 0.1  # a search that cannot see a mode of this relative width is nearly blind
WASTE = 8  # candidates for each that falls among the modes, where it could meet a narrow one


class Verdict(NamedTuple):
    ess: float = 0.0  # of the worst mean, with the mass not found counted as an error
    chain_ess: float = 0.0  # from the chains alone
    disagreement: float = 0.0  # between the replicates' means, in standard deviations
    unseen: float = 0.0  # the mass in modes that neither the search nor the chains have found
    unvisited: float = 0.0  # the mass in modes that the search found and the chains never reached
    hidden_width: float = 0.0  # a mode this narrow, beside the widest, would have been missed


def assess(config: Configuration, run: Sampling) -> Verdict:
    draws, box = run.draws, config.box
    weights = normalised(draws.log_weight)
    if not weights.any():
        return Verdict()
    # The energy tells apart modes that share a mean.
    coordinates, energy = precision(draws.x, weights), precision(draws.energy, weights)
    ess = float(np.fmin.reduce([*coordinates.ess, *energy.ess, 1 / np.sum(weights**2)]))
    is_frozen = box is not None and np.isnan(coordinates.ess[box.scale > 0]).any()
    if is_frozen or ((draws.x == draws.x[0]).all() and not np.isnan(coordinates.ess).all()):
        ess = 1.0
    disagreement = float(np.fmax.reduce([*coordinates.disagreement, *energy.disagreement, 0]))
    if box is None or run.search is None or not run.search.modes.energy.size:
        return Verdict(ess, ess, disagreement)
    modes, points = run.search.modes, draws.x.reshape(weights.size, -1)
    count = int(np.clip(ASSIGNING_ELEMENTS // modes.shapes.means.size, 1000, 8000))
    shares = _shares(box, modes, points, weights.ravel(), count)
    is_served = np.isin(np.arange(len(shares)), mixture.served(box, modes)) | (
        not config.fits_jumps
    )
    # Chance leaves light modes without a draw, unless there was no jump that could reach them.
    is_due = (modes.mass > max(0.01, 20 / count)) | ~is_served
    # Chains that are mostly outside the listed modes find their own, and need no list.
    unlisted = 1 - shares.sum()
    unseen, unvisited = (
        float(max(0.0, 1 - 2 * unlisted) * max(0.0, mass - unlisted))
        for mass in (modes.unseen, modes.mass[is_due & (shares == 0)].sum())
    )
    hidden = _hidden_width(box, modes.take(shares > 0), run.search) if unlisted < 0.5 else 0.0
    return Verdict(
        1 / (1 / ess + (unseen + unvisited) ** 2), ess, disagreement, unseen, unvisited, hidden
    )


def _extent(free: int) -> float:
    """A squared distance, in standard deviations, that takes in even a skewed mode."""
    return float(2 * free + 8 * np.sqrt(2 * free) + 10)


def _shares(
    box: Box, modes: Modes, points: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """Of `count` equally weighted draws, in each mode. Some may lie in none."""
    rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
    squares, free = squared_distances(box, modes.shapes, points[rows]), dimension(box)
    is_listed = squares.min(1) < _extent(free)
    labels = np.argmin(squares / 2 + modes.energy, axis=1)[is_listed]
    return np.bincount(labels, minlength=len(modes.energy)) / count


def _hidden_width(box: Box, modes: Modes, search: Search) -> float:
    """Only where the modes differ in width is there a reason to think of narrower ones.

    Under the tail of a wide mode, the basin of one `r` times as wide is `r ** d` of the space.
    """
    free, candidates, heaviest = dimension(box), max(search.candidates, 1), modes.mass.argmax()
    # Descents that stalled on the heaviest mode's own slopes say nothing of other modes.
    is_apart = squared_distances(box, modes.shapes, modes.shapes.means)[:, heaviest] > _extent(free)
    is_apart[heaviest] = True
    narrowest = np.exp(-np.ptp(modes.shapes.log_volumes[is_apart]) / free)
    limit = min(1.0, (candidates / (WASTE * len(modes.energy))) ** (-1 / free))
    # Widths that reach down to what the search could see are likely to go on below it.
    is_cut_off = search.explained and narrowest < 3 * limit
    is_blind = candidates ** (-1 / free) > NARROW
    return float(limit) if narrowest < SAME_WIDTH and (is_cut_off or is_blind) else 0.0

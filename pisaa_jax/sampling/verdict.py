"""How far the draws can be trusted: their precision, and the mass that may have been missed."""

import math
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import importance, symmetries
from pisaa_jax.sampling.chains import Draws
from pisaa_jax.sampling.discovery import ModeSearch
from pisaa_jax.sampling.gaussians import dimension, offsets, squared_distances
from pisaa_jax.sampling.modes import Modes, extent, served
from pisaa_jax.sampling.precision import normalised, precision
from pisaa_jax.sampling.state import DRAWING, SamplerSetup, Sampling

ASSIGNING_ELEMENTS = 2**24  # draws x modes x coordinates
SAME_WIDTH = 0.95  # a ratio of two modes' mean widths that may be an error of measuring
NARROW = 0.1  # a search that cannot see a mode of this relative width is nearly blind
FEW_MODES, MOST_TIMES = 20, 4  # that the usual target suits; and how far more of them raise it
WASTE = 8  # candidates for each that falls among the modes, where it could meet a narrow one
HEAVY_SHARE = 0.05  # of the mass; a lighter mode lies outside the quantiles that are printed


class Verdict(NamedTuple):
    ess: float = 0.0  # of the worst mean
    tail_index: float = 0.0  # of the importance weights
    disagreement: float = 0.0  # between the replicates' means, in standard deviations
    unseen: float = 0.0  # the mass in modes that neither the search nor the chains have found
    unvisited: float = 0.0  # the mass in modes that the search found and the chains never reached
    hidden_width: float = 0.0  # a mode this narrow, beside the widest, would have been missed
    heavy_modes: int = 0  # those with much of the mass, in every order of exchangeable parameters


def wanted_ess(setup: SamplerSetup, run: Sampling) -> float:
    """Return the `ess` to stop at. Our own target rises with the modes, to know their weights too.

    Chains aim as high, since their draws cost little beside their warm-up.
    """
    if not setup.chooses_ess or run.search is None or setup.is_expensive:
        return setup.target_ess or np.inf
    if run.importance is None:
        return MOST_TIMES * (setup.target_ess or np.inf)
    orders = math.factorial(len(run.search.symmetries.blocks)) if run.search.symmetries else 1
    count = orders * np.sqrt(run.search.modes.mass).sum() ** 2
    return (setup.target_ess or np.inf) * float(np.clip(count / FEW_MODES, 1, MOST_TIMES))


def kept_draws(run: Sampling) -> Draws:
    """Return the draws that count. Independent ones come as one record of many chains."""
    if run.importance is None:
        return run.draws if run.stage == DRAWING else run.draws.take(slice(0))
    pool = importance.pooled(run.importance)
    parts = pool.x, pool.energy, pool.log_weight, np.zeros(len(pool.x), "i4")
    return Draws(*(part[None, None] for part in parts))


def assess(setup: SamplerSetup, run: Sampling) -> Verdict:
    draws, box = kept_draws(run), setup.given(run.search).box
    weights = normalised(draws.log_weight)
    if not weights.any():
        return Verdict()
    # The energy tells apart modes that share a mean.
    coordinates, energy = precision(draws.x, weights), precision(draws.energy, weights)
    ess = float(np.fmin.reduce([*coordinates.ess, *energy.ess, 1 / np.sum(weights**2)]))
    is_frozen = box is not None and np.isnan(coordinates.ess[box.scale > 0]).any()
    are_stuck = run.importance is None and (draws.x == draws.x[0]).all()
    if is_frozen or (are_stuck and not np.isnan(coordinates.ess).all()):
        ess = 1.0
    disagreement = float(np.fmax.reduce([*coordinates.disagreement, *energy.disagreement, 0]))
    if box is None or run.search is None or not run.search.modes.energy.size:
        return Verdict(ess, 0.0, disagreement)
    modes, points = run.search.modes, draws.x.reshape(weights.size, -1)
    tail = 0.0
    if run.importance is not None:
        points = symmetries.in_order(run.importance.blocks, points)
        tail = importance.tail_index(draws.log_weight.ravel())
    count = int(np.clip(ASSIGNING_ELEMENTS // modes.shapes.means.size, 1000, 8000))
    shares, spreads = _shares(box, modes, points, weights.ravel(), count)
    is_served = np.isin(np.arange(len(shares)), served(box, modes)[0]) | (not setup.fits_jumps)
    # Chance leaves light modes without a draw, unless there was no jump that could reach them.
    # Importance sampling visits each mode that it serves, and may find it lighter than it looked.
    is_due = ((modes.mass > max(0.01, 20 / count)) & (run.importance is None)) | ~is_served
    # Chains that are mostly outside the listed modes find their own, and need no list.
    unlisted = 1 - shares.sum()
    unseen, unvisited = (
        float(max(0.0, 1 - 2 * unlisted) * max(0.0, mass - unlisted))
        for mass in (modes.unseen(box, spreads, shares), modes.mass[is_due & (shares == 0)].sum())
    )
    hidden = _hidden_width(box, modes.take(shares > 0), run.search) if unlisted < 0.5 else 0.0
    orders = math.factorial(len(run.importance.blocks)) if run.importance is not None else 1
    heavy = orders * int(np.sum(shares > HEAVY_SHARE))
    return Verdict(ess, tail, disagreement, unseen, unvisited, hidden, heavy)


def _shares(
    box: Box, modes: Modes, points: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each mode's share of `count` equally weighted draws, and their spread around it."""
    rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
    squares = squared_distances(box, modes.shapes, points[rows])
    is_listed = squares.min(1) < extent(box)
    labels = np.argmin(squares / 2 + modes.energy, axis=1)[is_listed]
    counts, sums = np.bincount(labels, minlength=len(modes.energy)), 0 * modes.shapes.widths
    np.add.at(sums, labels, offsets(box, points[rows][is_listed], modes.shapes.means[labels]) ** 2)
    return counts / count, np.sqrt(sums / (counts[:, None] + 10))


def _hidden_width(box: Box, modes: Modes, search: ModeSearch) -> float:
    """Only where the modes differ in width is there a reason to think of narrower ones.

    Under the tail of a wide mode, the basin of one `r` times as wide is `r ** d` of the space.
    That takes tails which are Gaussian far out, as the search saw if it `explained` them.
    """
    free, candidates, heaviest = dimension(box), max(search.candidates, 1), modes.mass.argmax()
    # Descents that stalled on the heaviest mode's own slopes say nothing of other modes.
    is_apart = squared_distances(box, modes.shapes, modes.shapes.means)[:, heaviest] > extent(box)
    is_apart[heaviest] = True
    narrowest = np.exp(-np.ptp(modes.shapes.log_volumes[is_apart]) / free)
    limit = min(1.0, (candidates / (WASTE * len(modes.energy))) ** (-1 / free))
    is_blind = search.explained and candidates ** (-1 / free) > NARROW
    return float(limit) if narrowest < SAME_WIDTH and is_blind else 0.0

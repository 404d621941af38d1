"""How far the draws can be trusted: their precision, and the mass that may have been missed."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import fitting
from pisaa_jax.sampling.gaussians import dimension, squared_distances
from pisaa_jax.sampling.precision import normalised, precision
from pisaa_jax.sampling.searching import Search
from pisaa_jax.sampling.state import Recipe, Sampling

ASSIGNING_ELEMENTS = 2**24  # draws x modes x coordinates
DIFFERENT_WIDTHS = 1.1  # a ratio of two modes' mean widths that is more than an error of measuring


class Verdict(NamedTuple):
    ess: float = 0.0  # of the worst mean, with the mass not found counted as an error
    chain_ess: float = 0.0  # from the chains alone
    disagreement: float = 0.0  # between the replicates' means, in standard deviations
    unseen: float = 0.0  # the mass in modes that neither the search nor the chains have found
    unvisited: float = 0.0  # the mass in modes that the search found and the chains never reached
    hidden_width: float = 0.0  # a mode this narrow, beside the widest, would have been missed


def assess(recipe: Recipe, run: Sampling) -> Verdict:
    draws, box = run.draws, recipe.box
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
    points = draws.x.reshape(weights.size, -1)
    unseen, unvisited = _missed(box, run.search, points, weights.ravel(), recipe.fits_jumps)
    total = 1 / (1 / ess + (unseen + unvisited) ** 2)
    return Verdict(total, ess, disagreement, unseen, unvisited, _hidden_width(run.search))


def _missed(
    box: Box, search: Search, points: np.ndarray, weights: np.ndarray, jumps: bool
) -> tuple[float, float]:
    modes, free = search.modes, dimension(box)
    count = int(np.clip(ASSIGNING_ELEMENTS // modes.shapes.means.size, 1000, 8000))
    rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
    squares = squared_distances(box, modes.shapes, points[rows])
    is_listed = squares.min(1) < 2 * free + 8 * np.sqrt(2 * free) + 10
    labels = np.argmin(squares / 2 + modes.energy, axis=1)[is_listed]
    unlisted = 1 - float(is_listed.mean())
    is_visited = np.bincount(labels, minlength=len(modes.energy)) > 0
    is_served = np.isin(np.arange(len(is_visited)), fitting.served(box, modes)) | (not jumps)
    # Chance leaves light modes without a draw, unless there was no jump that could reach them.
    is_due = (modes.mass > max(0.01, 20 / count)) | ~is_served
    unvisited = float(modes.mass[is_due & ~is_visited].sum())
    # Chains that are mostly outside the listed modes find their own, and need no list.
    trust = max(0.0, 1 - 2 * unlisted)
    return trust * max(0.0, modes.unseen - unlisted), trust * max(0.0, unvisited - unlisted)


def _hidden_width(search: Search) -> float:
    """Only where the modes differ in width is there a reason to think of narrower ones.

    Under the tail of a wide mode, the basin of one `r` times as wide is `r ** d` of the space.
    """
    modes, free = search.modes, search.modes.shapes.factors.shape[1]
    log_widths = modes.shapes.log_volumes[modes.mass > 1e-3 * modes.mass.max()] / free
    if np.ptp(log_widths) < np.log(DIFFERENT_WIDTHS):
        return 0.0
    return float(max(search.candidates, 1) ** (-1 / free))

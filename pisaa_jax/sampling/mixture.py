"""Fit the moves to a warm-up's draws: the mixture for jumps, marginals, and the widths of steps."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.moves.jumps import Marginals, Mixture
from pisaa_jax.sampling.gaussians import Gaussians, dimension, offsets, shifted, squared_distances
from pisaa_jax.sampling.modes import Modes, capacity

SPARES = 12  # at least so many components follow the chains, beside one for each mode
NEGLIGIBLE = 1e-3  # of the mass: the lightest modes get no component
FITTING_ELEMENTS = 2**24  # draws x components x coordinates, in all passes of one refit
BINS = 48
FEWEST_IN_HALF = 6  # effective points


class Fit(NamedTuple):
    """The mixture. Its first components began as modes, and the rest are spares."""

    shapes: Gaussians
    weights: np.ndarray
    modes: int


def served(box: Box, modes: Modes) -> np.ndarray:
    """The modes that get a component, the heaviest first."""
    order = np.argsort(-modes.mass, kind="stable")
    needed = int(np.sum(np.cumsum(modes.mass[order]) < 1 - NEGLIGIBLE)) + 1
    # Light modes are kept where there is room, since a few far draws can change a variance.
    room = max(needed, min(_rounded(needed + SPARES) - SPARES, np.sum(modes.mass > 1e-9)))
    return order[: min(room, capacity(box))]


def first_fit(box: Box, modes: Modes) -> Fit:
    """The modes, and placeholders for the spares. Sizes are rounded, to share compilations."""
    chosen, free = served(box, modes), dimension(box)
    spares = _rounded(len(chosen) + SPARES) - len(chosen)
    centre = box.nearest(np.zeros((spares, box.scale.size)), np)
    blank = Gaussians(centre, np.tile(0.01 * np.eye(free), (spares, 1, 1)))
    weights = np.append(0.7 * modes.mass[chosen], np.full(spares, 0.3 / spares))
    return Fit(modes.shapes.take(chosen).join(blank), weights / weights.sum(), len(chosen))


def with_modes(fit: Fit, shapes: Gaussians, mass: np.ndarray) -> Fit:
    """New modes take the places of the lightest spares, so that nothing compiles again."""
    spares = fit.modes + np.argsort(-fit.weights[fit.modes :], kind="stable")
    new = np.argsort(-mass, kind="stable")[: max(0, len(spares) - SPARES // 3)]
    old, spares = np.arange(fit.modes), spares[: len(spares) - len(new)]
    shapes = fit.shapes.take(old).join(shapes.take(new)).join(fit.shapes.take(spares))
    rest = max(1 - mass[new].sum(), 0.01)
    weights = np.concatenate([rest * fit.weights[old], mass[new], rest * fit.weights[spares]])
    return Fit(shapes, weights / weights.sum(), fit.modes + len(new))


def _rounded(count: int) -> int:
    step = 16 if count <= 32 else max(32, 2 ** int(np.log2(count) - 1))
    return int(-(-count // step) * step)


def fit_spares(box: Box, fit: Fit, draws: np.ndarray) -> Fit:
    """Give each spare the mean and the widths of one chain's `(records, chains, d)` draws."""
    own = draws[:, np.arange(len(fit.weights) - fit.modes) % draws.shape[1]].astype(float)
    steps = offsets(box, own, own[-1])
    widths = np.where(steps.std(0) > 0, steps.std(0), fit.shapes.widths[fit.modes :] / 10)
    factors = widths[:, :, None] * np.eye(widths.shape[1])
    spares = Gaussians(shifted(box, own[-1], steps.mean(0)), factors)
    return fit._replace(shapes=fit.shapes.take(slice(fit.modes)).join(spares))


def refit(
    box: Box,
    fit: Fit,
    draws: np.ndarray,
    energy: np.ndarray,
    reseeds: bool,
    generator: np.random.Generator,
) -> Fit:
    """Stochastic expectation-maximisation on `(records, chains, d)` draws."""
    records, chains, size = draws.shape
    affordable = max(1000, FITTING_ELEMENTS // fit.shapes.means.size)
    rows = generator.permutation(np.flatnonzero(np.isfinite(energy)))[:affordable]
    points, half = draws.reshape(-1, size)[rows].astype(float), rows % chains % 2 == 0
    for _ in range(int(np.clip(affordable // len(rows), 1, 3))):
        labels, highest = assigned(box, fit.shapes, fit.weights, points, generator)
        counts = np.bincount(labels, minlength=len(fit.weights))
        means, factors = followed(box, fit.shapes, points, np.ones(len(rows)), labels, half)
        weights = counts + 5 * len(counts) * fit.weights  # the old fit counts as some draws
        fit = Fit(Gaussians(means, factors), weights / weights.sum() + 1e-12, fit.modes)
    if reseeds:  # deserted spares go where the mixture falls furthest short, and chains stick
        idle = fit.modes + np.argsort(counts[fit.modes :], kind="stable")[: SPARES // 3]
        worst = np.argsort(energy.ravel()[rows] + highest, kind="stable")[: 1 + len(rows) // 50]
        for k, row in zip(idle[counts[idle] < 3], generator.permutation(worst), strict=False):
            means[k], factors[k], fit.weights[k] = points[row], factors[labels[row]], 0.01
    return fit._replace(weights=fit.weights / fit.weights.sum())


def assigned(
    box: Box, shapes: Gaussians, weights: np.ndarray, x: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A component for each point, drawn by its responsibility; and the highest log density."""
    heights = (np.log(weights) - shapes.log_volumes)[:, None]
    heights = heights - squared_distances(box, shapes, x).T / 2
    highest = heights.max(0)
    shares = np.exp(np.maximum(heights - highest, -60).astype("f4")).cumsum(0)
    return np.sum(shares < generator.random(len(x)) * shares[-1], axis=0), highest


def followed(
    box: Box,
    shapes: Gaussians,
    x: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    half: np.ndarray,
) -> Gaussians:
    """Move each component towards its points, which `half` splits into two independent sets."""
    means, factors = (part.copy() for part in shapes)
    for k in np.flatnonzero(np.bincount(labels) >= 24):
        rows = np.flatnonzero(labels == k)
        whitened = offsets(box, x[rows], means[k]) @ np.linalg.inv(factors[k]).T
        shift, stretch = _change(whitened, weights[rows] * [half[rows], ~half[rows]])
        means[k], factors[k] = shifted(box, means[k], factors[k] @ shift), factors[k] @ stretch
    return Gaussians(means, factors)


def _change(whitened: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A component's new mean and factor in its old units, as far as two sets of weights agree.

    Noise then leaves a good component alone, which in 50 dimensions it would ruin.
    """
    identity = np.eye(whitened.shape[1])
    if (weights.sum(1) ** 2 <= FEWEST_IN_HALF * np.sum(weights**2, 1)).any():
        return 0 * identity[0], identity
    weights = weights / weights.sum(1, keepdims=True)

    def agreed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        mean = (one + other) / 2
        return mean * np.clip(np.sum(one * other) / (np.sum(mean**2) + 1e-300), 0, 0.99)

    shift = agreed(*(weights @ whitened))
    centred = whitened - shift
    scatters = [(centred.T * part) @ centred + 0.01 * identity for part in weights]
    widths = [np.sqrt(np.diag(scatter)) for scatter in scatters]
    couplings = (s / np.outer(w, w) - identity for s, w in zip(scatters, widths, strict=True))
    stretch = np.exp(agreed(*np.log(widths)))[:, None]
    return shift, stretch * np.linalg.cholesky(identity + agreed(*couplings))


def as_mixture(box: Box, fit: Fit) -> Mixture:
    # Every component keeps a share, so that a mode that lost its chains can win them back.
    roots = np.sqrt(fit.weights)
    weights = 0.75 * fit.weights + 0.15 * roots / roots.sum() + 0.1 / len(roots)
    free, unit = np.flatnonzero(box.scale), box.scale[box.scale > 0].astype(float)
    factors, inverses = np.zeros((2, len(roots), box.scale.size, box.scale.size))
    factors[:, free[:, None], free] = fit.shapes.factors * unit[:, None]
    inverses[:, free[:, None], free] = np.linalg.inv(fit.shapes.factors) / unit
    heights = np.log(weights) - fit.shapes.log_volumes
    mixture = Mixture(fit.shapes.means, factors, inverses, weights, heights - heights.max())
    return Mixture(*(part.astype(box.scale.dtype) for part in mixture))


def marginals(box: Box, draws: np.ndarray, peaks: np.ndarray) -> Marginals:
    """Each coordinate's histogram, with a floor that reaches past the draws and the peaks."""
    points = draws.reshape(-1, draws.shape[-1]).astype(float)
    points = points[:: 1 + len(points) // 4000]
    low, high = (extreme(np.concatenate([points, peaks]), axis=0) for extreme in (np.min, np.max))
    low, high = (
        np.maximum(1.2 * low - 0.2 * high, box.lower),
        np.minimum(1.2 * high - 0.2 * low, box.upper),
    )
    floor = np.linspace(low, high, 2 + len(points) // 6)
    edges = np.quantile(np.concatenate([points, floor]), np.linspace(0, 1, BINS + 1), axis=0).T
    # Coordinates in which the chains differ most are redrawn most often.
    between = draws.mean(0, dtype=float).var(0) / (points.var(0) + 1e-300)
    chances = np.where(box.scale > 0, np.minimum(between, 1) + 0.02, 0)
    return Marginals(*(part.astype(box.scale.dtype) for part in (edges, chances / chances.sum())))


def chain_widths(box: Box, draws: np.ndarray) -> np.ndarray:
    """Each free coordinate's spread within a typical chain."""
    return np.median(offsets(box, draws, draws[-1]).std(0), axis=0)


def component_widths(fit: Fit) -> np.ndarray:
    """Each free coordinate's spread within a typical component."""
    return np.exp(fit.weights @ np.log(fit.shapes.widths))


def step_scale(box: Box, widths: np.ndarray) -> np.ndarray:
    """Relative to the widest coordinate, so that step sizes keep their meaning."""
    scale = box.scale.copy()
    if widths.max(initial=0) > 0:
        scale[box.scale > 0] *= np.maximum(widths / widths.max(), 1e-9)
    return scale

"""Find a density's modes, and fit the mixture that lets chains jump between them."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pisaa_jax.driver import batches
from pisaa_jax.driver.polish import polish
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.starts import first_points
from pisaa_jax.moves.jumps import Mixture

STARTS = 512
SCREENED, SCREENING_STEPS = 8192, 6
MOST_COMPONENTS = 64
MOST_FACTOR_ELEMENTS = 2**16  # in all components: what one jump may cost
SAME_MODE = 0.01  # of the box's scale


class Fit(NamedTuple):
    """Gaussians in units of the box's own scale, in float64."""

    means: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray


def find_modes(runner: Runner) -> np.ndarray:
    """Descend from many random points. Return distinct minima, the lowest first."""
    objective, budget = runner.objective, runner.budget
    cost = 60 * runner.chains * (objective.dimension + 1 if objective.host else 1)
    rounds = min(4 if objective.host else STARTS / runner.chains, budget.max_evaluations / cost / 5)
    points, energies = [], []
    for i in range(int(np.ceil(rounds)) if rounds >= 1 else 0):
        if i and budget.tick() > budget.max_time / 4:
            break
        if i == 1 and not objective.host:
            starts = _outliers(runner)
        else:
            starts = batches.draw(runner, runner.generator(1, i)) if i else first_points(runner)[0]
        steps = min(40 + 4 * objective.dimension, 300, budget.spare_evaluations / cost * 12)
        found = polish(runner, batches.confine(runner, starts), steps)
        points += list(found[0].reshape(runner.chains, -1))
        energies += list(found[1].ravel())
    # A wide mode may lie a few nats a dimension above a narrow one and still hold more mass.
    ceiling = min(energies, default=np.inf) + 20 + 5 * objective.dimension
    modes: list[np.ndarray] = []
    for i in np.argsort(energies, kind="stable"):
        apart = (np.abs(_offsets(runner.box, points[i], mode)).max() > SAME_MODE for mode in modes)
        if energies[i] < ceiling and len(modes) < MOST_COMPONENTS and all(apart):
            modes.append(points[i])
    return np.array(modes)


def _outliers(runner: Runner) -> np.ndarray:
    """Take a few steps downhill from very many points, and keep those that end furthest apart.

    In ten dimensions a narrow mode's basin can be a thousandth of the box.
    """
    budget, ends = runner.budget, list[np.ndarray]()
    wanted = min(
        SCREENED, 256 * 2 ** min(runner.objective.dimension / 2, 9), 2**20 / runner.box.scale.size
    )
    affordable = min(
        budget.max_evaluations / SCREENING_STEPS / 20, budget.max_iterations * runner.chains / 100
    )
    while not ends or (len(ends) < min(wanted, affordable) and budget.tick() < budget.max_time / 4):
        starts = batches.confine(runner, batches.draw(runner, runner.generator(2, len(ends))))
        ends += list(polish(runner, starts, SCREENING_STEPS)[0].reshape(runner.chains, -1))
    points, chosen, nearest = np.array(ends), [0], np.full(len(ends), np.inf)
    while len(chosen) < runner.chains:
        distance = np.sum(_offsets(runner.box, points, points[chosen[-1]]) ** 2, axis=1)
        nearest = np.minimum(nearest, distance)
        chosen.append(int(nearest.argmax()))
    return points[chosen].reshape(runner.replicates, -1, points.shape[1])


def first_fit(box: Any, population: np.ndarray, modes: int) -> Fit:
    """A placeholder with a component at each of the first chains; none if too costly."""
    dim = population.shape[-1]
    count = 2 ** int(np.ceil(np.log2(max(modes, 4) if modes else 16)))
    means = population.reshape(-1, dim)[: min(count, MOST_FACTOR_ELEMENTS // dim**2)]
    covariances = np.tile(1e-4 * np.eye(dim if len(means) else 0), (len(means), 1, 1))
    return Fit(means.astype(float), covariances, np.ones(len(means)) / max(len(means), 1))


def fit_to_chains(box: Any, fit: Fit, draws: np.ndarray) -> Fit:
    """Give each component the mean and the widths of one chain's `(records, chains, d)` draws."""
    own = draws[:, : len(fit.means)].astype(float)
    offsets = _offsets(box, own, own[-1])
    variances = offsets.var(0)
    variances = np.where(variances > 0, variances, np.einsum("kii->ki", fit.covariances) / 100)
    covariances = variances[:, :, None] * np.eye(own.shape[-1])
    return Fit(own[-1] + offsets.mean(0) * box.scale, covariances, fit.weights)


def refit(box: Any, fit: Fit, draws: np.ndarray) -> Fit:
    """Three steps of expectation-maximisation, in which a deserted component stays as it was."""
    points = draws.reshape(-1, draws.shape[-1]).astype(float)
    points, dim = points[:: 1 + len(points) * fit.means.size // 2**22], points.shape[1]
    for _ in range(3):
        offsets = _offsets(box, points[None], fit.means[:, None])
        factors = _factors(box, fit)
        distances = np.sum((offsets @ np.linalg.inv(factors).swapaxes(1, 2)) ** 2, axis=-1)
        shares = softmax(_log_heights(fit, factors)[:, None] - distances / 2, axis=0)
        # The old fit counts as some draws, because neighbouring draws say much the same.
        counts, inertia = shares.sum(1), 4 * dim + 10
        shift = np.einsum("kn,kni->ki", shares, offsets) / (counts + 1)[:, None]
        centred = offsets - shift[:, None]
        scatter = (centred * shares[..., None]).swapaxes(1, 2) @ centred
        covariances = (scatter + inertia * fit.covariances) / (counts + inertia)[:, None, None]
        fit = Fit(fit.means + shift * box.scale, covariances, (counts + 1) / np.sum(counts + 1))
    return fit


def typical_widths(box: Any, draws: np.ndarray) -> np.ndarray:
    """Each coordinate's spread within a chain, relative to the widest, as a scale for steps."""
    spread = np.median(_offsets(box, draws.astype(float), draws[-1]).std(0), axis=0)
    if not spread.max() > 0:
        return box.scale
    return (box.scale * np.maximum(spread / spread.max(), 1e-6)).astype(box.scale.dtype)


def as_mixture(box: Any, fit: Fit) -> Mixture:
    # Every component keeps a share, so that a mode that lost its chains can win them back.
    fit = fit._replace(weights=0.7 * fit.weights + 0.3 / len(fit.weights))
    factors, unit = _factors(box, fit), np.where(box.scale > 0, box.scale, 1).astype(float)
    parts = factors * unit[:, None], np.linalg.inv(factors) / unit
    mixture = Mixture(fit.means, *parts, fit.weights, _log_heights(fit, factors))
    return Mixture(*(part.astype(box.scale.dtype) for part in mixture))


def _offsets(box: Any, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """`Box.displacement` on the host."""
    offsets = points - origins
    if box.has_periods:
        period = np.where(box.periodic, box.upper - box.lower, 1.0)
        offsets = offsets - box.periodic * period * np.round(offsets / period)
    return offsets / np.where(box.scale > 0, box.scale, np.inf)


def _factors(box: Any, fit: Fit) -> np.ndarray:
    free, identity = box.scale > 0, np.eye(len(box.scale))
    covariances = np.where(np.outer(free, free), fit.covariances * (1 + 1e-9 * identity), identity)
    return np.linalg.cholesky(covariances + 1e-30 * identity)


def _log_heights(fit: Fit, factors: np.ndarray) -> np.ndarray:
    return np.log(fit.weights) - np.log(np.einsum("kii->ki", factors)).sum(1)

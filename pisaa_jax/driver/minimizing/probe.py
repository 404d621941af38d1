"""A Gaussian that is refitted to the better half of its own samples until it contracts.

On a funnel, the mean of many mediocre points knows more than the best of them. The update is the
rank-μ rule of CMA-ES with cumulative step-size control (Hansen and Ostermeier; Hansen, Müller and
Koumoutsakos). The probe only offers points to the search; it never moves a chain.
"""

import numpy as np

from pisaa_jax.driver import batches
from pisaa_jax.driver.runner import Runner

MOST_SAMPLES = 2048
MOST_COORDINATES = 300  # beyond this a full covariance costs more than it can learn


def generations(dim: int) -> int:
    """About how many a probe needs to contract."""
    return 100 + 4 * dim


def probe(
    runner: Runner,
    generator: np.random.Generator,
    centre: np.ndarray,
    spread: np.ndarray,
    allowance: float,
    to_beat: float,
) -> tuple[np.ndarray, float]:
    """Start at `centre` with standard deviations `spread`. Return the best point and its energy."""
    free = (runner.box.scale > 0) & (spread > 0)
    dim, best_x, best_energy = int(free.sum()), centre, np.inf
    if not 0 < dim <= MOST_COORDINATES:
        return best_x, best_energy
    wanted = min(MOST_SAMPLES, allowance / generations(dim))
    samples = runner.chains * int(max(wanted // runner.chains, np.ceil(8 / runner.chains)))
    weights = np.log(samples // 2 + 0.5) - np.log(np.arange(1, samples // 2 + 1))
    weights /= weights.sum()
    effective = 1 / np.sum(weights**2)
    learning = min(0.9, 2 * effective / ((dim + 2) ** 2 + effective))
    memory = (effective + 2) / (dim + effective + 5)
    damping = 1 + memory + 2 * max(0, np.sqrt((effective - 1) / (dim + 1)) - 1)

    mean, unit = centre.astype(float), spread[free].astype(float)
    covariance, size, path = np.eye(dim), 1.0, np.zeros(dim)
    medians: list[float] = []
    while samples <= min(allowance, runner.budget.spare_evaluations):
        allowance -= samples
        factor = np.linalg.cholesky(covariance + 1e-14 * np.trace(covariance) * np.eye(dim))
        noise = generator.standard_normal((samples, dim))
        points = np.tile(mean, (samples, 1))
        points[:, free] += size * unit * (noise @ factor.T)
        inside, energy = batches.evaluate(runner, points.reshape(runner.replicates, -1, len(mean)))
        inside, energy = inside.reshape(points.shape), energy.ravel()
        order = np.argsort(energy, kind="stable")[: len(weights)]
        if energy[order[0]] < best_energy:
            best_x, best_energy = inside[order[0]], float(energy[order[0]])

        parents = np.where(runner.box.periodic, points, inside)[order]
        steps = (parents - mean)[:, free] / (size * unit)
        mean[free] += size * unit * (weights @ steps)
        covariance += learning * ((steps.T * weights) @ steps - covariance)
        path += (
            np.sqrt(memory * (2 - memory) * effective) * (weights @ noise[order]) - memory * path
        )
        size *= np.exp(min(1.0, memory / damping * (path @ path / dim - 1) / 2))

        medians.append(float(energy[order[-1]]))
        window = 20 + dim
        stalled = len(medians) > window and min(medians[-window:]) >= min(medians[:-window])
        # Its samples agree far more closely than it would have to improve.
        stalled |= len(medians) > 20 and best_energy - to_beat > 5 * (medians[-1] - best_energy)
        if stalled or energy[order[0]] == energy[order[-1]] or size**2 * covariance.max() < 1e-24:
            break
    return best_x, best_energy

"""Find a density's modes, for the chains to start in."""

import numpy as np

from pisaa_jax.driver import batches
from pisaa_jax.driver.polish import polish
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.starts import first_points
from pisaa_jax.intake.objective import Objective

STARTS = 512
SCREENED, SCREENING_STEPS = 8192, 6
MOST_MODES = 64
MOST_DIFFERENCES = 100  # coordinates; without a gradient, each costs an evaluation a step
SAME_MODE = 0.01  # of the box's scale


def can_search(objective: Objective) -> bool:
    is_small_box = objective.box is not None and objective.box.scale.size <= MOST_DIFFERENCES
    return objective.differentiable or is_small_box


def find_modes(runner: Runner) -> np.ndarray:
    """Descend from many random points. Return distinct minima, the lowest first."""
    objective, budget, box = runner.objective, runner.budget, runner.box
    cost = 60 * runner.chains * _slope_cost(runner)
    rounds = min(STARTS / runner.chains, budget.max_evaluations / cost / 5)
    if not objective.differentiable:  # differences are dear, so a budget in iterations binds too
        rounds = min(rounds, max(4, budget.max_iterations * runner.chains / cost / 5))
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
        apart = (np.abs(box.displacement(points[i], mode, np)).max() > SAME_MODE for mode in modes)
        if energies[i] < ceiling and len(modes) < MOST_MODES and all(apart):
            modes.append(points[i])
    return np.array(modes)


def _slope_cost(runner: Runner) -> int:
    return 1 if runner.objective.differentiable else runner.objective.dimension + 1


def _outliers(runner: Runner) -> np.ndarray:
    """Take a few steps downhill from very many points, and keep those that end furthest apart.

    In ten dimensions a narrow mode's basin can be a thousandth of the box.
    """
    budget, ends = runner.budget, list[np.ndarray]()
    wanted = min(
        SCREENED, 256 * 2 ** min(runner.objective.dimension / 2, 9), 2**20 / runner.box.scale.size
    )
    cost = SCREENING_STEPS * _slope_cost(runner)
    affordable = min(
        budget.max_evaluations / cost / 20, budget.max_iterations * runner.chains / 100
    )
    while not ends or (len(ends) < min(wanted, affordable) and budget.tick() < budget.max_time / 4):
        starts = batches.confine(runner, batches.draw(runner, runner.generator(2, len(ends))))
        ends += list(polish(runner, starts, SCREENING_STEPS)[0].reshape(runner.chains, -1))
    points, chosen, nearest = np.array(ends), [0], np.full(len(ends), np.inf)
    while len(chosen) < runner.chains:
        distance = np.sum(runner.box.displacement(points, points[chosen[-1]], np) ** 2, axis=1)
        nearest = np.minimum(nearest, distance)
        chosen.append(int(nearest.argmax()))
    return points[chosen].reshape(runner.replicates, -1, points.shape[1])

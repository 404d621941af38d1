"""The end of a round: make the most of what the chains found, without moving them."""

import numpy as np

from pisaa_jax.driver import settings
from pisaa_jax.driver.minimizing.probe import generations, probe
from pisaa_jax.driver.minimizing.search import Search
from pisaa_jax.driver.polish import polish
from pisaa_jax.driver.runner import Runner

POLISHED = 8  # individuals of each replicate
SETTLED_SLOPE = 0.1  # of the slope before polishing; a kink keeps more
PROBE_SHARE = 0.25  # of the evaluations that the round spent


def finish(runner: Runner, search: Search) -> np.ndarray:
    """Offer the search better points. Return the energies of the local minima that were reached."""
    minima, before = np.zeros(0), runner.budget.tick()
    if not runner.options.polish or not np.isfinite(search.best_energy).any():
        return minima
    if runner.objective.box is None:
        _refine(runner, search)
    else:
        spent, is_settled = runner.budget.evaluations - search.round_start, False
        if runner.objective.differentiable or runner.objective.host:
            minima, is_settled = _polish(runner, search)
        if runner.chains_interact and runner.box.has_walls:  # a torus has no middle
            _probe_widely(runner, search, spent)
        if not is_settled:
            _probe_narrowly(runner, search, spent)
    runner.finishing_seconds = max(0.1, runner.budget.tick() - before)
    return minima


def _polish(runner: Runner, search: Search) -> tuple[np.ndarray, bool]:
    """Also return whether the lowest of the minima is a smooth one."""
    state, objective = search.state, runner.objective
    count = min(1 if objective.host else POLISHED, runner.algorithm.population)
    order = np.array(list(map(_best_distinct, state.chain_best_energy)))
    ranked = np.take_along_axis(state.chain_best_x, order[..., None], axis=1)
    batches, steps = 1, min(200 + 10 * objective.dimension, 2000)
    if search.round == 0 and not objective.host:
        # More points, less finely: the spread of these minima sets the ladder.
        batches, steps = min(3, order.shape[1] // count), steps // 3
    found = [polish(runner, ranked[:, i * count : (i + 1) * count], steps) for i in range(batches)]
    points, energies, slopes = (np.concatenate(parts, 1) for parts in zip(*found, strict=True))
    search.offer(points, energies)
    if np.isfinite(energies).any() and np.isnan(slopes).all():
        _stop_using_gradients(runner, search)
        return np.zeros(0), False
    return energies, bool(search.round == 0 or slopes.flat[energies.argmin()] < SETTLED_SLOPE)


def _stop_using_gradients(runner: Runner, search: Search) -> None:
    if runner.objective.differentiable and search.gradient_helps:
        search.gradient_helps = False
        if settings.rates_adapt(runner.objective, runner.options):
            rates = search.rates * [move.name != "hamiltonian" for move in runner.algorithm.moves]
            search.rates = rates / rates.sum()


def _probe_widely(runner: Runner, search: Search, spent: int) -> None:
    """From the mean of all chains. A probe that ends far behind them gets less next time."""
    everyone = search.state.population.reshape(runner.chains, -1).astype(float)
    spread = np.maximum(everyone.std(0), 0.2 * runner.box.scale.astype(float))
    generator = runner.generator(search.round, 1)
    allowance = PROBE_SHARE * spent / 4**search.probe_losses
    if allowance < runner.chains * generations(runner.objective.dimension) / 2:
        return  # it would be cut off before it had contracted
    x, energy = probe(runner, generator, everyone.mean(0), spread, allowance, search.best[1])
    far_behind = energy > search.best[1] + search.scale * np.sqrt(runner.objective.dimension)
    search.probe_losses = min(search.probe_losses + 1, 20) if far_behind and search.round else 0
    search.offer_one(x, energy)


def _probe_narrowly(runner: Runner, search: Search, spent: int) -> None:
    """From the best point, for the kinks and steps that stop L-BFGS."""
    spread, generator = 1e-3 * runner.box.scale.astype(float), runner.generator(search.round, 2)
    allowance = min(spent / 8, 2 * runner.chains * generations(runner.objective.dimension))
    search.offer_one(*probe(runner, generator, search.best[0], spread, allowance, search.best[1]))


def _refine(runner: Runner, search: Search) -> None:
    """Let a discrete problem combine the individuals of all replicates."""
    problem, state = runner.objective.problem, search.state
    points = np.concatenate([search.best_x, *state.chain_best_x, *state.population])
    energies = np.concatenate([search.best_energy, *state.chain_best_energy, *state.energy])
    if runner.budget.spare_evaluations < 1:
        return
    x = None
    for x in problem.refine(points[_best_distinct(energies)]):  # noqa: B007
        if runner.budget.spare_evaluations < 1:
            break
    if x is not None:
        runner.budget.evaluations += 1
        energy = problem.exact_energy(x)
        search.offer_one(x, float(problem.evaluate(x)) if energy is None else energy)


def _best_distinct(energies: np.ndarray) -> np.ndarray:
    """Places in order of energy, with repeats and infinities last."""
    is_repeat = np.ones(len(energies), bool)
    is_repeat[np.unique(energies, return_index=True)[1]] = False
    return np.lexsort((energies, is_repeat | np.isinf(energies)))

"""The end of a round: make the most of what the chains found, without moving them."""

import numpy as np

from pisaa_jax.driver import settings
from pisaa_jax.driver.polish import polish
from pisaa_jax.driver.probe import probe
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.search import Search

POLISHED = 8  # individuals of each replicate
PROBE_SHARE = 0.25  # of the evaluations that the round spent


def finish(runner: Runner, search: Search, is_final: bool = False) -> np.ndarray:
    """Offer the search better points. Return the energies of the local minima that were reached."""
    minima, before = np.zeros(0), runner.budget.tick()
    if not runner.options.polish or not np.isfinite(search.best_energy).any():
        return minima
    if runner.objective.box is None:
        _refine(runner, search)
    else:
        spent = runner.budget.evaluations - search.round_start
        if runner.objective.differentiable or runner.objective.host:
            minima = _polish(runner, search)
        if runner.chains_interact:
            _probe_widely(runner, search, spent)
        if is_final or search.stalls or minima.size == 0:
            _probe_narrowly(runner, search, spent)
    runner.finishing_seconds = max(0.1, runner.budget.tick() - before)
    return minima


def _polish(runner: Runner, search: Search) -> np.ndarray:
    state, objective = search.state, runner.objective
    count = min(1 if objective.host else POLISHED, runner.algorithm.population)
    starts = np.stack(
        [
            points[_best_distinct(energies)[:count]]
            for points, energies in zip(state.chain_best_x, state.chain_best_energy, strict=True)
        ]
    )
    points, energies, helped = polish(runner, starts, min(200 + 10 * objective.dimension, 2000))
    search.offer(points, energies)
    if search.gradient_helps and not helped and objective.differentiable:
        search.gradient_helps = False
        if settings.rates_adapt(objective, runner.options):
            rates = search.rates * [move.name != "hamiltonian" for move in runner.algorithm.moves]
            search.rates = rates / rates.sum()
    return energies if helped else np.zeros(0)


def _probe_widely(runner: Runner, search: Search, spent: int) -> None:
    """From the mean of all chains. A probe that ends far behind them gets less next time."""
    everyone = search.state.population.reshape(runner.chains, -1).astype(float)
    spread = np.maximum(everyone.std(0), 0.2 * runner.box.scale.astype(float))
    generator, allowance = (
        runner.generator(search.round, 1),
        PROBE_SHARE * spent / 4**search.probe_losses,
    )
    x, energy = probe(runner, generator, everyone.mean(0), spread, allowance)
    far_behind = energy > search.best[1] + search.scale * np.sqrt(runner.objective.dimension)
    search.probe_losses = min(search.probe_losses + 1, 20) if far_behind and search.round else 0
    search.offer_one(x, energy)


def _probe_narrowly(runner: Runner, search: Search, spent: int) -> None:
    """From the best point, for the kinks and steps that stop L-BFGS."""
    spread, allowance = (
        1e-3 * runner.box.scale.astype(float),
        1000 * (runner.objective.dimension + 5),
    )
    generator = runner.generator(search.round, 2)
    search.offer_one(*probe(runner, generator, search.best[0], spread, min(spent / 4, allowance)))


def _refine(runner: Runner, search: Search) -> None:
    """Let a discrete problem combine the individuals of all replicates."""
    problem, state = runner.objective.problem, search.state
    points = np.concatenate([search.best_x, *state.chain_best_x, *state.population])
    energies = np.concatenate([search.best_energy, *state.chain_best_energy, *state.energy])
    if runner.budget.spare_evaluations < 1:
        return
    if (x := problem.refine(points[_best_distinct(energies)])) is not None:
        runner.budget.evaluations += 1
        energy = problem.exact_energy(x)
        search.offer_one(x, float(problem.evaluate(x)) if energy is None else energy)


def _best_distinct(energies: np.ndarray) -> np.ndarray:
    """Places in order of energy, with repeats and infinities last."""
    is_repeat = np.ones(len(energies), bool)
    is_repeat[np.unique(energies, return_index=True)[1]] = False
    return np.lexsort((energies, is_repeat | np.isinf(energies)))

"""The plan of a sampling run: find the modes, fit the moves, learn the bias, then only draw."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.state import State, iterations_done
from pisaa_jax.core.weights import attainable
from pisaa_jax.driver import settings
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.sampling import fitting, modes
from pisaa_jax.driver.sampling.fitting import NO_FIT, Fit
from pisaa_jax.driver.starts import first_state, unevaluated_state
from pisaa_jax.driver.tally import Tally
from pisaa_jax.moves.jumps import jump


class Stage(NamedTuple):
    share: float  # of the budget
    gain: float


FITTING = [Stage(share, 0.0) for share in (0.02, 0.03, 0.04, 0.05, 0.06)]
LEARNING = [Stage(0.05, gain) for gain in (1.0, 0.3, 0.1, 0.03)]
STAGES = [*FITTING, *LEARNING, Stage(0.6, 0.0)]
STAGES_BEFORE_JUMPS = 3
JUMP_RATE = 0.3
DRAWING = len(STAGES) - 1

BARRIER = 12.0  # how far, in log density, the partition reaches above the draws
MOST_DRAWS, MOST_FITTING_DRAWS, MOST_ELEMENTS = 200_000, 16_000, 2**25


class Draws(NamedTuple):
    """Each is `(records, replicates, population, ...)`."""

    x: np.ndarray
    energy: np.ndarray
    log_weight: np.ndarray
    subregion: np.ndarray


@dataclasses.dataclass
class Sampling:
    """Everything that decides the future of a run; its arrays are replaced, never written to."""

    state: State
    tally: Tally
    draws: Draws  # of this stage
    fit: Fit
    scale: np.ndarray  # of steps
    low: float = 0.0  # the default partition
    high: float = 1.0
    stage: int = 0
    stage_done: int = 0  # iterations
    thinning: int = 1


def begin(runner: Runner) -> Sampling:
    objective, found = runner.objective, np.zeros(0)
    if modes.can_search(objective) and runner.options.polish and not runner.starts_are_given:
        found = modes.find_modes(runner)
    state = first_state(runner, found)
    fit, scale = NO_FIT, np.zeros(0)
    if objective.box is not None:
        scale = runner.box.scale
        if settings.rates_adapt(objective, runner.options) and runner.chains_interact:
            fit = fitting.first_fit(state.population, len(found))
    if fit.weights.size:  # room for the jump, which `algorithm_now` adds as the last move
        moves = runner.algorithm.moves
        wider = replace(runner.algorithm, moves=(*moves, moves[0]))
        state = core.begin(wider, state.key, state.population, state.energy)
    return Sampling(state, Tally.empty(state), _no_draws(state), fit, scale)


def unstarted(runner: Runner) -> Sampling:
    state = unevaluated_state(runner)
    return Sampling(state, Tally.empty(state), _no_draws(state), NO_FIT, runner.box.scale)


def algorithm_now(runner: Runner, run: Sampling) -> Algorithm:
    options, gain = runner.options, STAGES[run.stage].gain
    constants = {"adaptation": 0.0 if run.stage == DRAWING else 0.03 if gain else 0.3}
    if options.gain is None and options.traits.bias:
        constants["gain"] = gain
    algorithm = runner.tuned(runner.algorithm.rates, **constants)
    if options.partition is None:
        partition = replace(algorithm.partition, low=run.low, high=run.high)
        algorithm = replace(algorithm, partition=partition)
    if runner.objective.box is not None:
        space = replace(algorithm.problem.space, scale=run.scale)
        algorithm = replace(algorithm, problem=replace(algorithm.problem, space=space))
    if run.fit.weights.size:
        rates = np.append(algorithm.rates * (1 - JUMP_RATE), JUMP_RATE)
        if run.stage < STAGES_BEFORE_JUMPS:  # each chain stays in the mode that it is measuring
            rates *= [move.partners == 0 for move in algorithm.moves] + [False]
        rates = (rates / rates.sum()).astype(algorithm.rates.dtype)
        moves = (*algorithm.moves, jump(fitting.as_mixture(runner.box, run.fit)))
        algorithm = replace(algorithm, moves=moves, rates=rates)
    return algorithm


def stage_left(runner: Runner, run: Sampling, algorithm: Algorithm) -> float:
    """The iterations until this stage has had its share of the budget."""
    budget, later = runner.budget, sum(stage.share for stage in STAGES[run.stage + 1 :])
    if run.stage == DRAWING:
        return math.inf
    costs = runner.costs_of(algorithm)
    limits = [(1 - later) * budget.max_iterations - budget.iterations]
    # Counted at the dearest move, so that where a stage ends does not depend on the chunks.
    limits.append(((1 - later) * budget.max_evaluations - budget.evaluations) / costs.max())
    if budget.max_time < math.inf and not runner.warm_at:
        limits.append(1)  # the stages share the time that is left after compiling
    elif budget.max_time < math.inf:
        seconds = (1 - later) * (budget.max_time - runner.warm_at) + runner.warm_at - budget.elapsed
        limits.append(max(seconds > 0, seconds / (costs.max() * budget.seconds_per_evaluation)))
    return max(0, math.floor(min(limits) + 1e-6))


def run_chunk(runner: Runner, run: Sampling, algorithm: Algorithm, most: float) -> str | None:
    """Advance, keeping a draw at every multiple of the thinning; or return the reason not to."""
    size, chains = run.state.population.size, runner.chains
    slots = int(np.clip(2**21 // size, 1, 128))
    capacity = MOST_DRAWS if run.stage == DRAWING else MOST_FITTING_DRAWS
    capacity = 2 * max(4, min(capacity // chains, MOST_ELEMENTS // size) // 2)
    slots_now = min(slots, capacity - len(run.draws.x))
    first = run.thinning - run.stage_done % run.thinning
    count, cost = runner.next_chunk(
        algorithm, run.state, min(most, first + (slots_now - 1) * run.thinning)
    )
    if reason := runner.budget.reason_to_stop(cost):
        return reason
    ends = first + run.thinning * np.arange(slots)
    lengths = np.diff(np.minimum(ends, count), prepend=0)
    state, kept = runner.advance(algorithm, run.state, lengths, cost, _draw)
    run.state, run.tally = run.tally.drain(state)
    run.stage_done += count
    new = (part.swapaxes(0, 1)[ends <= count] for part in kept)
    run.draws = Draws(*map(np.concatenate, zip(run.draws, new, strict=True)))
    if len(run.draws.x) == capacity:
        run.draws, run.thinning = Draws(*(part[1::2] for part in run.draws)), 2 * run.thinning
    return None


def next_stage(runner: Runner, run: Sampling) -> None:
    """Learn from the last two thirds of the stage's draws."""
    late = Draws(*(part[len(part) // 3 :] for part in run.draws))
    if run.stage < len(FITTING) and len(late.x) >= 4 and np.isfinite(late.energy).any():
        _fit_moves(runner, run, late.x.reshape(len(late.x), runner.chains, -1))
        _fit_partition(runner, run, late.energy[np.isfinite(late.energy)])
    run.stage, run.stage_done, run.thinning = run.stage + 1, 0, 1
    run.draws, run.tally = _no_draws(run.state), run.tally.without_visits()
    if run.stage == DRAWING:
        # A subregion first met from now on must not attract chains with a bias that cannot adjust.
        theta, seen = run.state.theta, run.state.seen
        highest = np.where(seen, theta, theta.min(1, keepdims=True)).max(1, keepdims=True)
        run.state = run.state._replace(theta=np.where(seen, theta, highest))


def _fit_moves(runner: Runner, run: Sampling, draws: np.ndarray) -> None:
    if not settings.rates_adapt(runner.objective, runner.options):
        return
    if run.stage < STAGES_BEFORE_JUMPS:
        run.scale = fitting.typical_widths(runner.box, draws)
    if run.fit.weights.size and run.stage < STAGES_BEFORE_JUMPS:
        run.fit = fitting.fit_to_chains(runner.box, run.fit, draws)
    if run.fit.weights.size and run.stage >= STAGES_BEFORE_JUMPS - 1:
        run.fit = fitting.refit(runner.box, run.fit, draws)


def _fit_partition(runner: Runner, run: Sampling, energies: np.ndarray) -> None:
    """The first subregion must hold real mass, or the bias would trap chains in it."""
    if runner.options.partition is None:
        low, high = np.quantile(energies, [0.2, 0.95])
        run.low, run.high = float(low), float(high) + BARRIER + 1e-5 * abs(float(high))
        state = run.state
        zeros = np.zeros_like(state.theta)
        run.state = state._replace(theta=zeros, theta_residual=zeros, seen=zeros.astype(bool))


def _no_draws(state: State) -> Draws:
    likes = state.population, state.energy, state.energy, np.zeros(state.energy.shape, "i4")
    return Draws(*(np.zeros((0, *like.shape), like.dtype) for like in likes))


def _draw(algorithm: Algorithm, state: State) -> Draws:
    """One replicate's chains, with the weights that turn the biased density into the target."""
    temperature = algorithm.temperature(jnp.maximum(iterations_done(state), 1))
    subregion: Any = algorithm.partition.locate(state.energy, state.anchor, temperature)
    theta = state.theta - jnp.where(state.seen, state.theta, -jnp.inf).max()
    # Dividing by the normalising constant keeps weights comparable if the user's gain moves θ.
    theta -= jax.nn.logsumexp(theta, b=attainable(algorithm.desired, state.seen))
    log_weight: Any = theta[subregion] + state.energy * (1 / temperature - 1)
    log_weight = jnp.where(state.energy < jnp.inf, log_weight, -jnp.inf)
    return Draws(state.population, state.energy, log_weight, subregion)

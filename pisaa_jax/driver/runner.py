"""Runs the compiled loop in chunks short enough to watch, stop and save."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import close, replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import LAP, State
from pisaa_jax.core.step import choose_move
from pisaa_jax.driver.budget import Budget
from pisaa_jax.driver.fleet import Fleet
from pisaa_jax.driver.options import Options
from pisaa_jax.intake.objective import Objective

CHUNK_SECONDS = 0.2
LONGEST_CHUNK = 2**17  # iterations; keeps the loop's 32-bit counters far from wrapping


class Progress(NamedTuple):
    """What a callback receives. It stops the run by returning True or raising StopIteration."""

    x: Any
    fun: float
    nit: int
    nfev: int
    elapsed: float


class Runner:
    """One run's devices, budget and progress bar."""

    def __init__(
        self,
        objective: Objective,
        options: Options,
        algorithm: Algorithm,
        sizes: tuple[int, int],
        started: float,
    ) -> None:
        self.objective, self.options, self.sizes = objective, options, sizes
        self.chains = sizes[0] * sizes[1]
        self.replicates = replicates = self.chains // algorithm.population
        devices = options.devices or jax.devices()
        if objective.host is not None:
            devices = jax.local_devices()[:1]
        self.fleet = Fleet(devices, replicates, algorithm.population, objective.host)
        self.budget = Budget(options, started, self.fleet.agree)
        problem = self.fleet.place(algorithm.problem)
        self.algorithm = replace(algorithm, problem=problem, mesh=self.fleet.population_mesh)
        self.box: Any = algorithm.problem.space  # on the host, in the working precision
        self.costs = self.costs_of(algorithm)
        self.finishing_seconds = 0.1
        self.warm_at = 0.0  # when the loop had compiled
        self._longest_chunk = 1
        if objective.host is not None:
            objective.host.must_stop = self.budget.must_stop

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        shown = self.options.progress and self.fleet.leads
        layout = "{percentage:3.0f}%|{bar:24}| " if self.options.has_budget else ""
        layout += "{elapsed}{postfix}"
        pause = 0.1 if shown and sys.stderr.isatty() else 2.0  # a log file keeps every update
        self._bar = tqdm(total=1.0, bar_format=layout, disable=not shown, mininterval=pause)
        with self._bar, self.budget.catching_signals(), contextlib.closing(self.fleet):
            yield

    @property
    def chains_interact(self) -> bool:
        """Whether the method lets chains inform each other beyond sharing θ."""
        return self.options.traits.crossover and self.algorithm.population > 1

    @property
    def starts_are_given(self) -> bool:
        """Whether `x0` has a row for each chain."""
        x0 = self.objective.x0
        return x0 is not None and x0.ndim > core.individual(self.objective.problem).ndim

    @property
    def evaluations(self) -> int:
        host = self.objective.host
        return self.budget.evaluations if host is None else host.evaluations

    def halt_reason(self) -> str:
        self.budget.tick()
        return self.budget.interruption or "max_time"

    def costs_of(self, algorithm: Algorithm) -> np.ndarray:
        """The evaluations that one iteration of each move costs, over all replicates."""
        costs = [move.evaluations(algorithm.population) for move in algorithm.moves]
        return np.array(costs, np.int64) * self.replicates

    def generator(self, *purpose: int) -> np.random.Generator:
        """Host randomness that depends on the seed and the purpose alone."""
        return np.random.default_rng(np.random.SeedSequence(self.options.seed, spawn_key=purpose))

    def tuned(self, rates: np.ndarray, **constants: float) -> Algorithm:
        """The algorithm with other rates, and with some schedules held at a value."""
        schedules = {name: PowerLaw(float(value)) for name, value in constants.items()}
        return replace(self.algorithm, rates=rates.astype(self.algorithm.rates.dtype), **schedules)

    def next_chunk(self, algorithm: Algorithm, state: State, most: float) -> tuple[int, int]:
        """Return how many iterations to run now, and their cost; at least one is offered."""
        budget, costs = self.budget, self.costs_of(algorithm)
        typical = float(algorithm.rates @ costs)
        seconds = min(CHUNK_SECONDS, budget.max_time - budget.elapsed)
        in_time = seconds / max(typical * budget.seconds_per_evaluation, 1e-9)
        most = min(most, in_time, self._longest_chunk, budget.max_iterations - budget.iterations)
        turns = (state.iteration[0] + np.arange(max(1, int(most)))) % LAP
        spent = np.cumsum(costs[choose_move(algorithm.rates, turns)])
        count = max(1, int(np.sum(spent <= budget.max_evaluations - budget.evaluations)))
        return count, int(spent[count - 1])

    def advance(
        self, algorithm: Algorithm, state: State, lengths: np.ndarray, cost: int, keep: Any = None
    ) -> tuple[State, Any]:
        """Run a chunk, with `keep(algorithm, state)` after each stretch, and charge the budget."""
        before, count = self.budget.tick(), int(lengths.sum())
        shared = algorithm, lengths.astype(np.int32), close(keep or _nothing)
        result = self.fleet.map(_iterate, shared, state)
        self.budget.measure(cost, self.budget.tick() - before)
        self.warm_at = self.warm_at or self.budget.elapsed
        self.budget.iterations += count
        self.budget.evaluations += cost
        self._longest_chunk = min(LONGEST_CHUNK, max(self._longest_chunk, 8 * count))
        return result

    def report(self, x: np.ndarray, energy: float) -> None:
        """Show the best point so far to the progress bar and the callback."""
        budget = self.budget
        self._bar.set_postfix_str(f"best {energy:.7g}, {budget.evaluations:,} evaluations", False)
        self._bar.update(budget.fraction_used - self._bar.n)
        if self.options.callback is None:
            return
        x = self.objective.decode(x)
        progress = Progress(x, energy, budget.iterations, budget.evaluations, budget.elapsed)
        try:
            stop = self.options.callback(progress)
        except StopIteration:
            stop = True
        if stop:
            budget.interrupt("callback")
        budget.tick()


def _nothing(algorithm: Algorithm, state: State) -> tuple[()]:
    return ()


def _iterate(shared: tuple[Algorithm, Any, Any], state: State) -> tuple[State, Any]:
    algorithm, lengths, keep = shared
    return core.iterate(algorithm, state, lengths, lambda state: keep(algorithm, state))

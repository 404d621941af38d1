"""The state of a minimisation, and how a chunk of iterations changes it.

Everything that decides the future is in `Search`, so a checkpoint resumes exactly. Its arrays are
replaced and never written to, so a shallow copy is a snapshot.
"""

import dataclasses
import math

import numpy as np

from pisaa_jax.core.state import State
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.tally import Tally

MOST_RECORDS = 1000


@dataclasses.dataclass
class Search:
    state: State
    tally: Tally
    best_x: np.ndarray  # of each replicate, over all rounds
    best_energy: np.ndarray
    records: np.ndarray  # rows of iteration, evaluations, temperature, then each best energy
    rates: np.ndarray
    scale: float  # the temperature at which basins start to trap
    temperature: float
    round: int = 0  # 0 is the quench
    stage: int = 0  # stages begun in this round
    stage_left: int = 0  # iterations
    round_start: int = 0  # evaluations spent before this round
    longest_round: int = 1  # iterations
    before_round: float = math.inf  # the best energy when it began
    stalls: int = 0  # rounds in a row that found nothing lower
    probe_losses: int = 0  # likewise, wide probes that ended far behind the chains
    is_last: bool = False
    gradient_helps: bool = True

    @property
    def best(self) -> tuple[np.ndarray, float]:
        row = self.best_energy.argmin()
        return self.best_x[row], float(self.best_energy[row])

    def offer(self, points: np.ndarray, energies: np.ndarray) -> None:
        """Keep the best of `(replicates, n)` candidates for each replicate."""
        rows, columns = np.arange(len(energies)), energies.argmin(1)
        better = energies[rows, columns] < self.best_energy
        if better.any():
            self.best_x, self.best_energy = self.best_x.copy(), self.best_energy.copy()
            self.best_x[better] = points[rows, columns][better]
            self.best_energy[better] = energies[rows, columns][better]

    def offer_one(self, x: np.ndarray, energy: float) -> None:
        """A point that all replicates helped to find goes to the best of them."""
        count = len(self.best_energy)
        energies = np.where(np.arange(count) == self.best_energy.argmin(), energy, np.inf)
        self.offer(np.broadcast_to(x, (count, 1, *x.shape)), energies[:, None])

    def take(self, state: State) -> None:
        """Move on to a later state of the chains."""
        self.state, self.tally = self.tally.drain(state)
        self.offer(state.chain_best_x, state.chain_best_energy)
        self.offer(state.population, state.energy)

    def close_stage(self, runner: Runner) -> np.ndarray:
        """Add a record. Return each move's mean squared jump in this stage."""
        self.records = self.records_until_now(runner)
        self.longest_round = max(self.longest_round, int(self.state.iteration[0]))
        self.state, self.tally, jumps = self.tally.close_stage(self.state)
        return jumps

    def records_until_now(self, runner: Runner) -> np.ndarray:
        budget, temperature = runner.budget, runner.options.temperature or self.temperature
        if callable(temperature):
            temperature = float(temperature(np.float32(max(budget.iterations, 1))))
        records = self.records[:: 2 if len(self.records) >= MOST_RECORDS else 1]
        row = [budget.iterations, budget.evaluations, temperature, *self.best_energy]
        return np.vstack([records[records[:, 0] < budget.iterations], row])

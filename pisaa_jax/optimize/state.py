"""What a search carries from step to step, and what a phase may ask of the rest.

Fields are replaced and never changed in place, so a shallow copy is a snapshot.
"""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from pisaa_jax.core.state import State
from pisaa_jax.objective.evaluator import Evaluator, Record
from pisaa_jax.optimize.archive import Archive, Minimum
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.runtime.plan import Budget, Executor

MOST_TRACE_ROWS = 512
NOTHING = Budget(0, 0, 0)

# From many individuals, the best first, to a better one with its energy; or to None.
Refine = Callable[[np.ndarray], tuple[np.ndarray, float] | None]


@dataclasses.dataclass
class Phase:
    """A method of search. Its fields are its own, and last from round to round."""

    name: ClassVar[str]

    def begin(self, context: "Context") -> bool:
        """Prepare for this round, and return whether there is anything to do."""
        return True

    def step(self, context: "Context") -> bool:
        """Do a little, and return whether to go on. Wind up once `context.progress` reaches 1."""
        raise NotImplementedError

    def end(self, context: "Context") -> None:
        """Pass unfinished work on to the archive or to the next descent."""


class Chains(NamedTuple):
    """PISAA's chains, as the host holds them between two calls of their loop."""

    state: State  # of all replicates
    origins: np.ndarray
    rates: np.ndarray
    counts: np.ndarray  # (3, moves): proposed, accepted, invalid
    visits: np.ndarray  # in this round
    temperature: float = 1.0
    longest: int = 1  # anneal, in iterations


class Noise(NamedTuple):
    """What is known of a function that gives another value each time."""

    size: float  # the standard deviation of repeated evaluations
    x: np.ndarray | None = None  # the estimate of the best point
    values: np.ndarray = np.zeros(0)  # fresh evaluations there


@dataclasses.dataclass
class Search:
    generator: np.random.Generator
    archive: Archive
    best_x: np.ndarray  # of each replicate
    best_energy: np.ndarray
    origins: int  # given out so far. The first few stand for `x0`
    iterations: int = 0
    evaluations: int = 0
    surveyed: int = 0  # those of them that went on the survey's sample
    record: Record = Record()  # what the evaluator has seen
    trace: tuple[np.ndarray, ...] = ()  # iterations, evaluations, temperature, `best_energy`
    outcome: str | None = None

    # Where the schedule stands:
    round: int = -1
    queue: tuple[tuple[str, float], ...] = ()  # phases with their weights; the first is in hand
    phases: dict[str, Phase] = dataclasses.field(default_factory=dict)
    effort: Budget = Budget()  # of the round
    unspent: Budget = Budget()
    round_start: int = -1  # in evaluations
    reserve: Budget = NOTHING  # of the whole budget, to polish with
    allowance: Budget | None = None  # of the phase in hand, once it has begun
    used: Budget = NOTHING
    seconds: float = 0.0  # that phases have worked for, under a time limit
    is_last: bool = False  # the round takes all that is left
    is_tail: bool = False  # it only uses up what the last round left
    before_round: float = math.inf  # the best energy when the round began
    stalls: int = 0  # rounds in a row that found nothing lower
    found_at: int = 0  # the `work` when the best minimum was first reached
    first_effort: int = 0  # the `work` of the first round

    # What phases tell each other:
    candidates: tuple[Minimum, ...] = ()  # points to descend from
    descents: int = 0  # from random points, that have ended at a finite energy
    uniform_descents: int = 0  # those of them from a plain uniform point
    ends: tuple[Minimum, ...] = ()  # of the first of them
    steepness: float | None = None  # the typical gradient at a random point
    scale: float | None = None  # the temperature at which basins start to trap
    chains: Chains | None = None
    noise: Noise | None = None
    penalties: np.ndarray | None = None
    multipliers: np.ndarray | None = None  # of the constraints, at the best minimum
    suspects: np.ndarray | None = None  # low points that may owe that to a penalty too small
    checked: tuple[np.ndarray, np.ndarray] | None = None  # points and values, to resume by

    @property
    def lowest(self) -> float:
        return float(self.best_energy.min())

    @property
    def work(self) -> int:
        """The evaluations that rounds are measured by. A cheap function's survey has a sample so
        large that rounds of descents could never match it."""
        return self.evaluations - self.surveyed

    def bests(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each replicate's best. A lower point that no phase claimed goes to the lowest."""
        x, energy = self.best_x.copy(), self.best_energy.copy()
        if self.record.energy < energy.min():
            x[energy.argmin()], energy[energy.argmin()] = self.record.x, self.record.energy
        return x, energy

    def copy(self) -> "Search":
        new = copy.copy(self)
        new.generator, new.archive = copy.deepcopy(self.generator), copy.copy(self.archive)
        new.phases = {name: copy.copy(phase) for name, phase in self.phases.items()}
        return new

    def new_origins(self, count: int) -> np.ndarray:
        """Origin `n` belongs to replicate `n % replicates`, and these begin with the first."""
        first = self.origins + (-self.origins % len(self.best_energy) if count > 1 else 0)
        self.origins = first + count
        return np.arange(first, self.origins)

    def credit(self, x: np.ndarray, energy: float, origin: int) -> None:
        """Keep a feasible point, if it is the lowest of its replicate."""
        if -math.inf < energy < self.best_energy[row := origin % len(self.best_energy)]:
            self.best_x, self.best_energy = self.best_x.copy(), self.best_energy.copy()
            self.best_x[row], self.best_energy[row] = x, energy


@dataclasses.dataclass
class Context:
    """One step's view of the run."""

    configuration: Configuration
    evaluator: Evaluator
    executor: Executor
    search: Search
    budget: Budget  # in all; its seconds are those left
    pause: float  # the evaluations at which this step should return; no result depends on it
    pace: float  # seconds for an evaluation of this phase; infinite until it is known
    reserve: Budget = NOTHING  # that this phase must leave
    refine: Refine | None = None

    def __post_init__(self) -> None:
        self._before = self.search.iterations, self.evaluator.spent
        # What the phase in hand can have in all, before the budget's reserve.
        self._before_reserve = self.search.used.plus(self.left).minus(self.reserve)

    @property
    def is_survey(self) -> bool:
        """Whether this is the first round of a search with no budget, which counts descents."""
        configuration = self.configuration
        is_open = configuration.stops_by_itself and not configuration.wants_chains
        return is_open and self.search.round == 0

    @property
    def left(self) -> Budget:
        """What remains of the whole budget."""
        return self.budget.minus(Budget(self.search.iterations, self.evaluator.spent, 0))

    @property
    def used(self) -> Budget:
        """What the phase in hand has used."""
        spent = self.search.iterations - self._before[0], self.evaluator.spent - self._before[1]
        return self.search.used.plus(Budget(*spent, 0))

    @property
    def allowance(self) -> Budget:
        assert self.search.allowance is not None
        return self.search.allowance.least(self._before_reserve)

    @property
    def progress(self) -> float:
        """The share of its evaluations or its time that the phase has used."""
        allowance, used = self.allowance, self.search.used
        evaluations = used.evaluations + self.evaluator.spent - self._before[1]
        return max(
            evaluations / max(allowance.evaluations, 1), used.seconds / max(allowance.seconds, 1e-9)
        )

    def affordable(self, budget: Budget) -> float:
        """Return the evaluations that a budget allows, as far as their pace is known."""
        return min(
            budget.evaluations, budget.seconds / self.pace if self.pace < math.inf else math.inf
        )

    def found(
        self, x: np.ndarray, energy: float, origin: int, finish: int, is_direct: bool = False
    ) -> None:
        """Enter the feasible end of a search in the archive."""
        search, archive = self.search, self.search.archive
        search.credit(x, energy, origin)
        self.evaluator.offer(x, energy)
        if energy < archive.best_energy - archive.tolerance(energy):
            search.found_at = self.evaluator.spent - search.surveyed
        origin = 0 if origin < len(search.best_energy) else origin  # all from `x0` count as one
        minimum = Minimum(
            np.array(x), float(energy), (int(origin),), int(finish), 1, int(is_direct)
        )
        can_look = self.configuration.descends and self.evaluator.spent < self.evaluator.limit
        space = self.configuration.algorithm.problem.space
        archive.add(space, minimum, self.evaluator.energies if can_look else None)

    def suggest(self, x: np.ndarray, energy: float, origin: int) -> None:
        """Hand a point to the local method. Its energy may hold penalties."""
        if not self.configuration.is_constrained:
            self.search.credit(x, energy, origin)
        if energy < math.inf:
            self.search.candidates += (Minimum(np.array(x), float(energy), (int(origin),)),)

    def add_to_trace(self) -> None:
        """Add a row, and drop every other one when the trace is full."""
        search, evaluator = self.search, self.evaluator
        search.credit(evaluator.record.x, evaluator.record.energy, int(search.best_energy.argmin()))
        if evaluator.spent > (search.trace[-1][1] if search.trace else 0):
            temperature = search.chains.temperature if search.chains else 0.0
            row = np.array([search.iterations, evaluator.spent, temperature, *search.best_energy])
            search.trace = (*search.trace[:: 1 + len(search.trace) // MOST_TRACE_ROWS], row)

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
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.optimize.archive import Archive, Minimum
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.runtime.plan import Budget, Executor

MOST_RECORDS = 512

# From many individuals, the best first, to a better one with its energy; or to None.
Refine = Callable[[np.ndarray], tuple[np.ndarray, float] | None]


@dataclasses.dataclass
class Phase:
    """A method of search. Its fields are its own, and last from round to round."""

    name: ClassVar[str]

    def begin(self, context: "Context") -> bool:
        """Whether there is anything to do."""
        return True

    def step(self, context: "Context") -> bool:
        """Do a little, and return whether to go on. Wind up once `context.progress` reaches 1."""
        raise NotImplementedError

    def end(self, context: "Context") -> None:
        """Hand over what is in hand."""


class Chains(NamedTuple):
    state: State  # of all replicates
    origins: np.ndarray
    rates: np.ndarray
    counts: np.ndarray  # (3, moves): proposed, accepted, invalid
    visits: np.ndarray  # in this round
    temperature: float = 1.0
    longest: int = 1  # anneal, in iterations


class Noise(NamedTuple):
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
    invalid: int = 0
    records: tuple[np.ndarray, ...] = ()  # iterations, evaluations, temperature, `best_energy`
    outcome: str | None = None

    # Where the schedule stands:
    round: int = -1
    queue: tuple[tuple[str, float], ...] = ()  # phases with their shares; the first is in hand
    phases: dict[str, Phase] = dataclasses.field(default_factory=dict)
    effort: Budget = Budget()  # of the round
    unspent: Budget = Budget()
    round_start: int = -1  # in evaluations
    reserve: Budget = Budget(0, 0, 0)  # of the whole budget, to polish with
    allowance: Budget | None = None  # of the phase in hand, once it has begun
    used: Budget = Budget(0, 0, 0)
    seconds: float = 0.0  # that phases have worked for, under a time limit
    is_last: bool = False  # the round takes all that is left
    is_tail: bool = False  # it only uses up what the last round left
    on_trial: tuple[str, float] | None = None  # the last explorer, and the best energy before it
    before_round: float = math.inf
    losses: dict[str, int] = dataclasses.field(default_factory=dict)  # rounds in a row with no gain
    stalls: int = 0  # likewise, for all phases together
    found_at: int = 0  # the evaluations when the best minimum was first reached
    first_effort: int = 0  # those of the first round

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
    seen: tuple[np.ndarray, float] | None = None  # the lowest feasible point ever evaluated
    closest: tuple[np.ndarray, float] | None = None  # the least violating point, and its violation
    checked: tuple[np.ndarray, np.ndarray] | None = None  # they identify the function

    @property
    def lowest(self) -> float:
        return float(self.best_energy.min())

    def bests(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each replicate. A lower point that no phase has claimed goes to the leading one."""
        x, energy = self.best_x.copy(), self.best_energy.copy()
        if self.seen is not None and self.seen[1] < energy.min():
            x[energy.argmin()], energy[energy.argmin()] = self.seen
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
    reserve: Budget = Budget(0, 0, 0)  # that this phase must leave
    refine: Refine | None = None

    def __post_init__(self) -> None:
        self._before = self.search.iterations, self.evaluator.spent
        # What the phase in hand can have in all, before the budget's reserve.
        self._before_reserve = self.search.used.plus(self.left).minus(self.reserve)

    @property
    def left(self) -> Budget:
        """Of the whole budget."""
        return self.budget.minus(Budget(self.search.iterations, self.evaluator.spent, 0))

    @property
    def used(self) -> Budget:
        """By the phase in hand."""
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
        """The evaluations that it allows, as far as that is known."""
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
            search.found_at = self.evaluator.spent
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

    def record(self) -> None:
        """Add a row to the trace. When it is full, drop every other one."""
        search, evaluator = self.search, self.evaluator
        if evaluator.best_x is not None:
            search.credit(evaluator.best_x, evaluator.best_energy, int(search.best_energy.argmin()))
        if evaluator.spent > (search.records[-1][1] if search.records else 0):
            temperature = search.chains.temperature if search.chains else 0.0
            row = np.array([search.iterations, evaluator.spent, temperature, *search.best_energy])
            search.records = (*search.records[:: 1 + len(search.records) // MOST_RECORDS], row)

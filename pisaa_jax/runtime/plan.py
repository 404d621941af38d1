"""What a plan and the runtime that drives it know of each other."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from pisaa_jax.core.state import LAP
from pisaa_jax.core.step import choose_move

S = TypeVar("S")
T = TypeVar("T")
Arrays = dict[str, np.ndarray]


class Budget(NamedTuple):
    """Limits, or amounts spent. A run ends at whichever limit comes first."""

    iterations: float = math.inf
    evaluations: float = math.inf
    seconds: float = math.inf

    def plus(self, other: "Budget") -> "Budget":
        return Budget(*map(operator.add, self, other))

    def minus(self, other: "Budget") -> "Budget":
        return Budget(*map(operator.sub, self, other))

    def least(self, other: "Budget") -> "Budget":
        return Budget(*map(min, self, other))

    def times(self, share: float) -> "Budget":
        return Budget(*(share * limit for limit in self))


class Quota(NamedTuple):
    """What a step may spend. Counts are over all replicates, from the start of the run.

    `chunk` may change how much a step does, never what the run computes.
    """

    iterations: float = math.inf
    evaluations: float = math.inf
    chunk: float = math.inf  # return after about this many more evaluations, having done something
    horizon: float = math.inf  # the evaluations by `max_time`, if this activity went on until then
    time_used: float = 0.0  # the share of `max_time` gone, not counting the first compilation
    # How often the first compilation fits into the rest of `max_time`.
    time_over_startup: float = math.inf
    seconds_left: float = math.inf
    pace: float = math.inf  # seconds for an evaluation of this activity, once that is known


class Report(NamedTuple):
    """Where a run stands."""

    iterations: int
    evaluations: int
    best_energy: float
    activity: str  # of the next step; the runtime measures the speed of each
    outcome: str | None = None  # why the run is over: a key of `api.messages.MESSAGES`
    is_resumable: bool = True  # whether a checkpoint may hold this state
    has_begun: bool = True  # whether there is an answer, so that `max_time` may stop the run


class Plan(Protocol[S]):
    """A search or a sampling run. Steps never change a state in place."""

    def init(self) -> S:
        """The state before any evaluation."""

    def step(self, state: S, quota: Quota) -> S: ...

    def report(self, state: S) -> Report: ...

    def best_x(self, state: S) -> np.ndarray: ...

    def stored(self, state: S) -> Arrays:
        """The members of a checkpoint."""


class Executor:
    """Runs blocks of replicates, one after the other. A `DevicePool` does it in parallel.

    A block that belongs to another process is None here.
    """

    def __init__(self, blocks: int = 1) -> None:
        self.blocks = blocks

    def place(self, build: Callable[[int], T]) -> tuple[T, ...]:
        """Put `build(index)` on each block's device, where it then stays."""
        return tuple(jax.device_put(build(index)) for index in range(self.blocks))

    def map(self, function: Callable[..., T], *blocks: Sequence[Any]) -> tuple[T, ...]:
        """Call `function(index, *parts of that block)`, which may run compiled programs."""
        return tuple(map(function, range(self.blocks), *blocks))

    def gather(self, blocks: Sequence[T]) -> tuple[T, ...]:
        """Bring every block to the host, in every process."""
        return tuple(jax.device_get(blocks))


def iterations_within(
    costs: np.ndarray, rates: np.ndarray, done: int, most: float, left: float, chunk: float
) -> tuple[int, int]:
    """Return how many iterations of chains to run after those `done`, and their evaluations.

    There are at `most` so many. They fit in the evaluations `left`, and just fill a `chunk` of
    them. `costs` holds the evaluations of one iteration of each move.
    """
    turns = (done + np.arange(max(0, int(min(most, 1 + chunk / costs.min()))))) % LAP
    spent = np.cumsum(costs[choose_move(np.asarray(rates), turns)])
    count = min(int(np.sum(spent <= left)), 1 + int(np.sum(spent < chunk)))
    return count, int(spent[count - 1]) if count else 0

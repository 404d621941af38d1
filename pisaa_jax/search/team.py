"""A search as the runtime drives it: blocks of replicates that go through the phases together.

The blocks share a budget and no points, so where they agree, that is evidence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.plan import Arrays, Grant, Report, Spread
from pisaa_jax.search import programs, storing, verdict
from pisaa_jax.search.counts import count, total
from pisaa_jax.search.phases import ANNEAL, POLISH, PRICE, REVIEW, START, WALK, WIDE, phases
from pisaa_jax.search.programs import Status
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search

EXTRAS_AT_LEISURE = 1.5  # a further program takes a third of the first wait, and must run as long

# From many individuals, the best first, to a better one with its energy; or to None.
Refine = Callable[[np.ndarray], tuple[np.ndarray, float] | None]


class Blocks(NamedTuple):
    states: tuple[Search, ...]  # on their devices
    statuses: tuple[Status, ...]
    outcome: str | None = None
    awaits_refining: bool = False


class Goal(NamedTuple):
    """What ends a search, apart from its budget."""

    has_budget: bool
    target: float | None = None
    exact_energy: Callable[[np.ndarray], float | None] = lambda x: None
    is_long: bool = False
    must_stop: Callable[[], bool] = bool


class Team:
    """`first(index)` gives a block's recipe and its state before any evaluation.

    `witness` gives the lowest point that a Python objective has seen. It has also seen those of
    finite differences and of dropped steps.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        first: Callable[[int], tuple[Recipe, Search]],
        spread: Spread,
        goal: Goal,
        refine: Refine | None = None,
        witness: Callable[[], tuple[np.ndarray | None, float]] = lambda: (None, np.inf),
    ) -> None:
        self._spread, self._goal, self._refine, self._witness = spread, goal, refine, witness
        recipes, self._firsts = zip(*map(first, range(spread.blocks)), strict=True)
        self.recipe, self._algorithm, self._phases = recipes[0], algorithm, phases(recipes[0])
        self._tools = spread.place(lambda index: (recipes[index], algorithm))

    def init(self) -> Blocks:
        return self._placed(self._firsts)

    def restored(self, arrays: Arrays, iterations: int, evaluations: int) -> Blocks:
        spent = iterations, evaluations
        return self._placed(
            storing.restored(self.recipe, self._algorithm, self._firsts, arrays, *spent)
        )

    def stored(self, blocks: Blocks) -> Arrays:
        return storing.stored(self._algorithm, self.on_host(blocks), *self.bests(blocks))

    def most_bytes(self) -> int:
        """A generous bound on what `stored` gives, or gave in an earlier format."""
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(self._firsts))
        return 6 * size + 2**20 + 8000 * self.recipe.replicates * len(self._firsts)

    def report(self, blocks: Blocks) -> Report:
        statuses, now = blocks.statuses, min(blocks.statuses, key=self._order)
        phase = self._phases[now.phase]
        # What follows the last anneal is not saved, so that a larger budget can take its place.
        is_winding_up = any(status.is_tail for status in statuses)
        if self.recipe.has_own_temperature:
            is_winding_up |= max(map(self._order, statuses)) > (0, 0, self._phases.index(ANNEAL))
        best = min(self._witness()[1], *(status.best_energy for status in statuses))
        return Report(
            iterations=max(status.iterations for status in statuses),
            evaluations=sum(status.evaluations for status in statuses),
            best_energy=best,
            activity=phase.name,
            outcome=blocks.outcome,
            is_resumable=not (is_winding_up or blocks.awaits_refining),
            is_finishing=not phase.explores,
            has_begun=best < np.inf or self._order(now) > (0, 0, self._phases.index(START)),
        )

    def step(self, blocks: Blocks, grant: Grant) -> Blocks:
        first = min(map(self._order, blocks.statuses))
        moves = [self._order(status) == first for status in blocks.statuses]
        if all(status.phase == 0 and status.has_ended for status in blocks.statuses):
            if blocks.awaits_refining:
                return self.refined(blocks)
            if outcome := self._outcome(blocks, grant):
                return blocks._replace(outcome=outcome)
            blocks = self._with_shared_losses(blocks)
        elif self.recipe.has_own_temperature:
            # No block leaves the anneal before all have come to its end, where the run is saved.
            running = [m and not s.has_ended for m, s in zip(moves, blocks.statuses, strict=True)]
            moves = running if any(running) else moves

        def advance(index: int, tools: tuple[Recipe, Algorithm], state: Search) -> Any:
            limits = self._limits(index, blocks.statuses, grant)
            status = blocks.statuses[index]
            return self._advance(*tools, state, status, limits) if moves[index] else (state, status)

        if first[1] < 0 and self._spread.blocks > 1:
            self._spread.map(self._compile_ahead, self._tools, blocks.states)
        moved = self._spread.map(advance, self._tools, blocks.states)
        statuses = self._spread.gather([pair and np.array(pair[1], float) for pair in moved])  # type: ignore[misc]
        new = Blocks(
            tuple(pair and pair[0] for pair in moved), tuple(map(Status.from_row, statuses))
        )
        has_arrived = first[2] < len(self._phases) and all(
            status.phase == 0 for status in new.statuses
        )
        refines = has_arrived and self._refine is not None and not new.statuses[0].is_tail
        return new._replace(awaits_refining=refines, outcome=self._reached_target(new))

    def best_x(self, blocks: Blocks) -> np.ndarray:
        x, energy = self.bests(blocks)
        return x[energy.argmin()]

    def bests(self, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's best point and its energy."""
        rows = self._gathered(blocks, lambda recipe, state: programs.ending(recipe, state).best[:2])
        x, energy = (np.concatenate(column) for column in zip(*rows, strict=True))
        if (seen := self._witness())[1] < energy.min():
            x[energy.argmin()], energy[energy.argmin()] = seen
        return x, energy

    def ending(self, blocks: Blocks) -> list[verdict.Ending]:
        """What each block has to show, with the work in hand counted."""
        return list(self._gathered(blocks, programs.ending))

    def on_host(self, blocks: Blocks) -> tuple[Search, ...]:
        return self._spread.gather(blocks.states)

    def _advance(
        self,
        recipe: Recipe,
        algorithm: Algorithm,
        state: Search,
        status: Status,
        limits: np.ndarray,
    ) -> tuple[Search, Status]:
        """Take one block on until its step pauses or it comes to another phase."""
        order, pause = self._order(status), total(Limits(*limits).pause)
        while self._order(status) == order and (status.evaluations < pause or status.has_ended):
            run = programs.turn if status.has_ended else self._phases[status.phase].run
            state, status = programs.call(run, recipe, algorithm, state, limits)
            is_annealing = self._phases[status.phase] == ANNEAL
            if status.has_ended and (
                status.phase == 0 or is_annealing and recipe.has_own_temperature
            ):
                break
        return state, status

    def _compile_ahead(self, index: int, tools: tuple[Recipe, Algorithm], state: Search) -> None:
        """Blocks would wait for each other to compile the same program, so they split the first."""
        # Only one thread at a time can trace, so the two long programs do not begin together.
        first, later = ([POLISH, ANNEAL], [WIDE]) if index % 2 else ([REVIEW, PRICE, START], [WALK])
        for phase in first + later * self._goal.is_long:
            if phase in self._phases and not self._goal.must_stop():
                run = programs.turn if phase == REVIEW else phase.run
                programs.call(run, *tools, state, count(np.zeros(len(Limits._fields))))

    def _with_shared_losses(self, blocks: Blocks) -> Blocks:
        """Blocks wait for each other after every phase, so they give each the same share."""
        losses = self._spread.gather([state and state.findings.losses for state in blocks.states])
        placed = self._spread.place(lambda _: np.min(losses, axis=0))
        pairs = zip(blocks.states, placed, strict=True)
        return blocks._replace(states=tuple(s and s.knowing(losses=new) for s, new in pairs))

    def _order(self, status: Status) -> tuple[int, int, int]:
        """The blocks that are furthest behind go first. Rounds end in phase 0."""
        return status.is_spent, status.round, status.phase or len(self._phases)

    def _limits(self, index: int, statuses: tuple[Status, ...], grant: Grant) -> np.ndarray:
        """The fields of `Limits` in one array, which crosses to the device sooner than many."""
        blocks, own = len(statuses), statuses[index].evaluations
        iterations, spent = np.mean([(s.iterations, s.evaluations) for s in statuses], axis=0)
        are_cheap = self.recipe.is_brief or self._goal.is_long
        counts = (
            *(grant.iterations, grant.evaluations / blocks, grant.horizon / blocks),
            *(own + max(1, grant.chunk / blocks), iterations, spent),
            np.inf if are_cheap else EXTRAS_AT_LEISURE * grant.leisure,
        )
        return count(np.array(counts))

    def _outcome(self, blocks: Blocks, grant: Grant) -> str | None:
        now = blocks.statuses[0]
        if all(status.is_spent for status in blocks.statuses):
            has_run_all = max(status.iterations for status in blocks.statuses) >= grant.iterations
            return "iterations" if has_run_all else "max_evaluations"
        if self._goal.has_budget or now.round < 0:
            return None
        evaluations = sum(status.evaluations for status in blocks.statuses)
        is_patient = self._goal.target is not None
        return verdict.outcome(self.recipe, self.ending(blocks), now.round, evaluations, is_patient)

    def _reached_target(self, blocks: Blocks) -> str | None:
        target, energy = self._goal.target, self.report(blocks).best_energy
        rounding = 4 * np.finfo(self._firsts[0].batch.energy.dtype).eps
        if target is None or energy > target + rounding * abs(target):
            return None
        exact = self._goal.exact_energy(self.best_x(blocks))
        return "target" if (energy if exact is None else exact) <= target else None

    def refined(self, blocks: Blocks) -> Blocks:
        """Let a discrete problem combine the individuals of all replicates."""
        if self._refine is None:
            return blocks
        everyone = self._gathered(blocks, programs.individuals)
        points, energies = (np.concatenate(column) for column in zip(*everyone, strict=True))
        places = np.unique(energies, return_index=True)[1]
        better = self._refine(points[places]) if np.isfinite(energies).any() else None
        if better is None:
            return blocks._replace(awaits_refining=False)
        leader = int(np.argmin([status.best_energy for status in blocks.statuses]))

        def offer(index: int, tools: tuple[Recipe, Algorithm], state: Search) -> Search:
            return programs.offer(tools[0], state, *better) if index == leader else state

        statuses, old = list(blocks.statuses), blocks.statuses[leader]
        best = min(old.best_energy, better[1])
        statuses[leader] = old._replace(evaluations=old.evaluations + 1, best_energy=best)
        new = Blocks(self._spread.map(offer, self._tools, blocks.states), tuple(statuses))
        return new._replace(outcome=self._reached_target(new))

    def _placed(self, states: tuple[Search, ...]) -> Blocks:
        def status(state: Search) -> Status:
            place, best = state.place, min(state.best_energy, state.annealing.chains.energy.min())
            spent = (int(total(spent)) for spent in (place.iterations, place.evaluations))
            is_first = bool(place.round < 0)
            return Status(
                int(place.round), int(place.phase), is_first, False, False, *spent, float(best)
            )  # type: ignore[call-arg]

        return Blocks(self._spread.place(states.__getitem__), tuple(map(status, states)))

    def _gathered(self, blocks: Blocks, part: Callable[[Recipe, Search], Any]) -> tuple[Any, ...]:
        def take(index: int, tools: tuple[Recipe, Algorithm], state: Search) -> Any:
            return part(tools[0], state)

        return self._spread.gather(self._spread.map(take, self._tools, blocks.states))

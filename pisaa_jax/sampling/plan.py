"""The plan of a sampling run, as a state and steps."""

import contextlib
import math
from collections.abc import Callable

import jax
import numpy as np

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.plan import Arrays, Grant, Report, Spread
from pisaa_jax.core.state import LAP, State
from pisaa_jax.core.step import choose_move
from pisaa_jax.sampling import chains, searching, starts, storing, tuning
from pisaa_jax.sampling.chains import Draws, Tally
from pisaa_jax.sampling.evaluating import Evaluator, Exhausted
from pisaa_jax.sampling.modes import Modes, capacity
from pisaa_jax.sampling.state import (
    DEFAULT_ITERATIONS,
    DRAWING,
    LEARNING,
    SEARCHING,
    STAGES,
    Recipe,
    Sampling,
)
from pisaa_jax.sampling.verdict import assess

MOST_DRAWS, MOST_FITTING_DRAWS, MOST_ELEMENTS = 200_000, 16_000, 2**25
FEWEST_RECORDS = 64  # that there is room for, however many the chains
CHUNK_ELEMENTS, CHUNK_RECORDS = 2**20, 256
FIRST_CHECK, CHECK_GROWTH = 256, 1.25  # the iterations of drawing at which `target_ess` is checked

# From draws, their energies and the evaluations that may be spent, to whether the energy is exact
# enough for them, and the evaluations that were spent. If it is not, the outcome is "inexact".
Review = Callable[[np.ndarray, np.ndarray, float], tuple[bool, int]]


class Sampler:
    """A `Plan`. Whatever the chunks, a budget in iterations or evaluations gives the same run."""

    def __init__(self, recipe: Recipe, spread: Spread, review: Review | None = None) -> None:
        self.recipe, self.spread, self._review = recipe, spread, review

    def init(self) -> Sampling:
        recipe, generator = self.recipe, self.recipe.generator(0)
        population = starts.first_points(recipe.algorithm, recipe.x0, recipe.replicates, generator)
        energy = np.full(population.shape[:2], np.inf, recipe.algorithm.rates.dtype)
        search = (
            searching.Search(Modes.none(recipe.box)) if recipe.box and recipe.searches else None
        )
        tuned, keys = (
            tuning.first_tuning(recipe, search),
            generator.integers(2**32, size=(len(energy), 2), dtype="u4"),
        )
        state = core.begin(tuning.algorithm_at(recipe, tuned, search, 0), keys, population, energy)
        tally = Tally(*(part.astype(np.int64) for part in Tally.of(state)))
        draws, blocks = Draws.none(population, energy), chains.send(self.spread, state)
        return Sampling(blocks, (), tuned, search, tally, draws, population[0, 0])

    def step(self, run: Sampling, grant: Grant) -> Sampling:
        if run.activity == "starting":
            return self._start(run, grant)
        if run.activity == "searching":
            return self._search(run, grant)
        return self._advance(run, grant)

    def report(self, run: Sampling) -> Report:
        outcome = "target_ess" if run.ess >= (self.recipe.target_ess or math.inf) else run.outcome
        activity = run.activity if run.stage <= SEARCHING else "chains"
        return Report(
            run.iterations, run.evaluations, run.best_energy, activity, outcome, run.stage > 0
        )

    def best_x(self, run: Sampling) -> np.ndarray:
        return run.best_x

    def stored(self, run: Sampling) -> Arrays:
        return storing.stored(self.recipe, run, chains.fetch(self.spread, run.blocks))

    def restored(self, arrays: Arrays, iterations: int, evaluations: int) -> Sampling:
        fresh = self.init()._replace(iterations=iterations, evaluations=evaluations)
        run, state = storing.restored(
            self.recipe, fresh, chains.fetch(self.spread, fresh.blocks), arrays
        )
        return self._placed(run, state)

    def most_bytes(self) -> int:
        """More than any checkpoint of this run holds."""
        algorithm = self.recipe.algorithm
        size = core.individual(algorithm.problem).size
        chain_count = self.recipe.replicates * algorithm.population
        draws = max(MOST_DRAWS, 8 * (self.recipe.target_ess or 0), FEWEST_RECORDS * chain_count)
        draws = min(draws, MOST_ELEMENTS / size) + 16 * chain_count
        gaussians = (
            4 * capacity(self.recipe.box) * (min(size, 256) + 2) ** 2 if self.recipe.box else 0
        )
        bias = 8 * self.recipe.replicates * (algorithm.partition.subregions + len(algorithm.moves))
        return int(8 * (draws * (size + 3) + gaussians + bias) + 2**20)

    def _placed(self, run: Sampling, state: State) -> Sampling:
        algorithm = tuning.algorithm_at(self.recipe, run.tuning, run.search, run.stage)
        algorithms = self.spread.place(lambda _: algorithm)
        return run._replace(blocks=chains.send(self.spread, state), algorithms=algorithms)

    def _pace(self, grant: Grant) -> float:
        """The iterations that the warm-up takes its share of."""
        return min(grant.iterations, DEFAULT_ITERATIONS if self.recipe.target_ess else math.inf)

    def _start(self, run: Sampling, grant: Grant) -> Sampling:
        recipe, state = self.recipe, chains.fetch(self.spread, run.blocks)
        evaluator = Evaluator(recipe.surface, self.spread, run.evaluations, grant.evaluations)
        if grant.evaluations < state.energy.size:
            return run._replace(outcome="max_evaluations")
        first = starts.evaluated(
            evaluator, recipe.algorithm, recipe.x0, state.population, recipe.generator(1)
        )
        run = _with_best(run, *first)._replace(stage=SEARCHING, evaluations=evaluator.spent)
        return run._replace(blocks=chains.send(self.spread, _moved(state, *first)))

    def _search(self, run: Sampling, grant: Grant) -> Sampling:
        recipe, search, box = self.recipe, run.search, self.recipe.box
        if search is None or box is None:
            return self._next_stage(run, grant)
        surface, pace = recipe.surface, self._pace(grant)
        evaluator = Evaluator(
            surface, self.spread, run.evaluations, searching.limit(surface, box, grant)
        )
        while not searching.is_over(search, surface, box, grant, evaluator.spent, pace):
            search = searching.next_round(
                search, evaluator, box, recipe.x0, recipe.generator(2, search.rounds)
            )
            if evaluator.spent - run.evaluations >= grant.chunk:
                break
        if search is run.search:
            return self._next_stage(run, grant)
        run = _with_best(run, search.modes.shapes.means, search.modes.energy)
        return run._replace(search=search, evaluations=evaluator.spent)

    def _advance(self, run: Sampling, grant: Grant) -> Sampling:
        """Run a chunk, and keep a record at every multiple of the thinning."""
        size = math.prod(run.draws.x.shape[1:])
        slots, records_held = (
            int(np.clip(CHUNK_ELEMENTS // size, 1, CHUNK_RECORDS)),
            self._capacity(run),
        )
        ends = run.thinning * np.arange(1, slots + 1) - run.stage_done % run.thinning
        room = ends[np.clip(records_held - len(run.draws.x), 1, slots) - 1]
        is_checked = run.stage == DRAWING and self.recipe.target_ess is not None
        check = _next_check(run.stage_done) if is_checked else math.inf
        count, cost = self._chunk(run, grant, min(room, check - run.stage_done))
        if count == 0 and run.stage < DRAWING:
            return self._next_stage(run, grant)
        if count == 0:
            return run._replace(
                outcome="iterations" if run.iterations >= grant.iterations else "max_evaluations"
            )
        lengths = np.diff(np.minimum(ends, count), prepend=0)
        blocks, records, tally = chains.advance(self.spread, run.algorithms, run.blocks, lengths)
        records = records.take(ends <= count)
        run = _with_best(run, records.x, records.energy)._replace(
            blocks=blocks,
            tally=jax.tree.map(np.add, run.tally, tally),
            draws=run.draws.join(records) if len(records.x) else run.draws,
            stage_done=run.stage_done + count,
            iterations=run.iterations + count,
            evaluations=run.evaluations + cost,
        )
        if len(run.draws.x) >= records_held:
            run = run._replace(draws=run.draws.take(slice(1, None, 2)), thinning=2 * run.thinning)
        if run.stage == DRAWING and run.iterations >= grant.iterations:
            run = run._replace(outcome="iterations")
        return run._replace(ess=assess(self.recipe, run).ess if run.stage_done == check else 0.0)

    def _capacity(self, run: Sampling) -> int:
        """The records at which every other one is dropped."""
        most = (
            max(MOST_DRAWS, 8 * (self.recipe.target_ess or 0))
            if run.stage == DRAWING
            else MOST_FITTING_DRAWS
        )
        chain_count, size = (math.prod(part.shape[1:]) for part in (run.draws.energy, run.draws.x))
        wanted = max(most // chain_count, FEWEST_RECORDS if run.stage == DRAWING else 16)
        return 2 * int(max(4, min(wanted, MOST_ELEMENTS // size) // 2))

    def _chunk(self, run: Sampling, grant: Grant, most: float) -> tuple[int, int]:
        """The iterations to run now, at most `most`, and their cost. None if the stage is over."""
        recipe, end, chunk = self.recipe, STAGES[run.stage].end, grant.chunk
        iterations = grant.iterations if run.stage == DRAWING else end * self._pace(grant) + 1e-6
        if run.stage < DRAWING and grant.time_used >= end:
            return 0, 0
        if run.stage < DRAWING and grant.horizon < math.inf:
            share = (end - grant.time_used) / (1 - grant.time_used)
            chunk = min(chunk, share * (grant.horizon - run.evaluations))
        rates = tuning.rates(recipe, run.tuning, run.search, run.stage)
        costs = np.full(len(rates), recipe.algorithm.population, np.int64)
        own = [move.evaluations(recipe.algorithm.population) for move in recipe.algorithm.moves]
        costs[: len(own)] = own
        most = min(most, iterations - run.iterations, 1 + chunk / recipe.replicates / costs.min())
        turns = (run.iterations + np.arange(max(0, int(most)))) % LAP
        spent = np.cumsum(recipe.replicates * costs[choose_move(rates, turns)])
        left = run.searched + end * (grant.evaluations - run.searched) - run.evaluations
        count = min(int(np.sum(spent <= left)), 1 + int(np.sum(spent < chunk)))
        return count, int(spent[count - 1]) if count else 0

    def _next_stage(self, run: Sampling, grant: Grant) -> Sampling:
        recipe, state = self.recipe, chains.fetch(self.spread, run.blocks)
        if run.stage == SEARCHING:
            tuned = tuning.first_tuning(recipe, run.search)
        else:
            tuned = tuning.learn(recipe, run.tuning, run.draws, run.stage)
        if recipe.places_partition and (tuned.low, tuned.high) != (run.tuning.low, run.tuning.high):
            zeros = np.zeros_like(state.theta)
            state = state._replace(theta=zeros, theta_residual=zeros, seen=zeros.astype(bool))
        if run.stage + 1 == DRAWING:
            # A subregion first met from now on must not attract chains: its bias cannot adjust.
            theta, seen = state.theta, state.seen
            highest = np.where(seen, theta, theta.min(1, keepdims=True)).max(1, keepdims=True)
            state = state._replace(theta=np.where(seen, theta, highest))
        evaluator = Evaluator(recipe.surface, self.spread, run.evaluations, 0.7 * grant.evaluations)
        with contextlib.suppress(Exhausted):
            state = self._reseated(run._replace(tuning=tuned), state, evaluator)
        if self._review and run.stage + 1 == LEARNING:
            x = np.concatenate([state.population, *run.draws.x[::-1]]).reshape(
                -1, *run.best_x.shape
            )
            energy = np.concatenate([state.energy, *run.draws.energy[::-1]]).ravel()
            is_exact, cost = self._review(x, energy, (grant.evaluations - evaluator.spent) / 20)
            evaluator.spent += cost
            if not is_exact:
                return run._replace(evaluations=evaluator.spent, outcome="inexact")
        run = run._replace(
            tuning=tuned,
            tally=run.tally._replace(visits=0 * run.tally.visits),
            draws=run.draws.take(slice(0)),
            stage=run.stage + 1,
            stage_done=0,
            thinning=1,
            evaluations=evaluator.spent,
            searched=run.searched
            + evaluator.spent
            - (run.evaluations if run.stage > SEARCHING else 0),
        )
        return self._placed(run, state)

    def _reseated(self, run: Sampling, state: State, evaluator: Evaluator) -> State:
        """The chains where the next stage wants them, unless the user has placed each."""
        recipe, box, fit = self.recipe, self.recipe.box, run.tuning.fit
        is_given = recipe.x0 is not None and recipe.x0.ndim > 1
        if box is None or run.search is None or not run.search.modes.energy.size or is_given:
            return state
        modes, generator = run.search.modes, recipe.generator(4, run.stage)
        x, energy = state.population.reshape(-1, box.scale.size).copy(), state.energy.flatten()
        chosen = np.arange(len(x))
        if run.stage == SEARCHING and fit is not None:
            chosen = chosen[1::3]  # the rest come in from anywhere in the box
            new_x = starts.scouts(box, modes.shapes, modes.mass, len(chosen), generator)
            new_energy = evaluator.energies(new_x)
        elif run.stage == SEARCHING:
            new_x, new_energy = starts.typical(
                evaluator.energies, box, modes.shapes, modes.mass, len(x), generator
            )
        elif fit is not None and (run.activity, STAGES[run.stage + 1].activity) == (
            "settling",
            "fitting",
        ):
            new_x, new_energy = starts.typical(
                evaluator.energies, box, fit.shapes, fit.weights, len(x), generator
            )
        else:
            return state
        is_inside = np.isfinite(new_energy)
        x[chosen[is_inside]], energy[chosen[is_inside]] = new_x[is_inside], new_energy[is_inside]
        return _moved(state, x, energy)


def _moved(state: State, x: np.ndarray, energy: np.ndarray) -> State:
    x, energy = (
        x.reshape(state.population.shape),
        energy.reshape(state.energy.shape).astype(state.energy.dtype),
    )
    return state._replace(
        population=x, energy=energy, energy_residual=np.zeros_like(energy), anchor=energy.min(1)
    )


def _with_best(run: Sampling, x: np.ndarray, energy: np.ndarray) -> Sampling:
    if energy.min(initial=np.inf) >= run.best_energy:
        return run
    best = np.unravel_index(energy.argmin(), energy.shape)
    return run._replace(best_x=x[best].astype(run.best_x.dtype), best_energy=float(energy[best]))


def _next_check(done: int) -> int:
    check = FIRST_CHECK
    while check <= done:
        check = int(check * CHECK_GROWTH)
    return check

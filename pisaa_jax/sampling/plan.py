"""The plan of a sampling run, as a state and steps."""

import contextlib
import math
from collections.abc import Callable

import jax
import numpy as np

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.plan import Arrays, Grant, Report, Spread
from pisaa_jax.core.state import State
from pisaa_jax.sampling import (
    adaptation,
    chains,
    checkpoint,
    discovery,
    evidence,
    initialisation,
    schedule,
    starts,
)
from pisaa_jax.sampling.chains import Draws, Tally
from pisaa_jax.sampling.evaluating import Evaluator, Exhausted
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.state import DRAWING, LEARNING, SEARCHING, Configuration, Sampling
from pisaa_jax.sampling.verdict import assess

# From draws, their energies and the evaluations that may be spent, to whether the energy is exact
# enough for them, and the evaluations that were spent. If it is not, the outcome is "inexact".
Review = Callable[[np.ndarray, np.ndarray, float], tuple[bool, int]]

LAST_RESTART = 0.7  # of the evaluations: what is left belongs to the draws


class Sampler:
    """A `Plan`. Whatever the chunks, a budget in iterations or evaluations gives the same run."""

    def __init__(self, config: Configuration, spread: Spread, review: Review | None = None) -> None:
        self.config, self.spread, self._review = config, spread, review

    def init(self) -> Sampling:
        config, box, generator = self.config, self.config.box, self.config.generator(0)
        population = starts.first_points(config.algorithm, config.x0, config.replicates, generator)
        energy = np.full(population.shape[:2], np.inf, config.algorithm.rates.dtype)
        search = discovery.Search(Modes.none(box)) if box and config.searches else None
        tuned = adaptation.first_tuning(config, search)
        keys = generator.integers(2**32, size=(config.replicates, 2), dtype="u4")
        state = core.begin(
            adaptation.algorithm_at(config, tuned, search, 0), keys, population, energy
        )
        tally = Tally(*(part.astype(np.int64) for part in Tally.of(state)))
        draws, blocks = Draws.none(population, energy), chains.send(self.spread, state)
        return Sampling(blocks, (), tuned, search, tally, draws, population[0, 0])

    def step(self, run: Sampling, grant: Grant) -> Sampling:
        if run.stage == DRAWING and run.probes is None:
            return self._probe(run, grant)
        steps = {"starting": self._start, "searching": self._search}
        return steps.get(run.activity, self._advance)(run, grant)

    def report(self, run: Sampling) -> Report:
        outcome = "target_ess" if run.ess >= (self.config.target_ess or math.inf) else run.outcome
        activity = run.activity if run.stage <= SEARCHING else "chains"
        is_resumable = run.stage > 0 and outcome != "inexact"
        return Report(
            run.iterations, run.evaluations, run.best_energy, activity, outcome, is_resumable
        )

    def best_x(self, run: Sampling) -> np.ndarray:
        return run.best_x

    def stored(self, run: Sampling) -> Arrays:
        return checkpoint.stored(self.config, run, chains.fetch(self.spread, run.blocks))

    def restored(self, arrays: Arrays, iterations: int, evaluations: int) -> Sampling:
        fresh = self.init()._replace(iterations=iterations, evaluations=evaluations)
        first = chains.fetch(self.spread, fresh.blocks)
        return self._placed(*checkpoint.restored(self.config, fresh, first, arrays))

    def _placed(self, run: Sampling, state: State) -> Sampling:
        algorithm = adaptation.algorithm_at(self.config, run.tuning, run.search, run.stage)
        algorithms = self.spread.place(lambda _: algorithm)
        return run._replace(blocks=chains.send(self.spread, state), algorithms=algorithms)

    def _evaluator(self, run: Sampling, limit: float) -> Evaluator:
        return Evaluator(self.config.surface, self.spread, run.evaluations, limit)

    def _start(self, run: Sampling, grant: Grant) -> Sampling:
        config, state = self.config, chains.fetch(self.spread, run.blocks)
        if grant.evaluations < config.chains:
            return run._replace(outcome="max_evaluations")
        evaluator, generator = self._evaluator(run, grant.evaluations), config.generator(1)
        first = starts.evaluated(
            evaluator, config.algorithm, config.x0, state.population, generator
        )
        run = _with_best(run, *first)._replace(stage=SEARCHING, evaluations=evaluator.spent)
        return run._replace(blocks=chains.send(self.spread, initialisation.moved(state, *first)))

    def _search(self, run: Sampling, grant: Grant) -> Sampling:
        config, search, box, surface = self.config, run.search, self.config.box, self.config.surface
        if search is None or box is None:
            return self._next_stage(run, grant)
        evaluator, pace = (
            self._evaluator(run, discovery.limit(surface, box, grant)),
            schedule.pace(config, grant),
        )
        while not discovery.is_over(search, surface, box, grant, evaluator.spent, pace):
            generator = config.generator(2, search.rounds)
            search = discovery.next_round(search, evaluator, box, config.x0, generator)
            if evaluator.spent - run.evaluations >= grant.chunk:
                break
        if search is run.search:
            return self._next_stage(run, grant)
        run = _with_best(run, search.modes.shapes.means, search.modes.energy)
        return run._replace(search=search, evaluations=evaluator.spent)

    def _probe(self, run: Sampling, grant: Grant) -> Sampling:
        evaluator, planned = (
            self._evaluator(run, grant.evaluations),
            self.config.chains * grant.iterations,
        )
        affordable = max(0, min(grant.evaluations - run.evaluations, planned))
        probes = evidence.probe(self.config, run, evaluator.energies, affordable)
        searched = run.searched + evaluator.spent - run.evaluations
        return run._replace(probes=probes, evaluations=evaluator.spent, searched=searched)

    def _advance(self, run: Sampling, grant: Grant) -> Sampling:
        """Run a chunk, and keep a record at every multiple of the thinning."""
        config, (count, cost) = self.config, schedule.next_chunk(self.config, run, grant)
        if count == 0 and run.stage < DRAWING:
            return self._next_stage(run, grant)
        if count == 0:
            is_counted = run.iterations >= grant.iterations
            return run._replace(outcome="iterations" if is_counted else "max_evaluations")
        times, check = schedule.record_times(config, run), schedule.next_check(config, run)
        lengths = np.diff(np.minimum(times, count), prepend=0)
        blocks, records, tally = chains.advance(self.spread, run.algorithms, run.blocks, lengths)
        records = records.take(times <= count)
        run = _with_best(run, records.x, records.energy)._replace(
            blocks=blocks,
            tally=jax.tree.map(np.add, run.tally, tally),
            draws=run.draws.join(records) if len(records.x) else run.draws,
            stage_done=run.stage_done + count,
            iterations=run.iterations + count,
            evaluations=run.evaluations + cost,
        )
        if len(run.draws.x) >= schedule.most_records(config, run.stage):
            run = run._replace(draws=run.draws.take(slice(1, None, 2)), thinning=2 * run.thinning)
        if run.stage == DRAWING and run.iterations >= grant.iterations:
            run = run._replace(outcome="iterations")
        return run._replace(ess=assess(config, run).ess if run.stage_done == check else 0.0)

    def _next_stage(self, run: Sampling, grant: Grant) -> Sampling:
        config, stage, state = self.config, run.stage + 1, chains.fetch(self.spread, run.blocks)
        if run.stage == SEARCHING:
            tuned = adaptation.first_tuning(config, run.search)
        else:
            tuned = adaptation.learn(config, run.tuning, run.draws, run.stage)
        has_moved = (tuned.low, tuned.high) != (run.tuning.low, run.tuning.high)
        state = initialisation.rebiased(state, stage, config.places_partition and has_moved)
        evaluator = self._evaluator(run, LAST_RESTART * grant.evaluations)
        if run.search is not None:
            with contextlib.suppress(Exhausted):
                modes = run.search.modes
                state = initialisation.restarted(
                    config, evaluator.energies, modes, tuned.fit, state, stage
                )
        if self._review and stage == LEARNING:
            x = np.concatenate(
                [*state.population, *run.draws.x.reshape(-1, *state.population.shape[1:])]
            )
            energy = np.append(state.energy, run.draws.energy)
            is_exact, cost = self._review(x, energy, (grant.evaluations - evaluator.spent) / 20)
            evaluator.spent += cost
            if not is_exact:
                return run._replace(evaluations=evaluator.spent, outcome="inexact")
        iterated = 0 if run.stage == SEARCHING else run.evaluations - run.searched
        run = run._replace(
            tuning=tuned,
            tally=run.tally._replace(visits=0 * run.tally.visits),
            draws=run.draws.take(slice(0)),
            stage=stage,
            stage_done=0,
            thinning=1,
            evaluations=evaluator.spent,
            searched=evaluator.spent - iterated,
        )
        return self._placed(run, state)


def _with_best(run: Sampling, x: np.ndarray, energy: np.ndarray) -> Sampling:
    if energy.min(initial=np.inf) >= run.best_energy:
        return run
    best = np.unravel_index(energy.argmin(), energy.shape)
    return run._replace(best_x=x[best].astype(run.best_x.dtype), best_energy=float(energy[best]))

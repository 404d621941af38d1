"""The plan of a sampling run: search for modes, weigh independent draws, or else run chains."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.state import State
from pisaa_jax.objective.evaluator import Exhausted, Record
from pisaa_jax.runtime.plan import Arrays, Executor, Quota, Report
from pisaa_jax.sampling import (
    adaptation,
    chains,
    checkpoint,
    discovery,
    evidence,
    importance,
    schedule,
    starts,
    symmetries,
    weighting,
)
from pisaa_jax.sampling.chains import Draws, Tally
from pisaa_jax.sampling.landscape import Landscape
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.state import (
    DRAWING,
    LEARNING,
    SEARCHING,
    SETTLING,
    WEIGHTING,
    SamplerSetup,
    Sampling,
)
from pisaa_jax.sampling.verdict import assess, wanted_ess

# From draws, their energies and the evaluations that may be spent, to whether the energy is exact
# enough for them, and the evaluations that were spent. If it is not, the outcome is "inexact".
Review = Callable[[np.ndarray, np.ndarray, float], tuple[bool, int]]

REVIEWED_ROUND = 2  # of importance sampling, after which its draws are reviewed
LAST_PLACEMENT = 0.7  # of the evaluations: what is left belongs to the draws


class Sampler:
    """A `Plan`. Whatever the chunks, a budget in iterations or evaluations gives the same run."""

    def __init__(
        self, setup: SamplerSetup, executor: Executor, review: Review | None = None
    ) -> None:
        self.setup, self.executor, self._review = setup, executor, review
        self._evaluator = setup.searcher.evaluator

    def init(self) -> Sampling:
        setup, (keys, x, energy) = self.setup, self.setup.first_chains()
        box = setup.box if setup.searches else None
        search = discovery.ModeSearch(Modes.none(box)) if box else None
        tuning = adaptation.first_tuning(setup, search)
        state = core.begin(adaptation.algorithm_at(setup, tuning, search, 0), keys, x, energy)
        tally = Tally(*(part.astype(np.int64) for part in Tally.of(state)))
        draws, blocks = Draws.none(x, energy), chains.send(self.executor, state)
        return Sampling(blocks, (), tuning, search, tally, draws, Record(x[0, 0]))

    def step(self, run: Sampling, quota: Quota) -> Sampling:
        evaluator, box = self._evaluator, self.setup.box
        evaluator.spent, evaluator.record = run.evaluations, run.record
        steps = {"starting": self._start, "searching": self._search, "weighting": self._weigh}
        lacks_bridge = run.stage == DRAWING and run.bridge is None
        step = self._bridge if lacks_bridge else steps.get(run.activity, self._advance)
        run, record = step(run, quota), evaluator.record
        # A density may well be infinite on a bound, as that of beta(0.5, 0.5) is.
        pole = record.unbounded_at
        if box and pole is not None and box.scale[(pole <= box.lower) | (pole >= box.upper)].any():
            record = record._replace(unbounded_at=run.record.unbounded_at)
        return run._replace(evaluations=evaluator.spent, record=record)

    def report(self, run: Sampling) -> Report:
        is_enough = run.ess > 0 and run.ess >= wanted_ess(self.setup, run)
        outcome = "target_ess" if is_enough else run.outcome
        activity = run.activity if run.stage < SETTLING else "chains"
        spent, is_resumable = (run.iterations, run.evaluations), outcome != "inexact"
        return Report(*spent, run.record.energy, activity, outcome, is_resumable and run.stage > 0)

    def best_x(self, run: Sampling) -> np.ndarray:
        return run.record.x

    def stored(self, run: Sampling) -> Arrays:
        return checkpoint.stored(self.setup, run, chains.fetch(self.executor, run.blocks))

    def restored(self, arrays: Arrays, iterations: int, evaluations: int) -> Sampling:
        fresh = self.init()._replace(iterations=iterations, evaluations=evaluations)
        first = chains.fetch(self.executor, fresh.blocks)
        return self._placed(*checkpoint.restored(self.setup, fresh, first, arrays))

    def _placed(self, run: Sampling, state: State) -> Sampling:
        setup = self.setup.given(run.search)
        algorithm = adaptation.algorithm_at(setup, run.tuning, run.search, run.stage)
        algorithms = self.executor.place(lambda _: algorithm)
        return run._replace(blocks=chains.send(self.executor, state), algorithms=algorithms)

    def _landscape(self, run: Sampling, limit: float) -> Landscape:
        return Landscape(self.setup.searcher, limit, self.setup.given(run.search).box)

    def _start(self, run: Sampling, quota: Quota) -> Sampling:
        setup, state = self.setup, chains.fetch(self.executor, run.blocks)
        if quota.evaluations < setup.chains:
            return run._replace(outcome="max_evaluations")
        given = self._landscape(run, quota.evaluations), setup.algorithm, setup.x0
        state = starts.evaluated(*given, state, setup.generator(1))
        return run._replace(stage=SEARCHING, blocks=chains.send(self.executor, state))

    def _search(self, run: Sampling, quota: Quota) -> Sampling:
        setup = self.setup.given(run.search)
        search, box, settings = run.search, setup.box, setup.searcher.configuration
        if search is None or box is None:
            return self._next_stage(run, quota)
        paced = quota._replace(iterations=schedule.planned_iterations(setup, quota))
        landscape = self._landscape(run, discovery.limit(settings, paced))
        if search.symmetries is None:
            found = symmetries.Symmetries.declared(box)
            if setup.fits_jumps and not search.rounds:
                with contextlib.suppress(Exhausted):
                    found = symmetries.find(landscape.energies, box, setup.generator(6))
            return run._replace(search=search._replace(symmetries=found))
        while not discovery.is_over(search, settings, paced, landscape.spent, setup.weighs):
            generator = setup.generator(2, search.rounds)
            search = discovery.next_round(search, landscape, box, setup.x0, paced, generator)
            if landscape.spent - run.evaluations >= quota.chunk:
                break
        if search is not run.search:
            return run._replace(search=search)
        if not weighting.is_promising(setup, box, search, quota, run.evaluations):
            return self._next_stage(run, quota)
        search, first = weighting.first_state(box, search)
        return run._replace(stage=WEIGHTING, search=search, importance=first)

    def _weigh(self, run: Sampling, quota: Quota) -> Sampling:
        """Evaluate draws that are waiting, or else complete their round and draw the next."""
        setup, state = self.setup.given(run.search), run.importance
        assert state is not None
        if not setup.weighs:  # a resumed run now asks for chains
            return self._next_stage(run, quota)
        landscape = self._landscape(run, quota.evaluations)
        if landscape.left <= 0:
            return run._replace(outcome="max_evaluations")
        if not len(state.waiting):
            return self._next_round(run, quota, landscape)
        x = state.waiting[: int(min(len(state.waiting), landscape.left))]
        firsts = range(0, int(min(len(x), max(quota.chunk, 1))), setup.batch)
        parts = [landscape.energies(x[first : first + setup.batch]) for first in firsts]
        state = state._replace(energy=np.concatenate([state.energy, *parts]))
        run = run._replace(importance=state, evaluations=landscape.spent)
        may_end = not len(state.waiting) and state.begun >= weighting.FEWEST_ROUNDS
        return run._replace(ess=weighting.settled_ess(setup, run) if may_end else 0.0)

    def _next_round(self, run: Sampling, quota: Quota, landscape: Landscape) -> Sampling:
        setup, search, state = self.setup.given(run.search), run.search, run.importance
        assert setup.box is not None and search is not None and state is not None
        box, generator = setup.box, setup.generator(7, state.begun)
        if state.begun:
            state = importance.completed(state, generator)
            if outcome := weighting.outcome(setup, state, quota):
                return run._replace(outcome=outcome)
            if weighting.needs_chains(setup, state, quota, run.evaluations):
                return self._next_stage(run, quota)
            state = weighting.adapted(box, search.modes, state, landscape, generator)
        if state.begun == REVIEWED_ROUND and len((pool := importance.pooled(state)).x):
            rows = generator.choice(len(pool.x), 256, p=pool.weights)
            if not self._is_exact(pool.x[rows], pool.energy[rows], quota):
                return run._replace(outcome="inexact")
        left = min(quota.evaluations, quota.horizon) - landscape.spent
        size = weighting.round_size(setup, box, state, left)
        return run._replace(importance=importance.next_round(box, state, size, generator), ess=0.0)

    def _is_exact(self, x: np.ndarray, energy: np.ndarray, quota: Quota) -> bool:
        if self._review is None:
            return True
        is_exact, cost = self._review(x, energy, (quota.evaluations - self._evaluator.spent) / 20)
        self._evaluator.spent += cost
        return is_exact

    def _bridge(self, run: Sampling, quota: Quota) -> Sampling:
        setup, landscape = self.setup.given(run.search), self._landscape(run, quota.evaluations)
        affordable = max(0, min(landscape.left, setup.chains * quota.iterations))
        ratios = evidence.mixture_side(setup, run, landscape.energies, affordable)
        searched = run.searched + landscape.spent - run.evaluations
        return run._replace(bridge=ratios, searched=searched)

    def _advance(self, run: Sampling, quota: Quota) -> Sampling:
        """Run a chunk of the chains, and keep a record at every multiple of the thinning."""
        setup = self.setup.given(run.search)
        count, cost = schedule.next_chunk(setup, run, quota)
        if count == 0 and run.stage < DRAWING:
            return self._next_stage(run, quota)
        if count == 0:
            is_counted = run.iterations >= quota.iterations
            return run._replace(outcome="iterations" if is_counted else "max_evaluations")
        times, check = schedule.record_times(setup, run), schedule.next_check(setup, run)
        lengths = np.diff(np.minimum(times, count), prepend=0)
        blocks, records, tally = chains.advance(self.executor, run.algorithms, run.blocks, lengths)
        self._evaluator.spent += cost
        self._evaluator.offer(*chains.lowest(records.x, records.energy))
        records = records.take(times <= count)
        run = run._replace(
            blocks=blocks,
            tally=jax.tree.map(np.add, run.tally, tally),
            draws=run.draws.join(records) if len(records.x) else run.draws,
            stage_done=run.stage_done + count,
            iterations=run.iterations + count,
        )
        if len(run.draws.x) >= schedule.most_records(setup, run.stage):
            run = run._replace(draws=run.draws.take(slice(1, None, 2)), thinning=2 * run.thinning)
        if run.stage == DRAWING and run.iterations >= quota.iterations:
            run = run._replace(outcome="iterations")
        is_due = run.stage_done == check  # the modes have no bearing on the `ess`
        return run._replace(ess=assess(setup, run._replace(search=None)).ess if is_due else 0.0)

    def _next_stage(self, run: Sampling, quota: Quota) -> Sampling:
        setup, stage = self.setup.given(run.search), max(run.stage + 1, SETTLING)
        state, search, box = chains.fetch(self.executor, run.blocks), run.search, setup.box
        if stage == SETTLING and search is not None and box is not None:
            search = discovery.unfolded(box, search)
            if setup.x0 is None or setup.x0.ndim < 2:  # or else the user has placed each chain
                energies = self._landscape(run, LAST_PLACEMENT * quota.evaluations).energies
                given = energies, box, search.modes, state, setup.fits_jumps, setup.generator(4)
                with contextlib.suppress(Exhausted):
                    state = starts.in_modes(*given)
        is_first = stage == SETTLING
        tuning = (
            adaptation.first_tuning(setup, search) if is_first else adaptation.learn(setup, run)
        )
        has_moved = setup.places_partition and (tuning.partition != run.tuning.partition).any()
        state = adaptation.rebiased(state, stage, has_moved)
        if stage == LEARNING:
            x = np.concatenate([state.population[None], run.draws.x])
            energy = np.append(state.energy, run.draws.energy)
            if not self._is_exact(x.reshape(-1, *x.shape[3:]), energy, quota):
                return run._replace(outcome="inexact")
        iterated = 0 if is_first else run.evaluations - run.searched
        run = run._replace(
            tuning=tuning,
            search=search,
            importance=None,
            ess=0.0,
            tally=run.tally._replace(visits=0 * run.tally.visits),
            draws=run.draws.take(slice(0)),
            stage=stage,
            stage_done=0,
            thinning=1,
            searched=self._evaluator.spent - iterated,
        )
        return self._placed(run, state)

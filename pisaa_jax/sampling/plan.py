"""The plan of a sampling run, as a state and steps."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.state import State
from pisaa_jax.objective.evaluator import Exhausted
from pisaa_jax.runtime.plan import Arrays, Executor, Quota, Report
from pisaa_jax.sampling import (
    adaptation,
    chains,
    checkpoint,
    discovery,
    evidence,
    importance,
    initialisation,
    mixture,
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
    Configuration,
    Sampling,
    Tuning,
)
from pisaa_jax.sampling.verdict import assess, wanted_ess

# From draws, their energies and the evaluations that may be spent, to whether the energy is exact
# enough for them, and the evaluations that were spent. If it is not, the outcome is "inexact".
Review = Callable[[np.ndarray, np.ndarray, float], tuple[bool, int]]

REVIEWED_ROUND = 2  # of importance sampling, after which its draws are reviewed
LAST_RESTART = 0.7  # of the evaluations: what is left belongs to the draws


class Sampler:
    """A `Plan`. Whatever the chunks, a budget in iterations or evaluations gives the same run."""

    def __init__(
        self, config: Configuration, executor: Executor, review: Review | None = None
    ) -> None:
        self.config, self.executor, self._review = config, executor, review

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
        draws, blocks = Draws.none(population, energy), chains.send(self.executor, state)
        return Sampling(blocks, (), tuned, search, tally, draws, population[0, 0])

    def step(self, run: Sampling, quota: Quota) -> Sampling:
        if run.stage == DRAWING and run.probes is None:
            return self._probe(run, quota)
        steps = {"starting": self._start, "searching": self._search, "weighting": self._weigh}
        return steps.get(run.activity, self._advance)(run, quota)

    def report(self, run: Sampling) -> Report:
        is_enough = run.ess > 0 and run.ess >= wanted_ess(self.config, run)
        outcome = "target_ess" if is_enough else run.outcome
        activity = run.activity if run.stage < SETTLING else "chains"
        is_resumable = run.stage > 0 and outcome != "inexact"
        return Report(
            run.iterations, run.evaluations, run.best_energy, activity, outcome, is_resumable
        )

    def best_x(self, run: Sampling) -> np.ndarray:
        return run.best_x

    def stored(self, run: Sampling) -> Arrays:
        return checkpoint.stored(self.config, run, chains.fetch(self.executor, run.blocks))

    def restored(self, arrays: Arrays, iterations: int, evaluations: int) -> Sampling:
        fresh = self.init()._replace(iterations=iterations, evaluations=evaluations)
        first = chains.fetch(self.executor, fresh.blocks)
        return self._placed(*checkpoint.restored(self.config, fresh, first, arrays))

    def _placed(self, run: Sampling, state: State) -> Sampling:
        config = self.config.given(run.search)
        algorithm = adaptation.algorithm_at(config, run.tuning, run.search, run.stage)
        algorithms = self.executor.place(lambda _: algorithm)
        return run._replace(blocks=chains.send(self.executor, state), algorithms=algorithms)

    def _landscape(self, run: Sampling, limit: float) -> Landscape:
        config = self.config.given(run.search)
        return Landscape(config.searcher, run.evaluations, limit, config.box)

    def _start(self, run: Sampling, quota: Quota) -> Sampling:
        config, state = self.config, chains.fetch(self.executor, run.blocks)
        if quota.evaluations < config.chains:
            return run._replace(outcome="max_evaluations")
        landscape, generator = self._landscape(run, quota.evaluations), config.generator(1)
        first = starts.evaluated(
            landscape, config.algorithm, config.x0, state.population, generator
        )
        run = _with_best(run, *first)._replace(stage=SEARCHING, evaluations=landscape.spent)
        return run._replace(blocks=chains.send(self.executor, initialisation.moved(state, *first)))

    def _search(self, run: Sampling, quota: Quota) -> Sampling:
        config = self.config.given(run.search)
        search, box, settings = run.search, config.box, config.searcher.configuration
        if search is None or box is None:
            return self._next_stage(run, quota)
        paced = quota._replace(iterations=schedule.pace(config, quota))
        landscape = self._landscape(run, discovery.limit(settings, paced))
        if search.symmetries is None:
            found = symmetries.Symmetries.declared(box)
            if config.fits_jumps and not search.rounds:
                with contextlib.suppress(Exhausted):
                    found = symmetries.find(landscape.energies, box, config.generator(6))
            search = search._replace(symmetries=found)
            return run._replace(search=search, evaluations=landscape.spent)
        while not discovery.is_over(search, settings, paced, landscape.spent, config.weighs):
            generator = config.generator(2, search.rounds)
            search = discovery.next_round(search, landscape, box, config.x0, paced, generator)
            if landscape.spent - run.evaluations >= quota.chunk:
                break
        if search is run.search and weighting.is_promising(
            config, box, search, quota, run.evaluations
        ):
            search, first = weighting.first_state(box, search)
            return run._replace(stage=WEIGHTING, search=search, importance=first)
        if search is run.search:
            return self._next_stage(run, quota)
        run = _with_best(run, search.modes.shapes.means, search.modes.energy)
        return run._replace(search=search, evaluations=landscape.spent)

    def _weigh(self, run: Sampling, quota: Quota) -> Sampling:
        """Evaluate draws that are waiting, or else complete their round and draw the next."""
        config, state = self.config.given(run.search), run.importance
        assert state is not None
        if not config.weighs:  # a resumed run now asks for chains
            return self._next_stage(run, quota)
        landscape = self._landscape(run, quota.evaluations)
        if landscape.spent >= landscape.limit:
            return run._replace(outcome="max_evaluations")
        if not len(state.waiting):
            return self._next_round(run, quota, landscape)
        x, size, parts = state.waiting, config.batch, []
        x = x[: int(min(len(x), landscape.limit - landscape.spent))]
        for first in range(0, int(min(len(x), max(quota.chunk, 1))), size):
            parts.append(landscape.energies(x[first : first + size]))
        state = state._replace(energy=np.concatenate([state.energy, *parts]))
        run = _with_best(run, x, np.concatenate(parts))
        ess = 0.0
        if not len(state.waiting) and state.begun >= weighting.FEWEST_ROUNDS:
            ess = weighting.settled_ess(config, run._replace(importance=state), quota)
        return run._replace(importance=state, evaluations=landscape.spent, ess=ess)

    def _next_round(self, run: Sampling, quota: Quota, landscape: Landscape) -> Sampling:
        config, search, state = self.config.given(run.search), run.search, run.importance
        assert config.box is not None and search is not None and state is not None
        box, generator = config.box, config.generator(7, state.begun)
        if state.begun:
            state = importance.completed(state, generator)
            if outcome := weighting.outcome(config, state, quota):
                return run._replace(outcome=outcome)
            if weighting.needs_chains(config, box, state, quota, run.evaluations):
                return self._next_stage(run, quota)
            search, state = weighting.adapted(box, search, state, landscape, generator)
        if state.begun == REVIEWED_ROUND and len((pool := importance.pooled(state)).x):
            rows = generator.choice(len(pool.x), 256, p=pool.weights)
            if not self._is_exact(pool.x[rows], pool.energy[rows], landscape, quota):
                return run._replace(evaluations=landscape.spent, outcome="inexact")
        left = min(quota.evaluations, quota.horizon) - landscape.spent
        size = weighting.round_size(config, box, state, left)
        state = importance.next_round(box, state, size, generator)
        return run._replace(search=search, importance=state, evaluations=landscape.spent, ess=0.0)

    def _is_exact(
        self, x: np.ndarray, energy: np.ndarray, landscape: Landscape, quota: Quota
    ) -> bool:
        if self._review is None:
            return True
        is_exact, cost = self._review(x, energy, (quota.evaluations - landscape.spent) / 20)
        landscape.spent += cost
        return is_exact

    def _probe(self, run: Sampling, quota: Quota) -> Sampling:
        landscape = self._landscape(run, quota.evaluations)
        planned = self.config.chains * quota.iterations
        affordable = max(0, min(quota.evaluations - run.evaluations, planned))
        probes = evidence.probe(self.config.given(run.search), run, landscape.energies, affordable)
        searched = run.searched + landscape.spent - run.evaluations
        return run._replace(probes=probes, evaluations=landscape.spent, searched=searched)

    def _advance(self, run: Sampling, quota: Quota) -> Sampling:
        """Run a chunk, and keep a record at every multiple of the thinning."""
        config = self.config.given(run.search)
        count, cost = schedule.next_chunk(config, run, quota)
        if count == 0 and run.stage < DRAWING:
            return self._next_stage(run, quota)
        if count == 0:
            is_counted = run.iterations >= quota.iterations
            return run._replace(outcome="iterations" if is_counted else "max_evaluations")
        times, check = schedule.record_times(config, run), schedule.next_check(config, run)
        lengths = np.diff(np.minimum(times, count), prepend=0)
        blocks, records, tally = chains.advance(self.executor, run.algorithms, run.blocks, lengths)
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
        if run.stage == DRAWING and run.iterations >= quota.iterations:
            run = run._replace(outcome="iterations")
        is_due = run.stage_done == check  # the modes have no bearing on the `ess`
        return run._replace(ess=assess(config, run._replace(search=None)).ess if is_due else 0.0)

    def _next_stage(self, run: Sampling, quota: Quota) -> Sampling:
        config, stage = self.config.given(run.search), max(run.stage + 1, SETTLING)
        state = chains.fetch(self.executor, run.blocks)
        if stage == SETTLING:
            if run.search is not None and config.box is not None:
                run = run._replace(search=discovery.unfolded(config.box, run.search))
            tuned = adaptation.first_tuning(config, run.search)
        else:
            tuned = adaptation.learn(config, run.tuning, run.draws, run.stage)
        landscape, new_mass = self._landscape(run, LAST_RESTART * quota.evaluations), 0.0
        if stage > SETTLING:
            with contextlib.suppress(Exhausted):
                run, tuned, new_mass = _with_later_modes(config, run, tuned, state, landscape)
        has_moved = (tuned.low, tuned.high) != (run.tuning.low, run.tuning.high)
        state = initialisation.rebiased(state, stage, config.places_partition and has_moved)
        if run.search is not None:
            with contextlib.suppress(Exhausted):
                modes = run.search.modes
                state = initialisation.restarted(
                    config, landscape.energies, modes, tuned.fit, state, stage, new_mass > 0.02
                )
        if stage == LEARNING:
            x = np.concatenate(
                [*state.population, *run.draws.x.reshape(-1, *state.population.shape[1:])]
            )
            energy = np.append(state.energy, run.draws.energy)
            if not self._is_exact(x, energy, landscape, quota):
                return run._replace(evaluations=landscape.spent, outcome="inexact")
        iterated = 0 if stage == SETTLING else run.evaluations - run.searched
        run = run._replace(
            tuning=tuned,
            importance=None,
            ess=0.0,
            tally=run.tally._replace(visits=0 * run.tally.visits),
            draws=run.draws.take(slice(0)),
            stage=stage,
            stage_done=0,
            thinning=1,
            evaluations=landscape.spent,
            searched=landscape.spent - iterated,
        )
        return self._placed(run, state)


def _with_later_modes(
    config: Configuration, run: Sampling, tuned: Tuning, state: State, landscape: Landscape
) -> tuple[Sampling, Tuning, float]:
    """Add the modes that chains have found to the mixture. Also return their share of the mass."""
    if run.search is None or tuned.fit is None or config.box is None:
        return run, tuned, 0.0
    x, energy = state.population.reshape(config.chains, -1), state.energy.ravel()
    search = discovery.with_strays(run.search, landscape, config.box, x.astype(float), energy)
    known, modes = run.search.modes, search.modes
    is_new = discovery.news(known, modes)
    if is_new.any():
        fit = mixture.with_modes(tuned.fit, modes.shapes.take(is_new), modes.mass[is_new])
        tuned = tuned._replace(fit=fit)
    if modes.mass[is_new].sum() > 0.5 and known.energy.size:  # the typical energy has moved
        shift = float(modes.mass @ modes.energy - known.mass @ known.energy)
        tuned = tuned._replace(low=tuned.low + shift, high=tuned.high + max(shift, 0))
    return run._replace(search=search), tuned, float(modes.mass[is_new].sum())


def _with_best(run: Sampling, x: np.ndarray, energy: np.ndarray) -> Sampling:
    if energy.min(initial=np.inf) >= run.best_energy:
        return run
    best = np.unravel_index(energy.argmin(), energy.shape)
    return run._replace(best_x=x[best].astype(run.best_x.dtype), best_energy=float(energy[best]))

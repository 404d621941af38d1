"""The plan of a run: descend and cut levels, learn their masses as θ, then draw with θ fixed.

This is diffusive nested sampling (Brewer, Pártay and Csányi, 2011) on PISAA's loop.
"""

import numpy as np
from scipy.special import log_softmax

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import State
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.runtime.plan import Arrays, Executor, Quota, Report
from pisaa_jax.sampling.chains import fetch, lowest, send
from pisaa_jax.sampling.discovery import first_effort
from pisaa_jax.sampling.landscape import Landscape
from pisaa_jax.sampling.volumes import chains, checkpoint, estimate, levels, schedule
from pisaa_jax.sampling.volumes.levels import Levels
from pisaa_jax.sampling.volumes.state import DRAWING, SECOND_DESCENT, Measurement, VolumeSetup

FRONT_DECAY = 0.5  # λ in a descent: most chains follow the lowest level, and can still climb out
PATIENCE = 16  # steps of a descent with no cut, before it ends
FINEST_STEP = 100  # units in the last place of a coordinate
ADAPTATION = 0.03
ENOUGH = 0.07  # with no budget: the error of the lowest level's log share


class Driver:
    """A `Plan`. Whatever the chunks, a budget in iterations or evaluations gives the same run."""

    def __init__(
        self, setup: VolumeSetup, executor: Executor, searcher: Searcher | None = None
    ) -> None:
        self.setup, self.executor, self._searcher = setup, executor, searcher

    def init(self) -> Measurement:
        setup, algorithm = self.setup, self.setup.algorithm
        keys, x, energy = setup.first_chains()
        whole = Levels.whole(len(algorithm.moves), energy.dtype)
        counts = np.zeros((2, len(algorithm.moves), setup.room), np.int64)
        run = Measurement(
            (), (), whole, x, energy, np.zeros((0, setup.chains), energy.dtype), counts
        )
        return self._begun(run, core.begin(self._algorithm(run), keys, x, energy))

    def step(self, run: Measurement, quota: Quota) -> Measurement:
        if run.activity == "starting":
            return self._start(run, quota)
        count, cost = schedule.next_chunk(self.setup, run, quota)
        if count == 0 and run.stage < DRAWING:
            run = self._next_stage(run)
            return self._searched(run, quota) if run.stage == SECOND_DESCENT else run
        if count == 0:
            is_counted = run.iterations >= quota.iterations
            return run._replace(outcome="iterations" if is_counted else "max_evaluations")
        look, run = schedule.next_look(self.setup, run), self._advance(run, count, cost)
        if run.done < look:
            return run
        return self._cut(run) if run.stage < DRAWING else self._ended_if_precise(run)

    def report(self, run: Measurement) -> Report:
        activity = "chains" if run.stage else run.activity
        spent = run.iterations, run.evaluations
        is_resumable = run.stage > 0 and run.outcome != "inexact"
        return Report(*spent, run.best_energy, activity, run.outcome, is_resumable)

    def best_x(self, run: Measurement) -> np.ndarray:
        state = fetch(self.executor, run.blocks)
        return lowest(state.population, state.energy)[0]

    def stored(self, run: Measurement) -> Arrays:
        return checkpoint.stored(run, fetch(self.executor, run.blocks))

    def restored(self, arrays: Arrays, iterations: int, evaluations: int) -> Measurement:
        fresh = self.init()._replace(iterations=iterations, evaluations=evaluations)
        return self._placed(*checkpoint.restored(fresh, fetch(self.executor, fresh.blocks), arrays))

    def volumes(self, run: Measurement) -> estimate.Volumes | None:
        if run.stage < DRAWING or len(run.records) < 2:
            return None
        shares = self._log_shares(run)
        return estimate.volumes(run.levels, shares, run.records, self.setup.replicates)

    def _start(self, run: Measurement, quota: Quota) -> Measurement:
        if quota.evaluations < self.setup.chains:
            return run._replace(outcome="max_evaluations")
        blocks = self.executor.map(lambda _, *b: chains.evaluated(*b), run.algorithms, run.blocks)
        state = fetch(self.executor, blocks)
        run = run._replace(return_energy=state.energy, stage=1, evaluations=self.setup.chains)
        return self._begun(run, state)

    def _advance(self, run: Measurement, count: int, cost: int) -> Measurement:
        times = schedule.record_times(run)
        lengths = np.diff(np.minimum(times, count), prepend=0).astype("i4")
        ends = self.executor.map(
            lambda _, *b: chains.chunk(*b, lengths), run.algorithms, run.blocks
        )
        energies, counts = zip(*self.executor.gather([end and end[1] for end in ends]), strict=True)
        new = np.concatenate(energies, 1).reshape(len(times), -1)[times <= count]
        records, thinning = np.concatenate([run.records, new]), run.thinning
        if len(records) >= schedule.most_records(self.setup):
            records, thinning = records[1::2], 2 * thinning
        return run._replace(
            blocks=tuple(end and end[0] for end in ends),
            records=records,
            counts=run.counts + np.sum(counts, axis=0),
            done=run.done + count,
            thinning=thinning,
            iterations=run.iterations + count,
            evaluations=run.evaluations + cost,
            best_energy=min(run.best_energy, float(new.min(initial=np.inf))),
        )

    def _cut(self, run: Measurement) -> Measurement:
        setup, state = self.setup, fetch(self.executor, run.blocks)
        old, late = levels.with_tuned_steps(run.levels, *run.counts), run.records[8:]
        room = 0 if _has_met_rounding(setup, old, state) else setup.room - old.size
        new = levels.lowered(old, late, room, setup.size)
        if new.size == old.size:
            is_over = not room or run.done >= PATIENCE * setup.descent_step
            return self._next_stage(run) if is_over else run
        luck = setup.generator(1, run.iterations).random(state.energy.shape)
        stays = luck < 1 - setup.importance(old.size).sum() / setup.importance(new.size).sum()
        x = np.where(_widened(stays, run.return_x), state.population, run.return_x)
        energy = np.where(stays, state.energy, run.return_energy)
        return self._begun(run._replace(levels=new, return_x=x, return_energy=energy), state)

    def _next_stage(self, run: Measurement) -> Measurement:
        state, new = fetch(self.executor, run.blocks), run.levels
        x, energy = state.population, state.energy
        if run.activity == "descending":
            can_be_exacter = self.setup.can_use_float64 and energy.min() < chains.forbidden()
            if can_be_exacter and levels.are_too_coarse(new, energy):
                return run._replace(outcome="inexact")
            stays = energy == energy.min()  # the lowest chain stays, so that no basin is lost
            stays &= np.cumsum(stays).reshape(stays.shape) == 1
            x = np.where(_widened(stays, x), x, run.return_x)
            energy = np.where(stays, energy, run.return_energy)
        elif len(run.records):
            lifts = run.stage + 1 < DRAWING  # a lift is a guess, which a later stage must correct
            new = estimate.learned(new, self._log_shares(run), run.records, lifts)
            new = levels.with_tuned_steps(new, *run.counts)
            new = levels.respaced(new, run.records, self.setup.room)
        state = state._replace(population=x, energy=energy, energy_residual=np.zeros_like(energy))
        run = run._replace(levels=new, return_x=x, return_energy=energy, stage=run.stage + 1)
        return self._begun(run, state)

    def _searched(self, run: Measurement, quota: Quota) -> Measurement:
        """Put a chain of each replicate in the deepest basin, if the descent has missed it."""
        if self._searcher is None:
            return run
        landscape, self._searcher.evaluator.spent = Landscape(self._searcher, np.inf), 0
        state = fetch(self.executor, run.blocks)
        # The chains' pace says little about the host's, so the search is kept to what they spent.
        effort = first_effort(landscape, Quota(evaluations=4 * run.evaluations), 1)
        minima = landscape.minima(min(effort, quota.evaluations / 30), self.setup.generator(2))
        run = run._replace(evaluations=run.evaluations + landscape.spent)
        if not minima:
            return run
        run = run._replace(searched_energy=minima[0].energy)
        if not levels.misses_basin(run.levels, float(state.energy.min()), minima[0].energy):
            return run
        x, energy = state.population.copy(), state.energy.copy()
        x[:, 0], energy[:, 0] = minima[0].x, minima[0].energy
        return self._placed(run, state._replace(population=x, energy=energy))

    def _ended_if_precise(self, run: Measurement) -> Measurement:
        found = self.volumes(run)
        is_precise = found is not None and not found.first_trusted and found.lowest_error() < ENOUGH
        return run._replace(outcome="precise") if is_precise else run

    def _log_shares(self, run: Measurement) -> np.ndarray:
        """The desired shares of visits, π."""
        if run.activity == "descending":
            return log_softmax(-FRONT_DECAY * np.arange(run.levels.size))
        return log_softmax(np.log(self.setup.importance(run.levels.size)))

    def _algorithm(self, run: Measurement) -> Algorithm:
        partition = chains.Edges.of(run.levels, self.setup.room)
        adaptation = PowerLaw(ADAPTATION * (run.stage < DRAWING))
        return replace(self.setup.algorithm, partition=partition, adaptation=adaptation)

    def _begun(self, run: Measurement, state: State) -> Measurement:
        """With new levels or a new stage, the records begin anew."""
        thinning = schedule.first_thinning(self.setup, run.stage)
        run = run._replace(records=run.records[:0], counts=0 * run.counts, done=0)
        return self._placed(run._replace(thinning=thinning), state)

    def _placed(self, run: Measurement, state: State) -> Measurement:
        theta, algorithm = np.zeros_like(state.theta), self._algorithm(run)
        theta[:, : run.levels.size] = run.levels.log_mass - self._log_shares(run)
        blocks = send(self.executor, state._replace(theta=theta))
        return run._replace(blocks=blocks, algorithms=self.executor.place(lambda _: algorithm))


def _has_met_rounding(setup: VolumeSetup, found: Levels, state: State) -> bool:
    """Whether steps on the lowest level are too short for the coordinates to follow."""
    if (box := setup.box) is None:
        return False
    x = lowest(state.population, state.energy)[0]
    step = chains.FIRST_STEP * np.exp(found.log_steps[0, 0]) * box.scale
    return bool(((step < FINEST_STEP * np.spacing(np.abs(x))) & (box.scale > 0)).any())


def _widened(flags: np.ndarray, like: np.ndarray) -> np.ndarray:
    return flags.reshape(flags.shape + (1,) * (like.ndim - flags.ndim))

"""A search as the runtime drives it: round by round, phase by phase, and a little at a time."""

import contextlib
import math

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.objective.evaluator import Evaluator, Exhausted
from pisaa_jax.optimize import programs, schedule, storing, verdict
from pisaa_jax.optimize.archive import Archive
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.phases.annealing import OwnAnneal, Refinement
from pisaa_jax.optimize.phases.start import NoiseTest, Start
from pisaa_jax.optimize.state import NOTHING, Context, Refine, Search
from pisaa_jax.runtime.clock import should_pause
from pisaa_jax.runtime.plan import Arrays, Budget, Executor, Quota, Report

LAST_ROUND = 4  # rounds' worth: with less left, one round takes it all
TAIL = 1 / 5  # of the effort so far: with less left after the last round, no anneal begins
HOST_EVALUATIONS = 0.5  # that go with each of the chains', where only iterations are limited


class Searcher:
    """A `Plan`. Without a time limit, what it computes follows from the seed and the counts."""

    def __init__(
        self,
        configuration: Configuration,
        evaluator: Evaluator,
        executor: Executor,
        in_background: programs.InBackground | None = None,
        refine: Refine | None = None,
    ) -> None:
        self.configuration, self.evaluator, self._executor = configuration, evaluator, executor
        self._programs, self._refine = programs.Programs(in_background), refine
        self.first: Search | None = None  # to begin with, in place of a fresh search
        self._ready = programs.Ready(False, False)  # in this round
        self._seconds_left: float | None = None  # when the last step began, if it was a phase's

    def init(self) -> Search:
        if self.first is not None:
            return self.first
        configuration, count = self.configuration, self.configuration.replicates
        one, real = individual(configuration.algorithm.problem), configuration.algorithm.rates.dtype
        best = np.zeros((count, *one.shape), one.dtype), np.full(count, np.inf)
        terms = configuration.terms
        fits_data = terms is not None and terms.residuals > configuration.dimension
        archive = Archive(epsilon=float(np.finfo(real).eps), ignores_order=fits_data)
        return Search(np.random.default_rng(configuration.seed), archive, *best, origins=count)

    def step(self, old: Search, quota: Quota) -> Search:
        search = self._resumed(old, quota)
        context = self._context(search, quota)
        with np.errstate(all="ignore"), contextlib.suppress(Exhausted):
            if search.allowance is not None:
                self._seconds_left = quota.seconds_left
                self._work(context)
            elif search.queue:
                self._open_phase(context, quota)
            else:
                self._open_round(context, quota)
        search.evaluations, search.record = self.evaluator.spent, self.evaluator.record
        if self._has_reached_target(search):
            search.outcome = "target"
        elif search.evaluations >= quota.evaluations:
            search.outcome = "max_evaluations"
        return search

    def report(self, search: Search) -> Report:
        phase, lowest = search.queue[0][0] if search.queue else "", float(search.bests()[1].min())
        # What follows the user's own anneal is not saved, so that a longer one can take its place.
        is_annealing = search.round == 0 and phase == OwnAnneal.name
        is_resumable = is_annealing or not self.configuration.has_own_temperature
        return Report(
            search.iterations,
            search.evaluations,
            lowest,
            phase if search.allowance is not None else "schedule",
            search.outcome,
            is_resumable=is_resumable and search.checked is not None,
            has_begun=lowest < math.inf or (search.checked is not None and phase != Start.name),
        )

    def best_x(self, search: Search) -> np.ndarray:
        x, energy = search.bests()
        return x[energy.argmin()]

    def stored(self, search: Search) -> Arrays:
        return storing.stored(self.configuration, search)

    def refined(self, search: Search) -> Search:
        """Let a discrete problem take one step of its own after a time limit: it may gain much."""
        search = search.copy()
        context, phase = self._context(search, Quota()), Refinement()
        if phase.begin(context):
            phase.step(context)
        search.evaluations = self.evaluator.spent
        return search

    def _resumed(self, old: Search, quota: Quota) -> Search:
        """Copy the search, charge it the last step's time, and set the evaluator to match."""
        search, evaluator = old.copy(), self.evaluator
        if self._seconds_left is not None and quota.seconds_left < math.inf:
            took = Budget(0, 0, max(0.0, self._seconds_left - quota.seconds_left))
            search.used, search.unspent = search.used.plus(took), search.unspent.minus(took)
            search.seconds += took.seconds
        self._seconds_left = None
        evaluator.spent, evaluator.limit = search.evaluations, quota.evaluations
        evaluator.record, evaluator.surveyed = search.record, search.surveyed
        if search.penalties is not None:
            evaluator.penalties = search.penalties
        return search

    def _context(self, search: Search, quota: Quota) -> Context:
        budget, chunk = Budget(quota.iterations, quota.evaluations, quota.seconds_left), quota.chunk
        if search.allowance is not None and quota.pace < math.inf:
            chunk = min(chunk, (search.allowance.seconds - search.used.seconds) / quota.pace)
        is_finishing = not search.queue or schedule.PHASES[search.queue[0][0]] in schedule.FINISHING
        reserve = NOTHING if is_finishing else search.reserve
        given = self.configuration, self.evaluator, self._executor, search, budget
        return Context(*given, self.evaluator.spent + chunk, quota.pace, reserve, self._refine)

    def _open_round(self, context: Context, quota: Quota) -> None:
        search = context.search
        if search.round >= 0 and (outcome := self._reviewed(context)):
            search.outcome = outcome
            return
        search.round, search.round_start = search.round + 1, search.evaluations
        search.reserve = schedule.reserve(context)
        if self._ready.is_waiting:  # short first rounds show which of the new phases pay
            search.seconds = min(search.seconds, schedule.FIRST_SECONDS)
        effort = schedule.effort(context)
        self._ready = self._programs.for_round(context, effort, quota)
        if self._ready.is_waiting:
            effort = effort._replace(seconds=min(effort.seconds, programs.HOST_SECONDS))
        self._fit_round(context, effort)
        has_chains = self._ready.chains and (self.configuration.wants_chains or not search.is_tail)
        phases = schedule.phases(context, has_chains, self._ready.hopping)
        search.queue = tuple((phase.name, weight) for phase, weight in phases)

    def _fit_round(self, context: Context, effort: Budget) -> None:
        """Stretch the last round to fit, since one long anneal is worth more than two short."""
        configuration, search, left = self.configuration, context.search, context.left
        available = left.minus(search.reserve)
        if not configuration.stops_by_itself:
            each = self._iteration_cost(search) * (1 + HOST_EVALUATIONS)
            available = available.least(Budget(evaluations=left.iterations * each))
        pairs = zip(available, effort, strict=True)
        rounds = min((have / want for have, want in pairs if want < math.inf), default=0)
        if context.pace < math.inf or (effort.seconds == math.inf and search.seconds):
            rounds = min(rounds, available.seconds / max(search.seconds, 1e-9))
        is_little = (
            left.evaluations < TAIL * search.evaluations or left.seconds < TAIL * search.seconds
        )
        search.is_tail = search.is_last and is_little
        search.is_last = rounds < (1 if configuration.stops_by_itself else LAST_ROUND)
        search.is_last &= not self._ready.is_waiting
        search.effort = search.unspent = available if search.is_last else effort.least(available)

    def _reviewed(self, context: Context) -> str | None:
        """Take stock of the round that has ended, and say why it was the last, if it was."""
        search = context.search
        has_gained = search.lowest < search.before_round - search.archive.tolerance(search.lowest)
        search.stalls, search.before_round = (search.stalls + 1) * (not has_gained), search.lowest
        search.first_effort = search.first_effort or search.work
        if context.left.iterations <= 0:
            return "iterations"
        if search.evaluations == search.round_start and context.left.seconds == math.inf:
            return "max_evaluations"
        if not self.configuration.stops_by_itself:
            return None
        return verdict.outcome(self.configuration, search, verdict.is_misfit(context))

    def _open_phase(self, context: Context, quota: Quota) -> None:
        search, (name, _) = context.search, context.search.queue[0]
        search.allowance, search.used = schedule.allowance(context), NOTHING
        context, phase = self._context(search, quota), search.phases.get(name)
        phase = phase or schedule.PHASES[name]()
        has_room = min(context.left.minus(context.reserve)[1:]) > 0 or search.lowest == math.inf
        has_begun = has_room and phase.begin(context)
        self._charge(context)
        if has_begun:
            search.phases[name] = phase
        else:
            search.queue, search.allowance = search.queue[1:], None

    def _work(self, context: Context) -> None:
        search, evaluator, iterations = context.search, self.evaluator, context.search.iterations
        target = self.configuration.target
        phase = search.phases[search.queue[0][0]]
        most = context.budget.evaluations - context.reserve.evaluations
        has_time = context.budget.seconds > context.reserve.seconds or search.lowest == math.inf
        while goes_on := has_time and evaluator.spent < most and phase.step(context):
            is_low = target is not None and evaluator.record.energy <= target
            if evaluator.spent >= context.pause or search.iterations > iterations or is_low:
                break
            if should_pause():
                break
        if not goes_on:
            phase.end(context)
            context.add_to_trace()
        self._charge(context)
        if not goes_on:
            search.queue, search.allowance = search.queue[1:], None
            if phase.name == NoiseTest.name and search.noise is not None:
                search.queue, search.first_effort = (), 0  # the round was planned for exact values

    def _charge(self, context: Context) -> None:
        """A phase that overruns, to finish its descents, takes nothing from the others' shares."""
        search, used, most = context.search, context.used, context.allowance
        more = used.least(most).minus(search.used.least(most))
        search.unspent, search.used = search.unspent.minus(more), used

    def _iteration_cost(self, search: Search) -> float:
        costs = self.configuration.move_costs
        return float(
            len(costs) / np.sum(1 / costs) if search.chains is None else search.chains.rates @ costs
        )

    def _has_reached_target(self, search: Search) -> bool:
        target, lowest = self.configuration.target, search.bests()[1].min()
        if target is None or lowest > target + 4 * search.archive.epsilon * abs(target):
            return False
        exact = self.configuration.algorithm.problem.exact_energy(self.best_x(search))
        return (lowest if exact is None else exact) <= target

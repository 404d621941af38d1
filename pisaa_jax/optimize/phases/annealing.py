"""The phases in which the chains run: a quench that measures the scale, and the anneal.

An anneal cools in stages. Between them the lowest chains replace the highest, and rates shift
towards the moves that pay. With the user's own temperature there is one anneal and no selection.
"""

import dataclasses
import math

import numpy as np

from pisaa_jax.core.state import Array, State, iterations_done
from pisaa_jax.optimize import chains, ladder
from pisaa_jax.optimize.archive import Finish
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.local.arrays import namespace
from pisaa_jax.optimize.state import Chains, Context, Phase, Search
from pisaa_jax.runtime.plan import Budget

QUENCH_STAGES, STAGES = 12, 40
SHORTEST_STAGE = 8  # iterations; a short anneal has fewer stages
QUENCHED = 16  # chains, whose spread gives the scale. Where there are fewer, they take turns
LEAST_SHARE = 0.03  # of the evaluations, so that a move can still prove itself later
REPLACED = 0.2  # of the chains, after each stage
POLISHED = 8  # chains of each replicate


@dataclasses.dataclass
class Stages(Phase):
    """Divides its allowance into stages of equal length."""

    stage: int = 0
    stages: int = 1
    proposed: np.ndarray | None = None  # by each move, before this stage

    def open_stage(self, context: Context) -> None:
        raise NotImplementedError

    def close_stage(self, context: Context) -> None:
        raise NotImplementedError

    def _divide(self, context: Context, most: int) -> None:
        cost = _chains(context).rates @ context.configuration.move_costs
        iterations = min(context.allowance.iterations, context.allowance.evaluations / cost)
        self.stage, self.stages = 0, int(np.clip(iterations / SHORTEST_STAGE, 1, most))
        self.proposed = _chains(context).counts[0]
        self.open_stage(context)

    def step(self, context: Context) -> bool:
        algorithm = chains.tuned(context, _chains(context), isinstance(self, Quench))
        if not chains.advance(
            context, algorithm, context.allowance.times((self.stage + 1) / self.stages)
        ):
            return False
        progress = max(
            context.progress, context.used.iterations / max(context.allowance.iterations, 1)
        )
        if (stage := int(progress * self.stages + 1e-9)) == self.stage:
            return True
        self._learn_rates(context)
        self.close_stage(context)
        context.add_to_trace()
        self.stage = stage
        if stage < self.stages:
            self.open_stage(context)
        return stage < self.stages

    def end(self, context: Context) -> None:
        _suggest(context)

    def _learn_rates(self, context: Context) -> None:
        configuration, now = context.configuration, _chains(context)
        counts, rates = now.state.counts, now.rates
        if configuration.adapts_rates:
            jumps = counts.travel.sum(0) / (now.counts[0] - self.proposed)
            rates = _rates_that_pay(
                useful_rates(configuration, context.search, rates), configuration.move_costs, jumps
            ).astype(rates.dtype)
        state = now.state._replace(counts=counts._replace(travel=np.zeros_like(counts.travel)))
        context.search.chains, self.proposed = now._replace(state=state, rates=rates), now.counts[0]


@dataclasses.dataclass
class Quench(Stages):
    """Chains fall as fast as they can. How far apart they end shows how deep the basins are."""

    name = "quench"
    turns: int = 1
    before: np.ndarray | None = None  # the energies when the stage began
    ends: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    def begin(self, context: Context) -> bool:
        configuration, search = context.configuration, context.search
        if own := configuration.algorithm.problem.ladder():
            search.scale = math.sqrt(own[0] * own[1])
        search.scale = search.scale or ladder.scale_of_minima(configuration, search)
        if search.scale or not _start(context, is_forced=False):
            return False
        self.turns = math.ceil(QUENCHED / configuration.chains)
        self._divide(context, QUENCH_STAGES * self.turns)
        self.turns = max(1, min(self.turns, self.stages // 3))
        return True

    def open_stage(self, context: Context) -> None:
        now = _chains(context)
        if self.before is None:
            size = np.abs(now.state.energy[np.isfinite(now.state.energy)]).max(initial=0)
            temperature = (
                ladder.temperature_of(context.configuration, now.state.energy) or size or 1.0
            )
            context.search.chains = now._replace(temperature=float(temperature) / 10)
        self.before = now.state.energy

    def close_stage(self, context: Context) -> None:
        configuration, now = context.configuration, _chains(context)
        # Cold beside what the chains have just lost, however large a clash made that.
        fall = np.median(np.nan_to_num(self.before - now.state.energy, posinf=0, neginf=0))
        colder = (
            min(now.temperature / 2, fall / configuration.dimension / 4)
            if fall > 0
            else now.temperature / 4
        )
        context.search.chains = now._replace(temperature=max(float(colder), 1e-30))
        turn, following = (
            stage * self.turns // self.stages for stage in (self.stage, self.stage + 1)
        )
        if turn < following < self.turns and context.left.evaluations > configuration.chains:
            self.ends = np.append(self.ends, chains.lowest(now.state, QUENCHED)[1])
            self.before = None
            _suggest(context)
            context.search.chains = chains.restarted(context, now, holds_x0=False)

    def end(self, context: Context) -> None:
        now = _chains(context)
        ends = np.append(self.ends, np.minimum(now.state.energy, now.state.chain_best_energy))
        context.search.scale = (
            float(ladder.temperature_of(context.configuration, ends)) or now.temperature
        )
        _suggest(context)


@dataclasses.dataclass
class Anneal(Stages):
    name = "anneal"

    def begin(self, context: Context) -> bool:
        search = context.search
        restarts = search.stalls > 0 and not search.is_tail
        if context.left.iterations <= 0 or not _start(context, is_forced=restarts):
            return False
        search.scale = search.scale or 1.0  # where no quench could be afforded
        self._divide(context, STAGES)
        return True

    def open_stage(self, context: Context) -> None:
        search = context.search
        high, low = ladder.ends(context.configuration, search.scale, search.stalls)
        share = 1.0 if search.is_tail or self.stages == 1 else self.stage / (self.stages - 1)
        search.chains = _chains(context)._replace(temperature=float(high * (low / high) ** share))

    def close_stage(self, context: Context) -> None:
        now = _chains(context)
        state = selected(now.state) if context.configuration.interacts else now.state
        context.search.chains = now._replace(
            state=state, longest=max(now.longest, int(state.iteration[0]))
        )


@dataclasses.dataclass
class OwnAnneal(Stages):
    """At the user's own temperature. Its stages only make records, and ignore the budget, so that a
    longer run begins as a shorter one did."""

    name = "own anneal"
    stage_end: int = 0  # in iterations

    def begin(self, context: Context) -> bool:
        if context.search.chains is None and not _start(context, is_forced=True):
            return False
        if self.proposed is None:
            self.proposed = _chains(context).counts[0]
        return True

    def step(self, context: Context) -> bool:
        search, configuration = context.search, context.configuration
        if search.iterations >= self.stage_end:
            self._learn_rates(context)
            context.add_to_trace()
            self.stage_end = search.iterations + max(20, search.iterations // 4)
        until = Budget(context.used.iterations + self.stage_end - search.iterations)
        if not chains.advance(context, chains.tuned(context, _chains(context)), until):
            return False
        temperature = configuration.algorithm.temperature(
            iterations_done(_chains(context).state)[0]
        )
        search.chains = _chains(context)._replace(temperature=float(temperature))
        return True


@dataclasses.dataclass
class Refinement(Phase):
    """Let a discrete problem combine the individuals of all replicates."""

    name = "refinement"
    seen: int = -1  # the iterations when it last ran; the same chains would give nothing new

    def begin(self, context: Context) -> bool:
        is_new = context.search.chains is not None and context.search.iterations > self.seen
        is_possible, self.seen = context.refine is not None and is_new, context.search.iterations
        return is_possible and context.search.lowest < math.inf and context.left.evaluations > 0

    def step(self, context: Context) -> bool:
        assert context.refine is not None
        search, state = context.search, _chains(context).state
        rows = (x.reshape(-1, *x.shape[2:]) for x in (state.chain_best_x, state.population))
        energies = [search.best_energy, state.chain_best_energy.ravel(), state.energy.ravel()]
        order = np.unique(np.concatenate(energies), return_index=True)[1]
        if better := context.refine(np.concatenate([search.best_x, *rows])[order]):
            context.evaluator.spent += 1
            minima, leader = search.archive.minima, int(search.best_energy.argmin())
            context.found(*better, minima[0].origins[0] if minima else leader, Finish.REFINED)
        return False


def selected(state: State) -> State:
    """Replace the highest chains of each replicate with copies of its lowest."""
    xp, population = namespace(state.energy), state.energy.shape[1]
    order, count = xp.argsort(state.energy, axis=1), int(population * REPLACED)
    rank, rows = xp.argsort(order, axis=1), xp.arange(len(order))[:, None]
    source = order[rows, xp.where(rank >= population - count, population - 1 - rank, rank)]
    names = ("population", "energy", "energy_residual")
    return state._replace(**{name: getattr(state, name)[rows, source] for name in names})


def useful_rates(configuration: Configuration, search: Search, rates: np.ndarray) -> np.ndarray:
    """No move follows a gradient that has been zero or NaN wherever it was tried."""
    if search.steepness != 0 or not configuration.adapts_rates:
        return rates
    rates = rates * [move.name != "hamiltonian" for move in configuration.algorithm.moves]
    return rates / rates.sum()


def _chains(context: Context) -> Chains:
    assert context.search.chains is not None
    return context.search.chains


def _start(context: Context, is_forced: bool) -> bool:
    """Begin the round's chains, at new points or where they are. False if that is too expensive."""
    search, configuration, old = context.search, context.configuration, context.search.chains
    if old is not None and (not is_forced or context.left.evaluations < 20 * configuration.chains):
        search.chains = chains.begun_again(context, old, old.state.population, old.state.energy)
        return True
    if context.left.evaluations < configuration.chains:
        return False
    if old is None and not configuration.explores:
        # Before any evaluation, so that the clock knows when the search could really begin.
        chains.compile_ahead(context)()
    first = old or chains.first(configuration, context.budget.evaluations)
    first = first._replace(rates=useful_rates(configuration, search, first.rates))
    search.chains = chains.restarted(context, first, holds_x0=old is None)
    return True


def _suggest(context: Context) -> None:
    now = _chains(context)
    count = max(1, POLISHED * context.configuration.replicates // len(now.origins))
    for points, energies, origin in zip(*chains.lowest(now.state, count), now.origins, strict=True):
        for x, energy in zip(points, energies, strict=True):
            context.suggest(x, energy, origin)


def _rates_that_pay(rates: Array, costs: Array, jumps: Array) -> Array:
    """Shift evaluations towards the moves whose mean squared `jumps` are longest for their cost."""
    tried, shares = np.isfinite(jumps) & (rates > 0), rates * costs / np.sum(rates * costs)
    payoff = np.where(tried, np.sqrt(jumps / costs), 0.0)
    earned = np.sum(shares * tried) * payoff / payoff.sum()
    shifted = shares + 0.3 * (np.maximum(earned, LEAST_SHARE) - shares)
    rates = np.where(tried & (payoff.sum() > 0), shifted, shares) / costs
    return rates / rates.sum()

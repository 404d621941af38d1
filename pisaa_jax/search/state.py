"""The state of one block of replicates. Everything that decides its future is here."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pisaa_jax.core.random import Random, threefry
from pisaa_jax.core.state import Array, State
from pisaa_jax.descent import gauss_newton, quasi_newton, quick, sqp
from pisaa_jax.descent.cma import Gaussian
from pisaa_jax.descent.coordinates import Line
from pisaa_jax.search.counts import minus, plus
from pisaa_jax.search.finds import Finds
from pisaa_jax.search.recipe import Limits

Lanes = quasi_newton.Descent | gauss_newton.Fit | sqp.Descent


class Place(NamedTuple):
    """Where the search stands in its plan. In lockstep, none of this depends on the energy."""

    round: Array  # 0 has the quench
    phase: Array
    repeats: Array  # of the phase: an anneal's stages, say
    turns: Array  # changes and repeats of phase so far; they number the random streams
    is_last: Array  # the round takes all that is left
    is_tail: Array  # too little is left for a round, so the chains just go on
    walks: Array  # rounds have become long enough for walkers, and there are minima to walk between
    effort: Array  # the round's evaluations
    # Counts:
    iterations: Array
    evaluations: Array
    round_start: Array
    phase_end: Array


class Tally(NamedTuple):
    """The loop's 32-bit counters, added up as counts."""

    proposed: Array  # by move, over the block
    accepted: Array
    invalid: Array
    proposed_before_stage: Array
    visits: Array  # by replicate and subregion, in this round


class Annealing(NamedTuple):
    chains: State
    origin: Array  # of each replicate's chains
    tally: Tally
    rates: Array
    scale: Array  # the temperature at which basins start to trap
    temperature: Array
    stage_end: Array  # a count of iterations
    longest: Array  # anneal, in iterations


class Batch(NamedTuple):
    """Points to evaluate, one for each chain."""

    x: Array
    energy: Array
    draws: Array  # of random points for each chain, in this phase


class Descents(NamedTuple):
    lanes: Lanes  # with the lanes last
    origin: Array
    steps: Array
    most_steps: Array
    to_beat: Array  # a lane that is settling far above this is given up
    earlier: Array  # each lane's energy some steps ago
    gave_up: Array
    first_slope: Array
    steepness: Array  # the typical slope at the run's first starts
    minima: Array  # the energies that the quench's chains descended to


class Probe(NamedTuple):
    gaussian: Gaussian
    origin: Array
    to_beat: Array
    noise: Array
    is_narrow: Array


class Sweep(NamedTuple):
    line: Line
    origin: Array


class Walker(NamedTuple):
    x: Array  # the minimum that it holds
    energy: Array
    lowest: Array  # since it last began
    theta: Array
    hops: Array
    hops_to_lowest: Array
    # Of the descent in hand:
    kick: Array
    leeway: Array  # the rise that it may end with, in temperatures
    earlier: Array  # its energy one window ago


class Walkers(NamedTuple):
    each: Walker  # with the walkers last
    lanes: quick.Descent
    record: Array  # by kick: the new lows that it led to, and the windows that it took
    x: Array  # the lowest point so far
    energy: Array
    origin: Array
    windows: Array


class Noise(NamedTuple):
    size: Array  # the standard deviation of repeated evaluations; 0 if they agree
    x: Array  # the estimate of the best point
    repeats: Array  # fresh evaluations there
    mean: Array
    squares: Array  # the sum of squared deviations


class Pricing(NamedTuple):
    prices: Array  # of a unit of each constraint's violation; 0 until the first is set
    multipliers: Array  # at the best find
    x: Array  # the points last measured, one for each chain
    values: Array
    closest: Array  # the least violating point
    violation: Array
    mended: Array  # the energies at which the two probes' points were last descended from


class Findings(NamedTuple):
    finds: Finds  # of the best independent searches, the lowest first
    best: Finds  # of each replicate
    origins: Array  # given out so far
    resolution: Array  # how much the energy changes when the best point is nudged
    round_bests: Array  # the best energy after each of the last rounds, the latest first
    stalls: Array  # rounds in a row that found nothing lower
    losses: Array  # likewise, for each phase
    before_phase: Array  # the best energy when this phase began


class Records(NamedTuple):
    rows: Array
    spent: Array  # counts of iterations and evaluations
    values: Array  # the temperature, then each replicate's best energy


class Search(NamedTuple):
    key: Array
    place: Place
    findings: Findings
    records: Records
    annealing: Annealing
    batch: Batch
    # None where the recipe has no use for them:
    descents: Descents
    probe: Probe
    parked: Probe  # the narrow one; or the wide one, while that runs
    sweep: Sweep
    walkers: Walkers
    noise: Noise
    pricing: Pricing

    @property
    def best_energy(self) -> Array:
        return self.findings.finds.energy[0]

    def random(self, stream: Array | int = 0) -> Random:
        """Numbers that depend on the seed, the turn and the stream alone."""
        counter = self.place.turns.astype("u4"), jnp.asarray(stream).astype("u4")
        return Random(_derived_key(self.key, *counter), self.annealing.scale.dtype)

    def room(self, limits: Limits) -> Array:
        """The evaluations that this phase may still spend."""
        ends = self.place.phase_end, limits.evaluations
        return jnp.minimum(*(minus(end, self.place.evaluations) for end in ends))

    def at(self, **changes: Array) -> "Search":
        return self._replace(place=self.place._replace(**changes))

    def having_spent(self, evaluations: Array | int) -> "Search":
        return self.at(evaluations=plus(self.place.evaluations, evaluations))

    def knowing(self, **changes: Array) -> "Search":
        return self._replace(findings=self.findings._replace(**changes))

    def with_annealing(self, **changes: Array) -> "Search":
        return self._replace(annealing=self.annealing._replace(**changes))


@jax.jit
def _derived_key(key: Array, turn: Array, stream: Array) -> tuple[Array, Array]:
    return threefry((key[0], key[1]), (turn, stream))


def budgeted(evaluations: Array) -> Array:
    """As an integer that a loop can count up to."""
    return jnp.clip(evaluations, -1, 2**30).astype("i4")

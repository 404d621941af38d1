"""When the anneal and basin hopping join a search, and when their programs are compiled."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from pisaa_jax.optimize import chains, ladder, verdict
from pisaa_jax.optimize.phases import basin_hopping
from pisaa_jax.optimize.state import Context
from pisaa_jax.runtime.plan import Budget, Quota

ANNEAL, HOPPING = "anneal", "basin hopping"
COMPILERS = {ANNEAL: chains.compile_ahead, HOPPING: basin_hopping.compile_ahead}
FEWEST_HOPPED = 6  # coordinates, since with fewer, restarts find as much as basin hopping
FEWEST_DESCENTS = 16  # that show a problem to be smooth and simple, if they end alike
# With no time limit, a round of this many evaluations repays compiling:
ANNEAL_EFFORT = 8000  # for each coordinate, and for ten more
HOPPING_EFFORT = 128_000  # for each block of replicates
SQP_COST = 10  # of a step on the host, beside one of BFGS; so the device pays that much sooner
# Under a time limit, compiling cannot be cut short. This much must be left for one program or both:
SECONDS_FOR_ONE, SECONDS_FOR_BOTH = 6.0, 12.0
LEAST_TIME_RATIO = 5  # of the time that is left to what the function itself took to compile
HOST_SECONDS = 0.7  # that the host has to itself first, and in a round while it waits

InBackground = Callable[[Callable[[], object]], Future[object]]


class Ready(NamedTuple):
    chains: bool
    hopping: bool
    is_waiting: bool = False  # for a program that is being compiled


def useful(context: Context) -> list[str]:
    """Name the programs that could help a search that the host has not settled.

    On a low budget, in a fit and under noise, the host's methods make more of each evaluation.
    """
    configuration, search = context.configuration, context.search
    if configuration.is_low_budget or configuration.is_fit or search.noise is not None:
        return []
    can_hop = configuration.explores and configuration.traits.sharing
    is_smooth = configuration.has_gradient and bool(search.steepness) and not configuration.terms
    hops = can_hop and is_smooth and configuration.dimension >= FEWEST_HOPPED
    if hops and search.descents >= FEWEST_DESCENTS:
        hops = ladder.scale_of_minima(configuration, search) is not None
    return [HOPPING] * hops + [ANNEAL] * (not configuration.wants_chains)


class Programs:
    def __init__(self, in_background: InBackground | None) -> None:
        self._in_background = in_background
        self._compiling: dict[str, Future[object]] = {}

    def for_round(self, context: Context, effort: Budget, quota: Quota) -> Ready:
        if effort.seconds == math.inf:
            ready, is_waiting = self._by_counts(context, effort), False
        else:
            ready = self._by_clock(context, quota)
            is_waiting = len(ready) < len(self._compiling)
        has_chains = context.configuration.wants_chains or ANNEAL in ready
        return Ready(has_chains, HOPPING in ready, is_waiting)

    def _by_clock(self, context: Context, quota: Quota) -> list[str]:
        if quota.time_over_startup > LEAST_TIME_RATIO and context.search.seconds > HOST_SECONDS:
            needs = zip(useful(context), (SECONDS_FOR_ONE, SECONDS_FOR_BOTH), strict=False)
            for name, least in needs:
                if quota.seconds_left > least:
                    self._compile(name, context)
                    if name in self._compiling and not self._compiling[name].done():
                        break  # two at once would delay the first
        return [name for name, future in self._compiling.items() if future.done()]

    def _by_counts(self, context: Context, effort: Budget) -> list[str]:
        configuration, search, names = context.configuration, context.search, useful(context)
        host_cost = SQP_COST if configuration.is_constrained else 1
        least = {ANNEAL: ANNEAL_EFFORT * (configuration.dimension + 10) / host_cost}
        least[HOPPING] = max(least[ANNEAL], HOPPING_EFFORT * context.executor.blocks)
        evaluations = min(effort.evaluations * (search.round > 0), context.left.evaluations)
        # Compiling begins one round ahead, if that round is likely to come.
        is_likely = not configuration.stops_by_itself or verdict.evidence(search).agreeing < 2
        for name in names:
            if evaluations * (2 if is_likely else 1) >= least[name]:
                self._compile(name, context)
        return [name for name in names if evaluations >= least[name]]

    def _compile(self, name: str, context: Context) -> None:
        if name not in self._compiling and self._in_background is not None:
            self._compiling[name] = self._in_background(COMPILERS[name](context))

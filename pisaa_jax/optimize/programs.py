"""When the chains and the walkers join a search, and when their programs are compiled."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from pisaa_jax.optimize import basin_hopping, chains, schedule, verdict
from pisaa_jax.optimize.state import Context
from pisaa_jax.runtime.plan import Budget, Quota

ANNEAL, HOPPING = "anneal", "basin hopping"
COMPILERS = {ANNEAL: chains.compile_ahead, HOPPING: basin_hopping.compile_ahead}
# With no time limit, a round this long repays compiling:
ANNEAL_EFFORT = 8 * schedule.FIRST_EFFORT  # evaluations for each coordinate, and for ten more
HOPPING_EFFORT = 128_000  # for each block
# Under one, this much must be left for one program, and for both. Compiling cannot be cut short.
SECONDS_FOR_ONE, SECONDS_FOR_BOTH = 6.0, 12.0
LEAST_LEISURE = 5  # times what the function itself took to compile
HOST_SECONDS = 0.7  # that the host has to itself first, and in a round while it waits

InBackground = Callable[[Callable[[], object]], Future[object]]


class Ready(NamedTuple):
    chains: bool
    walkers: bool
    is_waiting: bool = False  # for a program that is being compiled


class Programs:
    def __init__(self, in_background: InBackground | None) -> None:
        self._in_background = in_background
        self._compiling: dict[str, Future[object]] = {}

    def for_round(self, context: Context, effort: Budget, quota: Quota) -> Ready:
        is_asked = context.configuration.wants_chains
        useful = [HOPPING] * schedule.could_use_walkers(context)
        useful += [ANNEAL] * (schedule.could_use_chains(context) and not is_asked)
        if effort.seconds == math.inf:
            ready, is_waiting = self._by_counts(context, useful, effort), False
        else:
            ready = self._by_clock(context, useful, quota)
            is_waiting = len(ready) < len(self._compiling)
        return Ready(is_asked or ANNEAL in ready, HOPPING in ready, is_waiting)

    def _by_clock(self, context: Context, useful: list[str], quota: Quota) -> list[str]:
        if quota.leisure > LEAST_LEISURE and context.search.seconds > HOST_SECONDS:
            for name, least in zip(useful, (SECONDS_FOR_ONE, SECONDS_FOR_BOTH), strict=False):
                if quota.seconds_left > least:
                    self._compile(name, context)
                    if name in self._compiling and not self._compiling[name].done():
                        break  # two at once would delay the first
        return [name for name, future in self._compiling.items() if future.done()]

    def _by_counts(self, context: Context, useful: list[str], effort: Budget) -> list[str]:
        configuration, search = context.configuration, context.search
        least = {
            ANNEAL: ANNEAL_EFFORT * (configuration.dimension + 10) / schedule.slowness(context)
        }
        least[HOPPING] = max(least[ANNEAL], HOPPING_EFFORT * context.executor.blocks)
        evaluations = min(effort.evaluations * (search.round > 0), context.left.evaluations)
        # One round ahead, if that round is likely to come.
        is_likely = not configuration.stops_by_itself or verdict.evidence(search).agreeing < 2
        for name in useful:
            if evaluations * (schedule.GROWTH if is_likely else 1) >= least[name]:
                self._compile(name, context)
        return [name for name in useful if evaluations >= least[name]]

    def _compile(self, name: str, context: Context) -> None:
        if name not in self._compiling and self._in_background is not None:
            self._compiling[name] = self._in_background(COMPILERS[name](context))

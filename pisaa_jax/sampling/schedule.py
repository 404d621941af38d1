"""How long the stages and their chunks are, and how many records they keep."""

import math

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.state import LAP
from pisaa_jax.core.step import choose_move
from pisaa_jax.runtime.plan import Quota
from pisaa_jax.sampling import adaptation
from pisaa_jax.sampling.state import DEFAULT_ITERATIONS, DRAWING, STAGES, Configuration, Sampling

MOST_DRAWS, MOST_FITTING_DRAWS, MOST_ELEMENTS = 200_000, 16_000, 2**25
FEWEST_RECORDS, FEWEST_FITTING_RECORDS = 64, 16  # that there is room for, however many the chains
CHUNK_ELEMENTS, CHUNK_RECORDS = 2**20, 256
FIRST_CHECK, CHECK_GROWTH = 256, 1.25  # the iterations of drawing at which `target_ess` is checked


def pace(config: Configuration, quota: Quota) -> float:
    """The iterations that the warm-up takes its share of."""
    return min(quota.iterations, DEFAULT_ITERATIONS if config.target_ess else math.inf)


def most_records(config: Configuration, stage: int) -> int:
    """At this many, every other one is dropped."""
    wanted = max(MOST_FITTING_DRAWS // config.chains, FEWEST_FITTING_RECORDS)
    if stage == DRAWING:
        draws = max(MOST_DRAWS, int(8 * (config.target_ess or 0)))
        wanted = max(draws // config.chains, FEWEST_RECORDS)
    return 2 * max(4, min(wanted, MOST_ELEMENTS // _record_size(config)) // 2)


def next_check(config: Configuration, run: Sampling) -> float:
    if run.stage < DRAWING or config.target_ess is None:
        return math.inf
    check = FIRST_CHECK
    while check <= run.stage_done:
        check = int(check * CHECK_GROWTH)
    return check


def record_times(config: Configuration, run: Sampling) -> np.ndarray:
    """The iterations from now to each record that a chunk has room for."""
    slots = int(np.clip(CHUNK_ELEMENTS // _record_size(config), 1, CHUNK_RECORDS))
    return run.thinning * np.arange(1, slots + 1) - run.stage_done % run.thinning


def next_chunk(config: Configuration, run: Sampling, quota: Quota) -> tuple[int, int]:
    """The iterations to run now, and their cost. There are none if the stage is over."""
    end, chunk, last = STAGES[run.stage].end, quota.chunk, quota.iterations
    if run.stage < DRAWING:
        if quota.time_used >= end:
            return 0, 0
        last = end * pace(config, quota) + 1e-6
        share = (end - quota.time_used) / (1 - quota.time_used)
        chunk = min(chunk, share * (quota.horizon - run.evaluations))
    rates, algorithm = adaptation.rates(config, run.tuning, run.search, run.stage), config.algorithm
    costs = np.full(len(rates), algorithm.population, np.int64)
    costs[: len(algorithm.moves)] = [
        move.evaluations(algorithm.population) for move in algorithm.moves
    ]
    costs *= config.replicates
    room = max(1, most_records(config, run.stage) - len(run.draws.x))
    most = min(
        record_times(config, run)[:room][-1],
        next_check(config, run) - run.stage_done,
        last - run.iterations,
        1 + chunk / costs.min(),
    )
    spent = np.cumsum(
        costs[choose_move(rates, (run.iterations + np.arange(max(0, int(most)))) % LAP)]
    )
    left = run.searched + end * (quota.evaluations - run.searched) - run.evaluations
    count = min(int(np.sum(spent <= left)), 1 + int(np.sum(spent < chunk)))
    return count, int(spent[count - 1]) if count else 0


def _record_size(config: Configuration) -> int:
    return config.chains * individual(config.algorithm.problem).size

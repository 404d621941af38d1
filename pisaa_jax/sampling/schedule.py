"""How long the stages and their chunks are, and how many records they keep."""

import math

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.runtime.plan import Quota, iterations_within
from pisaa_jax.sampling import adaptation
from pisaa_jax.sampling.state import DEFAULT_ITERATIONS, DRAWING, STAGES, SamplerSetup, Sampling

MOST_DRAWS, MOST_FITTING_DRAWS, MOST_ELEMENTS = 200_000, 16_000, 2**25
FEWEST_RECORDS, FEWEST_FITTING_RECORDS = 64, 16  # that there is room for, however many the chains
CHUNK_ELEMENTS, CHUNK_RECORDS = 2**20, 256
FIRST_CHECK, CHECK_GROWTH = 256, 1.25  # the iterations of drawing at which `target_ess` is checked


def planned_iterations(setup: SamplerSetup, quota: Quota) -> float:
    """Return the iterations that the warm-up takes its share of."""
    return min(quota.iterations, DEFAULT_ITERATIONS if setup.target_ess else math.inf)


def most_records(setup: SamplerSetup, stage: int) -> int:
    """Return the number of records at which every other one is dropped."""
    wanted = max(MOST_FITTING_DRAWS // setup.chains, FEWEST_FITTING_RECORDS)
    if stage == DRAWING:
        draws = max(MOST_DRAWS, int(8 * (setup.target_ess or 0)))
        wanted = max(draws // setup.chains, FEWEST_RECORDS)
    return 2 * max(4, min(wanted, MOST_ELEMENTS // _record_size(setup)) // 2)


def next_check(setup: SamplerSetup, run: Sampling) -> float:
    if run.stage < DRAWING or setup.target_ess is None:
        return math.inf
    check = FIRST_CHECK
    while check <= run.stage_done:
        check = int(check * CHECK_GROWTH)
    return check


def record_times(setup: SamplerSetup, run: Sampling) -> np.ndarray:
    """Return the iterations from now to each record that a chunk has room for."""
    slots = int(np.clip(CHUNK_ELEMENTS // _record_size(setup), 1, CHUNK_RECORDS))
    return run.thinning * np.arange(1, slots + 1) - run.stage_done % run.thinning


def next_chunk(setup: SamplerSetup, run: Sampling, quota: Quota) -> tuple[int, int]:
    """Return the iterations to run now, and their cost. There are none if the stage is over."""
    end, chunk, last = STAGES[run.stage].end, quota.chunk, quota.iterations
    if run.stage < DRAWING:
        if quota.time_used >= end:
            return 0, 0
        last = end * planned_iterations(setup, quota) + 1e-6
        share = (end - quota.time_used) / (1 - quota.time_used)
        chunk = min(chunk, share * (quota.horizon - run.evaluations))
    rates = adaptation.rates(setup, run.tuning, run.search, run.stage)
    room = max(1, most_records(setup, run.stage) - len(run.draws.x))
    to_check = next_check(setup, run) - run.stage_done
    most = min(record_times(setup, run)[:room][-1], to_check, last - run.iterations)
    left = run.searched + end * (quota.evaluations - run.searched) - run.evaluations
    return iterations_within(setup.costs(len(rates)), rates, run.iterations, most, left, chunk)


def _record_size(setup: SamplerSetup) -> int:
    return setup.chains * individual(setup.algorithm.problem).size

"""How long the chunks are, and when the plan looks at what they have drawn."""

import numpy as np

from pisaa_jax.runtime.plan import Quota, iterations_within
from pisaa_jax.sampling.volumes.state import DRAWING, STAGES, Measurement, VolumeSetup

MOST_DRAWS, FEWEST_RECORDS, CHUNK_RECORDS = 2**19, 256, 128
STEP_RECORDS = 32  # in one step of a descent


def most_records(setup: VolumeSetup) -> int:
    """Return the number of records at which every other one is dropped."""
    return 2 * max(FEWEST_RECORDS, MOST_DRAWS // setup.chains // 2)


def first_thinning(setup: VolumeSetup, stage: int) -> int:
    return setup.descent_step // STEP_RECORDS if STAGES[stage].activity == "descending" else 1


def next_look(setup: VolumeSetup, run: Measurement) -> float:
    """Return the iterations at which a descent tries to cut, or drawing checks its precision."""
    if run.activity == "descending":
        look, growth = float(setup.descent_step), 2.0
    elif run.stage == DRAWING and setup.usual_iterations < np.inf:
        look, growth = setup.usual_iterations // 4, 1.5
    else:
        return np.inf
    while look <= run.done:
        look = look * growth // 1
    return look


def record_times(run: Measurement) -> np.ndarray:
    """Return the iterations from now to each record that a chunk has room for."""
    return run.thinning * np.arange(1, CHUNK_RECORDS + 1) - run.done % run.thinning


def next_chunk(setup: VolumeSetup, run: Measurement, quota: Quota) -> tuple[int, int]:
    """Return the iterations to run now, and their cost. There are none if the stage is over."""
    end, algorithm, last = STAGES[run.stage].end, setup.algorithm, quota.iterations
    if run.stage < DRAWING:
        last = end * min(quota.iterations, setup.usual_iterations)
        if quota.time_used >= end:
            return 0, 0
    to_full = record_times(run)[: most_records(setup) - len(run.records)][-1]
    most = min(to_full, next_look(setup, run) - run.done, last - run.iterations)
    costs, left = setup.costs(len(algorithm.moves)), end * quota.evaluations - run.evaluations
    return iterations_within(costs, algorithm.rates, run.iterations, most, left, quota.chunk)

"""How long the chunks are, and when the plan looks at what they have drawn."""

import numpy as np

from pisaa_jax.core.state import LAP
from pisaa_jax.core.step import choose_move
from pisaa_jax.runtime.plan import Quota
from pisaa_jax.sampling.volumes.state import DRAWING, STAGES, Configuration, Run

MOST_DRAWS, FEWEST_RECORDS, CHUNK_RECORDS = 2**19, 256, 128
STEP_RECORDS = 32  # in one step of a descent


def most_records(config: Configuration) -> int:
    """At this many, every other one is dropped."""
    return 2 * max(FEWEST_RECORDS, MOST_DRAWS // config.chains // 2)


def first_thinning(config: Configuration, stage: int) -> int:
    return config.descent_step // STEP_RECORDS if STAGES[stage].activity == "descending" else 1


def next_look(config: Configuration, run: Run) -> float:
    """The iterations at which a descent tries to cut, or drawing asks whether it has enough."""
    if run.activity == "descending":
        look, growth = float(config.descent_step), 2.0
    elif run.stage == DRAWING and config.usual_iterations < np.inf:
        look, growth = config.usual_iterations // 4, 1.5
    else:
        return np.inf
    while look <= run.done:
        look = look * growth // 1
    return look


def record_times(run: Run) -> np.ndarray:
    """The iterations from now to each record that a chunk has room for."""
    return run.thinning * np.arange(1, CHUNK_RECORDS + 1) - run.done % run.thinning


def next_chunk(config: Configuration, run: Run, quota: Quota) -> tuple[int, int]:
    """The iterations to run now, and their cost. There are none if the stage is over."""
    end, algorithm, last = STAGES[run.stage].end, config.algorithm, quota.iterations
    if run.stage < DRAWING:
        last = end * min(quota.iterations, config.usual_iterations)
        if quota.time_used >= end:
            return 0, 0
    costs = np.array([move.evaluations(algorithm.population) for move in algorithm.moves])
    costs = costs.astype(np.int64) * config.replicates
    most = min(
        record_times(run)[: most_records(config) - len(run.records)][-1],
        next_look(config, run) - run.done,
        last - run.iterations,
        1 + quota.chunk / costs.min(),
    )
    turns = (run.iterations + np.arange(max(0, int(most)))) % LAP
    spent = np.cumsum(costs[choose_move(np.asarray(algorithm.rates), turns)])
    count = int(np.sum(spent <= end * quota.evaluations - run.evaluations))
    return count, int(spent[count - 1]) if count else 0

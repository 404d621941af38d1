"""The parts of a result that `minimize` and `sample` share."""

from typing import Any

import numpy as np
from scipy.special import softmax

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import State
from pisaa_jax.core.weights import attainable
from pisaa_jax.driver.results import Statistics
from pisaa_jax.driver.runner import Runner
from pisaa_jax.driver.tally import Tally


def statistics(algorithm: Algorithm, state: State, tally: Tally) -> Statistics:
    # In NumPy, because each JAX operation here would be compiled for this one use.
    desired = softmax(-algorithm.partition.decay * np.arange(algorithm.partition.subregions))
    return Statistics(
        theta=np.where(state.seen, state.theta, np.nan),
        visits=tally.visits / np.maximum(tally.visits.sum(1, keepdims=True), 1),
        desired=attainable(desired, state.seen, np),
        moves=tuple(move.name for move in algorithm.moves),
        proposed=tally.proposed,
        accepted=tally.accepted,
        invalid=int(tally.invalid.sum()),
    )


def settings(runner: Runner, algorithm: Algorithm, state: State) -> dict[str, Any]:
    """What was chosen, as keywords to pass back."""
    steps = np.median(state.step_sizes, axis=0).tolist()
    tuned = zip(algorithm.moves, steps, algorithm.rates.tolist(), strict=True)
    gain = algorithm.gain
    chosen = {
        "method": runner.options.method,
        "population": runner.sizes[0],
        "replicates": runner.sizes[1],
        "moves": [(replace(move, step=step), rate) for move, step, rate in tuned if rate > 0],
        "gain": gain.high if isinstance(gain, PowerLaw) and gain.power == 0 else gain,
        "partition": algorithm.partition,
    }
    is_shrinking = algorithm.margin is not None and algorithm.margin < np.inf
    return chosen | {"margin": algorithm.margin} if is_shrinking else chosen

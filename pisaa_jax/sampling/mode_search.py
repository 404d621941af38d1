"""`minimize`'s search, as `sample` and `density_of_states` run it."""

import dataclasses

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.optimize.searching import configured
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.running import Run

POPULATION = 16  # of chains that this search never runs


def host_searcher(objective: Objective, algorithm: Algorithm, run: Run) -> Searcher:
    """With the methods that run on the host alone, so that nothing more is compiled."""
    # A discrete problem may have no moves but those that the user gave.
    options = Options(
        max_evaluations=1, moves=list(algorithm.moves) if objective.box is None else None
    )
    configuration = configured(objective, options, (max(POPULATION, algorithm.population), 1))
    configuration = dataclasses.replace(configuration, is_low_budget=True, wants_chains=False)
    problem = configuration.algorithm.problem
    placed = (
        () if objective.host or run.device_pool.mesh else run.device_pool.place(lambda _: problem)
    )
    evaluator = Evaluator(objective, problem, [part for part in placed if part is not None])
    return Searcher(configuration, evaluator, run.device_pool)

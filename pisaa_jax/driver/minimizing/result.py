"""From a finished search to its `Result`."""

from typing import Any

import numpy as np

from pisaa_jax.core import schedules
from pisaa_jax.driver import diagnostics, reports
from pisaa_jax.driver.budget import MESSAGES
from pisaa_jax.driver.minimizing import rounds
from pisaa_jax.driver.minimizing.search import Search
from pisaa_jax.driver.results import History, Result
from pisaa_jax.driver.runner import Runner


def search_result(runner: Runner, search: Search, reason: str) -> Result:
    objective, options, budget = runner.objective, runner.options, runner.budget
    records = search.records_until_now(runner)
    # Chains that share nothing ran as replicates of their own.
    groups = np.arange(runner.replicates).reshape(runner.sizes[1], -1)
    leaders = groups[np.arange(len(groups)), search.best_energy[groups].argmin(1)]
    points, energies = search.best_x[leaders], search.best_energy[leaders].astype(float)
    for row, x in enumerate(points):
        exact = objective.problem.exact_energy(x)
        energies[row] = energies[row] if exact is None else exact
    best = energies.argmin()

    message, success = MESSAGES[reason], reason not in ("SIGINT", "SIGTERM")
    if not np.isfinite(energies[best]):
        message, success = f"No point with a finite value was found. {message}", False
    elif options.target is not None and reason != "target":
        message, success = f"The target was not reached. {message}", False
    elif budget.iterations == 0 and reason != "target":
        message, success = f"The search had not begun: x is the best start. {message}", False
    algorithm = rounds.algorithm_now(runner, search)
    statistics = reports.statistics(algorithm, search.state, search.tally)
    iteration, evaluations, temperatures = records[:, :3].T
    tolerance = rounds.tolerance(search)
    progress = records[:, 3:].T[groups].min(1)
    return Result(
        x=objective.decode(points[best]),
        fun=float(energies[best]),
        replicate_x=objective.decode(points),
        replicate_fun=energies,
        nfev=runner.evaluations,
        nit=budget.iterations,
        success=success,
        message=message,
        trace=History(iteration.astype(int), evaluations.astype(int), temperatures, progress),
        settings=_chosen(runner, search),
        diagnostics=diagnostics.of_search(
            runner, search.gradient_helps, statistics, energies, tolerance
        ),
        statistics=statistics,
    )


def _chosen(runner: Runner, search: Search) -> dict[str, Any]:
    """One anneal like the longest round, as keywords for `minimize`."""
    options, (high, low) = runner.options, rounds.ladder(runner, search)
    chosen = reports.settings(runner, rounds.algorithm_now(runner, search), search.state)
    cooling = schedules.geometric(high, low, search.longest_round) if high > low else high
    return chosen | {"temperature": cooling if options.temperature is None else options.temperature}

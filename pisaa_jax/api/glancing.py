"""When a glance may stand in for the whole search, and the `Result` that it then gives."""

import jax
import numpy as np

from pisaa_jax.api import searching, summary
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.options import Options
from pisaa_jax.api.result import History, Result
from pisaa_jax.core import schedules
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.intake.objective import Objective
from pisaa_jax.search import glance
from pisaa_jax.search.glance import Glance

MOST_OPERATIONS = 20_000  # in one evaluation; beyond this the points cost more than compiling
POPULATION = 32
ITERATIONS = 1000  # of the anneal that `settings` offers


def applies(objective: Objective, options: Options) -> bool:
    """Only to a cheap, smooth function in a small finite box, with everything left to us."""
    box, program, usual = objective.box, objective.program, vars(Options())
    is_usual = all(
        value is usual[name] or isinstance(value, str | int) and value == usual[name]
        for name, value in vars(options).items()
        if not name.startswith("seed")
    )
    return (
        is_usual
        and box is not None
        and box.lower.size <= glance.MOST_COORDINATES
        and bool(np.isfinite(box.upper - box.lower).all())
        and (objective.x0 is None or objective.x0.ndim == 1)
        and not (objective.function.is_vector or objective.problem.moves)
        and not any(objective.layout.integers or ())
        and program is not None
        and program.operations() <= MOST_OPERATIONS
        and objective.differentiable
    )


def glanced(objective: Objective, options: Options) -> tuple[Glance, Result | None]:
    """There is no result if the glance left any doubt."""
    with jax.enable_x64(objective.x64):
        algorithm = searching.algorithm_for(objective, options, POPULATION)
        seen = glance.glance(algorithm.problem, objective.x0, np.random.default_rng(options.seed))
    return seen, _result(objective, options, algorithm, seen) if seen.agreeing else None


def _result(objective: Objective, options: Options, algorithm: Algorithm, seen: Glance) -> Result:
    """No chain has run, so the statistics are empty, and the settings are first guesses."""
    best, energy = seen.energy.argmin(), seen.energy.astype(float)
    screened = glance.REPLICATES * glance.CELLS * glance.CELL_POINTS
    steps = np.array([[move.step for move in algorithm.moves]])
    sizes, hottest = (POPULATION, glance.REPLICATES), seen.typical or 1.0
    chosen = summary.chosen_settings(options, sizes, algorithm, steps)
    unvisited = np.zeros((glance.REPLICATES, algorithm.partition.subregions))
    unused = np.zeros(len(algorithm.moves), int)
    return Result(
        x=objective.decode(seen.x[best]),
        fun=float(energy[best]),
        replicate_x=objective.decode(seen.x),
        replicate_fun=energy,
        nfev=seen.evaluations,
        nit=seen.steps,
        success=True,
        agreeing=seen.agreeing,
        message=MESSAGES["converged"],
        trace=History(
            np.array([0, seen.steps]),
            np.array([screened, seen.evaluations]),
            np.array([np.inf, 0.0]),
            np.c_[seen.screened, energy],
        ),
        settings=chosen | {"temperature": schedules.geometric(hottest, hottest / 1000, ITERATIONS)},
        diagnostics=(),
        statistics=summary.statistics(
            algorithm, unvisited, unvisited == 0, unvisited, unused, unused, seen.invalid
        ),
    )

"""Read an objective, and evaluate it as a search would, without compiling a search."""

import jax
import numpy as np

from pisaa_jax.objective.objective import read_objective


def read(fun, bounds=None, args=(), x0=None, integrality=None, workers=None, **keywords):
    return read_objective(fun, bounds, args, x0, integrality, False, workers, **keywords)


def path(objective):
    return "python" if objective.host else "float64" if objective.x64 else "float32"


_evaluate = jax.jit(lambda problem, x: problem.evaluate(x))


def searched(objective, x):
    x = np.array(x, float)
    if objective.host:
        objective.host.warning = None
        return objective.host.evaluate(x[None])[0]
    with jax.enable_x64(objective.x64):
        return float(_evaluate(objective.problem, x))


def reviewed(objective, x):
    """What `exacter` says of a search that ends as near to `x` as its precision allows."""
    x = np.array(x, float if objective.x64 else np.float32)
    return objective.exacter(x, searched(objective, x))

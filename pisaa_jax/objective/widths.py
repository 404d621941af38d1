"""How many points a compiled function gets at once."""

import math

from pisaa_jax.objective.objective import Objective
from pisaa_jax.xla.platforms import default_devices, suitable

LOOP_OPERATIONS = 2**16  # a guess, for a function with a loop
# For an adaptive solver. On a CPU its points then go one at a time, since a batch would wait for
# its slowest.
SOLVER_OPERATIONS = 2**25
# An accelerator takes about as long for thousands of points as for one, if its memory holds them.
ACCELERATOR_POINTS, ACCELERATOR_OPERATIONS = 4096, 2**28
TRACED_POINTS = 256  # inside a trace, where the caller's own batch fills the device


def operations(objective: Objective, size: int) -> float:
    """Return roughly the work of one evaluation, of an individual with `size` elements."""
    if (program := objective.program) is None:
        return float(size**2)
    if program.has_solver():
        return SOLVER_OPERATIONS
    return LOOP_OPERATIONS if (count := program.operations()) == math.inf else float(count)


def wide_batch(objective: Objective) -> int | None:
    """Return how many points take no longer than one: as the user says, or on an accelerator."""
    if objective.host is not None:
        return objective.host.parallelism if objective.host.parallelism > 1 else None
    if objective.function.batch is not None:
        return objective.function.batch
    if objective.is_traced or suitable(default_devices(), objective.x64)[0].platform == "cpu":
        return None
    fitting = ACCELERATOR_OPERATIONS / operations(objective, objective.dimension)
    return 2 ** int(math.log2(min(max(fitting, 1), ACCELERATOR_POINTS)))

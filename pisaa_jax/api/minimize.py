"""`minimize`."""

import functools
import time
from collections.abc import Callable
from typing import Any

from pisaa_jax.api.options import Options
from pisaa_jax.api.result import Result
from pisaa_jax.api.running import Call
from pisaa_jax.api.solving import solve
from pisaa_jax.core.checks import is_traced
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.intake import residuals
from pisaa_jax.intake.constraints import read_composite, read_constraints
from pisaa_jax.intake.objective import read_objective
from pisaa_jax.runtime.signals import one_call

FUNCTION = ("fun", "bounds", "args", "x0", "integrality", "vectorized", "workers")


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    args: Any = (),
    *,
    x0: Any = None,
    seed: Any = 0,
    method: str = "pisaa",
    population: int | None = None,
    replicates: int | None = None,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    moves: Any = None,
    temperature: Any = None,
    gain: Any = None,
    partition: Partition | None = None,
    margin: float | None = None,
    polish: bool = True,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    checkpoint: Any = None,
    devices: Any = None,
    integrality: Any = None,
    vectorized: bool = False,
    workers: Any = None,
    constraints: Any = None,
) -> Result:
    """Find the global minimum of `fun(x, *args)` within `bounds`.

    It also works inside `jit`, `vmap` and `scan`, given `iterations` or `max_evaluations`.

    Args:
        fun: a function, compiled if JAX can trace it and run in Python if not; or a `Problem`.
        bounds: a `(low, high)` pair for each coordinate, SciPy's `Bounds`, a `Box`, or a dict of
            pairs when `x` is a dict.
        x0: a start, or one for each chain. Needed where a bound is infinite.
        seed: an int, a JAX key or a NumPy `Generator`; None takes fresh entropy.
        method: "pisaa", or a rival: "saa", "psaa", "samc", "sa", "vfsa", "asamc", "aesamc".
        population, replicates: chains that share a bias, and how many such populations.
        iterations, max_evaluations, max_time, target: stop at whichever comes first. With no
            budget, stop when independent searches agree and longer ones find nothing lower.
        moves, temperature, gain, partition, margin: as in `pisaa`. Chosen for you if not given.
        polish: also use BFGS, CMA-ES and line searches, or a discrete problem's own refinement.
        progress: show a progress bar on standard error.
        callback: gets `.x`, `.fun`, `.nit`, `.nfev` and `.elapsed` a few times a second, and
            stops the run by returning True.
        checkpoint: a file to save to, and to resume from if it exists.
        devices: a list of JAX devices, or how many. Default: all.
        integrality: which coordinates are integers.
        vectorized: a Python `fun` takes `(n, d)` points and returns `n` values.
        workers: a pool or a `map` function, to evaluate a Python `fun` in parallel.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or dict; one or a list.

    >>> import pisaa_jax as pj
    >>> result = pj.minimize(lambda x: ((x - 1.5) ** 2).sum(), [(-5, 5)] * 2)
    >>> result.x.round(4).tolist(), result.success
    ([1.5, 1.5], True)
    """
    return solved("minimize", locals())


@one_call
def solved(task: str, given: dict[str, Any]) -> Result:
    """Given all the arguments of `minimize`, by name."""
    started, options, is_fit = time.monotonic(), Options.among(given), task == "least_squares"
    constraints, call = (
        read_constraints(given["constraints"]),
        Call(task, given["fun"], given["args"]),
    )
    read = functools.partial(
        read_objective,
        most_checks=options.budget.evaluations / 20,
        traced=is_traced(options.seed, options.temperature, options.gain, options.target),
    )
    if constraints or is_fit:
        read = functools.partial(
            read_composite, constraints=constraints, has_residuals=is_fit, **read.keywords
        )
        call = call._replace(args=(call.args, [(c.args, *c.limits) for c in constraints]))
    arguments = {name: given[name] for name in FUNCTION}
    objective = (
        residuals.read_fit(read, arguments, given, options.budget.evaluations / 10)
        if is_fit
        else read(**arguments)
    )
    if given.get("is_quiet") and objective.host is not None:
        objective.host.warning = None
    return solve(objective, options, call, started)

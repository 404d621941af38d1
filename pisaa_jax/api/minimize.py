"""`minimize`."""

import functools
import time
from collections.abc import Callable
from typing import Any

from pisaa_jax.api.result import Result
from pisaa_jax.api.solving import solve
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.objective import residuals
from pisaa_jax.objective.constraints import read_composite, read_constraints
from pisaa_jax.objective.objective import Objective, read_objective
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.running import Call
from pisaa_jax.runtime.signals import one_call
from pisaa_jax.xla.jaxprs import is_traced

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
    batch: int | None = None,
    errordef: float | None = None,
) -> Result:
    """Find the global minimum of `fun(x, *args)` within `bounds`.

    With no budget, it stops when independent searches agree and nothing lower turns up. Of several
    limits, the first that is reached stops it. The chains run only if the problem proves rugged,
    or if you give `iterations`, another `method`, `moves`, `temperature`, `gain` or `partition`.
    It also works inside `jit`, `vmap`, `scan` and `grad`, given `iterations` or `max_evaluations`.

    Args:
        fun: A function, compiled if JAX can trace it and run in Python if not; or a `Problem`.
        bounds: A `(low, high)` pair for each coordinate, SciPy's `Bounds`, a `Box`, or a dict of
            pairs and boxes when `x` is a dict.
        args: Further arguments of `fun`, such as the data.
        x0: A start, or one for each chain. Needed where a bound is infinite.
        seed: An integer, a JAX key or a NumPy `Generator`. None takes fresh entropy.
        method: "pisaa", or a rival: "saa", "psaa", "samc", "sa", "vfsa", "asamc" or "aesamc".
        population: The chains that share a bias. Usually 32; fewer for a small budget.
        replicates: The number of such populations. By default, enough to fill the devices.
        iterations: The iterations of the chains to run.
        max_evaluations: The most calls of `fun`. A gradient counts as one.
        max_time: The most seconds, compiling included.
        target: Stop at or below this value. `success` is false if it is not reached.
        moves: Moves, or `(move, rate)` pairs. By default `metropolis`, `leap`,
            `k_point_crossover`, `differential`, and `hamiltonian` if there is a gradient.
        temperature: A number or a schedule, for one plain anneal in place of the whole search.
        gain: How fast the bias learns, as a number or a schedule. 0 switches it off.
        partition: The subregions of energy. By default they follow the best energy.
        margin: For "asamc" and "aesamc": how far above the best energy a chain may go.
        polish: Whether to use descents and CMA-ES too, or a discrete problem's own refinement.
        progress: Whether to show a progress bar on standard error.
        callback: Gets an object with `x`, `fun`, `nit`, `nfev` and `elapsed` a few times a second,
            and stops the run by returning True.
        checkpoint: A file to save to, and to resume from if it exists.
        devices: A list of JAX devices, or their number. By default, all.
        integrality: Which coordinates are integers: one flag, one for each, or a dict.
        vectorized: Whether a Python `fun` takes `(n, d)` points and returns `n` values.
        workers: An executor, a pool, a Dask client or a `map`, for a Python `fun`.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or dict; one or a list.
        batch: How many points to evaluate at once. By default it follows the device or the pool.
        errordef: For errors and profiles of a likelihood fit: the rise in `fun` at one standard
            error. It is 0.5 for a negative log likelihood, and 1 for a chi-square.

    Returns:
        The best point, the other minima, and how far to trust them.

    Raises:
        ValueError: If an argument is out of range, `fun` does not return one number, or the
            checkpoint is damaged or another run's.
        TypeError: If an argument has the wrong type.
        MemoryError: If the chains cannot fit on a device.

    Examples:
        >>> import pisaa_jax as pj
        >>> result = pj.minimize(lambda x: ((x - 1.5) ** 2).sum(), [(-5, 5)] * 2)
        >>> result.x.round(4).tolist(), result.success
        ([1.5, 1.5], True)
    """
    return solved("minimize", locals())


@one_call
def solved(task: str, given: dict[str, Any]) -> Result:
    """Given all the arguments of `minimize`, by name."""
    started, options = time.monotonic(), Options.among(given)
    if options.errordef is not None and (task == "least_squares" or given["constraints"]):
        raise ValueError(
            "errordef is for minimize without constraints. least_squares gives errors by itself, "
            "and a constraint can be written into the parameters or their bounds"
        )
    objective, call = read(task, given, options)
    if options.errordef is not None and objective.box is None:
        raise ValueError("errordef needs continuous parameters, and this problem is discrete")
    return solve(objective, options, call, started)


def read(task: str, given: dict[str, Any], options: Options) -> tuple[Objective, Call]:
    constraints, is_fit = read_constraints(given["constraints"]), task == "least_squares"
    call = Call(task, given["fun"], given["args"], given=given)
    checking: dict[str, Any] = {
        "most_checks": options.budget.evaluations / 20,
        "batch": options.batch,
        "traced": is_traced(options.seed, options.temperature, options.gain, options.target),
    }
    reader = functools.partial(read_objective, float64=options.errordef is not None, **checking)
    if constraints or is_fit:
        reader = functools.partial(
            read_composite, constraints=constraints, has_residuals=is_fit, **checking
        )
        call = call._replace(args=(call.args, [(c.args, *c.limits) for c in constraints]))
    arguments = {name: given[name] for name in FUNCTION}
    if is_fit:
        return residuals.read_fit(reader, arguments, given, options.budget.evaluations / 10), call
    return reader(**arguments), call

"""`density_of_states`."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pisaa_jax.api import sequential_states
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.states import States
from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import replace
from pisaa_jax.objective import widths
from pisaa_jax.objective.objective import Objective, read_objective
from pisaa_jax.runtime import resuming, settings
from pisaa_jax.runtime.device_pool import cores
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import Arrays
from pisaa_jax.runtime.running import Call, running
from pisaa_jax.runtime.signals import one_call
from pisaa_jax.sampling.landscape import host_searcher
from pisaa_jax.sampling.volumes import chains, checkpoint
from pisaa_jax.sampling.volumes.estimate import Volumes
from pisaa_jax.sampling.volumes.levels import misses_basin
from pisaa_jax.sampling.volumes.plan import Driver
from pisaa_jax.sampling.volumes.state import Measurement, VolumeSetup
from pisaa_jax.xla.jaxprs import is_traced

POPULATION, REPLICATES_PER_CORE = 8, 8
SHORTEST_CHAIN = 5000  # iterations; a small budget gets few chains, since each has far to go
USUAL_ITERATIONS, USUAL_IN_PYTHON = 300_000, 10_000  # with no budget; it may take 4 times as many
INEXACT = "Float32 cannot resolve the lowest energies."
NO_MEANING = {
    "temperature": "it measures all temperatures at once; ask the result for one",
    "gain": "it takes θ from the flows between its levels, which needs no gain",
    "partition": "it places its own edges",
    "target_ess": "with no budget it runs until its errors are small",
}


@one_call
def density_of_states(
    energy: Callable[..., Any] | Problem,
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
    target_ess: None = None,
    moves: Any = None,
    temperature: None = None,
    gain: None = None,
    partition: None = None,
    polish: bool = True,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    checkpoint: Any = None,
    devices: Any = None,
    integrality: Any = None,
    vectorized: bool = False,
    workers: Any = None,
    batch: int | None = None,
) -> States:
    """Measure how much of a space lies at each energy, down to the lowest.

    One run gives tail probabilities, and the partition function and heat capacity at every
    temperature. With no budget, it runs until its errors are small. It also works inside `jit`,
    `vmap` and `scan`, given `max_evaluations` or `iterations`.

    Args:
        energy: `energy(x, *args)`, or a `Problem`, which may be discrete.
        bounds: A finite `(low, high)` pair for each coordinate, a dict of them, or a `Box`.
            Or `Spins`, `Bits` or `Permutations`.
        args: Further arguments of the function.
        x0: A start, or one for each chain.
        seed: An integer, a key or a NumPy generator. None takes fresh entropy.
        method: The chains' algorithm, as for `minimize`.
        population: The chains in each replicate.
        replicates: The number of independent populations.
        iterations: The most iterations of the chains.
        max_evaluations: The most calls of the function. A gradient counts as one.
        max_time: The most seconds, compiling included.
        target_ess: Must be None.
        moves: The chains' moves. They run at an infinite temperature.
        temperature: Must be None.
        gain: Must be None.
        partition: Must be None.
        polish: Whether to search for the lowest minima first, so that chains miss no deep basin.
        progress: Whether to show a progress bar.
        callback: Called now and then with the progress so far. It returns True to stop.
        checkpoint: A file to save the run in, and to resume from if it exists.
        devices: The JAX devices to use, or their number.
        integrality: A flag for each coordinate that must be an integer.
        vectorized: Whether the function is in Python and takes many rows at once.
        workers: A pool or a `map` for a function in Python.
        batch: How many points to evaluate at once, which is the number of chains by default.

    Returns:
        An object that answers for any energy or temperature in the range that was covered.

    Raises:
        ValueError: If the bounds are infinite or logarithmic, or a keyword has no meaning here.

    Examples:
        >>> import pisaa_jax as pj
        >>> states = pj.density_of_states(lambda x: x.sum(), [(0, 1)] * 2, iterations=10_000)
        >>> round(states.log_fraction_below(0.1))  # the log of 0.1 ** 2 / 2
        -5
    """
    given = locals()
    started, options = time.monotonic(), Options.among(given)
    for name, why in NO_MEANING.items():
        if given[name] is not None:
            raise ValueError(f"density_of_states takes no {name}: {why}")
    if options.traits.shrinking or not options.traits.bias:
        raise ValueError(
            f"method {method} has no bias over the whole space, so it finds no volumes"
        )
    function = energy, bounds, args, x0, integrality, vectorized, workers
    checks, traced = options.budget.evaluations / 20, is_traced(options.seed)
    read = functools.partial(
        read_objective, *function, most_checks=checks, traced=traced, batch=options.batch
    )
    saved = resuming.saved_settings(options.checkpoint)
    objective = read(float64=saved.get("path") == "float64")
    _require_volume(objective)
    if objective.is_traced:
        return sequential_states.in_trace(objective, options)
    if objective.problem.has_sweeps and options.moves is None:
        return sequential_states.by_passes(
            objective, resuming.settled(options), Call("density_of_states", energy, args), started
        )
    usual = math.inf
    if not options.has_budget:
        usual = USUAL_IN_PYTHON if objective.host else USUAL_ITERATIONS
        options = options.replace(iterations=4 * usual)
    options = resuming.settled(options)
    options = _with_sizes(objective, options)

    earlier = saved.get("earlier_evaluations", objective.checks)
    remarks = {"path": saved.get("path"), "earlier_evaluations": earlier}
    call = Call("density_of_states", energy, args, remarks=remarks)
    states = _measure(objective, options, call, usual, started)
    if states.message != INEXACT:
        return states
    objective = read(float64=True)
    remarks = {"path": "float64", "earlier_evaluations": states.nfev + objective.checks}
    call = call._replace(remarks=remarks, starts_anew=True)
    return _measure(objective, options, call, usual, started)


def _measure(
    objective: Objective, options: Options, call: Call, usual: float, started: float
) -> States:
    remarks = call.remarks or {}
    earlier = remarks["earlier_evaluations"]
    can_widen = bool(objective.program and not objective.x64 and not remarks["path"])
    with running(objective, options, started) as run:
        run.set_aside(earlier)
        algorithm = replace(
            chains.algorithm_for(objective, options, run.sizes[0]), mesh=run.device_pool.mesh
        )
        count = run.sizes[0] * run.sizes[1] // algorithm.population
        setup = VolumeSetup(algorithm, count, options.seed, objective.x0, usual, can_widen)
        searches = options.polish and objective.box is not None and objective.box.scale.any()
        plan = Driver(
            setup,
            run.device_pool,
            host_searcher(objective, algorithm, run.device_pool) if searches else None,
        )

        def restore(header: resuming.Header, arrays: Arrays) -> Measurement:
            return plan.restored(arrays, header["iterations"], header["evaluations"])

        last, reason = run.drive(plan, call, checkpoint.most_bytes(setup), restore)
        found, ceiling = plan.volumes(last), chains.forbidden()
    spent = earlier + (objective.host or last).evaluations
    if reason == "inexact":
        return States(spent, last.iterations, False, INEXACT, (), None, ceiling)
    message = MESSAGES[reason]
    if found is None or found.energy[0] >= ceiling:
        cause = "the run was too short" if found is None else "no point had a finite energy"
        found, message = None, f"No volume was measured, because {cause}. {message}"
    return States(
        nfev=spent,
        nit=last.iterations,
        success=found is not None and reason not in ("SIGINT", "SIGTERM"),
        message=message,
        diagnostics=(*_notes(found, last), *objective.notes),
        _volumes=found,
        _forbidden=ceiling,
    )


def _require_volume(objective: Objective) -> None:
    if objective.layout.log_box is not None:
        raise ValueError(
            "a share of a Box with log= could mean two things. Give the bounds of the logarithm, "
            "and let the energy take the exponential; or leave log= out"
        )
    if (
        objective.box
        and not is_traced(objective.box)
        and np.isinf(objective.box.upper - objective.box.lower).any()
    ):
        raise ValueError("density_of_states needs finite bounds, since it measures shares of them")


def _with_sizes(objective: Objective, options: Options) -> Options:
    """Choose many small replicates, since the errors come from how they differ."""
    most = 32 if objective.host else POPULATION * REPLICATES_PER_CORE * max(2, cores())
    most = widths.wide_batch(objective) or most if options.batch or not objective.host else most
    most = min(most, settings.COMFORTABLE_ELEMENTS // individual(objective.problem).size)
    chains = 2 ** int(math.log2(max(4, min(most, options.budget.evaluations / SHORTEST_CHAIN))))
    if objective.x0 is None or objective.x0.ndim == individual(objective.problem).ndim:
        usual = int(np.clip(chains // 8, 1, POPULATION))
        options = options.replace(population=options.population or usual)
    population = (options.population or len(objective.x0)) if options.traits.population else 1
    return options.replace(replicates=options.replicates or max(4, chains // population))


def _notes(found: Volumes | None, run: Measurement) -> list[str]:
    if found is None:
        return []
    notes, lowest = [], found.lowest_energy
    if found.first_trusted or run.levels.locate(found.energy[0]) > 0:
        notes.append(
            f"Chains met energies down to {run.best_energy:.7g}, but too few went to and fro below "
            f"{lowest:.7g}. If a deeper basin lies there, low temperatures may be wrong. "
            "Raise the budget."
        )
    if misses_basin(run.levels, float(found.energy[0]), run.searched_energy):
        notes.append(
            f"A search found an energy of {run.searched_energy:.7g}, far below what the chains "
            "measured, so low temperatures may be wrong. Raise the budget."
        )
    return [*notes, *sequential_states.of_disagreement(found)]

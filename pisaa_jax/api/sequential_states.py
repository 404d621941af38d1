"""`density_of_states` by sequential Monte Carlo: inside a trace, and for problems with sweeps."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.api import traced
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.states import States
from pisaa_jax.core.algorithm import Algorithm, individual
from pisaa_jax.objective import widths
from pisaa_jax.objective.objective import Objective
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import iterations_within
from pisaa_jax.runtime.running import Call, running
from pisaa_jax.sampling.volumes import chains, sequential
from pisaa_jax.sampling.volumes.estimate import Volumes
from pisaa_jax.sampling.volumes.passes import Annealer
from pisaa_jax.xla.compiling import jit
from pisaa_jax.xla.sharding import sharded_freely

SHORTEST_PASS = 600  # evaluations of one chain, in sequential Monte Carlo
LARGE_ERROR = 0.5


def by_passes(objective: Objective, options: Options, call: Call, started: float) -> States:
    options = _with_sizes(objective, options)
    with running(objective, options, started) as run:
        algorithm = chains.algorithm_for(objective, options, run.sizes[0])
        count = run.sizes[0] * run.sizes[1] // algorithm.population
        plan = Annealer(algorithm, count, options.seed, options.has_budget)
        last, reason = run.drive(plan, call, plan.most_bytes(), lambda _, a: plan.restored(a))
        found, ceiling = plan.volumes(last), chains.forbidden()
    message = "No volume was measured, because the run was too short. " * (found is None)
    return States(
        nfev=last.evaluations,
        nit=last.iterations,
        success=found is not None and reason not in ("SIGINT", "SIGTERM"),
        message=message + MESSAGES[reason],
        diagnostics=() if found is None else of_disagreement(found),
        _volumes=found,
        _forbidden=ceiling,
    )


def in_trace(objective: Objective, options: Options) -> States:
    traced.check(options)
    options = _with_sizes(objective, options)
    assert options.population is not None and options.replicates is not None
    known = chains.algorithm_for(objective, options, options.population, sequential.box_moves())
    if options.moves is None and objective.problem.moves is None:  # crossovers would bias it
        pairs = zip(known.moves, known.rates.tolist(), strict=True)
        alone = [(move, rate) for move, rate in pairs if not move.partners]
        known = chains.algorithm_for(objective, options.replace(moves=alone), options.population)
    count = options.population * options.replicates // known.population
    costs = count * np.array([move.evaluations(known.population) for move in known.moves])
    stages, chain_count = sequential.stages(known), count * known.population
    left = options.budget.evaluations - objective.checks - chain_count
    most = min(options.budget.iterations, left / costs.min())
    iterations = iterations_within(costs, known.rates, 0, most, left, math.inf)[0]
    length = iterations // stages
    if length < sequential.SHORTEST:
        least = stages * sequential.SHORTEST
        raise ValueError(
            f"inside jit or vmap, this space needs at least {least:,} iterations, or "
            f"{chain_count + least * costs.max():,} evaluations"
        )
    spent = iterations_within(costs, known.rates, 0, length * stages, left, math.inf)[1]

    def measure(algorithm: Algorithm, key: jax.Array) -> tuple[Volumes, jax.Array]:
        with jax.numpy_rank_promotion("allow"):
            found = sequential.run(traced.with_static_costs(algorithm, known), count, length, key)
            return found, (found.energy[0] < chains.forbidden()) & (
                found.lowest_error() < LARGE_ERROR
            )

    given = jax.lax.stop_gradient((known, traced.key_of(options)))
    found, success = sharded_freely(jit(measure), *given)
    counts = (
        jnp.asarray(min(spent + chain_count + objective.checks, 2**31 - 1)),
        jnp.asarray(length * stages),
    )
    return States(*counts, success, MESSAGES["budget"], (), found, chains.forbidden())  # type: ignore[arg-type]


def _with_sizes(objective: Objective, options: Options) -> Options:
    """A small budget gets fewer chains, so that each can still move in every stage."""
    wanted = widths.wide_batch(objective) or sequential.REPLICATES * sequential.POPULATION
    size = individual(objective.problem).size
    most = min(wanted, settings.ROOMY_ELEMENTS / size, options.budget.evaluations / SHORTEST_PASS)
    replicates = options.replicates or sequential.REPLICATES
    population = options.population or 2 ** int(math.log2(max(4, most / replicates)))
    return options.replace(population=population, replicates=replicates)


def of_disagreement(found: Volumes) -> tuple[str, ...]:
    if (error := found.lowest_error()) < LARGE_ERROR:
        return ()
    return (
        f"The replicates disagree: at the lowest energies the log share is uncertain by "
        f"{error:.2g}. Look at each answer's error, or raise the budget.",
    )

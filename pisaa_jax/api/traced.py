"""`minimize` inside a caller's `jit`, `vmap` or `scan`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from pisaa_jax.api import concluding, searching, settings
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.options import Options
from pisaa_jax.api.result import History, Result
from pisaa_jax.api.summary import statistics
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.checks import is_traced
from pisaa_jax.core.compiling import jit
from pisaa_jax.intake.objective import Objective
from pisaa_jax.search import plan, verdict
from pisaa_jax.search.counts import count, total
from pisaa_jax.search.recipe import Recipe
from pisaa_jax.search.state import Search

T = TypeVar("T")

NEED_THE_HOST = ("max_time", "progress", "callback", "checkpoint", "devices")


def check(options: Options) -> None:
    named = [name for name in NEED_THE_HOST if getattr(options, name)]
    if options.seed is None:
        named.append("seed=None")
    if named:
        raise ValueError(
            f"{' and '.join(named)} cannot be used inside jit, vmap or scan, where there is no host"
        )
    if not options.has_budget:
        raise ValueError("inside jit, vmap or scan, give iterations or max_evaluations")


def minimize_traced(objective: Objective, options: Options) -> Result:
    """One block holds all replicates, and the budget is always spent."""
    searching.narrow_sizes(objective, options)
    # The caller's batch, not more replicates, is what should fill a device.
    options.replicates = options.replicates or 1
    sizes = population, replicates = settings.choose_sizes(objective, options, jax.devices())
    algorithm = searching.algorithm_for(objective, options, population)
    block = population * replicates // algorithm.population
    recipe, first = searching.beginning(objective, options, algorithm, sizes, block)(0)
    budget = options.budget[0], options.budget[1] - concluding.evaluations(objective)
    state, ending = _sharded_freely(_search, recipe, algorithm, first, *map(count, budget))

    groups = ending.best.energy.reshape(replicates, -1)
    leaders = groups.argmin(1) + groups.shape[1] * jnp.arange(replicates)
    points, energies = ending.best.x[leaders], groups.min(1)
    fun, place, chains = energies.min(), state.place, state.annealing.chains
    rows, spent, values = state.records
    filled = jnp.minimum(jnp.arange(len(values)), rows - 1)  # the last record is repeated
    spent, values = total(spent[filled], jnp), values[filled]
    progress = values[:, 1:].T.reshape(replicates, -1, len(values)).min(1)
    proposed, accepted, invalid, _, visits = (total(part, jnp) for part in state.annealing.tally)
    result = Result(
        x=objective.decode(points[energies.argmin()]),
        fun=fun,
        replicate_x=objective.decode(points),
        replicate_fun=energies,
        nfev=total(place.evaluations, jnp),
        nit=total(place.iterations, jnp),
        success=jnp.isfinite(fun) if options.target is None else fun <= options.target,  # type: ignore[arg-type]
        agreeing=verdict.evidence(recipe, [ending], jnp).agreeing,
        message=MESSAGES["budget"],
        trace=History(spent[:, 0], spent[:, 1], values[:, 0], progress),
        settings={"method": options.method, "population": population, "replicates": replicates},
        diagnostics=(),
        statistics=statistics(
            algorithm, chains.theta, chains.seen, visits, proposed, accepted, invalid.sum(), jnp
        ),
    )
    return concluding.concluded(objective, result, points[energies.argmin()], [state])


def _sharded_freely(function: Callable[..., T], *arguments: object) -> T:
    """JAX cannot map our loops over an explicitly sharded batch, so XLA shards their insides."""
    tracers = filter(is_traced, jax.tree.leaves(arguments))
    meshes = [jax.typeof(tracer).sharding.mesh for tracer in tracers]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        arguments = jax.tree.map(jnp.asarray, arguments)
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)


@jit
def _search(
    recipe: Recipe,
    algorithm: Algorithm,
    first: Search,
    iterations: jax.Array,
    evaluations: jax.Array,
) -> tuple[Search, verdict.Ending]:
    state = plan.run(recipe, algorithm, first, iterations, evaluations)
    return state, verdict.ending(recipe, state)

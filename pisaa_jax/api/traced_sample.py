"""`sample` inside a caller's `jit`, `vmap` or `scan`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.api import members, sample_notes, traced
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.samples import Samples
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.state import Array
from pisaa_jax.objective import widths
from pisaa_jax.objective.objective import Objective
from pisaa_jax.objective.priors import PRESSING, Distributions, Prior
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.options import Options
from pisaa_jax.sampling.adaptation import first_algorithm
from pisaa_jax.sampling.evidence import Evidence
from pisaa_jax.sampling.traced import chains, schedule
from pisaa_jax.sampling.traced.schedule import Choices, Outcome, Schedule
from pisaa_jax.sampling.weighting import HEAVY_TAIL, MOST_WEIGHED
from pisaa_jax.xla.compiling import jit
from pisaa_jax.xla.platforms import default_devices
from pisaa_jax.xla.sharding import sharded_freely


def sample_traced(
    objective: Objective,
    prior: Prior | None,
    options: Options,
    asks_for_chains: bool,
    target_ess: float | None,
) -> Samples:
    """The budget is always spent. `success` is False where a plain call would leave a note."""
    traced.check(options)
    algorithm, plan = _planned(objective, options, asks_for_chains)
    known = algorithm

    def run(algorithm: Algorithm, key: Array, x0: Array | None) -> Outcome:
        with jax.numpy_rank_promotion("allow"):
            return schedule.run(traced.with_static_costs(algorithm, known), plan, x0, key)

    given = jax.lax.stop_gradient((algorithm, traced.key_of(options), objective.x0))
    found = sharded_freely(jit(run), *given)
    with jax.numpy_rank_promotion("allow"):
        draws = objective.decode(found.x)
        log_density = objective.log_density(found.x, found.energy)
        log_prior = 0.0
        is_pressed = jnp.asarray(False)
        if prior is not None:
            z, prior_density = draws, jax.vmap(prior.log_density)(draws)
            is_beyond = (z < prior.bulk[0]) | (z > prior.bulk[1])
            is_pressed = (jnp.sum(found.weights[:, None] * is_beyond, 0) > PRESSING).any()
            draws, log_density = (
                members.for_each(prior.parameters, z, 1),
                log_density - prior_density,
            )
            log_prior = np.nan if isinstance(prior, Distributions) else 0.0
    chain_count = plan.replicates * algorithm.population * bool(plan.iterations)
    least = max(sample_notes.LOW_ESS, sample_notes.LOW_ESS_PER_CHAIN * chain_count)
    doubts = sample_notes.Doubts(
        has_no_draws=~found.weights.any(),
        has_no_modes=~found.has_modes
        | (plan.search is None and bool(options.polish and objective.box)),
        may_lack_modes=found.unseen > sample_notes.MUCH_MASS,
        may_hide_modes=found.may_hide_modes,
        has_low_ess=~(found.ess >= jnp.maximum(least, target_ess or 0)),
        has_heavy_tail=found.tail_index > HEAVY_TAIL,
        presses_on_prior=is_pressed,
    )
    moves = [move.name for move in algorithm.moves] + ["jump"] * plan.choices.has_jumps
    subregions = np.arange(algorithm.partition.subregions)
    xp: Any = jnp  # the fields' types are those of a plain call
    return Samples(
        draws=draws,
        log_weights=xp.log(found.weights),
        log_density=log_density,
        subregion_mass=xp.sum(found.weights * (found.subregion == subregions[:, None]), 1),
        ess=found.ess,
        nfev=xp.asarray(min(plan.evaluations + objective.checks, 2**31 - 1)),
        nit=xp.asarray(plan.iterations * len(chains.GAINS)),
        success=~xp.stack(doubts).any(),
        message=MESSAGES["budget"],
        settings={
            "method": options.method,
            "population": algorithm.population,
            "replicates": plan.replicates,
        },
        statistics=traced.statistics_of(algorithm, found.state, tuple(moves)),
        _notes=(),
        _evidence=Evidence(found.log_evidence, found.error),
        _are_independent=not plan.iterations,
        _log_prior=log_prior,
        _doubts=doubts,
    )


def _planned(
    objective: Objective, options: Options, asks_for_chains: bool
) -> tuple[Algorithm, Schedule]:
    options = options.replace(replicates=options.replicates or 1)
    population, replicates = settings.choose_sizes(objective, options, default_devices())
    algorithm = first_algorithm(objective, options, population)
    size = objective.box.scale.size if objective.box else np.inf
    adapts = settings.rates_adapt(objective, options) and size < np.inf
    interact = options.traits.crossover and algorithm.population > 1
    choices = Choices(
        fits_moves=adapts,
        has_jumps=adapts and interact and size <= MOST_WEIGHED,
        places_partition=options.partition is None,
        sets_gain=options.gain is None and options.traits.bias,
    )
    places_chains = objective.x0 is not None and objective.x0.ndim > 1
    return algorithm, Schedule.within(
        options.budget._replace(evaluations=options.budget.evaluations - objective.checks),
        algorithm,
        population * replicates // algorithm.population,
        choices,
        searches=bool(options.polish) and size <= MOST_WEIGHED,
        weighs=size <= MOST_WEIGHED,
        wants_chains=asks_for_chains or places_chains or not adapts or size > MOST_WEIGHED,
        has_gradient=objective.differentiable,
        batch=options.batch or widths.TRACED_POINTS,
    )

"""`minimize` inside a caller's `jit`, `vmap`, `scan` or `grad`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.api import fitting
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.result import History, Minima, Result
from pisaa_jax.api.summary import Statistics, statistics
from pisaa_jax.core.algorithm import Algorithm, begin, individual
from pisaa_jax.core.composite import Composite, jacobian
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.state import Array, State
from pisaa_jax.objective import evaluator
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize import (
    archive,
    chains,
    covariance,
    fixed_schedule,
    hessian,
    searching,
    sensitivity,
)
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.fixed_schedule import Ends, Searched
from pisaa_jax.optimize.local.arrays import epsilon
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.options import Options
from pisaa_jax.xla.compiling import jit
from pisaa_jax.xla.jaxprs import is_traced
from pisaa_jax.xla.platforms import default_devices
from pisaa_jax.xla.sharding import sharded_freely

NEED_THE_HOST = ("max_time", "progress", "callback", "checkpoint", "devices")
RUNGS = 5  # of the steps for differences, where JAX has no derivative


class Answer(NamedTuple):
    x: Array
    fun: Array
    violation: Array
    covariance: Array | None = None
    reduced_chi_square: Array | None = None
    residuals: Array | None = None


def minimize_traced(objective: Objective, options: Options) -> Result:
    """The budget is always spent. The caller's batch, not more replicates, should fill a device."""
    check(options)
    options = searching.narrowed(objective, options)
    options = options.replace(replicates=options.replicates or 1)
    configuration = searching.configured(
        objective, options, settings.choose_sizes(objective, options, default_devices())
    )
    algorithm, terms = configuration.algorithm, configuration.terms
    if configuration.adapts_rates:
        algorithm = replace(
            algorithm, rates=chains.first_rates(configuration, options.budget.evaluations)
        )
    kept = (
        0 if terms is None else 1 + 2 * RUNGS * configuration.box.scale.size * bool(terms.residuals)
    )
    kept += 0 if options.errordef is None else fitting.hessian_evaluations(objective)
    budget = options.budget._replace(
        evaluations=options.budget.evaluations - kept - objective.checks
    )

    if options.errordef is not None and budget.evaluations < kept:
        raise ValueError(f"with errordef, max_evaluations must be at least {2 * kept:,} here")

    def search(
        algorithm: Algorithm, key: Array, x0: Array | None
    ) -> tuple[Searched, Answer, Minima, Array]:
        algorithm = with_static_costs(algorithm, known)
        own = dataclasses.replace(configuration, algorithm=algorithm, x0=x0)
        with jax.numpy_rank_promotion("allow"):
            found = fixed_schedule.run(own, key, budget)
            return found, _answer(objective, options, own, found.ends), *_minima(own, found.ends)

    known, given = algorithm, (algorithm, key_of(options), objective.x0)
    found, answer, minima, agreeing = sharded_freely(jit(search), *jax.lax.stop_gradient(given))

    ends, count = found.ends, configuration.replicates
    owned = jnp.where(
        np.arange(len(ends.energy)) % count == np.c_[:count], ends.energy[None], jnp.inf
    )
    leaders = jnp.where(owned.min(1) < jnp.inf, owned.argmin(1), np.arange(count))
    integers: Array = np.array(objective.layout.integers or False)
    x, fun = sensitivity.differentiable(algorithm.problem, answer.x, answer.fun, integers)
    rest = (
        ends.x[leaders],
        owned.min(1),
        minima,
        answer,
        statistics_of(algorithm, found.chains or chains.first(configuration, np.inf).state, ()),
    )
    points, energies, minima, answer, seen = sensitivity.undifferentiable(algorithm.problem, rest)
    nfev = found.evaluations + kept + objective.checks
    nit = jnp.asarray(found.iterations)
    is_found = energies.min() < jnp.inf
    return Result(
        x=objective.decode(x),
        fun=fun,  # type: ignore[arg-type]
        replicate_x=objective.decode(points),
        replicate_fun=energies,  # type: ignore[arg-type]
        nfev=nfev,  # type: ignore[arg-type]
        nit=nit,  # type: ignore[arg-type]
        success=is_found if options.target is None else is_found & (answer.fun <= options.target),  # type: ignore[arg-type]
        agreeing=agreeing,  # type: ignore[arg-type]
        message=MESSAGES["budget"],
        trace=History(nit[None], nfev[None], jnp.zeros(1), energies[:, None]),  # type: ignore[arg-type]
        settings={
            "method": options.method,
            "population": configuration.population,
            "replicates": count,
        },
        diagnostics=(),
        statistics=seen._replace(moves=tuple(move.name for move in algorithm.moves)),
        minima=minima._replace(x=objective.decode(minima.x)),
        constraint_violation=answer.violation,  # type: ignore[arg-type]
        covariance=answer.covariance,  # type: ignore[arg-type]
        residuals=answer.residuals,  # type: ignore[arg-type]
        _reduced_chi_square=answer.reduced_chi_square,  # type: ignore[arg-type]
    )


def key_of(options: Options) -> Array:
    """Return the seed as two words."""
    words = options.seed
    words = words if len(words) == 2 else tuple(np.random.SeedSequence(words).generate_state(2))
    return jnp.stack([jnp.asarray(word, "u4") for word in words])


def with_static_costs(algorithm: Algorithm, known: Algorithm) -> Algorithm:
    """The lengths of a schedule follow from the moves' rates and costs, so those are not traced."""
    pairs = zip(algorithm.moves, known.moves, strict=True)
    moves = tuple(replace(move, cost=own.cost) for move, own in pairs)
    rates = algorithm.rates if is_traced(known.rates) else known.rates
    return replace(algorithm, rates=rates, moves=moves)


def check(options: Options) -> None:
    named = [name for name in NEED_THE_HOST if getattr(options, name)]
    if options.seed is None:
        named.append("seed=None")
    if named:
        raise ValueError(
            f"{' and '.join(named)} cannot be used inside jit, vmap or scan, where there is no host"
        )
    if not options.has_budget:
        raise ValueError("inside jit, vmap, scan or grad, give iterations or max_evaluations")


def _answer(
    objective: Objective, options: Options, configuration: Configuration, ends: Ends
) -> Answer:
    """The lowest end, or the least violating one if none is feasible."""
    problem = configuration.algorithm.problem
    best = jnp.where(ends.energy.min() < jnp.inf, ends.energy.argmin(), ends.violation.argmin())
    x = ends.x[best]
    if not isinstance(problem, Composite):
        answer = Answer(x, ends.energy[best], jnp.zeros_like(ends.energy[best]))
        if options.errordef is None:
            return answer
        gradients = lambda rows: evaluator.derivatives(problem, rows)[1]  # noqa: E731
        curvature = hessian.measured(
            configuration.box,
            x,
            lambda rows: evaluator.values(problem, rows)[0],
            gradients if configuration.has_gradient else None,
            fitting.is_free(objective),
            options.errordef,
        )
        matrix = fitting.in_users_terms(objective, x, curvature.found.covariance)
        return answer._replace(covariance=matrix)
    terms, box = problem.terms, configuration.box
    plain = replace(problem, terms=replace(terms, loss=None))
    values = plain.values(x)
    answer = Answer(
        x, terms.objective(terms.effective(values)), terms.excess(values).max(initial=0.0)
    )
    if not terms.residuals:
        return answer
    rough = covariance.by_differences(
        box, x, values, lambda rows: evaluator.values(plain, rows)[0], magnitude(box, x), RUNGS
    )
    derivatives, least = rough.jacobian, epsilon(box) ** covariance.EXACT_RANK
    if configuration.has_gradient:
        exact = jacobian(plain, x)[1]
        derivatives = jnp.where(jnp.isfinite(exact), exact, derivatives)
    else:
        least = jnp.maximum(least, (rough.error * derivatives.any(0)).max())
    free = fitting.is_free(objective)
    found = covariance.uncertainty(terms, values, derivatives, free, least, options.absolute_sigma)
    return answer._replace(
        covariance=fitting.in_users_terms(objective, x, found.covariance),
        reduced_chi_square=answer.fun / found.freedom,
        residuals=fitting.users_residuals(objective, terms, values),
    )


def _minima(configuration: Configuration, ends: Ends) -> tuple[Minima, Array]:
    """With a fixed number of rows, of which the spare ones are infinite; and how many agree."""
    order = jnp.argsort(ends.energy)
    x, energy = ends.x[order], ends.energy[order]
    if configuration.is_box:
        box = configuration.box
        gaps = jnp.abs(box.displacement(x[:, None], x[None])) * box.scale
        is_same = (gaps <= 10 * archive.SAME_POINT * magnitude(box, x)[None]).all(2)
    else:
        is_same = (x[:, None] == x[None]).reshape(len(x), len(x), -1).all(2)
    is_same &= (energy < jnp.inf)[None]
    is_first = ~jnp.tril(is_same, -1).any(1) & (energy < jnp.inf)
    order = jnp.argsort(~is_first, stable=True)
    columns: list[Array] = [x, jnp.where(is_first, energy, jnp.inf), is_same.sum(1) * is_first]
    minima = Minima(*(column[order] for column in columns))
    is_tied = (energy <= energy[0] + 64 * jnp.finfo(energy.dtype).eps * jnp.abs(energy[0])) & (
        energy < jnp.inf
    )
    agreeing = (is_same[0] | is_tied).sum()
    # Lanes that only polish the chains' points are no more independent than those are.
    return minima, agreeing if configuration.explores else jnp.minimum(
        agreeing, configuration.replicates
    )


def statistics_of(algorithm: Algorithm, state: State | None, moves: tuple[str, ...]) -> Statistics:
    """`state` is None if no chain has run."""
    if state is None:
        one, real = individual(algorithm.problem), algorithm.rates.dtype
        chain = np.zeros((1, 1, *one.shape), one.dtype), np.zeros((1, 1), real)
        state, moves = (
            begin(algorithm, np.zeros((1, 2), "u4"), *chain),
            moves[: len(algorithm.moves)],
        )
    counts = (jnp.asarray(part).sum(0).astype("i4") for part in state.counts[:3])
    visits, (proposed, accepted, invalid) = jnp.asarray(state.visits).astype("i4"), counts
    given = state.theta, state.seen, visits, proposed, accepted, invalid.sum()
    return statistics(algorithm, *given, jnp)._replace(moves=moves)

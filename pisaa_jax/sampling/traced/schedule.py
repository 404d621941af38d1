"""The schedule inside a trace: search for modes, run chains if they are wanted, and weigh draws.

Nothing that is counted may depend on the density, since under `vmap` every member of the batch
would pay for every branch that one of them takes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.random import stream
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import State
from pisaa_jax.runtime.plan import Budget, iterations_within
from pisaa_jax.sampling import importance
from pisaa_jax.sampling.discovery import MATTERS
from pisaa_jax.sampling.evidence import LEAST_OVERLAP
from pisaa_jax.sampling.traced import chains, components, search, weighting
from pisaa_jax.sampling.traced.chains import Choices
from pisaa_jax.sampling.traced.components import Components
from pisaa_jax.sampling.traced.search import Modes
from pisaa_jax.sampling.verdict import NARROW, SAME_WIDTH

# Shares of the budget:
SEARCH_SHARE, SEARCH_SHARE_BESIDE_CHAINS = 0.45, 0.2
EVIDENCE_SHARE = 0.1  # for importance sampling, where the draws are the chains'
SPARES = 8  # components, beside those of the modes
SPARE_MASS = 1e-9  # of each, until it is moved to where the mixture falls short
WIDE = 0.3  # of the box: the one component there is, if no mode is known


class Schedule(NamedTuple):
    """The lengths of the stages. They are static."""

    search: search.Sizes | None
    iterations: int  # of each of the chains' stages; 0 if the draws are importance samples
    weighting: weighting.Sizes | None
    replicates: int
    has_gradient: bool
    choices: Choices
    evaluations: int

    @classmethod
    def within(
        cls,
        budget: Budget,
        algorithm: Algorithm,
        replicates: int,
        choices: Choices,
        searches: bool,
        weighs: bool,
        wants_chains: bool,
        has_gradient: bool,
        batch: int,
    ) -> "Schedule":
        count, size = replicates * algorithm.population, core.individual(algorithm.problem).size
        own = [move.evaluations(algorithm.population) * replicates for move in algorithm.moves]
        costs, rates = (
            np.array(own + [count] * choices.has_jumps),
            chains.rates(algorithm, choices),
        )
        total = min(budget.evaluations, budget.iterations * (costs @ rates) / (1 - SEARCH_SHARE))
        share = SEARCH_SHARE_BESIDE_CHAINS if wants_chains else SEARCH_SHARE
        searching = search.Sizes.within(share * total, size, has_gradient) if searches else None
        spent, iterations = searching.evaluations if searching else 0, 0
        if wants_chains:
            left, stages = total * (1 - EVIDENCE_SHARE * weighs) - spent - count, len(chains.GAINS)
            most = min(budget.iterations, left / costs.min())
            iterations = iterations_within(costs, rates, 0, most, left, math.inf)[0] // stages
            if iterations < 1:
                raise ValueError(f"the budget must allow the chains at least {stages} iterations")
            spent += (
                count + iterations_within(costs, rates, 0, iterations * stages, left, math.inf)[1]
            )
        left = min(total - spent, EVIDENCE_SHARE * total if wants_chains else math.inf)
        weighing = (
            weighting.Sizes.within(left, batch) if weighs and left >= weighting.BIRTHS else None
        )
        if weighing is None and not wants_chains:
            raise ValueError("max_evaluations is too small to draw anything")
        spent += weighing.rounds * weighing.draws if weighing else 0
        return cls(searching, iterations, weighing, replicates, has_gradient, choices, int(spent))


class Outcome(NamedTuple):
    x: Array  # rows
    energy: Array
    weights: Array
    subregion: Array
    ess: Array
    log_evidence: Array
    error: Array
    tail_index: Array  # of the importance weights
    unseen: Array  # the mass in modes that neither search has found
    has_modes: Array
    may_hide_modes: Array  # that are much narrower than those found
    state: State | None  # of the chains


def run(algorithm: Algorithm, schedule: Schedule, x0: Array | None, key: Array) -> Outcome:
    problem, box, real = algorithm.problem, algorithm.problem.space, algorithm.rates.dtype
    modes = mixture = ran = None
    if isinstance(box, Box):
        modes = Modes.none(box, 1)
        if schedule.search is not None:
            modes, are_explained = search.run(
                problem, schedule.has_gradient, x0, schedule.search, key
            )
        mixture = _first_mixture(box, modes, x0)
    if schedule.iterations:
        x = _starts(algorithm, schedule, mixture, x0, key)
        is_fitted = schedule.weighting is not None or schedule.choices.fits_moves
        ran = chains.run(
            algorithm, schedule.choices, x, mixture if is_fitted else None, schedule.iterations, key
        )
        mixture = ran.mixture

    nothing = jnp.zeros((), real)
    evidence, unseen, tail, has_modes = jnp.full(2, np.nan, real), nothing, nothing, nothing == 0
    may_hide = ~has_modes
    if schedule.weighting is not None and mixture is not None and modes is not None:
        pool, mixture = weighting.run(problem, modes, mixture, schedule.weighting, key)
        ess, tail = weighting.effective_size(pool.weights), importance.tail_index(pool.log_weight)
        draws = pool.x.T, pool.energy, pool.weights, jnp.zeros(len(pool.energy), "i4")
        evidence = jnp.where(
            ess < LEAST_OVERLAP, np.nan, jnp.stack([pool.log_evidence, pool.error])
        )
    if ran is not None:
        weights = chains.weights_of(ran.draws)
        parts = ran.draws.x, ran.draws.energy, weights, ran.draws.subregion
        draws = tuple(part.reshape(-1, *part.shape[3:]) for part in parts)  # type: ignore[assignment]
        ess = chains.effective_size(ran.draws, weights)
    if isinstance(box, Box) and modes is not None and schedule.search is not None:
        unseen, has_modes = _unseen(box, modes, draws[0].T, draws[2]), (modes.energy < np.inf).any()
        candidates = schedule.search.rounds * schedule.search.lanes * schedule.search.depth
        may_hide = are_explained & _may_hide_modes(box, modes, candidates)
    rounding = jnp.finfo(real).eps * jnp.abs(evidence[0])
    error = jnp.sqrt(evidence[1] ** 2 + unseen**2 + rounding**2)
    return Outcome(
        *draws, ess, evidence[0], error, tail, unseen, has_modes, may_hide, ran and ran.state
    )


def _first_mixture(box: Box, modes: Modes, x0: Array | None) -> Components:
    """Return a component for each mode, and spare ones. With no mode, a wide spare one serves."""
    size, real = len(box.scale), box.scale.dtype
    start = 0.0 if x0 is None else jnp.atleast_2d(x0).mean(0)
    middle = jnp.where(jnp.isfinite(box.upper - box.lower), (box.lower + box.upper) / 2, start)
    factors = jnp.tile(WIDE * jnp.eye(size, dtype=real), (SPARES, 1, 1))
    mass = jnp.zeros(SPARES, real).at[0].set(SPARE_MASS)
    spares = Components.of(box, jnp.tile(middle.astype(real), (SPARES, 1)), factors, mass)
    known = modes.shapes._replace(mass=weighting.normalised(modes.log_mass))
    mixture = jax.tree.map(lambda *parts: jnp.concatenate(parts), known, spares)
    return mixture._replace(mass=mixture.mass / mixture.mass.sum())


def _starts(
    algorithm: Algorithm,
    schedule: Schedule,
    mixture: Components | None,
    x0: Array | None,
    key: Array,
) -> Array:
    """Return a population for each replicate. It holds `x0`, as one chain or as all."""
    box, random = algorithm.problem.space, stream(key, 3)
    shape = schedule.replicates, algorithm.population
    if isinstance(box, Box) and mixture is not None:
        noise = components.noise(random, len(box.scale), math.prod(shape))
        x = components.draw(box, mixture, noise, random.uniform(noise.shape[1:]))[0]
        x = x.T.reshape(*shape, -1)
    else:
        x = core.draw(algorithm.problem, random.bits((shape[0], 2)), shape[1])[1]
    if x0 is None:
        return x
    x0 = jnp.asarray(x0, x.dtype)
    return jnp.resize(x0, x.shape) if x0.ndim == x.ndim - 1 else x.at[:, 0].set(x0)


def _may_hide_modes(box: Box, modes: Modes, candidates: int) -> Array:
    """The plain call's rule: the modes differ in width, and the candidates were too few to meet one
    that is ten times narrower."""
    free, matters = jnp.sum(box.scale > 0), weighting.normalised(modes.log_mass) > MATTERS
    volumes = modes.shapes.log_volumes
    spread = jnp.where(matters, volumes, -np.inf).max() - jnp.where(matters, volumes, np.inf).min()
    return (jnp.exp(-spread / free) < SAME_WIDTH) & (float(candidates) ** (-1 / free) > NARROW)


def _unseen(box: Box, modes: Modes, x: Array, weights: Array) -> Array:
    """Return the mass that is probably missing, given the share of the draws that each mode has."""
    count = min(len(weights), 512)
    rows = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(count, dtype=x.dtype) + 0.5) / count)
    x = x[:, jnp.minimum(rows, len(weights) - 1)]
    labels = jnp.argmin(modes.shapes.squares(box, x) / 2 + modes.energy[:, None], 0)
    is_own = (labels == jnp.arange(len(modes.energy))[:, None]).astype(x.dtype)
    offsets = box.displacement(x.T, modes.shapes.means[labels])
    spreads = jnp.sqrt(is_own @ offsets**2 / (is_own.sum(1, keepdims=True) + 10))
    mass = weighting.normalised(modes.log_mass)
    unseen = modes.unseen(box, jnp.minimum(is_own.mean(1), mass), spreads)
    # With every place taken by a mode that matters, there are probably as many again.
    return jnp.where(mass.min() > MATTERS, jnp.maximum(unseen, mass.min() * len(mass)), unseen)

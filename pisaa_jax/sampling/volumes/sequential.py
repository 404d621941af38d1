"""Volumes by sequential Monte Carlo, in stages of fixed shape.

In each stage PISAA's chains draw from `exp(-β energy)` below an edge. Then the edge falls, which
is nested sampling; or for sweeps, which need a temperature, β rises, which is population annealing.
Each replicate resamples its own chains, so the replicates give errors by the jackknife.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.pytree import close, replace
from pisaa_jax.core.random import Random, stream
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.spaces import Box, Permutations
from pisaa_jax.moves import leap, metropolis
from pisaa_jax.sampling.volumes.chains import forbidden
from pisaa_jax.sampling.volumes.estimate import Volumes
from pisaa_jax.xla.compiling import lookup, store

REPLICATES, POPULATION = 8, 32
SHORTEST = 4  # iterations of a stage
RECORDS, KEPT = (
    64,
    4,
)  # of the chains' energies in a stage: the most, and those that the answer holds
COOLING = 0.5  # β rises by this much over the spread of the energy
WALL = 1e9  # the bias θ above the edge
# The log volume that a box is followed down by, and more for each coordinate. In a smooth basin
# that takes the energy down a thousandfold or more.
DEPTH, DEPTH_PER_COORDINATE = 8, 3


class Population(NamedTuple):
    x: Array  # (replicates, population, ...)
    energy: Array
    step_sizes: Array
    beta: Array
    edge: Array
    log_norms: Array  # of this stage's density: from all replicates, and then without each


class Record(NamedTuple):
    energy: Array  # (replicates, draws)
    beta: Array
    edge: Array
    log_norms: Array


def stages(algorithm: Algorithm) -> int:
    """Return enough of them to reach the lowest energies."""
    space, size = algorithm.problem.space, core.individual(algorithm.problem).size
    if isinstance(space, Box):
        return math.ceil((DEPTH + DEPTH_PER_COORDINATE * size) / math.log(2))
    bits = math.lgamma(size + 1) / math.log(2) if isinstance(space, Permutations) else size
    return int(10 + 5 * math.sqrt(bits) if cools(algorithm) else 4 + bits)


def box_moves() -> list[tuple[Move, float]]:
    return [(metropolis(), 1.0), (Move(_by_difference, step=0.3), 1.0), (leap(), 0.2)]


def _by_difference(random: Random, x: Array, context: Context, points: Array) -> Proposal:
    """Step along the difference of two points at which the stage began.

    A crossover would bias the volumes, since resampling makes a chain's partners copies of itself.
    """
    space, (one, other) = context.problem.space, (random.integer(len(points)) for _ in range(2))
    difference = space.displacement(lookup(points, one), lookup(points, other)) * space.scale
    return Proposal(x + store(2 * random.uniform() * context.step) * difference)


def cools(algorithm: Algorithm) -> bool:
    return algorithm.problem.has_sweeps and all(m.kind == "population" for m in algorithm.moves)


def spread(iterations: int, records: int) -> np.ndarray:
    """Return the iterations before each record. With too few iterations, records repeat."""
    return np.diff(-(-iterations * np.arange(records + 1) // records)).astype("i4")


def begin(algorithm: Algorithm, replicates: int, key: Array) -> Population:
    """The chains start uniformly, since the first stage stands for the whole space."""
    real, keys = algorithm.rates.dtype, stream(key, 0).bits((replicates, 2))
    x = core.draw(algorithm.problem, keys, algorithm.population)[1]
    x, energy = core.evaluate(algorithm.problem, algorithm.lanes, x)
    steps = jnp.stack([jnp.asarray(move.step, real) for move in algorithm.moves])
    zero = jnp.zeros((), real)
    return Population(x, energy, steps, zero, zero + forbidden(), jnp.zeros(1 + replicates, real))


def advance(
    algorithm: Algorithm, old: Population, lengths: Array, key: Array, stage: Array
) -> tuple[Population, Record]:
    """Run the chains, with a record after each of `lengths`, and prepare the next stage."""
    (count, size), random = old.energy.shape, stream(key, 1, stage)
    wall = Partition(old.edge, old.edge + jnp.abs(old.edge) + 1, 0.0, 2, 0, False)
    fixed = {"gain": PowerLaw(0.0), "adaptation": PowerLaw(0.0), "partition": wall}
    algorithm = replace(algorithm, temperature=PowerLaw(1 / old.beta), **fixed)  # type: ignore[arg-type]
    following = close(_by_difference, old.x.reshape(count * size, -1))
    moves = (
        replace(m, propose=following) if close(m.propose).opened()[0] is _by_difference else m
        for m in algorithm.moves
    )
    algorithm = replace(algorithm, moves=tuple(moves))
    state = core.begin(algorithm, random.bits((count, 2)), old.x, old.energy)
    state = state._replace(
        theta=state.theta.at[:, 1:].set(WALL),
        step_sizes=jnp.broadcast_to(old.step_sizes, state.step_sizes.shape),
        iteration=state.iteration + stage * lengths.sum(),  # which decides the moves
    )
    state, energies = core.iterate(algorithm, state, lengths, lambda state: state.energy)
    kept = energies[:, np.arange(1, KEPT + 1) * len(lengths) // KEPT - 1].reshape(count, -1)
    energies, beta, edge = energies.reshape(count, -1), old.beta, old.edge
    if cools(algorithm):
        # Once the chains have frozen, the spread says nothing, and β only doubles.
        most = jnp.maximum(beta, 1 / algorithm.problem.ladder()[0])  # type: ignore[index]
        beta += jnp.minimum(COOLING / jnp.std(energies), most)
    else:
        edge = _lower_edge(state.energy.ravel(), edge)
    lowest = energies.min()

    def weights(energy: Array) -> Array:
        return jnp.where(energy <= edge, jnp.exp((old.beta - beta) * (energy - lowest)), 0)

    means = weights(energies).mean(1)
    ratios = jnp.append(means.mean(), (means.sum() - means) / max(count - 1, 1))
    log_norms = old.log_norms + jnp.log(ratios) + (old.beta - beta) * lowest
    # A replicate that has lost all its chains takes some from the others.
    own = weights(state.energy)
    chances = (
        jnp.where(own.any(1, keepdims=True), jnp.eye(count, dtype=own.dtype), 1)[..., None] * own
    )
    places = (jnp.arange(size) + random.uniform((count, 1))) / size
    sums = jnp.cumsum(chances.reshape(count, -1), 1)
    rows = jax.vmap(jnp.searchsorted)(sums, (places * sums[:, -1:]).astype(sums.dtype))
    x, energy = (a.reshape(-1, *a.shape[2:])[rows] for a in (state.population, state.energy))
    steps = _tuned(algorithm, old.step_sizes, *(part.sum(0) for part in state.counts[:2]))
    new = Population(x, energy, steps, beta, edge, log_norms)
    return new, Record(kept, old.beta, old.edge, old.log_norms)


def run(algorithm: Algorithm, replicates: int, iterations: int, key: Array) -> Volumes:
    """Take all stages, with so many `iterations` in each."""

    def one_stage(population: Population, stage: Array) -> tuple[Population, Record]:
        return advance(algorithm, population, lengths, key, stage)

    lengths = jnp.asarray(spread(iterations, min(iterations, RECORDS)))
    first, numbers = begin(algorithm, replicates, key), jnp.arange(stages(algorithm), dtype="i4")
    return volumes(lax.scan(one_stage, first, numbers)[1])


def volumes(records: Record) -> Volumes:
    """Weigh each draw against the densities of all stages together (Veach and Guibas, 1995)."""
    count, groups, draws = records.energy.shape
    order = jnp.argsort(records.energy.ravel())
    energy = records.energy.ravel()[order]

    def add(total: Array, stage: Record) -> tuple[Array, None]:
        own = jnp.where(energy <= stage.edge, -stage.beta * energy - stage.log_norms[0], -np.inf)
        return jnp.logaddexp(total, own), None

    log_density = lax.scan(add, jnp.full_like(energy, -np.inf), records)[0]
    # The stages are the levels, and count from the lowest.
    level, group = count - 1 - order // (groups * draws), order // draws % groups
    shifts = (records.log_norms - records.log_norms[:, :1])[::-1].T
    shifts += np.log([1, *[groups / max(groups - 1, 1)] * groups]).astype(energy.dtype)[:, None]
    offsets = -log_density - logsumexp(-log_density)
    return Volumes(energy, level.astype("i4"), group.astype("i4"), shifts, 0, offsets)


def _lower_edge(energy: Array, edge: Array) -> Array:
    """Return the median, or on a plateau at the top the next energy down, if there is one."""
    ordered = jnp.sort(energy)
    below = jnp.where(ordered < ordered[-1], ordered, -np.inf).max()
    return jnp.where(below > -np.inf, jnp.minimum(ordered[(len(energy) - 1) // 2], below), edge)


def _tuned(algorithm: Algorithm, steps: Array, proposed: Array, accepted: Array) -> Array:
    """Steps change only between stages, so that each stage's chains keep its density."""
    wanted = np.array([move.acceptance or np.nan for move in algorithm.moves], steps.dtype)
    change = jnp.nan_to_num(2 * (accepted / proposed - wanted)).astype(steps.dtype)
    return jnp.minimum(steps * jnp.exp(change), algorithm.largest_step)

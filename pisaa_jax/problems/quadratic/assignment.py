"""The quadratic assignment problem.

A sweep tries every swap in turn, and then again in reverse. Each chain keeps what every facility
would cost at every location, so trying a swap takes a few lookups. Most are refused, so a chain
looks through a window of swaps at once, takes the first that passes, and goes on from there.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from pisaa_jax.core.move import Proposal
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import host_only, pytree
from pisaa_jax.core.spaces import Permutations
from pisaa_jax.core.state import Array
from pisaa_jax.core.step_context import Chains, StepContext
from pisaa_jax.problems.quadratic import matrices, metropolis
from pisaa_jax.xla.compiling import lookup, store
from pisaa_jax.xla.jaxprs import is_traced
from pisaa_jax.xla.vectorising import REGISTER

MOST_FACILITIES = 512  # a sweep takes time as their cube
# An anneal's temperatures, in the spread of the change that a swap makes in a random assignment:
HOTTEST, COLDEST = 0.2, 0.03
FIRST_ANNEAL = 40  # iterations
WINDOWS = 8, 32  # the fewest and the most swaps that a chain looks through at once


@pytree
class Assignment(Problem):
    """An individual holds the location of each facility."""

    temperatures: Any = None
    exact: tuple[np.ndarray, np.ndarray] | None = host_only()

    has_sweeps: ClassVar[bool] = True

    def exact_energy(self, x: np.ndarray) -> float | None:
        return self.exact and float(np.sum(self.exact[0] * self.exact[1][np.ix_(x, x)]))

    def ladder(self) -> tuple[float, float, int]:
        return self.temperatures[0], self.temperatures[1], FIRST_ANNEAL


def assignment(flows: Any, distances: Any) -> Assignment:
    """The cost `Σ_ij F_ij D_p(i)p(j)` of putting each facility `i` at the location `p(i)`.

    Args:
        flows: The matrix F, dense or sparse. Neither matrix need be symmetric.
        distances: The matrix D.

    Returns:
        A problem for `minimize`, `sample` and `density_of_states`.

    Raises:
        ValueError: If the matrices are not square, finite and of one size, or that is above 512.

    Examples:
        >>> assignment([[0, 3], [1, 0]], [[0, 2], [5, 0]]).exact_energy([1, 0])
        17.0
    """
    if max(*np.shape(flows)[:1], *np.shape(distances)[:1], 0, 0) > MOST_FACILITIES:
        raise ValueError(f"an assignment may have at most {MOST_FACILITIES} facilities")
    flows, distances = matrices.square("flows", flows), matrices.square("distances", distances)
    if flows.shape != distances.shape:
        raise ValueError(
            f"flows and distances must have one size, got {flows.shape} and {distances.shape}"
        )
    xp: Any = jnp if is_traced(flows, distances) else np
    size, exact, both = len(flows), (flows, distances) if xp is np else None, (flows, distances)
    # If either matrix is symmetric, only the symmetric part of the other counts.
    is_symmetric = any(not is_traced(each) and (each == each.T).all() for each in both)
    both = tuple((each + each.T) / 2 if is_symmetric else each for each in both)  # type: ignore[assignment]
    spread = 4 * size**0.5 * xp.std(both[0]) * xp.std(both[1])
    spread, real = xp.where(spread > 0, spread, 1.0), working_dtype()
    sweep = _symmetric_sweep if is_symmetric else _sweep
    moves = (metropolis.as_move(sweep, "sweep", size),)
    temperatures = (HOTTEST * spread).astype(real), (COLDEST * spread).astype(real)
    args = tuple(xp.asarray(each, real) for each in both)
    return Assignment(_energy, Permutations(size), args, moves, temperatures, exact)


def _energy(x: Array, flows: Array, distances: Array) -> Array:
    return jnp.sum(flows * _arranged(distances, jnp.asarray(x)))


def _arranged(distances: Array, x: Array) -> Array:
    """Return the distances between the facilities."""
    return lookup(lookup(distances, x).T, x).T


def _pairs(size: int) -> np.ndarray:
    """Return `(2, swaps)` facilities, as a palindrome. Neighbouring swaps share few of them."""
    pairs = np.array(np.triu_indices(size, 1), "i4")
    pairs = pairs[:, np.argsort(pairs[1] - pairs[0], kind="stable")]
    return np.hstack([pairs, pairs[:, ::-1]])


def _within_pairs(matrix: Array) -> Array:
    """Return what swapping two rows and the same two columns does where they cross."""
    return jnp.diag(matrix)[:, None] + jnp.diag(matrix)[None] - matrix - matrix.T


def _symmetric_sweep(context: StepContext, chains: Chains) -> Proposal:
    return _sweep(context, chains, is_symmetric=True)


def _sweep(context: StepContext, chains: Chains, is_symmetric: bool = False) -> Proposal:
    (flows, distances), (size, lanes) = context.problem.args, chains.x.shape
    sides = (
        [(2 * flows, distances)] if is_symmetric else [(flows, distances), (flows.T, distances.T)]
    )
    # Rows of whole vector registers are updated several times faster.
    width, pairs = size + -size % REGISTER, _pairs(size)
    sides = [(f, jnp.pad(d, ((0, 0), (0, width - size)))) for f, d in sides]
    swaps, window = pairs.shape[1], int(np.clip(size, *WINDOWS))
    pairs = np.pad(pairs, ((0, 0), (0, window)))  # with swaps of a facility with itself
    flow_terms, distance_terms = _within_pairs(flows)[*pairs], _within_pairs(distances).ravel()
    lane, offsets = np.arange(lanes, dtype="i4"), np.arange(window, dtype="i4")[:, None]

    def step(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, tried, x, costs = loop
        places = tried[None] + offsets
        one, other, flow = store([lookup(each, places) for each in (*pairs, flow_terms)])
        here, there = store([lookup(x.ravel(), each * lanes + lane[None]) for each in (one, other)])

        def cost(facility: Array, location: Array) -> Array:
            return lookup(costs.ravel(), (lane[None] * size + facility) * width + location)

        change = cost(one, there) + cost(other, here) - cost(one, here) - cost(other, there)
        change = store(change + flow * lookup(distance_terms, here * size + there))
        chance = jnp.exp(jnp.minimum(-change / context.target.temperature, 0))
        passes = (metropolis.luck(context, turn, window) < chance) & (places < swaps)
        first = store(store(jnp.where(passes, offsets, window)).min(0))
        chosen = jnp.minimum(tried + first, swaps)
        i, j = (jnp.where(first < window, lookup(each, chosen), 0) for each in pairs)
        at_i, at_j = store([lookup(x.ravel(), each * lanes + lane) for each in (i, j)])
        for f, d in sides:
            by_facility = store(lookup(f, i) - lookup(f, j))
            costs += by_facility[:, :, None] * store(lookup(d, at_j) - lookup(d, at_i))[:, None]
        facility = np.arange(size, dtype="i4")[:, None]
        x = jnp.where(
            facility == i[None], at_j[None], jnp.where(facility == j[None], at_i[None], x)
        )
        return turn + 1, jnp.minimum(chosen + (first < window), swaps), x, costs

    costs = sum(
        jnp.einsum("ki,klm->lim", f, lookup(d, chains.x), precision="highest") for f, d in sides
    )
    first = jnp.int32(0), jnp.zeros(lanes, "i4"), chains.x, costs
    x = lax.while_loop(lambda loop: loop[1].min() < swaps, step, first)[2]
    return metropolis.proposal(context, chains, x, context.lanes.map(context.problem.evaluate)(x))

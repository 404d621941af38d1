"""The 3-D protein in Cartesian coordinates, with stiff springs for bonds.

Turning one bond moves all later monomers, so a descent in angles is badly conditioned, and a
perturbation there is seldom local. Here descents are several times shorter. In the plane,
where folds are open, this gained nothing.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import close, pytree
from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.surrogate import Surrogate, surrogate
from pisaa_jax.problems.chain_energy import Pairs, pair_energy, ring_pairs
from pisaa_jax.problems.protein import Protein, backbone_terms, coefficients
from pisaa_jax.xla.compiling import lookup, store

STIFFNESS = 200.0  # a few times a contact's. A stiffer spring makes descents longer
SCALE = 10.0  # bonds, of which a step of descent goes a tenth at most
CORRECTIONS = 20  # of all bond lengths at once
(
    SHAKE,  # every monomer, a little
    MELT,  # those around one of them
    SHIFT_FEW,  # a run along the chain, as one body
    SHIFT_MANY,
    RECONNECT,  # swap the ends of two bonds that lie side by side, as 2-opt does in a tour
) = KINDS = range(5)


@pytree
class SpringChain(Surrogate):
    """A point holds the monomers' first coordinates, then their second, and so on."""

    is_exact: ClassVar[bool] = False
    temperature: ClassVar[float] = 1.7  # short descents make hops cheap, so more may go uphill
    perturbations: ClassVar[int] = len(KINDS)

    def embedded(self, real: Problem, x: np.ndarray) -> np.ndarray:
        assert isinstance(real, Protein)
        return real.coordinates(x).T.ravel().astype(x.dtype)

    def projected(self, real: Problem, y: np.ndarray) -> np.ndarray:
        assert isinstance(real, Protein)
        points = y.reshape(3, -1).T.astype(float)
        # Both ends of a bond give way, or the errors would add up along the chain.
        for _ in range(CORRECTIONS):
            bonds = np.diff(points, axis=0)
            excess = bonds * (1 - 1 / np.linalg.norm(bonds, axis=1, keepdims=True))
            points += np.diff(np.pad(excess, ((1, 1), (0, 0))), axis=0) / 2
        return real.angles(points)

    def draw(self, random: Random) -> Array:
        """A random walk."""
        assert isinstance(self.problem.space, Box)
        count = self.problem.space.scale.size // 3
        return store((0.6 * random.normal((3, count))).cumsum(1)).ravel()

    def perturbed(self, random: Random, number: Array, y: Array) -> Array:
        points = y.reshape(3, -1)
        count, size = points.shape[1], random.uniform()
        index, chosen = jnp.arange(count, dtype="i4"), random.integer(count)
        here = store(lookup(points, (slice(None), chosen)))
        previous = store(lookup(points, (slice(None), jnp.maximum(chosen - 1, 0))))
        squares = store(sum((points - here[:, None]) ** 2))

        # Cut before the chosen monomer, and before the one that leaves the best two new bonds.
        behind = ((points[:, :-1] - previous[:, None]) ** 2).sum(0)
        behind = jnp.pad(behind, (1, 0), constant_values=1)
        strain = (jnp.sqrt(squares) - 1) ** 2 + (chosen > 0) * (jnp.sqrt(behind) - 1) ** 2
        strain += jnp.where(abs(index - chosen) < 2, jnp.inf, 0.3 * random.uniform((count,)))
        other = store(strain).argmin().astype("i4")
        start, stop = store((jnp.minimum(chosen, other), jnp.maximum(chosen, other)))
        is_reversed = (number == RECONNECT) & (index >= start) & (index < stop)
        source = store(jnp.where(is_reversed, start + stop - 1 - index, index))

        length = jnp.where(number == SHIFT_FEW, 1 + 4 * size, 3 + 8 * size)
        is_shifted = (number == SHIFT_FEW) | (number == SHIFT_MANY)
        is_shifted &= abs((index - chosen).astype(y.dtype) - 0.25) < length / 2
        deviation = 0.03 + (number == SHAKE) * (0.07 + 0.15 * size)
        is_melted = (number == MELT) & (squares < 1.5 + 2 * size)
        deviation += is_melted * (0.3 + 0.3 * random.uniform())
        deviation += is_shifted * jnp.where(number == SHIFT_FEW, 0.27, 0.07)
        step = deviation * random.normal(points.shape)
        step += is_shifted * 0.8 * random.normal((3,))[:, None]
        return store(store(lookup(points, (slice(None), source))) + step).ravel()


@surrogate.register
def _with_springs(protein: Protein) -> Surrogate:
    if protein.dim == 2 or not isinstance(protein.space, Box):
        return Surrogate(protein)
    everywhere = np.full(3 * len(protein.sequence), np.inf)
    space = Box(-everywhere, everywhere, scale=SCALE).astype(protein.space.scale.dtype)
    pairs = ring_pairs(*coefficients(protein.sequence, protein.model))
    return SpringChain(Problem(close(_energy, pairs, protein.model), space))


def _energy(y: Array, pairs: Pairs, model: str) -> Array:
    bonds = store(jnp.diff(y.reshape(3, -1)))
    lengths = store(jnp.sqrt(sum(bonds**2)))
    terms = backbone_terms(store(bonds / lengths), model)
    springs = STIFFNESS / 2 * (lengths - 1) ** 2
    return pair_energy(bonds, pairs) + sum(map(jnp.sum, store([*terms, springs])))

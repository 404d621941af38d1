"""Ising models, QUBO and max-cut. All three are couplings between spins, with fields."""

from collections.abc import Hashable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pisaa_jax.core.move import Proposal
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import host_only, pytree, replace
from pisaa_jax.core.spaces import Bits, Spins
from pisaa_jax.core.state import Array
from pisaa_jax.core.step_context import Chains, StepContext
from pisaa_jax.problems.quadratic import matrices, metropolis, sparse
from pisaa_jax.problems.quadratic.dense import Dense
from pisaa_jax.problems.quadratic.matrices import Entries, added
from pisaa_jax.xla.compiling import store
from pisaa_jax.xla.jaxprs import is_traced

DENSE = 1 / 4  # of all pairs; with more couplings, a matrix product is the faster way to the fields
# An anneal's temperatures, in the root mean square of the field on a spin among random ones:
HOTTEST, COLDEST = 0.7, 0.08
FIRST_ANNEAL = 100  # iterations
MERGED_COUPLINGS = 2**21  # that are looked at between two chances to stop


class Exact(NamedTuple):
    """The model in float64, on the host."""

    couplings: scipy.sparse.csr_array  # symmetric
    fields: np.ndarray
    offset: float


@pytree
class SpinModel(Problem):
    """An individual is a vector of spins, or of bits."""

    temperatures: Any = None
    exact: Exact | None = host_only()
    labels: tuple[Hashable, ...] | None = host_only()

    has_sweeps: ClassVar[bool] = True

    def exact_energy(self, x: np.ndarray) -> float | None:
        if self.exact is None:
            return None
        spins, (couplings, fields, offset) = _as_spins(np.asarray(x), float), self.exact
        return float(offset - spins @ (couplings @ spins / 2 + fields))

    def ladder(self) -> tuple[float, float, int]:
        return self.temperatures[0], self.temperatures[1], FIRST_ANNEAL

    def refine(self, individuals: np.ndarray) -> Iterator[np.ndarray]:
        """Flip every connected cluster in which another individual, or its mirror image, is better.

        Distant parts of a sparse graph freeze independently, so each chain has some of them right.
        """
        if self.exact is None:
            return
        best, others = _as_spins(individuals[0], float), individuals[1:]
        each = max(1, MERGED_COUPLINGS // (self.exact.couplings.nnz + len(best)))
        for first in range(0, max(len(others), 1), each):
            for other in _as_spins(others[first : first + each], float):
                best = _merged(self.exact, _merged(self.exact, best, other), -other)
            best = _descended(self.exact, best)
            yield np.where(best > 0, 1, isinstance(self.space, Bits) - 1).astype(individuals.dtype)


def ising(couplings: Any, fields: Any = None) -> SpinModel:
    """The energy `-Σ_{i<j} J_ij s_i s_j - Σ h_i s_i`, over spins of -1 and 1.

    Args:
        couplings: The matrix J, symmetric or triangular, and dense or sparse. Its diagonal is
            ignored. Sparse values that are traced come as `(values, (rows, columns))`. Or a model
            of dimod's, whose own energy and labels then hold.
        fields: The vector h, or one number for all spins.

    Returns:
        A problem for `minimize`, `sample` and `density_of_states`.

    Raises:
        ValueError: If the matrix is not square, not finite, or neither symmetric nor triangular.

    Examples:
        >>> ising([[0, 1], [1, 0]], fields=[0.5, 0]).exact_energy([1, 1])
        -1.5
    """
    if _is_dimod(couplings):
        if fields is not None:
            raise ValueError("a dimod model holds its own fields; do not pass them again")
        return _from_dimod(couplings)
    pairs = matrices.each_pair_once("couplings", matrices.read("couplings", couplings))
    fields = matrices.numbers("fields", 0.0 if fields is None else fields)
    if fields.shape not in ((), (pairs.size,)):
        raise ValueError(
            f"fields must hold {pairs.size} numbers, one a spin; got shape {fields.shape}"
        )
    return _model(Spins(pairs.size), pairs, fields + np.zeros(pairs.size), 0.0)


def qubo(q: Any) -> SpinModel:
    """The energy `xᵀ Q x`, over bits of 0 and 1.

    Args:
        q: The matrix Q, dense or sparse. Every entry counts, so it need not be symmetric. Or a
            model of dimod's, whose own energy and labels then hold.

    Returns:
        A problem for `minimize`, `sample` and `density_of_states`.

    Raises:
        ValueError: If the matrix is not square or not finite.

    Examples:
        >>> qubo([[-1, 3], [0, -1]]).exact_energy([1, 1])
        1.0
    """
    return _from_dimod(q) if _is_dimod(q) else _from_bits(matrices.read("q", q), 0.0)


def max_cut(weights: Any) -> SpinModel:
    """Minus the total weight of the edges between the two sides that spins of -1 and 1 mark.

    Args:
        weights: The matrix of the edges' weights, symmetric or triangular, and dense or sparse.

    Returns:
        A problem for `minimize`, `sample` and `density_of_states`.

    Raises:
        ValueError: If the matrix is not square, not finite, or neither symmetric nor triangular.

    Examples:
        >>> max_cut([[0, 2], [2, 0]]).exact_energy([1, -1])
        -2.0
    """
    if _is_dimod(weights):
        raise TypeError("a dimod model has an energy of its own: give it to ising or qubo")
    pairs = matrices.each_pair_once("weights", matrices.read("weights", weights))
    halves = pairs._replace(values=-pairs.values / 2)
    return _model(Spins(pairs.size), halves, np.zeros(pairs.size), halves.values.sum())


def _is_dimod(model: object) -> bool:
    return hasattr(model, "to_numpy_vectors") and hasattr(model, "vartype")


def _from_dimod(model: Any) -> SpinModel:
    labels = tuple(model.variables)
    if not labels:
        raise ValueError("the model has no variables")
    linear, (rows, columns, values), offset = model.to_numpy_vectors(labels)
    linear, values, offset = (matrices.numbers("the model", v) for v in (linear, values, offset))
    size, diagonal = len(labels), np.arange(len(labels))
    if model.vartype.name == "SPIN":
        built = _model(Spins(size), Entries(size, rows, columns, -values), -linear, offset)
    else:
        entries = np.r_[rows, diagonal], np.r_[columns, diagonal], np.r_[values, linear]
        built = _from_bits(Entries(size, *entries), offset)
    return replace(built, labels=labels)


def _from_bits(q: Entries, offset: Array) -> SpinModel:
    """Put `(1 + s) / 2` for each bit."""
    fields = -(added(q.rows, q.values, q.size) + added(q.columns, q.values, q.size)) / 4
    pairs = q.where(q.rows != q.columns)
    offset += q.values.sum() / 2 - pairs.values.sum() / 4
    return _model(Bits(q.size), pairs._replace(values=-pairs.values / 4), fields, offset)


def _model(space: Spins | Bits, pairs: Entries, fields: Array, offset: Array) -> SpinModel:
    size, one, other, strength = pairs = matrices.summed_pairs(pairs)
    xp: Any = jnp if is_traced(strength, fields, offset) else np
    exact = None
    if xp is np:
        exact = Exact((upper := pairs.sparse()) + upper.T, fields, float(offset))
    squares = added(one, strength**2, size) + added(other, strength**2, size) + fields**2
    pulls = xp.sqrt(xp.where(squares > 0, squares, xp.where(squares.any(), np.nan, 1.0)))
    weak, strong = xp.nanquantile(pulls, xp.array([0.1, 0.9]))
    real = working_dtype()
    if xp is np and not np.abs(strength).sum() + np.abs(fields).sum() < np.finfo(real).max / 8:
        raise ValueError(
            f"the couplings are so large that energies overflow {real}: scale them down"
        )
    strength, fields = xp.asarray(strength, real), xp.asarray(fields, real)
    kernel: Dense | sparse.Sparse
    if len(one) > DENSE * size**2 / 2:
        numbers = np.zeros((size, size), "i4")
        numbers[one, other] = numbers[other, one] = 1 + np.arange(len(one))
        kernel = Dense(xp.concatenate([xp.zeros(1, real), strength])[numbers], fields)
    else:
        kernel = sparse.tiled(sparse.Edges(one, other, strength), fields, xp)
    moves = (metropolis.as_move(_sweep, "sweep", kernel.sweeps),)
    temperatures = (HOTTEST * strong).astype(real), (COLDEST * weak).astype(real)
    return SpinModel(_energy, space, (kernel, xp.asarray(offset, real)), moves, temperatures, exact)


def _as_spins(x: Array, real: Any) -> Array:
    return 2 * (x > 0).astype(real) - 1


def _energy(x: Array, kernel: Dense | sparse.Sparse, offset: Array) -> Array:
    return kernel.energy(_as_spins(jnp.asarray(x), working_dtype())) + offset


def _sweep(context: StepContext, chains: Chains) -> Proposal:
    problem, (kernel, offset) = context.problem, context.problem.args
    spins = store(kernel.swept(context, _as_spins(chains.x, chains.energy.dtype)))
    x = jnp.where(spins > 0, 1, isinstance(problem.space, Bits) - 1).astype(chains.x.dtype)
    return metropolis.proposal(context, chains, x, kernel.energy(spins) + offset)


def _merged(model: Exact, best: np.ndarray, other: np.ndarray) -> np.ndarray:
    differs = np.flatnonzero(best != other)
    rows = model.couplings[differs]
    clusters = connected_components(rows[:, differs], directed=False)[1]
    # A cluster's own couplings do not change, and it touches no other cluster.
    outside = rows @ np.where(best == other, best, 0) + model.fields[differs]
    changes = np.bincount(clusters, best[differs] * outside)
    merged = best.copy()
    merged[differs[changes[clusters] < 0]] *= -1
    return merged


def _descended(model: Exact, spins: np.ndarray) -> np.ndarray:
    """Flip single spins while that gains. Couplings far below the coldest temperature need this."""
    couplings, fields, _ = model
    spins, least = spins.copy(), 1e-12 * (abs(couplings).sum(1) + abs(fields))
    while (gaining := np.flatnonzero(spins * (couplings @ spins + fields) < -least)).size:
        # Of neighbours that both gain, only the first may flip.
        spins[
            gaining[
                np.diff(scipy.sparse.tril(couplings[gaining][:, gaining], format="csr").indptr) == 0
            ]
        ] *= -1
    return spins

"""The posterior over networks as a problem, and its individuals as named edges."""

import graphlib
import math
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.checks import finite_number, whole_number
from pisaa_jax.core.move import Move
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import close, host_only, pytree
from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Discrete
from pisaa_jax.files.networks import Edge
from pisaa_jax.files.tables.reading import read_table
from pisaa_jax.problems.network import directions, families, moves
from pisaa_jax.problems.network.climbing import LEAST_GAIN, climb
from pisaa_jax.problems.network.families import Families
from pisaa_jax.problems.network.score import Scorer

MAX_PARENTS = 10
LEAST_SCORING = 1.0  # seconds under any limit: compiling takes longer, and no scores mean no graph
PAPER_PENALTY = math.log(9)  # a prior chance of 0.1 for each edge


@pytree
class Network(Problem):
    families: Any = None
    nodes: Any = host_only()  # the columns' names
    scorer: Any = host_only()
    known: Any = host_only()  # directions that the required and forbidden edges settle
    unscored: Any = host_only()  # what `max_time` left undone, in words; empty if nothing

    @property
    def candidates(self) -> int:
        """How many other nodes each node may take parents from."""
        return self.families.candidates.shape[1] - 1

    def edges(self, x: Any) -> list[Edge]:
        """An individual's edges, as `(from, to)` names."""
        return self._named(self._matrix(x))

    def undecided(self, x: Any) -> list[Edge]:
        """Those of its edges that an equally good graph has the other way round."""
        return self._named(directions.undecided(self._matrix(x), self.known))

    def score(self, edges: Iterable[Edge]) -> float:
        """The energy of any graph, in float64."""
        matrix = _as_matrix("edges", edges, self.nodes)
        _depths("edges", matrix, self.nodes)
        return self._score(matrix)

    def paper_moves(self) -> list[Move]:
        """The paper's order swap, skeletal change and double skeletal change."""
        return moves.paper_moves()

    def exact_energy(self, x: np.ndarray) -> float:
        return self._score(self._matrix(x))

    def refine(self, individuals: np.ndarray) -> Iterator[np.ndarray]:
        # The chains need many iterations to fill in a large graph, and a climb from nothing few.
        best = self.exact_energy(individuals[0])
        for family in (_emptiest(self.families), individuals[0][moves.FAMILY]):
            x, energy = climb(self.families, family)
            if energy < best - LEAST_GAIN:
                best = energy
                yield x

    def ladder(self) -> tuple[float, float, int]:
        # Hot enough to break a typical node's ties to its parents; cold enough to weigh one edge.
        energy = self.families.energy.astype(float)
        emptiest = energy[np.arange(len(energy)), _emptiest(self.families)]
        return max(3.0, float(np.mean(emptiest - energy.min(1))) / 5), 0.3, 10 * len(energy) ** 2

    def _matrix(self, x: Any) -> np.ndarray:
        family = np.asarray(x)[moves.FAMILY]
        child, slot = np.nonzero(self.families.toggled[family] < family[:, None])
        matrix = np.zeros((len(family),) * 2, bool)
        matrix[self.families.candidates[child, slot], child] = True
        return matrix

    def _named(self, matrix: np.ndarray) -> list[Edge]:
        return [(self.nodes[a], self.nodes[b]) for a, b in np.argwhere(matrix)]

    def _score(self, matrix: np.ndarray) -> float:
        nodes = np.arange(len(matrix))
        parents = np.sort(np.where(matrix.T, nodes, len(nodes)))[:, : matrix.sum(0).max()]
        return float(self.scorer.energies(nodes, parents).sum())


def bayesian_network(
    table: Any,
    max_parents: int = 5,
    *,
    edge_penalty: float = PAPER_PENALTY,
    equivalent_sample_size: float = 1.0,
    required: Iterable[Edge] = (),
    forbidden: Iterable[Edge] = (),
    candidates: int | None = None,
    max_time: float | None = None,
    **reading: Any,
) -> Network:
    """Energy `edge_penalty * edges - BDeu`, over the directed acyclic graphs on a table's columns.

    Args:
        table: A CSV or TSV path, a 2-D array, a dict of columns or a DataFrame.
        max_parents: Of each node.
        edge_penalty: The energy that each edge costs.
        equivalent_sample_size: The weight of BDeu's prior.
        required: Edges that every graph has, as `(from, to)` pairs of column names.
        forbidden: Edges that none has.
        candidates: How many other nodes each may take parents from. By default, as many as can be
            scored in a few seconds.
        max_time: Seconds for reading the table and scoring families. Small families come first,
            and a warning says what was left out.
        **reading: `header`, `missing`, `delimiter`, `encoding` and `ignore`, for the table reader.

    Raises:
        ValueError: If the table cannot be read, or the edges contradict each other.

    Examples:
        >>> network = bayesian_network({"a": [0, 0, 1, 1] * 9, "b": [0, 0, 1, 1] * 9})
        >>> network.score([("a", "b")]) < network.score([])
        True
    """
    deadline = math.inf
    if max_time is not None:
        deadline = time.monotonic() + finite_number("max_time", max_time, above=0)
    max_parents = whole_number("max_parents", max_parents)
    edge_penalty = finite_number("edge_penalty", edge_penalty)
    prior = finite_number("equivalent_sample_size", equivalent_sample_size, above=0)
    table = read_table(table, **reading)
    names, count = table.names, len(table.names)
    if count < 2:
        raise ValueError("a network needs a table of at least 2 columns; check the delimiter")
    max_parents = min(max_parents, count - 1)
    if max_parents > MAX_PARENTS:
        raise ValueError(
            f"max_parents must be at most {MAX_PARENTS}, got {max_parents}: the families to score "
            "grow exponentially with it, and data rarely supports more than 5"
        )
    needed = _as_matrix("required", required, names)
    banned = _as_matrix("forbidden", forbidden, names)
    depths = _depths("required", needed, names)
    for a, b in np.argwhere(needed & banned):
        raise ValueError(f"the edge {names[a]!r} -> {names[b]!r} is both required and forbidden")
    if needed.sum(0).max() > max_parents:
        name = names[needed.sum(0).argmax()]
        raise ValueError(f"required gives {name!r} more parents than max_parents, {max_parents}")

    scorer = Scorer(table, edge_penalty, prior)
    slots = families.affordable_slots(count, scorer.distinct_rows, max_parents)
    if candidates is not None:
        slots = min(whole_number("candidates", candidates, max_parents), count - 1)
    if count * families.count_subsets(slots, max_parents) > families.MAX_FAMILIES:
        raise ValueError(
            f"{slots} candidates and {max_parents} parents for each of {count} nodes make over "
            f"{families.MAX_FAMILIES:,} families; lower candidates or max_parents"
        )
    allowed = ~banned.T & ~np.eye(count, dtype=bool)
    deadline = max(deadline, time.monotonic() + LEAST_SCORING)
    scored, unscored = families.tabulate(scorer, slots, max_parents, needed.T, allowed, deadline)
    if unscored:
        unscored = f"Time was short, so {unscored}; a longer limit may give a better graph."
        warnings.warn(unscored, stacklevel=2)
    space = Discrete(close(_start, depths, _emptiest(scored)))
    own = scored, names, scorer, needed | banned.T, unscored
    return Network(_energy, space, (scored,), moves.default_moves(), *own)


def greedy_graph(network: Network) -> np.ndarray:
    """The individual that adding, removing and reversing single edges leads to from no edges."""
    return climb(network.families, _emptiest(network.families))[0]


def _emptiest(scored: Families) -> np.ndarray:
    """Each node's family of only its required parents."""
    return np.isfinite(scored.energy).argmax(1).astype(np.int32)


def _as_matrix(name: str, edges: Iterable[Edge], nodes: tuple[str, ...]) -> np.ndarray:
    matrix = np.zeros((len(nodes),) * 2, bool)
    for edge in edges:
        if isinstance(edge, str) or len(edge) != 2:
            raise ValueError(f"{name} must hold (from, to) pairs of column names, got {edge!r}")
        for end in map(str, edge):
            if end not in nodes:
                raise ValueError(f"{name} names {end!r}, which is not a column")
        matrix[nodes.index(str(edge[0])), nodes.index(str(edge[1]))] = True
    return matrix


def _depths(name: str, matrix: np.ndarray, nodes: tuple[str, ...]) -> np.ndarray:
    """The longest path to each node. Refuses a cycle."""
    parents = {child: np.flatnonzero(column).tolist() for child, column in enumerate(matrix.T)}
    depths = np.zeros(len(nodes), np.int32)
    try:
        for node in graphlib.TopologicalSorter(parents).static_order():
            depths[node] = depths[parents[node]].max(initial=-1) + 1
    except graphlib.CycleError as error:
        cycle = " -> ".join(repr(nodes[node]) for node in error.args[1])
        raise ValueError(f"{name} must not form a cycle, but does: {cycle}") from None
    return depths


def _start(random: Random, depths: Array, emptiest: Array) -> Array:
    """Only the required edges, in a random order that respects them."""
    order = jnp.lexsort((random.bits(depths.shape), depths)).astype("i4")
    return jnp.stack([order, jnp.argsort(order).astype("i4"), emptiest])


def _energy(x: Array, scored: Families) -> Array:
    chosen = jnp.arange(x.shape[1], dtype="i4"), x[moves.FAMILY]
    parts = (jnp.asarray(part)[chosen] for part in (scored.energy, scored.energy_remainder))
    return jnp.stack(list(parts)).astype(working_dtype()).sum()

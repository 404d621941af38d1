"""Sweeps over a sparse graph. Spins of one colour share no coupling, so they all step at once.

Each colour is cut into blocks of equal size, sorted by degree. A block's neighbours lie in tiles
of equal width, of which only those with many neighbours need more than one. So one small program
serves any graph, and memory grows with the number of couplings.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from scipy.sparse.csgraph import connected_components

from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.state import Array
from pisaa_jax.core.step_context import StepContext
from pisaa_jax.problems.quadratic.metropolis import luck, product
from pisaa_jax.xla.compiling import lookup, store

HEIGHTS, WIDTHS = (1, 4, 16, 32, 64, 128, 256, 1024), (1, 2, 3, 4, 6, 8, 12, 16, 24)
# In the time that one neighbour of one spin takes: starting a tile, and a spin's random number.
TILE_COST, SPIN_COST = 200, 8
SWEEPS = 8  # in one iteration, so that the loop's own work is small beside them


class Edges(NamedTuple):
    """Each coupling once."""

    one: np.ndarray
    other: np.ndarray
    strength: Array


@pytree
class Sparse:
    """Spins are sorted into blocks, whose spare rows repeat spin 0 and are never read."""

    edges: Edges
    fields: Array
    spin_of_row: Array
    row_of_spin: Array
    neighbours: Array  # (tiles, width, height) rows. The first tile of each block comes first
    strengths: Array
    further: Array  # where each block's further tiles begin and end
    order: Array  # of the blocks in one iteration
    sweeps: int = static()

    def energy(self, spins: Array) -> Array:
        one, other, strength = self.edges
        pairs = store(lookup(spins, one) * lookup(spins, other))
        return -product(strength, pairs) - product(self.fields, spins)

    def swept(self, context: StepContext, spins: Array) -> Array:
        """`spins` are `(spins, lanes)`."""
        tiles, width, height = self.neighbours.shape
        fields = lookup(self.fields, self.spin_of_row).reshape(-1, height, 1)
        slope = -2 / context.target.temperature

        def pull(rows: Array, tile: Array) -> Array:
            neighbours, strengths = store((self.neighbours[tile], self.strengths[tile]))
            return sum(strengths[k, :, None] * lookup(rows, neighbours[k]) for k in range(width))

        def step(turn: Array, rows: Array) -> Array:
            block = self.order[turn]
            field = store(fields[block])
            if tiles > len(fields):
                field = jnp.broadcast_to(field, (height, rows.shape[1]))
                ends = self.further[block], self.further[block + 1]
                field = lax.fori_loop(*ends, lambda tile, total: total + pull(rows, tile), field)
            own = lax.dynamic_slice_in_dim(rows, block * height, height)
            chance = jnp.exp(jnp.minimum(slope * own * (field + pull(rows, block)), 0))
            new = store(jnp.where(luck(context, turn, height) < chance, -own, own))
            return lax.dynamic_update_slice_in_dim(rows, new, block * height, 0)

        rows = lax.fori_loop(0, len(self.order), step, lookup(spins, self.spin_of_row))
        return lookup(rows, self.row_of_spin)


def tiled(edges: Edges, fields: Array, xp: object = np) -> Sparse:
    """The strengths and the fields may be traced, since only the graph decides the layout."""
    size, count = len(fields), len(edges.one)
    ends = np.r_[edges.one, edges.other], np.r_[edges.other, edges.one]
    graph = scipy.sparse.csr_array((1 + np.tile(np.arange(count), 2), ends), (size, size))
    degrees, colours = np.diff(graph.indptr), _colours(graph)
    spins = np.lexsort([-degrees, colours])
    groups = np.split(spins, np.cumsum(np.bincount(colours))[:-1])

    def cost(shape: tuple[int, int]) -> int:
        height, width = shape
        widest = np.concatenate([degrees[group[::height]] for group in groups])
        tiles = np.maximum(-(-widest // width), 1).sum()
        return tiles * (TILE_COST + height * width) + (tiles + SPIN_COST * len(widest)) * height

    even = {-(-max(map(len, groups)) // parts) for parts in range(1, 9)}
    heights = {*HEIGHTS, *(height for height in even if height < HEIGHTS[-1])}
    height, width = min(itertools.product(sorted(heights), WIDTHS), key=cost)
    firsts = np.cumsum([0, *(-(-len(group) // height) for group in groups)])
    row_of_spin, spin_of_row = np.zeros(size, "i4"), np.zeros(firsts[-1] * height, "i4")
    for first, group in zip(firsts, groups, strict=False):
        row_of_spin[group] = first * height + np.arange(len(group))
    spin_of_row[row_of_spin] = np.arange(size)
    more = np.maximum(-(-degrees[spin_of_row[::height]] // width), 1) - 1
    further = len(more) + np.cumsum([0, *more])

    block, row = np.divmod(row_of_spin.repeat(degrees), height)
    depth, column = np.divmod(np.arange(graph.nnz) - graph.indptr[:-1].repeat(degrees), width)
    places = np.where(depth > 0, further[block] + depth - 1, block), column, row
    neighbours, numbers = np.zeros((2, further[-1], width, height), "i4")
    neighbours[places], numbers[places] = row_of_spin[graph.indices], graph.data
    strengths = xp.concatenate([xp.zeros(1, fields.dtype), edges.strength])[numbers]  # type: ignore[attr-defined]
    order = np.concatenate([np.arange(*firsts[c : c + 2]) for c in _palindrome(len(groups))])
    layout = (
        spin_of_row,
        row_of_spin,
        neighbours,
        strengths,
        further.astype("i4"),
        order.astype("i4"),
    )
    return Sparse(edges, fields, *layout, max(1, round(len(order) / len(more))))


def _palindrome(count: int) -> list[int]:
    """Return the colours to and fro. None follows itself, which would mostly undo its steps."""
    there_and_back = [*range(count - 1), *range(count - 1, 0, -1)] or [0]
    return there_and_back * max(1, round(SWEEPS * count / len(there_and_back))) + [0]


def _colours(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Two colours if that is possible, and else greedily, the highest degrees first."""
    size = graph.shape[0]
    # The graph has two colours if no path of odd length leads from a spin to itself.
    doubled = scipy.sparse.block_array([[None, graph], [graph, None]])
    even, odd = connected_components(doubled, directed=False)[1].reshape(2, size)
    if (even != odd).all():
        return (even > odd).astype(int)
    starts, neighbours, colours = graph.indptr.tolist(), graph.indices.tolist(), [-1] * size
    for spin in np.argsort(-np.diff(graph.indptr), kind="stable").tolist():
        taken = {colours[other] for other in neighbours[starts[spin] : starts[spin + 1]]}
        colours[spin] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours)

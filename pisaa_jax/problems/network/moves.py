"""Moves on networks. An individual's rows are the order of the nodes, each node's place in that
order, and each node's family. Edges only ever run forwards in the order, so no cycle can form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.problem import working_dtype
from pisaa_jax.core.random import Random
from pisaa_jax.problems.network.families import Families
from pisaa_jax.xla.compiling import lookup, store

ORDER, PLACE, FAMILY = range(3)


def paper_moves() -> list[Move]:
    return [_local(propose) for propose in (_order_swap, _skeletal, _double_skeletal)]


def default_moves() -> tuple[tuple[Move, float], ...]:
    return (_local(_order_swap), 4.0), (_local(_toggle_parent), 1.0), (_local(_rewire), 1.0)


def _read(table: Array, index: tuple[Array | int, Array]) -> Array:
    """Once, where XLA would repeat the look-up for each reader."""
    row, column = index
    return store(lookup(store(table.ravel()), store(row * table.shape[1] + column)))


def _local(propose: Any) -> Move:
    return Move(propose, acceptance=None, local=True)


def _order_swap(random: Random, x: Array, context: Context) -> Proposal:
    """Swap two neighbours in the order, and reverse the edge between them if there is one."""
    families = context.problem.families
    place = random.integer(x.shape[1] - 1)
    first, second = _read(x, (ORDER, place)), _read(x, (ORDER, place + 1))
    old = _read(x, (FAMILY, first)), _read(x, (FAMILY, second))
    new = _toggle(families, first, old[0], second), _toggle(families, second, old[1], first)
    linked = new[1] < old[1]
    new = jnp.where(linked, new[0], old[0]), jnp.where(linked, new[1], old[1])
    change = _change(families, first, old[0], new[0]) + _change(families, second, old[1], new[1])
    rows = np.repeat(np.arange(3, dtype="i4"), 2)
    columns = jnp.stack([place, place + 1, first, second, first, second])
    values = jnp.stack([second, first, place + 1, place, *new])
    return Proposal(values, change=change, where=(rows, columns))


def _skeletal(random: Random, x: Array, context: Context) -> Proposal:
    """Add or remove the edge between two random nodes."""
    families = context.problem.families
    parent, child = _random_pair(random, x)
    old = _read(x, (FAMILY, child))
    return _new_family(families, child, old, _toggle(families, child, old, parent))


def _double_skeletal(random: Random, x: Array, context: Context) -> Proposal:
    """The same for two pairs at once."""
    families = context.problem.families
    (parent, child), (other_parent, other) = _random_pair(random, x), _random_pair(random, x)
    old, other_old = _read(x, (FAMILY, child)), _read(x, (FAMILY, other))
    both = _toggle_two(
        families, old, *(_read(families.slot, (child, p)) for p in (parent, other_parent))
    )
    new = jnp.where(child == other, both, _toggle(families, child, old, parent))
    other_new = jnp.where(child == other, both, _toggle(families, other, other_old, other_parent))
    other_change = jnp.where(child == other, 0.0, _change(families, other, other_old, other_new))
    change = _change(families, child, old, new) + other_change
    return Proposal(jnp.stack([new, other_new]), 0.0, change, (FAMILY, jnp.stack([child, other])))


def _toggle_parent(random: Random, x: Array, context: Context) -> Proposal:
    """Add or remove one of a node's candidate parents."""
    families, child = context.problem.families, random.integer(x.shape[1])
    old, slot = _read(x, (FAMILY, child)), _earlier_slot(random, families, x, child)
    return _new_family(families, child, old, _read(families.toggled, (old, slot)))


def _rewire(random: Random, x: Array, context: Context) -> Proposal:
    """Toggle two of a node's candidate parents, which can trade one for another."""
    families, child = context.problem.families, random.integer(x.shape[1])
    old = _read(x, (FAMILY, child))
    slots = [_earlier_slot(random, families, x, child) for _ in range(2)]
    return _new_family(families, child, old, _toggle_two(families, old, *slots))


def _random_pair(random: Random, x: Array) -> list[Array]:
    return [_read(x, (ORDER, place)) for place in random.distinct(x.shape[1], 2)]


def _earlier_slot(random: Random, families: Families, x: Array, child: Array) -> Array:
    """A random slot; or the impossible one, if its node comes after the child."""
    slots = families.candidates.shape[1] - 1
    slot = random.integer(slots)
    parent = _read(families.candidates, (child, slot))
    return jnp.where(_read(x, (PLACE, parent)) < _read(x, (PLACE, child)), slot, slots)


def _toggle(families: Families, child: Array, family: Array, parent: Array) -> Array:
    return _read(families.toggled, (family, _read(families.slot, (child, parent))))


def _toggle_two(families: Families, family: Array, *slots: Array) -> Array:
    # Try both orders: a full family must lose a parent before it can gain one.
    orders = [
        _read(families.toggled, (_read(families.toggled, (family, first)), second))
        for first, second in (slots, slots[::-1])
    ]
    return jnp.minimum(*orders)


def _new_family(families: Families, child: Array, old: Array, new: Array) -> Proposal:
    return Proposal(new, change=_change(families, child, old, new), where=(FAMILY, child))


def _change(families: Families, child: Array, old: Array, new: Array) -> Array:
    def difference(part: Array) -> Array:
        after, before = (_read(part, (child, f)).astype(working_dtype()) for f in (new, old))
        return after - before

    return difference(families.energy) + difference(families.energy_remainder)

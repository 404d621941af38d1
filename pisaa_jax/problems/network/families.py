"""Every family that the search may use, scored once, so that a move costs a few look-ups.

Each node has a list of candidate parents: all other nodes where that is affordable, else those
that best explain it. A family is a subset of that list, known by its number.
"""

import itertools
import math
import time
from typing import Any, NamedTuple

import numpy as np

from pisaa_jax.problems.network.score import Scorer

COUNTING_BUDGET = 6e8  # families times distinct rows, by default: a few seconds
DEFAULT_FAMILIES = 1_000_000
MAX_FAMILIES = 20_000_000
FEWEST_CANDIDATES = 7
SHORTLIST = 40
# Of a time limit: for ranking single parents, without which a node may miss its strongest link,
# and for ranking them beside others, which matters less than scoring small families.
CHOOSING_SHARES = (0.85, 0.5)


class Families(NamedTuple):
    """Entries one past the last slot and the last family mean "impossible"."""

    candidates: Any  # (nodes, slots): the node in each slot, or the node itself if there is none
    slot: Any  # (nodes, nodes): where the second is in the first's list
    toggled: Any  # (families + 1, slots + 1): the family with that slot added or removed
    # (nodes, families + 1). Two parts, because float32 alone cannot resolve a million rows' score.
    energy: Any
    energy_remainder: Any


def count_subsets(slots: int, most: int) -> int:
    return sum(math.comb(slots, size) for size in range(most + 1))


def affordable_slots(nodes: int, rows: int, max_parents: int) -> int:
    budget = min(DEFAULT_FAMILIES, COUNTING_BUDGET / rows) / nodes
    slots = max(FEWEST_CANDIDATES, max_parents)
    while slots < nodes - 1 and count_subsets(slots + 1, max_parents) <= budget:
        slots += 1
    return min(slots, nodes - 1)


def subsets(slots: int, most: int) -> list[tuple[int, ...]]:
    """Smaller ones first, so removing a slot always gives a lower family number."""
    sizes = range(most + 1)
    return [subset for size in sizes for subset in itertools.combinations(range(slots), size)]


def tabulate(
    scorer: Scorer,
    slots: int,
    max_parents: int,
    required: np.ndarray,
    allowed: np.ndarray,
    deadline: float = math.inf,
) -> tuple[Families, str]:
    """The families, and in words what `deadline` left undone, if anything.

    `required` and `allowed` are `(child, parent)` masks. Small families are scored first, and
    those that are not reached count as impossible.
    """
    grace = (deadline - time.monotonic()) / 2
    nodes, listed = scorer.nodes, subsets(slots, max_parents)
    number = {subset: family for family, subset in enumerate(listed)}
    toggled = np.full((len(listed) + 1, slots + 1), len(listed), np.int32)
    for family, subset in enumerate(listed):
        for i, slot in enumerate(subset):
            smaller = number[subset[:i] + subset[i + 1 :]]
            toggled[family, slot], toggled[smaller, slot] = smaller, family
    members = np.array([subset + (slots,) * (max_parents - len(subset)) for subset in listed], int)

    candidates = np.tile(np.arange(nodes, dtype=np.int32)[:, None], slots + 1)
    slot_of = np.full((nodes, nodes), slots, np.int32)
    lists, hurried = _choose(scorer, slots, max_parents, required, allowed, deadline)
    undone = ["the candidate parents were chosen in haste"] if hurried else []
    for node, chosen in enumerate(lists):
        candidates[node, : len(chosen)], slot_of[node, chosen] = chosen, np.arange(len(chosen))

    parents = np.where(members < slots, candidates.astype(np.int16)[:, members], nodes)
    own = np.arange(nodes)[:, None, None]
    present = np.pad(required, ((0, 0), (0, 1)))[own, parents].sum(-1)
    valid = (parents != own).all(-1) & (present == required.sum(1, keepdims=True))
    energy = np.full((nodes, len(listed) + 1), np.inf)
    optional = (parents < nodes).sum(-1) - present
    for count in range(max_parents + 1):
        stage = valid & (optional == count)
        # However late it is, a node needs its first family, and a graph needs single parents.
        end = max(deadline, time.monotonic() + grace) if count == 1 else deadline
        scores = scorer.energies(np.nonzero(stage)[0], parents[stage], end if count else math.inf)
        energy[:, :-1][stage] = np.where(np.isnan(scores), np.inf, scores)
        if np.isnan(scores).any():
            undone.append(f"not all families of {count} or more parents were scored")
            break
    rounded = energy.astype(np.float32)
    remainder = np.subtract(energy, rounded, np.zeros_like(energy), where=np.isfinite(energy))
    families = Families(candidates, slot_of, toggled, rounded, remainder.astype(np.float32))
    return families, " and ".join(undone)


def _choose(
    scorer: Scorer,
    slots: int,
    max_parents: int,
    required: np.ndarray,
    allowed: np.ndarray,
    deadline: float,
) -> tuple[list[np.ndarray], bool]:
    """Each node's candidates, and whether the deadline cut their choice short."""
    if allowed.sum(1).max() <= slots:
        return [np.flatnonzero(row) for row in allowed], False
    nodes = np.arange(scorer.nodes)
    # Each other node's best rank as one more parent, beside several likely sets of parents.
    merit = np.full((scorer.nodes,) * 2, float(scorer.nodes))
    hurried, now = False, time.monotonic()
    singles_end, choice_ends = (now + share * (deadline - now) for share in CHOOSING_SHARES)

    def rank_beside(node: int, given: list[int], pool: np.ndarray) -> np.ndarray:
        nonlocal hurried
        others = np.setdiff1d(pool, given)
        parents = np.column_stack([np.tile(np.array(given, int), (len(others), 1)), others])
        end = choice_ends if given else singles_end
        energies = scorer.energies(np.full(len(others), node), parents, end)
        ranked = others[np.argsort(energies, kind="stable")]  # NaN comes last
        scored = ranked[: np.isfinite(energies).sum()]
        merit[node, scored] = np.minimum(merit[node, scored], np.arange(len(scored)))
        hurried |= len(scored) < len(ranked)
        return ranked

    # Single parents say the most, so all nodes get theirs before any is looked at closely.
    singly = [rank_beside(node, [], np.delete(nodes, node)) for node in range(scorer.nodes)]
    for node, ranked in enumerate(singly):
        pool = ranked[: max(SHORTLIST, max_parents + 1)]
        greedy = [pool[0]]
        while len(greedy) < min(max_parents, len(pool), 4):
            greedy.append(rank_beside(node, greedy, pool)[0])
        for left_out in greedy[:-1]:
            rank_beside(node, [parent for parent in greedy[:3] if parent != left_out], pool)
        if hurried:
            break
    # An edge that one end values highly is listed at both, so that it can turn round.
    rank = np.minimum(merit, merit.T + 0.5)
    rank[required] = -1
    order = np.argsort(rank, axis=1, kind="stable")
    return [row[allowed[node, row]][:slots] for node, row in enumerate(order)], hurried

"""Greedy search on the host: a good graph at once, however little the chains have run."""

import graphlib

import numpy as np

from pisaa_jax.problems.network.families import Families

LEAST_GAIN = 1e-6  # above the rounding of a score, so that equally good graphs do not alternate


def climb(families: Families, family: np.ndarray) -> tuple[np.ndarray, float]:
    """Add, remove or reverse the best edge until none helps. Gives an individual and its energy."""
    candidates, slot_of, toggled, rounded, remainder = map(np.asarray, families)
    family, nodes = np.array(family), np.arange(len(family))[:, None]

    def energy(chosen: np.ndarray) -> np.ndarray:
        return rounded[nodes, chosen].astype(float) + remainder[nodes, chosen]

    reach = _reach(candidates, toggled[family] < family[:, None])
    while True:
        # All of these are (child, slot).
        linked = toggled[family] < family[:, None]
        change = energy(toggled[family]) - energy(family[:, None])
        back = slot_of[candidates, nodes]
        reversal = np.where(linked, change + change[candidates, back], np.inf)
        change[~linked & reach[nodes, candidates]] = np.inf
        for child, slot in np.argwhere(reversal < min(change.min(), -LEAST_GAIN)):
            if reach[candidates[child, slot], candidates[child, linked[child]]].sum() > 1:
                reversal[child, slot] = np.inf  # another path would close a cycle

        options = np.stack([change, reversal])
        reverses, child, slot = np.unravel_index(options.argmin(), options.shape)
        if options.min() >= -LEAST_GAIN:
            break
        parent = candidates[child, slot]
        family[child] = toggled[family[child], slot]
        if reverses:
            family[parent] = toggled[family[parent], back[child, slot]]
        if linked[child, slot]:
            reach = _reach(candidates, toggled[family] < family[:, None])
        else:
            reach[reach[:, parent]] |= reach[child]

    order = np.argsort(reach.sum(0), kind="stable")  # a child has more ancestors than its parents
    individual = np.stack([order, np.argsort(order), family]).astype(np.int32)
    return individual, float(energy(family[:, None]).sum())


def _reach(candidates: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """`reach[a, b]` if a path leads from `a` to `b`, or they are one node."""
    parents = {child: candidates[child, slots].tolist() for child, slots in enumerate(linked)}
    ancestors = np.eye(len(linked), dtype=bool)
    for child in graphlib.TopologicalSorter(parents).static_order():
        for parent in parents[child]:
            ancestors[child] |= ancestors[parent]
    return ancestors.T.copy()

"""Which edges have a direction that the data can decide."""

import itertools

import numpy as np


def undecided(edges: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Mark the edges that some graph with the same score has the other way round.

    `edges[a, b]` is an edge from `a` to `b`, and `known` marks directions given in advance.
    Colliders are decided, and Meek's four rules (1995) spread that as far as it goes.
    """
    adjacent = edges | edges.T | np.eye(len(edges), dtype=bool)
    decided = edges & known
    for child in range(len(edges)):
        for a, b in itertools.combinations(np.flatnonzero(edges[:, child]), 2):
            if not adjacent[a, b]:
                decided[[a, b], child] = True

    def is_forced(a: int, b: int) -> bool:
        into_b = np.flatnonzero(decided[:, b] & adjacent[a] & ~decided[:, a])
        return bool(
            (decided[:, a] & ~adjacent[b]).any()
            or (decided[a] & decided[:, b]).any()
            or not adjacent[np.ix_(into_b, into_b)].all()
            or decided[np.ix_(adjacent[a] & ~adjacent[b], into_b)].any()
        )

    while forced := [(a, b) for a, b in np.argwhere(edges & ~decided) if is_forced(a, b)]:
        decided[tuple(np.transpose(forced))] = True
    return edges & ~decided

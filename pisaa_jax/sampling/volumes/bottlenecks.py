"""Where chains on neighbouring levels are in different basins, flows show a link that is not there.

It happens beside the bottom of a false basin, which crams many levels into a sliver of energy.
Chains that cross a whole span of levels cannot be mistaken in that way.
"""

import numpy as np

SPAN = 20  # levels
FEWEST_CROSSING = 2  # chains, each way
FREELY = 10  # chains: with so many crossing the span below, a lack of crossings is no accident
LIFT = 8.0  # in the log of a trap's mass, at each stage


def lowest_trusted(level: np.ndarray, size: int) -> int:
    """The level above the highest span that chains have not crossed, from `(records, chains)`."""
    is_blocked = np.minimum(*_crossings(level, size)) < min(FEWEST_CROSSING, level.shape[1])
    return int(np.flatnonzero(is_blocked)[-1]) + SPAN if is_blocked.any() else 0


def lifts(level: np.ndarray, size: int) -> np.ndarray:
    """What to add to each log mass. Chains that move freely and never get out show it too low."""
    up, _ = _crossings(level, size)
    traps = SPAN + np.flatnonzero((up[SPAN:] < FEWEST_CROSSING) & (up[:-SPAN] >= FREELY))
    return LIFT * (np.arange(size) <= traps.max(initial=-1))


def _crossings(level: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each span, from the lowest: the chains that went up through it, and down."""
    times, chains = np.indices(level.shape)
    first, last = np.full((2, size, level.shape[1]), [[[len(level)]], [[-1]]])
    np.minimum.at(first, (level, chains), times)
    np.maximum.at(last, (level, chains), times)
    below = np.minimum.accumulate(first)[:-SPAN], np.maximum.accumulate(last)[:-SPAN]
    above = (
        np.minimum.accumulate(first[::-1])[::-1][SPAN:],
        np.maximum.accumulate(last[::-1])[::-1][SPAN:],
    )
    return (below[0] < above[1]).sum(1), (above[0] < below[1]).sum(1)

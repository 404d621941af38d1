"""From the chains' energies under a fixed bias to the volumes, with errors by the jackknife.

A histogram would be right only after every chain had crossed all levels many times. The flows
between levels are right much sooner, and give the histogram that the chains are heading for.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import log_softmax

from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import finite, namespace
from pisaa_jax.sampling.volumes import bottlenecks
from pisaa_jax.sampling.volumes.levels import Levels

LAGS = 32  # in all the records: flows are counted over one such stretch
MOST_GROUPS, FEWEST_REPLICATES = 16, 4
FEWEST_DRAWS = 100  # that an answer may rest on
FAINT_FLOW = 0.01  # so that leaving one group out cannot cut the levels apart
FIRM_FLOW = 1.0  # in the warm-up, for each record of the lag: a few crossings say little


class Volumes(NamedTuple):
    """Row 0 rests on all groups of chains, and each further row leaves one out."""

    energy: Array  # of the draws, rising
    level: Array
    group: Array
    log_weight: Array  # (1 + groups, levels): the share of the space that a draw stands for
    first_trusted: Array  # the draws before it lie in or below a bottleneck
    log_offset: Array = 0.0  # of each draw's share, where those of a level differ

    def log_sum(self, log_terms: Array) -> Array:
        """For each row, the log of the mean over the space of a quantity known at the draws."""
        xp, (rows, levels) = namespace(log_terms), self.log_weight.shape
        terms = log_terms + self.log_weight[0, self.level] + self.log_offset
        top, cells = terms.max(), self.group * levels + self.level
        length = {"minlength" if xp is np else "length": (rows - 1) * levels}
        with np.errstate(divide="ignore"):
            sums = xp.bincount(cells, xp.exp(terms - top), **length).reshape(rows - 1, levels)
            factors = xp.exp(self.log_weight - self.log_weight[0])
            return top + xp.log(xp.sum(factors * _leaving_out(sums), 1))

    @property
    def lowest_energy(self) -> Array:
        """With enough draws at or below it."""
        xp = namespace(self.energy)
        return self.energy[xp.clip(self.first_trusted, FEWEST_DRAWS // 2 - 1, len(self.energy) - 1)]

    def lowest_error(self) -> Array:
        """Of the log share of the lowest levels. The very lowest is always rough."""
        xp, levels = namespace(self.energy), self.log_weight.shape[1]
        count = xp.sum(self.level <= xp.maximum(levels // 20, self.level[self.first_trusted]))
        is_low = self.energy <= self.energy[xp.maximum(count, 1) - 1]
        return jackknife_error(self.log_sum(xp.where(is_low, 0.0, -np.inf)))

    def supports(self, log_terms: Array) -> Array:
        """Whether enough draws, and trusted ones, carry the mean of this quantity."""
        xp, terms = (
            namespace(log_terms),
            log_terms + self.log_weight[0, self.level] + self.log_offset,
        )
        shares = (shares := xp.exp(terms - terms.max())) / shares.sum()
        doubtful = xp.sum(shares * (xp.arange(len(shares)) < self.first_trusted))
        return (xp.sum(shares**2) * FEWEST_DRAWS <= 1) & (doubtful < 0.01)


def jackknife_error(rows: Array) -> Array:
    xp = namespace(rows)
    is_known = xp.isfinite(rows).all() & (len(rows) > 2)
    return xp.where(is_known, xp.sqrt((len(rows) - 2) * xp.var(finite(rows[1:]))), np.inf)[()]


def learned(levels: Levels, log_shares: np.ndarray, records: np.ndarray, lifts: bool) -> Levels:
    """With the masses that `(records, chains)` energies show, where they show any."""
    level = levels.locate(records)
    flows = _flows(level, np.zeros(records.shape[1], int), levels.size)[0]
    log_mass = _log_mass(levels, log_shares, flows, FIRM_FLOW * _lag(records))
    return levels._replace(log_mass=log_mass + lifts * bottlenecks.lifts(level, levels.size))


def volumes(
    levels: Levels, log_shares: np.ndarray, records: np.ndarray, replicates: int
) -> Volumes | None:
    """From `(records, chains)` energies, drawn with these shares wanted. None if too few."""
    level, chains = levels.locate(records), records.shape[1]
    # Under a fixed bias even one replicate's chains are close to independent.
    units = replicates if replicates >= FEWEST_REPLICATES else chains
    groups = min(MOST_GROUPS, units)
    group = np.arange(chains) * units // chains * groups // units
    flows = _flows(level, group, levels.size)
    # Only levels that chains link with the top, both ways, can be measured.
    links = flows.sum(0)
    np.add.at(links, (level[:-1], level[1:]), 1)
    labels = connected_components(links, connection="strong")[1]
    is_linked = labels == labels[-1]
    if len(records) < LAGS or is_linked.sum() < min(levels.size, 2):
        return None
    kept = np.flatnonzero(is_linked)
    linked = levels._replace(log_mass=levels.log_mass[kept])
    log_mass = [
        _log_mass(linked, log_shares[kept], each, FAINT_FLOW)
        for each in _leaving_out(flows[:, kept][..., kept])
    ]
    order = np.flatnonzero(is_linked[level])
    doubtful = int(np.sum(level.ravel()[order] < bottlenecks.lowest_trusted(level, levels.size)))
    order = order[np.argsort(records.ravel()[order])]
    level, group = np.searchsorted(kept, level.ravel()[order]), group[order % chains]
    counts = np.bincount(group * len(kept) + level, minlength=groups * len(kept))
    log_weight = log_mass - np.log(np.maximum(_leaving_out(counts.reshape(groups, -1)), 1))
    draws = records.ravel()[order], level.astype("i4"), group.astype("i4")
    return Volumes(*draws, log_weight, doubtful) if doubtful < len(order) else None


def _lag(records: np.ndarray) -> int:
    return max(1, len(records) // LAGS)


def _flows(level: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """By group of chains: how often one went from each level to each."""
    lag, shape = _lag(level), (group.max() + 1, size, size)
    steps = (group * size + level[:-lag]) * size + level[lag:]
    return np.bincount(steps.ravel(), minlength=np.prod(shape)).reshape(shape)


def _leaving_out(by_group: np.ndarray) -> np.ndarray:
    """The sum of all groups, then that sum without each."""
    xp, whole = namespace(by_group), by_group.sum(0, keepdims=True)
    return xp.concatenate([whole, xp.maximum(whole - by_group, 0)])


def _log_mass(
    levels: Levels, log_shares: np.ndarray, flows: np.ndarray, assumed: float
) -> np.ndarray:
    """θ, plus the log of the visits that these flows would keep as they are.

    The `assumed` flow between neighbours agrees with θ, and decides where no chain has been.
    """
    identity, shares = np.eye(levels.size), np.exp(log_shares - log_shares.max())
    between = np.diag(np.minimum(shares[1:], shares[:-1]), 1)
    between += between.T
    flows = flows + assumed * (between + np.diag(3 * shares - between.sum(1)))
    balance = (flows / flows.sum(1, keepdims=True)).T - identity
    balance[-1] = 1
    visits = np.maximum(np.linalg.solve(balance, identity[-1]), 1e-12)
    return log_softmax(levels.log_mass - log_shares + np.log(visits))

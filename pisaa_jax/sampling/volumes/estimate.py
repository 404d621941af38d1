"""From the chains' energies under a fixed bias to the volumes, with errors by the jackknife.

A histogram would be right only after every chain had crossed all levels many times. The flows
between levels are right much sooner, and give the histogram that the chains are heading for.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import log_softmax, softmax

from pisaa_jax.sampling.volumes import bottlenecks
from pisaa_jax.sampling.volumes.levels import Levels

LAGS = 32  # in all the records: flows are counted over one such stretch
MOST_GROUPS, FEWEST_REPLICATES = 16, 4
FEWEST_DRAWS = 100  # that an answer may rest on
FAINT_FLOW = 0.01  # so that leaving one group out cannot cut the levels apart
FIRM_FLOW = 1.0  # in the warm-up, for each record of the lag: a few crossings say little


class Volumes(NamedTuple):
    """Row 0 rests on all groups of chains, and each further row leaves one out."""

    energy: np.ndarray  # of the draws, rising
    level: np.ndarray
    group: np.ndarray
    log_weight: np.ndarray  # (1 + groups, levels): the share of the space that a draw stands for
    first_trusted: int  # the draws before it lie in or below a bottleneck

    def log_sum(self, log_terms: np.ndarray) -> np.ndarray:
        """For each row, the log of the mean over the space of a quantity known at the draws."""
        groups, levels = len(self.log_weight) - 1, self.log_weight.shape[1]
        terms = log_terms + self.log_weight[0, self.level]
        top = terms.max()
        cells = self.group * levels + self.level
        sums = np.bincount(cells, np.exp(terms - top), groups * levels).reshape(groups, levels)
        with np.errstate(divide="ignore"):
            return top + np.log(
                np.sum(np.exp(self.log_weight - self.log_weight[0]) * _leaving_out(sums), 1)
            )

    @property
    def lowest_energy(self) -> float:
        """With enough draws at or below it."""
        return float(self.energy[: max(FEWEST_DRAWS // 2, self.first_trusted + 1)][-1])

    def lowest_error(self) -> float:
        """Of the log share of the lowest levels. The very lowest is always rough."""
        is_low = self.level <= max(self.log_weight.shape[1] // 20, self.level[self.first_trusted])
        return jackknife_error(self.log_sum(np.where(is_low, 0.0, -np.inf)))

    def supports(self, log_terms: np.ndarray) -> bool:
        """Whether enough draws, and trusted ones, carry the mean of this quantity."""
        shares = softmax(log_terms + self.log_weight[0, self.level])
        return bool(
            shares @ shares * FEWEST_DRAWS <= 1 and shares[: self.first_trusted].sum() < 0.01
        )


def jackknife_error(rows: np.ndarray) -> float:
    is_known = len(rows) > 2 and np.isfinite(rows).all()
    return float(np.sqrt((len(rows) - 2) * np.var(rows[1:]))) if is_known else np.inf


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
    whole = by_group.sum(0, keepdims=True)
    return np.concatenate([whole, np.maximum(whole - by_group, 0)])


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

"""Adaptive importance sampling, in rounds, on the host. Only the user's function is compiled.

A round's proposal and its share of the estimate are fixed before it is drawn, from earlier rounds
alone. Each round's weights are therefore exact, and their sum is an unbiased evidence.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import namespace
from pisaa_jax.sampling import proposal as proposals
from pisaa_jax.sampling import symmetries
from pisaa_jax.sampling.mixture import Mixture
from pisaa_jax.sampling.proposal import Training

GROWTH, LARGEST_ROUND = 0.25, 2**16  # a round adds this share to the evaluations so far
MOST_TRIES = 16  # draws for each evaluation: those outside the box cost no evaluation
TRAINING_ROUNDS, MOST_TRAINING = 4, 12_000
MANY_DRAWS = 2**17  # beyond this, those of little weight are thinned out


class Rounds(NamedTuple):
    """An entry for each round."""

    drawn: np.ndarray  # outside the box too
    inside: np.ndarray
    share: np.ndarray  # of the estimate, for each evaluation: the efficiency expected of it
    ess: np.ndarray  # its own, once it is complete


class Importance(NamedTuple):
    proposal: Mixture
    blocks: np.ndarray  # if any, the proposal covers one order of them, and draws are shuffled
    rounds: Rounds
    x: np.ndarray
    log_proposal: np.ndarray
    round: np.ndarray  # of each draw
    energy: np.ndarray  # of the draws that have been evaluated

    @classmethod
    def first(cls, box: Box, proposal: Mixture, blocks: np.ndarray) -> "Importance":
        x, none = np.zeros((0, len(box.scale)), box.scale.dtype), np.zeros(0)
        return cls(proposal, blocks, Rounds(*[none] * 4), x, none, np.zeros(0, "i4"), none)

    @property
    def begun(self) -> int:
        """The number of rounds."""
        return len(self.rounds.drawn)

    @property
    def waiting(self) -> np.ndarray:
        return self.x[len(self.energy) :]

    @property
    def log_ratios(self) -> np.ndarray:
        return -self.energy - self.log_proposal[: len(self.energy)]

    def efficiency(self, rounds: slice) -> float:
        """Effective draws for each evaluation."""
        return float(self.rounds.ess[rounds].sum() / max(self.rounds.inside[rounds].sum(), 1))


class Pool(NamedTuple):
    """The draws that count. Their weights add up to the evidence."""

    x: np.ndarray
    energy: np.ndarray
    log_weight: np.ndarray
    error: float  # of the log evidence

    @property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_weight))

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weight - self.log_evidence)


def pooled(state: Importance) -> Pool:
    rounds, done = state.rounds, state.rounds.inside.copy()
    done[-1:] -= len(state.waiting)
    shares = rounds.share * done
    if not shares.any():  # the run ended before any round that was expected to be good
        shares = done * (np.arange(state.begun) == np.flatnonzero(done).max(initial=-1))
    drawn = np.maximum(rounds.drawn * done / np.maximum(rounds.inside, 1), 1)
    of_round = state.round[: len(state.energy)]
    rows = np.flatnonzero((shares > 0)[of_round] & np.isfinite(state.energy))
    if not len(rows):
        return Pool(state.x[rows], state.energy[rows], np.zeros(0), np.nan)
    shares /= shares.sum()
    log_weight = state.log_ratios[rows] + np.log((shares / drawn)[of_round[rows]])
    weights = np.exp(log_weight - logsumexp(log_weight))
    variance = weights @ weights - np.sum(
        np.bincount(of_round[rows], weights, len(drawn)) ** 2 / drawn
    )
    kept = weights > 1e-9 / len(weights)  # the rest would only slow every summary down
    rows = rows[kept]
    return Pool(state.x[rows], state.energy[rows], log_weight[kept], math.sqrt(max(variance, 0)))


def completed(state: Importance, generator: np.random.Generator) -> Importance:
    """Note the last round's effective size, and let go of the draws that nothing will use."""
    is_last, ratios = state.round == state.begun - 1, state.log_ratios
    if not np.isfinite(ratios[is_last]).any():
        return state
    weights = np.exp(ratios[is_last] - ratios[is_last].max())
    ess = np.append(state.rounds.ess[:-1], weights.sum() ** 2 / (weights @ weights))
    chances = np.isfinite(ratios).astype(float)
    if len(ratios) > MANY_DRAWS:  # Russian roulette, which leaves the weights unbiased
        chances[is_last] = np.minimum(
            1, weights / min(weights.mean(), weights.sum() / ess[-1] / 10)
        )
    kept = generator.random(len(chances)) < chances
    return state._replace(
        rounds=state.rounds._replace(ess=ess),
        x=state.x[kept],
        log_proposal=state.log_proposal[kept] + np.log(chances[kept]),
        round=state.round[kept],
        energy=state.energy[kept],
    )


def training(state: Importance, generator: np.random.Generator) -> Training | None:
    """Return the recent draws to fit a proposal to, in its order of blocks."""
    rows = np.flatnonzero((state.round >= state.begun - TRAINING_ROUNDS) & (state.energy < np.inf))
    if not len(rows):
        return None
    inside = state.rounds.inside / state.rounds.drawn
    log_proposal = state.log_proposal[rows] - np.log(inside[state.round[rows]])
    energy = state.energy[rows]
    # The largest weights are cut down, or a few draws would decide the fit.
    ratios = -energy - log_proposal
    cap = np.sort(ratios)[-min(len(rows), int(2 * math.sqrt(len(rows))))]
    weights = np.exp(np.minimum(ratios - cap, 0))
    chances = np.minimum(1, np.sqrt(weights) * MOST_TRAINING / np.sqrt(weights).sum())
    kept = (generator.random(len(rows)) < chances) & (weights > 1e-6)
    x = symmetries.in_order(state.blocks, state.x[rows[kept]].astype(float))
    return Training(x, energy[kept], ratios[kept], weights[kept] / chances[kept])


def next_round(
    box: Box, state: Importance, least: int, generator: np.random.Generator
) -> Importance:
    """Draw about `least` points inside the box, or more as the run goes on."""
    rounds, blocks = state.rounds, state.blocks
    wanted = max(least, min(GROWTH * rounds.inside.sum(), LARGEST_ROUND))
    tries = min(MOST_TRIES, rounds.drawn[-1] / (rounds.inside[-1] + 1)) if state.begun else 1
    drawn = math.ceil(wanted * tries)
    x = proposals.draw(box, state.proposal, drawn, generator)
    x = x[(symmetries.in_order(blocks, x) == x).all(1)]
    log_proposal = proposals.log_density(box, state.proposal, x) - math.lgamma(len(blocks) + 1)
    x = box.nearest(symmetries.shuffled(blocks, x, generator).astype(state.x.dtype), np)
    entry = drawn, len(x), state.efficiency(slice(-2, None)), 0
    return state._replace(
        rounds=Rounds(*map(np.append, rounds, entry)),
        x=np.concatenate([state.x, x]),
        log_proposal=np.append(state.log_proposal, log_proposal),
        round=np.append(state.round, np.full(len(x), state.begun, "i4")),
    )


def tail_index(log_weight: Array) -> Array:
    """Hill's estimate for the largest weights. From about 0.7 on, their mean cannot be trusted."""
    count = int(min(len(log_weight) / 5, 3 * math.sqrt(len(log_weight))))
    top = namespace(log_weight).sort(log_weight)[-count - 1 :]
    return (top[1:] - top[0]).mean() if count > 4 else np.inf

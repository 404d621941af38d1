"""The loop's 32-bit counters, added up on the host where they cannot wrap."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.core.state import Counts, State


class Tally(NamedTuple):
    proposed: np.ndarray  # (moves,), over all replicates
    accepted: np.ndarray
    invalid: np.ndarray
    proposed_before_stage: np.ndarray
    visits: np.ndarray  # (replicates, subregions)

    @classmethod
    def empty(cls, state: State) -> "Tally":
        by_move = np.zeros(state.step_sizes.shape[1], np.int64)
        return cls(by_move, by_move, by_move, by_move, np.zeros(state.visits.shape, np.int64))

    def drain(self, state: State) -> tuple[State, "Tally"]:
        """Move the state's counts here. Its sum of distances stays, or chunks would round it."""
        counts, zeros = state.counts, np.zeros_like(state.counts.proposed)
        tally = self._replace(
            proposed=self.proposed + counts.proposed.sum(0, dtype=np.int64),
            accepted=self.accepted + counts.accepted.sum(0, dtype=np.int64),
            invalid=self.invalid + counts.invalid.sum(0, dtype=np.int64),
            visits=self.visits + state.visits,
        )
        emptied = Counts(zeros, zeros, zeros, counts.travel)
        return state._replace(visits=np.zeros_like(state.visits), counts=emptied), tally

    def close_stage(self, state: State) -> tuple[State, "Tally", np.ndarray]:
        """Also return each move's mean squared jump in this stage; NaN if it was not tried."""
        proposed, travel = self.proposed - self.proposed_before_stage, state.counts.travel
        jumps = np.where(proposed > 0, travel.sum(0, dtype=float) / np.maximum(proposed, 1), np.nan)
        state = state._replace(counts=state.counts._replace(travel=np.zeros_like(travel)))
        return state, self._replace(proposed_before_stage=self.proposed), jumps

    def without_visits(self) -> "Tally":
        return self._replace(visits=np.zeros_like(self.visits))

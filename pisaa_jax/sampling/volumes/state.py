"""What a measurement of volumes is given, the stages that it goes through, and what it carries."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.algorithm import Algorithm, individual
from pisaa_jax.core.state import State
from pisaa_jax.sampling.chains import ChainSetup
from pisaa_jax.sampling.volumes.levels import Levels

MOST_LEVELS = 1024


class Stage(NamedTuple):
    activity: str
    end: float  # at the latest, as a share of the budget


# The second descent is for a deeper basin that the first learning has met.
STAGES = (
    Stage("starting", 0.0),
    Stage("descending", 0.15),
    Stage("learning", 0.17),
    Stage("descending", 0.2),
    *(Stage("learning", end) for end in (0.24, 0.3, 0.38)),
    Stage("drawing", 1.0),
)
SECOND_DESCENT = 3
DRAWING = len(STAGES) - 1


@dataclasses.dataclass(frozen=True, eq=False)
class VolumeSetup(ChainSetup):
    # With no budget: the iterations that the stages take their shares of. Drawing then goes on
    # until the lowest level is known well enough.
    usual_iterations: float = np.inf
    can_use_float64: bool = False  # if so, a run whose energies are too coarse ends as "inexact"

    @property
    def size(self) -> int:
        return int(individual(self.algorithm.problem).size)

    @property
    def room(self) -> int:
        """The most levels. In a smooth basin, these take the energy down by more than 1e7."""
        return min(MOST_LEVELS, 100 + (8 if self.box else 2) * self.size)

    @property
    def descent_step(self) -> int:
        """The iterations between two cuts: enough to move every element a few times."""
        return 32 * int(np.clip(self.size // 12, 2, 256))

    def importance(self, levels: int) -> np.ndarray:
        """Return each level's, from the lowest. The deepest only refine a basin, and get less."""
        return np.minimum(1, (50 + self.size) / np.arange(levels, 0, -1)) ** 2.5


class Measurement(NamedTuple):
    """Everything that decides the future of a run."""

    blocks: tuple[State, ...]  # on the devices
    algorithms: tuple[Algorithm, ...]  # of this stretch, beside each block
    levels: Levels
    # Where each chain goes back to after a descent, so that chains are left on all levels:
    return_x: np.ndarray
    return_energy: np.ndarray
    # Since the levels last changed:
    records: np.ndarray  # (records, chains) energies
    counts: np.ndarray
    done: int = 0  # iterations
    thinning: int = 1
    stage: int = 0
    iterations: int = 0
    evaluations: int = 0
    best_energy: float = np.inf
    searched_energy: float = np.inf  # the lowest that `minimize`'s search found
    outcome: str | None = None

    @property
    def activity(self) -> str:
        return STAGES[self.stage].activity

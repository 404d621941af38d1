"""What a sampling run is given, the stages that it goes through, and what it carries."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.state import State
from pisaa_jax.moves.dilations import Funnels
from pisaa_jax.moves.jumps import Marginals
from pisaa_jax.objective.evaluator import Record
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.sampling.chains import ChainSetup, Draws, Tally
from pisaa_jax.sampling.discovery import ModeSearch
from pisaa_jax.sampling.importance import Importance
from pisaa_jax.sampling.mixture import Mixture

DEFAULT_ITERATIONS = 20_000


class Stage(NamedTuple):
    activity: str
    end: float = 0.0  # as a share of the budget that the search has left
    gain: float = 0.0


STAGES = (
    Stage("starting"),
    Stage("searching"),
    Stage("weighting"),  # importance sampling, which needs no chains unless it fails
    # Each chain measures the place where it is, with no jumps and no partners.
    *(Stage("settling", end) for end in (0.01, 0.03, 0.06)),
    *(Stage("fitting", end) for end in (0.08, 0.11, 0.15, 0.2)),
    *(Stage("learning", *stage) for stage in ((0.25, 1.0), (0.3, 0.3), (0.35, 0.1), (0.4, 0.03))),
    Stage("drawing", 1.0),
)
# The first stage of each activity.
SEARCHING, WEIGHTING, SETTLING, FITTING, LEARNING, DRAWING = (
    index for index in range(1, len(STAGES)) if STAGES[index].activity != STAGES[index - 1].activity
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SamplerSetup(ChainSetup):
    """The user's choices, as far as `sample`'s plan must know them."""

    searcher: Searcher  # `minimize`'s search, and the evaluator
    searches: bool = True
    fits_steps: bool = True
    fits_jumps: bool = True
    places_partition: bool = True
    sets_gain: bool = True
    weighs: bool = False  # whether importance sampling comes before chains
    target_ess: float | None = None
    chooses_ess: bool = False  # the target is our own, and rises with the number of modes
    batch: int = 2048  # the draws that importance sampling evaluates at once

    @property
    def is_expensive(self) -> bool:
        return self.searcher.configuration.in_python

    def given(self, search: ModeSearch | None) -> "SamplerSetup":
        """Return the setup with the angles that the search has found made periodic."""
        if self.box is None or search is None or search.symmetries is None:
            return self
        problem = replace(self.algorithm.problem, space=search.symmetries.wrap(self.box))
        return dataclasses.replace(self, algorithm=replace(self.algorithm, problem=problem))


class Tuning(NamedTuple):
    """What the warm-up has learned, besides θ and the step sizes."""

    scale: np.ndarray | None = None  # of steps
    mixture: Mixture | None = None  # a component for each mode, and then spare ones
    marginals: Marginals | None = None
    funnels: Funnels | None = None
    partition: np.ndarray = np.array([0.0, 1.0])  # the ends of the default one


class Sampling(NamedTuple):
    """Everything that decides the future of a run."""

    blocks: tuple[State, ...]  # on the devices
    algorithms: tuple[Algorithm, ...]  # of this stage, beside each block
    tuning: Tuning
    search: ModeSearch | None
    tally: Tally
    draws: Draws  # of this stage
    record: Record  # the best point so far, and one of infinite density
    stage: int = 0
    stage_done: int = 0  # iterations
    thinning: int = 1
    iterations: int = 0
    evaluations: int = 0
    searched: int = 0  # evaluations that no iteration made
    ess: float = 0.0  # if it has just been measured
    bridge: np.ndarray | None = None  # the mixture's side of the bridge to the evidence
    importance: Importance | None = None  # while weighting
    outcome: str | None = None

    @property
    def activity(self) -> str:
        return STAGES[self.stage].activity

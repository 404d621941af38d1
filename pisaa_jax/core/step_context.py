"""The chains, one to a lane, and what they share during one iteration."""

from typing import NamedTuple

from jax import Array

from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.target import Target


class Chains(NamedTuple):
    x: Array
    energy: Array
    residual: Array  # what rounding has dropped from a sum of energy changes
    best_x: Array
    best_energy: Array


class StepContext(NamedTuple):
    problem: Problem
    target: Target
    lanes: Lanes
    measures_travel: bool
    shift: Array  # a random word for each replicate, to order or pair its chains
    # One entry per lane:
    replicate: Array
    step: Array
    threshold: Array  # the log of a uniform number, for the acceptance test
    words: tuple[Array, ...]  # random words for the move

    @property
    def replicates(self) -> int:
        return len(self.target.theta)

    @property
    def population(self) -> int:
        return len(self.replicate) // self.replicates

    def take(self, lanes: slice | Array) -> "StepContext":
        per_lane = self.lanes.take((self.replicate, self.step, self.threshold, self.words), lanes)
        shared = self.problem, self.target, self.lanes, self.measures_travel, self.shift
        return StepContext(*shared, *per_lane)

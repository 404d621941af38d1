"""What stays the same throughout a search."""

import dataclasses
import functools
import math

import numpy as np

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.composite import Composite, Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.core.surrogate import Surrogate, surrogate
from pisaa_jax.methods import Method


@dataclasses.dataclass(frozen=True, eq=False)
class Configuration:
    algorithm: Algorithm  # the problem, and the chains' settings
    seed: tuple[int, ...]
    dimension: int  # the elements that are free to move
    replicates: int = 1  # of the result
    population: int = 1  # of each; chains that share nothing run as replicates of their own
    x0: Array | None = None  # one individual, or one for each chain
    traits: Method = Method()
    target: float | None = None

    stops_by_itself: bool = True  # else the budget is there to be spent
    polishes: bool = True
    has_gradient: bool = False
    in_python: bool = False
    workers: int = 1  # points that are evaluated side by side, in the time of one
    is_low_budget: bool = False  # evaluations are expensive or few, so overhead does not matter

    wants_chains: bool = False  # the caller asked for them; else they run if the problem is rugged
    has_own_temperature: bool = False  # then there is one anneal, and no selection
    has_own_gain: bool = False
    has_own_margin: bool = False
    adapts_rates: bool = False
    is_brief: bool = False  # so that optimising the chains' program would take longer than its run

    @property
    def is_box(self) -> bool:
        return isinstance(self.algorithm.problem.space, Box)

    @property
    def box(self) -> Box:
        assert isinstance(self.algorithm.problem.space, Box)
        return self.algorithm.problem.space

    @property
    def terms(self) -> Terms | None:
        problem = self.algorithm.problem
        return problem.terms if isinstance(problem, Composite) else None

    @functools.cached_property
    def surrogate(self) -> Surrogate:
        return surrogate(self.algorithm.problem)

    @property
    def is_constrained(self) -> bool:
        return self.terms is not None and len(self.terms.lower) > 0

    @property
    def is_fit(self) -> bool:
        return self.terms is not None and self.terms.residuals > 0

    @property
    def is_scarce(self) -> bool:
        """Whether there is a budget, and one so low that only the best minimum gets finished."""
        return self.is_low_budget and not self.stops_by_itself

    @property
    def is_wide(self) -> bool:
        """Whether one batch holds so many descents that any which start late only add batches."""
        return self.descends and self.workers >= WIDE * self.step_cost

    @property
    def chains(self) -> int:
        return self.replicates * self.population

    @property
    def interacts(self) -> bool:
        return self.traits.crossover and self.algorithm.population > 1

    @property
    def explores(self) -> bool:
        """Whether methods other than the chains may look for minima too."""
        is_free = self.polishes and self.is_box and not self.has_own_temperature
        return is_free and (self.interacts or not self.wants_chains)

    @property
    def descends(self) -> bool:
        most = math.inf if self.has_gradient else MOST_DIFFERENCES * (10 if self.in_python else 1)
        return self.polishes and self.is_box and self.box.scale.size <= most

    @property
    def fits_gaussians(self) -> bool:
        return self.polishes and self.is_box and self.box.scale.size <= MOST_CMA_COORDINATES

    @property
    def step_cost(self) -> int:
        """The evaluations of one step of one descent."""
        return 1 if self.has_gradient else 1 + self.box.scale.size

    @property
    def move_costs(self) -> np.ndarray:
        """The evaluations of one iteration of each move, over all chains."""
        size = self.algorithm.population
        return np.array([move.evaluations(size) for move in self.algorithm.moves]) * (
            self.chains // size
        )


WIDE = 64  # descents
MOST_DIFFERENCES = 100  # coordinates of a compiled function; ten times as many in Python
MOST_CMA_COORDINATES = 300  # beyond this a full covariance costs more than it can learn

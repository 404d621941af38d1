"""Where basin hopping works: in the problem's own coordinates, unless it knows better ones."""

import functools
from typing import ClassVar

import numpy as np

from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import pytree
from pisaa_jax.core.random import Random
from pisaa_jax.core.state import Array


@pytree
class Surrogate:
    """A problem with a minimum near each of the real one's. This base is the real one itself."""

    problem: Problem

    is_exact: ClassVar[bool] = True
    temperature: ClassVar[float] = 1.0  # of basin hopping in it, in units of the scale
    perturbations: ClassVar[int] = 0  # of its own, which replace the general ones

    def embedded(self, real: Problem, x: np.ndarray) -> np.ndarray:
        """A point of the real problem in these coordinates."""
        return x

    def projected(self, real: Problem, y: np.ndarray) -> np.ndarray:
        return y

    def draw(self, random: Random) -> Array:
        return self.problem.space.draw(random)

    def perturbed(self, random: Random, number: Array, y: Array) -> Array:
        raise NotImplementedError


@functools.singledispatch
def surrogate(problem: Problem) -> Surrogate:
    return Surrogate(problem)

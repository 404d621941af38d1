"""What stays the same throughout a search, and the limits that the runtime sets for one step."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Box, Discrete
from pisaa_jax.search.counts import minus


@pytree
class Recipe:
    """The settings of one block of replicates. It does not hold the energy, so the decisions that
    read it compile once for all functions of a size."""

    space: Box | Discrete
    x0: Any  # None, one individual, or `(replicates, population, ...)`
    holds_x0: Any  # (replicates, population): the chains that start there
    dimension: Any  # the elements that are free to move
    costs: Any  # the evaluations of one iteration of each move, over the block
    needs_gradient: Any  # by move
    ladder: Any  # a problem's own `(high, low, iterations)`, or None
    terms: Terms  # None unless there are residuals or constraints
    replicates: int = static()
    population: int = static()

    has_own_temperature: bool = static()  # then there is one anneal, and no selection
    has_own_gain: bool = static()
    cools: bool = static()
    chooses_margin: bool = static()
    chains_interact: bool = static()
    adapts_rates: bool = static()

    polishes: bool = static()
    slopes: Literal["gradient", "differences"] | None = static()
    descents: int = static()  # at a time, for each replicate
    walkers: int = static()  # between minima, in the whole block
    batch: int = static()  # of CMA-ES; 0 if there is none
    most_samples: int = static()  # in one of its generations
    # Evaluations are dear or few, so local methods come first and the chains take over later.
    is_frugal: bool = static()
    may_be_noisy: bool = static()
    hops: bool = static()  # descend from the best point with a few coordinates drawn again
    is_brief: bool = static()  # so that compiling takes longer than running, however it is done
    # In a caller's trace nothing that is counted may depend on the energy: under `vmap`, every
    # member of the batch would pay for every branch that one of them takes.
    in_lockstep: bool = static()

    @property
    def chains(self) -> int:
        return self.replicates * self.population

    @property
    def quenches(self) -> bool:
        """Whether the first round measures the temperature; else descents do, or it is given."""
        return not (self.ladder or self.has_own_temperature or self.is_frugal)

    @property
    def is_constrained(self) -> bool:
        return self.terms is not None and len(self.terms.lower) > 0

    @property
    def is_box(self) -> bool:
        return isinstance(self.space, Box)

    @property
    def box(self) -> Box:
        assert isinstance(self.space, Box)
        return self.space

    def draw(self, random: Random) -> Array:
        """A random individual; around `x0` where a box has no bounds."""
        if not isinstance(self.space, Box) or self.x0 is None:
            return self.space.draw(random)
        box, centre = self.space, self.x0.reshape(-1, self.x0.shape[-1]).mean(0)
        near = centre + box.scale * random.normal(centre.shape)
        return box.nearest(jnp.where(jnp.isfinite(box.upper - box.lower), box.draw(random), near))


class Limits(NamedTuple):
    """Counts for one block, from the start of the run."""

    iterations: Array
    evaluations: Array
    horizon: Array  # the evaluations that the clock is expected to allow
    pause: Array  # the evaluations at which this step returns; no result depends on it
    # What the blocks have spent on average, so that all plan their rounds alike.
    usual_iterations: Array
    usual_evaluations: Array
    extras: Array  # the programs that the clock can afford to compile, beyond those it must

    def affords(self, programs: int) -> Array:
        return minus(self.extras, 0) >= programs

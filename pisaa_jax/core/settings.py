"""What one iteration reads, besides the state."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.move import Move
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.schedules import Schedule
from pisaa_jax.core.spaces import Box


@pytree
class Settings:
    problem: Problem
    population: int = static()
    temperature: Schedule
    gain: Schedule
    partition: Partition
    moves: tuple[Move, ...]
    rates: Any
    adaptation: Schedule
    bound: Any
    margin: Any = None
    mesh: Mesh | None = static(default=None)  # devices that share one population
    measures_travel: bool = static(default=False)

    @property
    def lanes(self) -> Lanes:
        return Lanes(self.problem.space.chain_axis, self.mesh)

    @property
    def desired(self) -> Array:
        return self.partition.desired

    @property
    def largest_step(self) -> Any:
        """A step beyond the whole width of a box gains nothing."""
        space = self.problem.space
        if not isinstance(space, Box):
            return jnp.inf
        widths = jnp.where(space.scale > 0, (space.upper - space.lower) / space.scale, 1.0)
        return jnp.minimum(widths.max(), 1e10)

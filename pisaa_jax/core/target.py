"""The biased density `exp(-energy / τ - θ[subregion])` of one iteration, for every replicate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.partition import Partition
from pisaa_jax.xla.compiling import lookup, store


class Target(NamedTuple):
    temperature: Array
    partition: Partition
    theta: Array  # (replicates, subregions)
    anchor: Array  # (replicates,): where a following partition starts
    ceiling: Array | None  # (replicates,): the last subregion that a shrinking method allows

    def locate(self, replicate: Array, energy: Array) -> Array:
        anchor = store(lookup(self.anchor, replicate)) if self.partition.follows else 0.0
        return store(self.partition.locate(energy, anchor, self.temperature))

    def log_ratio(self, replicate: Array, old: Array, new: Array, change: Array) -> Array:
        """Log density at energy `new` over that at `old`; `change` is their exact difference."""
        before, after = self.locate(replicate, old), self.locate(replicate, new)
        theta, row = store(self.theta.ravel()), replicate * self.partition.subregions
        bias = store(lookup(theta, store(row + before)) - lookup(theta, store(row + after)))
        ratio = bias - change / self.temperature
        # A chain outside the support wanders freely until it finds it.
        ratio = jnp.where(old == jnp.inf, jnp.inf, ratio)
        return jnp.where(self.is_cut_off(replicate, new), -jnp.inf, ratio)

    def is_cut_off(self, replicate: Array, energy: Array) -> Array:
        if self.ceiling is None:
            return jnp.zeros(energy.shape, bool)
        return self.locate(replicate, energy) > lookup(self.ceiling, replicate)

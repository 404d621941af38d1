"""Sweeps over dense couplings. One product gives a block of spins their fields, which are then kept
up to date while those spins step in turn."""

import jax.numpy as jnp
from jax import lax

from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.state import Array
from pisaa_jax.core.step_context import StepContext
from pisaa_jax.problems.quadratic.metropolis import in_turn, product

BLOCK = 64  # spins


@pytree
class Dense:
    couplings: Array  # symmetric, with zeros on the diagonal
    fields: Array
    sweeps: int = static(default=4)

    def energy(self, spins: Array) -> Array:
        return -jnp.sum(spins * product(self.couplings, spins), 0) / 2 - product(self.fields, spins)

    def swept(self, context: StepContext, spins: Array) -> Array:
        """Go through `(spins, lanes)` forwards and backwards in turn. Blocks may overlap."""
        size = len(spins)
        blocks = -(-size // BLOCK)
        height = -(-size // blocks)

        def step(turn: Array, spins: Array) -> Array:
            place = turn % (2 * blocks)
            first = jnp.minimum(jnp.minimum(place, 2 * blocks - 1 - place) * height, size - height)
            own, rows, fields = (
                lax.dynamic_slice_in_dim(each, first, height)
                for each in (spins, self.couplings, self.fields)
            )
            within = lax.dynamic_slice_in_dim(rows, first, height, 1)
            earlier = jnp.where(place < blocks, jnp.tril(within), jnp.triu(within))
            changes = 2 * own * (product(rows, spins) + fields[:, None])
            flips = in_turn(context, turn, changes, lambda z: -4 * own * product(earlier, own * z))
            return lax.dynamic_update_slice_in_dim(spins, jnp.where(flips, -own, own), first, 0)

        return lax.fori_loop(0, self.sweeps * blocks, step, spins)

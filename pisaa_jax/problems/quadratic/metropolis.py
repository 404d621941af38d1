"""What the sweeps share.

A sweep is a palindrome of Metropolis steps at the chains' temperature, so it is reversible for
`exp(-energy / τ)`. As PISAA's proposal it is then accepted by the bias θ alone.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.move import Move, Proposal
from pisaa_jax.core.random import threefry, to_uniform
from pisaa_jax.core.step_context import Chains, StepContext

# The chance of a step that costs nothing. If it were 1, free spins would only flip to and fro.
CERTAIN = 0.9


def as_move(sweep: Callable[[StepContext, Chains], Proposal], name: str, cost: int) -> Move:
    return Move(sweep, "population", acceptance=None, local=True, cost=cost, name=name)


def proposal(context: StepContext, chains: Chains, x: Array, energy: Array) -> Proposal:
    """`energy` is computed afresh from `x`, so that no rounding builds up."""
    change = energy - chains.energy
    return Proposal(x, change / context.target.temperature, change)


def luck(context: StepContext, turn: Array, rows: int) -> Array:
    """Return `(rows, lanes)` uniform numbers. A step is taken if its chance is above its luck."""
    key = [word[None] for word in context.words[:2]]
    # The counters of turn 0 gave the lanes' spare words.
    bits = threefry(key, (lax.broadcasted_iota("u4", (rows, 1), 0), turn.astype("u4") + 1))[0]
    return to_uniform(bits, context.threshold.dtype) * (1 / CERTAIN)


def product(one: Array, other: Array) -> Array:
    return jnp.matmul(one, other, precision="highest")


def in_turn(
    context: StepContext, turn: Array, changes: Array, interaction: Callable[[Array], Array]
) -> Array:
    """Return which steps are taken, if each row of energy `changes` is tried after the one above.

    `interaction` gives what the steps that are taken add to the changes of later rows. All rows are
    decided at once, and again until nothing changes, which takes few passes if few are taken.
    """
    drawn = luck(context, turn, len(changes))
    room = jnp.where(drawn < 1, -context.target.temperature * jnp.log(drawn), -np.inf) - changes

    def decided_again(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = (interaction(loop[0]) < room).astype(room.dtype)
        return taken, jnp.abs(taken - loop[0]).sum() > 0

    first = (room > 0).astype(room.dtype), jnp.array(True)
    return lax.while_loop(lambda loop: loop[1], decided_again, first)[0] > 0

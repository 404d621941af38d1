"""The Hamiltonian move."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.checks import whole_number
from pisaa_jax.core.move import Move, Proposal
from pisaa_jax.core.pytree import close
from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.step_context import Chains, StepContext


def hamiltonian(steps: int = 32, step: float = 0.003) -> Move:
    """Follow the energy's gradient for `steps` leapfrog steps, bouncing off the bounds.

    The bias is flat between edges, so it enters the acceptance only. A wrong or NaN gradient
    lowers the acceptance and leaves the move exact. Each gradient counts as one evaluation.
    """
    steps = whole_number("steps", steps)
    propose = close(_trajectory, steps)
    return Move(
        propose, "population", step=step, acceptance=0.65, cost=steps + 1, name="hamiltonian"
    )


def _trajectory(context: StepContext, chains: Chains, steps: Any) -> Proposal:
    space, each, dtype = context.problem.space, context.lanes.map, chains.energy.dtype
    assert isinstance(space, Box)

    def launch(words: Any, step: Array) -> tuple[Array, Array]:
        random = Random(words, dtype)
        # Varied steps avoid closed orbits, and let chains in stiff places move too.
        return random.normal(space.scale.shape), step * (0.4 + random.uniform())

    def drift(x: Array, momentum: Array, step: Array) -> tuple[Array, Array]:
        return _bounce(space, x + step * momentum * space.scale, momentum)

    def leapfrog(x: Array, momentum: Array, step: Array) -> tuple[Array, Array]:
        force = jax.grad(context.problem.evaluate)(x) * space.scale / context.target.temperature
        return x, momentum - step * jnp.where(jnp.isfinite(force), force, 0.0)

    def kinetic(momentum: Array) -> Array:
        return jnp.sum(momentum**2) / 2

    start, step = each(launch)(context.words, context.step)

    # Half a drift at each end, so that the gradient is compiled once and never wasted.
    def advance(done: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        point = each(leapfrog)(*point, step)
        return each(drift)(*point, jnp.where(done == steps - 1, step / 2, step))

    x, momentum = lax.fori_loop(0, steps, advance, each(drift)(chains.x, start, step / 2))
    return Proposal(x, each(kinetic)(start) - each(kinetic)(momentum))


def _bounce(space: Box, x: Array, momentum: Array) -> tuple[Array, Array]:
    """Reflect off the bounds. A path that needs two reflections in one step is rejected."""
    if space.has_bounds:
        below, above = ~space.periodic & (x < space.lower), ~space.periodic & (x > space.upper)
        x = jnp.where(below, 2 * space.lower - x, jnp.where(above, 2 * space.upper - x, x))
        lost = (below & (x > space.upper)) | (above & (x < space.lower))
        momentum = jnp.where(lost, jnp.inf, jnp.where(below | above, -momentum, momentum))
    return space.confine(x)[0], momentum

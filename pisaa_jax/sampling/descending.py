"""Descend from many points at once, only as far as is needed to tell their modes apart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.compiling import jit
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.spaces import Box
from pisaa_jax.descent import differences
from pisaa_jax.descent.arrays import epsilon
from pisaa_jax.descent.bfgs import BFGS, Descent

SETTLED = 0.003  # nats: a descent that gains less in `PATIENCE` steps has found its mode
PATIENCE = 12


@pytree
class Surface:
    """An energy, and how its slope is measured."""

    problem: Problem
    differentiable: bool = static()
    skips_nan: bool = static()  # a point that starts with NaN costs nothing, as in Python

    @property
    def central(self) -> bool:
        """Forward differences are too rough in float32."""
        return working_dtype() != jnp.float64

    def step_cost(self, coordinates: int) -> int:
        """The most evaluations that a step of one descent takes."""
        return 1 if self.differentiable else 1 + coordinates * (1 + self.central)


class Ends(NamedTuple):
    x: Array
    energy: Array
    evaluations: Array


@jit
def descend(surface: Surface, starts: Array, steps: Array) -> Ends:
    """Take at most `steps` steps of BFGS from each row of `starts` that is not NaN."""
    box = surface.problem.space
    assert isinstance(box, Box)
    method = BFGS(box)
    Carry = tuple[Descent, Array, Array, Array]

    def goes_on(carry: Carry) -> Array:
        return ~carry[0].done.all() & (carry[2] < steps)

    def step(carry: Carry) -> Carry:
        old, earlier, taken, spent = carry
        energy, slope, cost = _measure(surface, method, old)
        new = method.step(old, energy, slope)
        is_due = taken % PATIENCE == PATIENCE - 1
        done = old.done | new.done | (is_due & (earlier - new.energy < SETTLED))
        return (
            new._replace(done=done),
            jnp.where(is_due, new.energy, earlier),
            taken + 1,
            spent + cost,
        )

    first, zero = method.init(starts)._replace(done=jnp.isnan(starts[:, 0])), jnp.zeros((), "i4")
    with jax.numpy_rank_promotion("allow"):
        last, _, _, spent = lax.while_loop(goes_on, step, (first, first.energy, zero, zero))
    return Ends(last.x, last.energy, spent)


def _measure(surface: Surface, method: BFGS, state: Descent) -> tuple[Array, Array, Array]:
    """The energy and slope at each trial, and the evaluations that they took."""
    box, evaluate, x = method.box, surface.problem.evaluate, state.trial
    each = Lanes(box.chain_axis).map
    if surface.differentiable:
        energy, gradient = each(jax.value_and_grad(evaluate))(x.T)
        return finite_or_infinite(energy), gradient.T * box.scale[None], jnp.int32(len(x))

    def energies(rows: Array, wanted: Array) -> Array:
        return finite_or_infinite(each(evaluate)(jnp.where(wanted[:, None], rows, jnp.nan).T))

    is_running = ~state.done | (not surface.skips_nan)
    energy = energies(x, is_running)
    wanted = (method.accepts(state, energy)[:, None] & (box.scale > 0)[None]).ravel() | (
        not surface.skips_nan
    )
    step = differences.usual_step(epsilon(box), method.magnitudes(state), surface.central)
    slope = differences.derivatives(
        lambda rows: energies(rows, wanted), box, x, energy, step, surface.central
    )
    return (
        energy,
        slope,
        is_running.sum(dtype="i4") + wanted.sum(dtype="i4") * (1 + surface.central),
    )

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
from pisaa_jax.descent import differences, quasi_newton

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
    Carry = tuple[quasi_newton.Descent, Array, Array, Array]

    def goes_on(carry: Carry) -> Array:
        return ~carry[0].done.all() & (carry[2] < steps)

    def step(carry: Carry) -> Carry:
        old, earlier, taken, spent = carry
        energy, slope, cost = _measure(surface, box, old)
        new = jax.vmap(lambda *lane: quasi_newton.step(box, *lane))(old, energy, slope)
        is_due = taken % PATIENCE == PATIENCE - 1
        done = old.done | new.done | (is_due & (earlier - new.energy < SETTLED))
        return (
            new._replace(done=done),
            jnp.where(is_due, new.energy, earlier),
            taken + 1,
            spent + cost,
        )

    first, zero = jax.vmap(lambda x: quasi_newton.init(box, x))(starts), jnp.zeros((), "i4")
    first = first._replace(done=jnp.isnan(starts[:, 0]))
    last, _, _, spent = lax.while_loop(goes_on, step, (first, first.energy, zero, zero))
    return Ends(last.x, last.energy, spent)


def _measure(surface: Surface, box: Box, state: quasi_newton.Descent) -> tuple[Array, Array, Array]:
    """The energy and slope at each trial, and the evaluations that they took."""
    each, evaluate, x = Lanes(box.chain_axis).map, surface.problem.evaluate, state.trial
    if surface.differentiable:
        energy, gradient = each(jax.value_and_grad(evaluate))(x.T)
        return finite_or_infinite(energy), gradient.T * box.scale[None], jnp.int32(len(x))

    def energies(points: Array, wanted: Array) -> tuple[Array, Array]:
        wanted = jnp.broadcast_to(wanted | (not surface.skips_nan), points.shape[:-1])
        rows = jnp.where(wanted[..., None], points, jnp.nan).reshape(-1, x.shape[1])
        return finite_or_infinite(each(evaluate)(rows.T)).reshape(wanted.shape), wanted.sum(
            dtype="i4"
        )

    energy, cost = energies(x, ~state.done)
    wanted = quasi_newton.accepts(box, state, energy)[:, None] & (box.scale > 0)[None]
    places = jax.vmap(lambda x: differences.neighbours(box, x, surface.central))(x)
    moved = jnp.eye(x.shape[1], dtype=bool)[None]
    sides = [
        energies(jnp.where(moved, place[:, None], x[:, None]), wanted)
        for place in places[: 1 + surface.central]
    ]
    values = sides[0][0], sides[1][0] if surface.central else jnp.full_like(x, jnp.inf)
    slope = jax.vmap(lambda *lane: differences.slope(box, *lane))(x, energy, places, values)
    return energy, slope, cost + sum(count for _, count in sides)

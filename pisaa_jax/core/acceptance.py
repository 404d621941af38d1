"""The one place where proposals are evaluated, and accepted or rejected."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core import patches
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.move import Proposal
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.step_context import Chains, StepContext
from pisaa_jax.core.weights import add_exactly
from pisaa_jax.xla.compiling import store

# From the lanes' own log ratios and proposed energies to the log ratios of joint moves.
Coupling = Callable[[Array, Array], Array]


class Outcome(NamedTuple):
    """What happened to each chain."""

    proposed: Array
    tested: Array  # its proposal could have been accepted
    accepted: Array
    unbiased: Array  # would have been accepted without the bias
    invalid: Array  # the proposal's energy was NaN or minus infinity
    energy: Array  # of the proposal; infinite if there was none, or it left the space
    travel: Array  # the squared distance moved, in a box

    @classmethod
    def idle(cls, chains: Chains) -> "Outcome":
        no = jnp.zeros(chains.energy.shape, bool)
        return cls(
            no, no, no, no, no, jnp.full_like(chains.energy, jnp.inf), jnp.zeros_like(chains.energy)
        )


def settle(
    context: StepContext, chains: Chains, proposal: Proposal, couple: Coupling | None = None
) -> tuple[Chains, Outcome]:
    """Run the Metropolis-Hastings test on every lane."""
    lanes, space = context.lanes, context.problem.space
    if proposal.change is None:
        # A proposal outside the box is evaluated on its boundary, so the energy never sees it.
        x, inside = store(lanes.map(space.confine)(proposal.x))
        raw = lanes.map(context.problem.evaluate, fill=True)(x)
        energy, residual = finite_or_infinite(raw), jnp.zeros_like(raw)
        change = energy - chains.energy
    else:
        x, inside, change = proposal.x, jnp.array(True), proposal.change
        if proposal.where is None:
            x, inside = lanes.map(space.confine)(x)
        raw, residual = add_exactly(chains.energy, chains.residual, change)
        energy = jnp.where(inside, finite_or_infinite(raw), jnp.inf)

    log_ratio = context.target.log_ratio(context.replicate, chains.energy, energy, change)
    log_ratio += proposal.log_correction
    if proposal.noise is not None:
        log_ratio += _step_correction(context, chains.energy, energy, proposal.noise)
    log_ratio = jnp.where(inside, log_ratio, -jnp.inf)
    joint = log_ratio if couple is None else couple(store(log_ratio), energy)
    accepted = store(context.threshold < joint)

    travel = jnp.zeros_like(energy)
    if proposal.where is not None:
        new_x = patches.apply(lanes, chains.x, proposal.where, x, accepted)
    else:
        chains = remember(lanes, chains, x, energy)
        new_x = lanes.where(accepted, x, chains.x)
        if context.measures_travel and isinstance(space, Box):
            distance = lanes.map(lambda a, b: jnp.sum(space.displacement(a, b) ** 2))
            travel = jnp.where(accepted, distance(x, chains.x), 0.0)
    chains = chains._replace(
        x=new_x,
        energy=jnp.where(accepted, energy, chains.energy),
        residual=jnp.where(accepted, residual, chains.residual),
    )
    reached = jnp.where(inside, energy, jnp.inf)
    unbiased = context.threshold < proposal.log_correction - change / context.target.temperature
    invalid = ~(raw > -jnp.inf)
    everyone = jnp.ones_like(accepted)
    return chains, Outcome(everyone, everyone, accepted, unbiased, invalid, reached, travel)


def remember(lanes: Lanes, chains: Chains, x: Array, energy: Array) -> Chains:
    """Keep the lowest point that each chain has seen, accepted or not."""
    better = energy < chains.best_energy
    return chains._replace(
        best_x=lanes.where(better, x, chains.best_x),
        best_energy=jnp.where(better, energy, chains.best_energy),
    )


def finite_or_infinite(energy: Array) -> Array:
    """NaN and minus infinity mean "reject", as infinity does."""
    return jnp.where(energy > -jnp.inf, energy, jnp.inf)


def step_factor(context: StepContext, energy: Array) -> Array:
    return context.target.partition.step_factor(context.target.locate(context.replicate, energy))


def _step_correction(context: StepContext, old: Array, new: Array, noise: Any) -> Array:
    # The way back uses the other subregion's step, so it needs the same normals rescaled.
    count, squares = noise
    ratio = step_factor(context, old) / step_factor(context, new)
    return count * jnp.log(ratio) + squares * (1 - ratio**2) / 2

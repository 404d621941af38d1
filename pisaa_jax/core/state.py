"""What the loop carries, and what it reports."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp

Array: TypeAlias = Any  # JAX's inside the loop, and NumPy's on the host between chunks

LAP = 2**30


class Counts(NamedTuple):
    """Running totals for each move. The integers wrap at 2**32, so read and zero them in time."""

    proposed: Array
    accepted: Array
    invalid: Array  # proposals whose energy was NaN or minus infinity
    travel: Array  # the sum of squared distances moved


class State(NamedTuple):
    """One replicate; or several, with one more leading axis on every field."""

    population: Array  # (κ, d)
    energy: Array  # (κ,)
    energy_residual: Array
    chain_best_x: Array  # the lowest point that each chain has seen
    chain_best_energy: Array
    theta: Array  # (subregions,)
    theta_residual: Array
    truncations: Array
    seen: Array  # the subregions that have been proposed
    visits: Array
    anchor: Array  # where a following partition starts
    step_sizes: Array  # (moves,)
    counts: Counts
    key: Array
    iteration: Array  # iterations done, modulo 2**30
    laps: Array  # how often `iteration` has gone round

    @property
    def best_energy(self) -> Array:
        """The lowest energy seen so far."""
        return jnp.minimum(self.chain_best_energy, self.energy).min(-1)

    @property
    def best_x(self) -> Array:
        """Where it was seen."""
        axis = self.energy.ndim - 1
        best = jnp.concatenate([self.chain_best_energy, self.energy], axis).argmin(axis)
        points = jnp.concatenate([self.chain_best_x, self.population], axis)
        index = best.reshape(best.shape + (1,) * (points.ndim - axis))
        return jnp.take_along_axis(points, index, axis).squeeze(axis)


def iterations_done(state: State) -> Array:
    """Laps included, as the float that schedules take."""
    dtype = state.energy.dtype
    return state.laps.astype(dtype) * LAP + state.iteration.astype(dtype)


class Info(NamedTuple):
    """One iteration."""

    move: Array  # its place in `algorithm.moves`
    temperature: Array
    gain: Array
    accepted: Array  # (κ,)
    proposed_energy: Array  # (κ,); infinite where nothing in the space was proposed


class Trace(NamedTuple):
    """Evenly spaced records of a run."""

    iteration: Array
    best_energy: Array
    energy: Array
    theta: Array

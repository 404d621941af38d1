"""What becomes of the chains and their bias between one stage and the next."""

import numpy as np

from pisaa_jax.core.state import State
from pisaa_jax.sampling import starts
from pisaa_jax.sampling.mixture import Fit
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.shapes import Energies
from pisaa_jax.sampling.state import DRAWING, FITTING, SETTLING, Configuration


def restarted(
    config: Configuration,
    energies: Energies,
    modes: Modes,
    fit: Fit | None,
    state: State,
    stage: int,
    has_new_modes: bool,
) -> State:
    """The chains where `stage` wants them, unless the user has placed each."""
    box, generator = config.box, config.generator(4, stage)
    if box is None or not modes.energy.size or (config.x0 is not None and config.x0.ndim > 1):
        return state
    chosen = np.arange(config.chains)
    if stage == SETTLING and fit is not None:
        chosen = chosen[1::3]  # the rest come in from anywhere in the box
        new_x = starts.overdispersed(box, modes.shapes, modes.mass, len(chosen), generator)
        new_energy = energies(new_x)
    elif stage == (SETTLING if fit is None else FITTING) or (has_new_modes and stage > FITTING):
        mixture = (modes.shapes, modes.mass) if fit is None else (fit.shapes, fit.weights)
        new_x, new_energy = starts.typical(energies, box, *mixture, len(chosen), generator)
    else:
        return state
    x, energy = state.population.reshape(config.chains, -1).copy(), state.energy.flatten()
    inside = np.isfinite(new_energy)
    x[chosen[inside]], energy[chosen[inside]] = new_x[inside], new_energy[inside]
    return moved(state, x, energy)


def moved(state: State, x: np.ndarray, energy: np.ndarray) -> State:
    energy = energy.reshape(state.energy.shape).astype(state.energy.dtype)
    return state._replace(
        population=x.reshape(state.population.shape),
        energy=energy,
        energy_residual=np.zeros_like(energy),
        anchor=energy.min(1),
    )


def rebiased(state: State, stage: int, has_new_partition: bool) -> State:
    theta, seen = state.theta, state.seen
    if has_new_partition:
        zeros = np.zeros_like(theta)
        return state._replace(theta=zeros, theta_residual=zeros, seen=np.zeros_like(seen))
    if stage != DRAWING:
        return state
    # A subregion first met from now on must not attract chains: its bias cannot adjust.
    highest = np.where(seen, theta, theta.min(1, keepdims=True)).max(1, keepdims=True)
    return state._replace(theta=np.where(seen, theta, highest))

"""Where chains begin: anywhere in the space, and in or around the modes."""

import numpy as np
from jax import Array

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import State
from pisaa_jax.sampling.gaussians import dimension
from pisaa_jax.sampling.landscape import Landscape
from pisaa_jax.sampling.mixture import Mixture
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.shapes import Energies
from pisaa_jax.xla.compiling import jit

REDRAWS = 64  # for chains that start where the energy is infinite
FURTHEST = 30  # scales from x0, where there are no bounds; and standard deviations from a mode


def box_window(
    box: Box, x0: np.ndarray | None, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` pairs of corners: the bounds, or if there are none, any distance from x0."""
    centre = 0.0 if x0 is None else np.atleast_2d(x0).mean(0)
    reach = box.scale * FURTHEST ** generator.random((count, 1)) ** 2
    bounded = np.isfinite(box.upper - box.lower)
    low = np.where(bounded, box.lower, np.maximum(centre - reach, box.lower))
    return low, np.where(bounded, box.upper, np.minimum(centre + reach, box.upper))


def anywhere(
    algorithm: Algorithm, x0: np.ndarray | None, replicates: int, generator: np.random.Generator
) -> np.ndarray:
    """Draw a random population for each replicate."""
    space = algorithm.problem.space
    if not isinstance(space, Box):
        return np.array(
            _draw(algorithm, generator.integers(2**32, size=(replicates, 2), dtype="u4"))
        )
    points = generator.uniform(*box_window(space, x0, replicates * algorithm.population, generator))
    return confined(space, points).reshape(replicates, algorithm.population, -1)


def confined(box: Box, points: np.ndarray) -> np.ndarray:
    return box.nearest(points, np).astype(box.scale.dtype)


def evaluated(
    landscape: Landscape,
    algorithm: Algorithm,
    x0: np.ndarray | None,
    state: State,
    generator: np.random.Generator,
) -> State:
    """Evaluate the chains, and leave as few of them outside the support as may be."""
    points, energy = state.population.copy(), landscape.energies(state.population)
    for _ in range(REDRAWS):
        lost = np.isinf(energy)
        if lost.mean() <= 0.5 or landscape.left < 20 * lost.size:
            break
        points[lost] = anywhere(algorithm, x0, len(points), generator)[lost]
        energy[lost] = landscape.energies(points[lost])
    for row in range(len(energy)):
        lost, found = np.isinf(energy[row]), np.flatnonzero(np.isfinite(energy[row]))
        if found.size:
            source = generator.choice(found, lost.sum())
            points[row, lost], energy[row, lost] = points[row, source], energy[row, source]
    return _moved(state, points, energy)


def in_modes(
    energies: Energies,
    box: Box,
    modes: Modes,
    state: State,
    can_jump: bool,
    generator: np.random.Generator,
) -> State:
    """Move chains to draws from the modes, unless the density is zero there.

    If chains can jump, only a third move, and to well outside the modes. On their way they meet
    mass that has no peak.
    """
    if not modes.energy.size:
        return state
    x, energy = state.population.reshape(state.energy.size, -1).copy(), state.energy.flatten()
    rows = np.arange(len(x))[1::3] if can_jump else np.arange(len(x))
    noise = generator.normal(size=(len(rows), dimension(box)))
    noise *= FURTHEST ** (can_jump * generator.uniform(0.3, 1, (len(rows), 1)))
    new = Mixture(modes.shapes, modes.mass).draw(box, noise, generator)[0]
    # Draws are mirrored in the bounds, so that they do not pile up on them.
    new = confined(box, np.where(box.periodic, new, 2 * box.nearest(new, np) - new))
    inside = (found := energies(new)) < np.inf
    x[rows[inside]], energy[rows[inside]] = new[inside], found[inside]
    return _moved(state, x.reshape(state.population.shape), energy.reshape(state.energy.shape))


def _moved(state: State, x: np.ndarray, energy: np.ndarray) -> State:
    energy = energy.astype(state.energy.dtype)
    residual, anchor = np.zeros_like(energy), energy.min(1)
    return state._replace(population=x, energy=energy, energy_residual=residual, anchor=anchor)


@jit
def _draw(algorithm: Algorithm, keys: Array) -> Array:
    return core.draw(algorithm.problem, keys, algorithm.population)[1]


def first_points(
    algorithm: Algorithm, x0: np.ndarray | None, replicates: int, generator: np.random.Generator
) -> np.ndarray:
    """Draw populations that hold `x0`: as their first chain, or as all chains if it has rows."""
    points, space = anywhere(algorithm, x0, replicates, generator), algorithm.problem.space
    if x0 is not None and x0.ndim == points.ndim - 1:
        points = np.resize(x0, points.shape).astype(points.dtype)
    elif x0 is not None:
        points[:, 0] = x0
    return confined(space, points) if isinstance(space, Box) else points

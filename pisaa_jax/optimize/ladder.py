"""The temperatures of an anneal, and the measurements that set them."""

import numpy as np

from pisaa_jax.core.state import Array
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.local.arrays import namespace
from pisaa_jax.optimize.state import Search

HOTTEST, COLDEST = 2.5, 0.12  # times the temperature at which basins start to trap
DISTINCT = 10  # tolerances between two depths that count as different


def ends(configuration: Configuration, scale: Array, stalls: int = 0) -> tuple[Array, Array]:
    """Return the temperatures between which a round cools."""
    high, low, *_ = configuration.algorithm.problem.ladder() or (HOTTEST * scale, COLDEST * scale)
    # In case the scale is too cold, every other stalled round starts hotter.
    high = high * 3.0 ** (min(stalls // 2, 8) * (stalls % 2 == 0))
    return (high, low) if configuration.traits.cooling else (high * (low / high) ** 0.5,) * 2


def spread(energies: Array) -> Array:
    """A standard deviation from the low side, where no singularity can inflate it."""
    xp = namespace(energies)
    energies = xp.sort(energies.ravel())
    place = xp.array([0.1, 0.5], energies.dtype) * xp.maximum(xp.isfinite(energies).sum() - 1, 0)
    below, above = energies[xp.floor(place).astype("i4")], energies[xp.ceil(place).astype("i4")]
    low, middle = below + (above - below) * (place % 1)
    # On a plateau most values tie; then the first step up gives the scale.
    step = xp.where(energies > energies[0], energies - energies[0], np.inf).min()
    return xp.where(middle > low, (middle - low) / 1.28, xp.where(step < np.inf, step, 0.0))


def temperature_of(configuration: Configuration, energies: Array) -> Array:
    """The temperature that would explain the spread of these energies; 0 if they have none."""
    return spread(energies) / configuration.dimension**0.5


def scale_of_minima(configuration: Configuration, search: Search) -> float | None:
    """Return the temperature that the ends of random descents show, if their depths differ."""
    depths = _distinct(search, np.sort([end.energy for end in search.ends]))
    return float(temperature_of(configuration, depths)) if len(depths) >= 4 else None


def _distinct(search: Search, energies: np.ndarray) -> np.ndarray:
    if not len(energies):
        return energies
    gap = max(
        DISTINCT * search.archive.tolerance(energies[0]),
        1e-4 * (energies[-1] - energies[0]) / len(energies) ** 2,
    )
    return energies[np.diff(energies, prepend=-np.inf) > gap]

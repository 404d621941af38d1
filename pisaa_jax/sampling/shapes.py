"""The shape of a mode, from how far one must go for the energy to rise by half a nat.

That is Laplace's approximation where the mode is Gaussian. Unlike a Hessian it needs no
derivative, and it still means something at a kink, against a bound and on a flat top.
"""

from collections.abc import Callable

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling.gaussians import Gaussians, dimension, shifted

Energies = Callable[[np.ndarray], np.ndarray]  # from points, with any leading axes

FIRST_LENGTH = 1e-3  # of the box's scale
LONGEST = 0.3  # of a bounded coordinate's width: a uniform distribution's standard deviation
MOST_TRIALS = 16
FLATTEST = 0.02  # a curvature below this, beside 1 along the axes, is measured again
PASSES = 3
BLOCK_ELEMENTS = 2**22  # in the trial points of all modes that are measured at once


def measure(energies: Energies, box: Box, peaks: np.ndarray, floors: np.ndarray) -> Gaussians:
    """A Gaussian at each peak, whose energy is its floor."""
    free, shapes = dimension(box), Gaussians.none(box)
    size = max(1, BLOCK_ELEMENTS // (free**2 * box.scale.size))
    for first in range(0, len(peaks), size):
        part = slice(first, first + size)
        axes = _axes(energies, box, peaks[part], floors[part])
        shapes = shapes.join(Gaussians(peaks[part], axes.swapaxes(1, 2)))
    return shapes


def _axes(energies: Energies, box: Box, peaks: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """`(modes, axes, free)`: conjugate directions, each one standard deviation long."""
    free = dimension(box)
    reach = (LONGEST * (box.upper - box.lower) / np.where(box.scale > 0, box.scale, 1))[
        box.scale > 0
    ]

    def rises(modes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Forwards and backwards along each step."""
        points = shifted(box, peaks[modes], np.stack([steps, -steps]))
        return energies(points) - floors[modes]

    def stretch(modes: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bring each axis near the length at which it rises by a half. Also return its rise."""
        owners, axes = modes.repeat(free), axes.reshape(-1, free).copy()
        rise, pending = np.zeros(len(axes)), np.arange(len(axes))
        stride = np.full(len(axes), -np.log(30))
        for trial in range(MOST_TRIALS):
            sides = rises(owners[pending], axes[pending])
            rise[pending] = np.where(np.isinf(sides).any(0), sides.min(0), sides.mean(0))
            # The stride shrinks at each turn, so that a cliff is not stepped over for ever.
            way = np.where(rise[pending] < 0.5, 1, -1)
            stride[pending] = np.abs(stride[pending]) * way / (1 + (way * stride[pending] < 0))
            most = np.exp(np.abs(stride[pending]))
            factor = np.clip(np.sqrt(0.5 / np.maximum(rise[pending], 1e-9)), 1 / most, most)
            factor /= np.maximum(1, factor * np.max(np.abs(axes[pending]) / reach, axis=1))
            is_off = (np.abs(np.log(factor)) > 0.3) & (trial < MOST_TRIALS - 1)
            pending = pending[is_off]
            axes[pending] *= factor[is_off, None]
            if not pending.size:
                break
        return axes.reshape(-1, free, free), rise.reshape(-1, free)

    modes, (one, other) = np.arange(len(peaks)), np.triu_indices(free, 1)
    axes, rise = stretch(modes, np.tile(FIRST_LENGTH * np.eye(free), (len(peaks), 1, 1)))
    for _ in range(PASSES if free > 1 else 0):
        own = 2 * rise[modes]
        both = rises(modes[:, None], axes[modes][:, one] + axes[modes][:, other]).sum(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            coupling = (
                (both - own[:, one] - own[:, other]) / 2 / np.sqrt(own[:, one] * own[:, other])
            )
        curvature = np.tile(np.eye(free), (len(modes), 1, 1))
        curvature[:, other, one] = np.clip(np.where(np.isfinite(coupling), coupling, 0), -1, 1)
        values, vectors = np.linalg.eigh(curvature)
        # Symmetric, so that an axis that is coupled to none, as against a bound, stays as it is.
        turn = (vectors / np.sqrt(np.maximum(values, FLATTEST))[:, None]) @ vectors.swapaxes(1, 2)
        axes[modes], rise[modes] = stretch(modes, turn @ _unit(axes[modes], rise[modes]))
        if not (modes := modes[values[:, 0] < FLATTEST]).size:
            break
    return _unit(axes, rise)


def _unit(axes: np.ndarray, rise: np.ndarray) -> np.ndarray:
    is_near = (rise > 0.2) & (rise < 1.2)
    return axes * np.sqrt(0.5 / np.where(is_near, rise, 0.5))[..., None]

"""The shape of a mode, from how far one must go for the energy to rise by half a nat.

That is Laplace's approximation where the mode is Gaussian. Unlike a Hessian it needs no
derivative, and it still means something at a kink, against a bound and on a flat top.
"""

import functools
from collections.abc import Callable

import numpy as np
from jax import lax

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import finite, namespace, repeat_while
from pisaa_jax.optimize.local.linear_algebra import product
from pisaa_jax.sampling.gaussians import Gaussians, dimension, shifted

Energies = Callable[[np.ndarray], np.ndarray]  # from points, with any leading axes
# From `(modes, steps, free)` steps and flags for those that are wanted, to the rises in the energy
# forwards and backwards, along a new first axis.
Rises = Callable[[Array, Array], Array]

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
    reach = (
        LONGEST * (box.upper - box.lower)[box.scale > 0] / box.scale[box.scale > 0].astype(float)
    )
    for first in range(0, len(peaks), size):
        part = slice(first, first + size)
        rises = functools.partial(_rises, energies, box, peaks[part], floors[part])
        with np.errstate(invalid="ignore", divide="ignore"):
            axes = conjugate_axes(rises, reach, len(peaks[part]), MOST_TRIALS, PASSES)
        shapes = shapes.join(Gaussians(peaks[part], axes.swapaxes(1, 2)))
    return shapes


def cost(free: int, trials: int, passes: int) -> int:
    """Return the most evaluations that the axes of one mode take."""
    return 2 * free * trials * (1 + passes * (free > 1)) + passes * free * (free - 1)


def conjugate_axes(rises: Rises, reach: Array, count: int, trials: int, passes: int) -> Array:
    """Return `(modes, axes, free)` conjugate directions, each one standard deviation long.

    None goes further than `reach`. NumPy stops once all are found, and JAX takes every step.
    """
    xp, free = namespace(reach), len(reach)

    def one_pass(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        done, axes, rise, is_wanted = loop
        turned = functools.partial(_turned, rises, axes, rise, is_wanted)
        if xp is np:
            new, is_flat = turned() if done else (axes, is_wanted)
        else:
            new, is_flat = (
                lax.cond(done > 0, turned, lambda: (axes, is_wanted))
                if free > 1
                else (axes, is_wanted)
            )
        return done + 1, *_stretched(rises, reach, new, rise, is_wanted, trials), is_flat

    def goes_on(loop: tuple[Array, ...]) -> Array:
        return (loop[0] <= passes * (free > 1)) & (xp is not np or loop[-1].any())

    axes = xp.tile(FIRST_LENGTH * xp.eye(free, dtype=reach.dtype), (count, 1, 1))
    first = 0, axes, 0 * axes[..., 0], xp.ones(count, bool)
    return _unit(*repeat_while(xp, goes_on, one_pass, first)[1:3])


def _rises(
    energies: Energies,
    box: Box,
    peaks: np.ndarray,
    floors: np.ndarray,
    steps: np.ndarray,
    is_wanted: np.ndarray,
) -> np.ndarray:
    is_wanted = np.broadcast_to(is_wanted, steps.shape[:2])
    modes, found = is_wanted.nonzero()[0], np.zeros((2, *is_wanted.shape))
    points = shifted(box, peaks[modes], np.stack([steps[is_wanted], -steps[is_wanted]]))
    found[:, is_wanted] = energies(points) - floors[modes]
    return found


def _stretched(
    rises: Rises, reach: Array, axes: Array, rise: Array, is_wanted: Array, trials: int
) -> tuple[Array, Array]:
    """Bring each axis near the length at which it rises by a half. Also return its rise."""
    xp = namespace(reach)

    def trial(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        done, axes, rise, stride, is_off = loop
        sides = rises(axes, is_off)
        rise = xp.where(is_off, xp.where(xp.isinf(sides).any(0), sides.min(0), sides.mean(0)), rise)
        # The stride shrinks at each turn, so that a cliff is not stepped over for ever.
        stride = xp.where(rise < 0.5, abs(stride), -abs(stride)) / (
            1 + ((rise < 0.5) != (stride > 0))
        ).astype(rise.dtype)
        most = xp.exp(abs(stride))
        factor = xp.clip(xp.sqrt(0.5 / xp.maximum(rise, 1e-9)), 1 / most, most)
        factor /= xp.maximum(1, factor * xp.max(abs(axes) / reach, axis=-1))
        is_off = is_off & (abs(xp.log(factor)) > 0.3) & (done < trials - 1)
        return done + 1, axes * xp.where(is_off, factor, 1)[..., None], rise, stride, is_off

    def goes_on(loop: tuple[Array, ...]) -> Array:
        return (loop[0] < trials) & (xp is not np or loop[-1].any())

    stride = xp.full_like(rise, -np.log(30))
    first = 0, axes, rise, stride, xp.broadcast_to(is_wanted[:, None], rise.shape)
    return repeat_while(xp, goes_on, trial, first)[1:3]


def _turned(rises: Rises, axes: Array, rise: Array, is_wanted: Array) -> tuple[Array, Array]:
    """Return axes with no coupling between them, and the modes that must be measured again."""
    xp, free = namespace(rise), rise.shape[1]
    (one, other), own = np.triu_indices(free, 1), 2 * rise
    both = rises(axes[:, one] + axes[:, other], is_wanted[:, None]).sum(0)
    coupling = (both - own[:, one] - own[:, other]) / 2 / xp.sqrt(own[:, one] * own[:, other])
    pairs = np.zeros((free, free), int)
    pairs[one, other] = pairs[other, one] = np.arange(len(one))
    curvature = xp.where(np.eye(free, dtype=bool), 1, xp.clip(finite(coupling), -1, 1)[:, pairs])
    values, vectors = xp.linalg.eigh(curvature)
    # Symmetric, so that an axis that is coupled to none, as against a bound, stays as it is.
    turn = product(vectors / xp.sqrt(xp.maximum(values, FLATTEST))[:, None], vectors.mT)
    turned = xp.where(is_wanted[:, None, None], product(turn, _unit(axes, rise)), axes)
    return turned, is_wanted & (values[:, 0] < FLATTEST)


def _unit(axes: Array, rise: Array) -> Array:
    xp, is_near = namespace(rise), (rise > 0.2) & (rise < 1.2)
    return axes * xp.sqrt(0.5 / xp.where(is_near, rise, 0.5))[..., None]

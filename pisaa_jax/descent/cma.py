"""CMA-ES: a Gaussian that is refitted to its better samples until it contracts (Hansen, 2016).

It has the rank-one, rank-μ and active updates, and cumulative step-size control. They act on a
square root of the covariance (Beyer and Sendhoff, 2017), which needs no decomposition and keeps
twice the digits. A generation is asked for in batches, so its size can grow without compiling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.spaces import Box

FLAT_GENERATIONS = 6  # in which the better half all tie, before it gives up
WIDEST = 0.5  # of the box
HOPELESS = 0.03  # of the gap to the best known energy: less progress than this in a window
SIGNAL_TO_NOISE = 2.5  # the least spread of energies that still ranks the samples


class Gaussian(NamedTuple):
    x: Array  # the lowest point so far
    energy: Array
    done: Array
    mean: Array  # may lie outside the box
    factor: Array  # samples are `mean + scale * factor @ normal`
    size_path: Array
    shape_path: Array
    normals: Array  # (most samples, d), of this generation
    energies: Array
    samples: Array  # λ
    filled: Array
    generation: Array
    flat: Array
    level: Array  # the median energy, smoothed
    window_level: Array  # what that was when the window began
    stagnant: Array  # windows in a row in which it did not fall
    average: Array  # of the later means, for a noisy energy


def init(mean: Array, spread: Array, samples: Array | int, most_samples: int) -> Gaussian:
    """`spread` is each coordinate's standard deviation, in units of the box's scale."""
    zero, count = jnp.zeros_like(mean), jnp.zeros((), "i4")
    infinity = jnp.full((), jnp.inf, mean.dtype)
    return Gaussian(
        *(mean, infinity, count > 0, mean, jnp.diag(zero + spread), zero, zero),
        jnp.zeros((most_samples, mean.size), mean.dtype),
        jnp.full(most_samples, jnp.inf, mean.dtype),
        *(jnp.asarray(samples, "i4"), count, count, count, infinity, infinity, count, mean),
    )


def ask(box: Box, state: Gaussian, normals: Array) -> Array:
    """The points that `(batch, d)` standard normals stand for."""
    steps = jnp.matmul(normals, state.factor.T, precision="highest")
    return jax.vmap(lambda step: box.nearest(state.mean + step * box.scale))(steps)


def tell(state: Gaussian, normals: Array, points: Array, energies: Array) -> Gaussian:
    def written(old: Array, new: Array) -> Array:
        if len(new) == len(old):
            return new
        return jax.lax.dynamic_update_slice_in_dim(old, new, state.filled, 0)

    is_lower = energies.min() < state.energy
    return state._replace(
        x=jnp.where(is_lower, points[energies.argmin()], state.x),
        energy=jnp.minimum(energies.min(), state.energy),
        normals=written(state.normals, normals),
        energies=written(state.energies, energies),
        filled=state.filled + len(energies),
    )


def update(box: Box, state: Gaussian, to_beat: Array, noise: Array) -> Gaussian:
    """Learn from a full generation. With `noise`, stay wide enough to feel the slope."""
    dtype, free = state.mean.dtype, box.scale > 0
    dim, count = jnp.maximum(free.sum(), 1).astype(dtype), state.samples.astype(dtype)
    energies, normals = jnp.sort(state.energies), state.normals * free[None]
    lowest, median = energies[0], energies[state.samples // 2]
    spread = jnp.where(median < jnp.inf, median - lowest, 0.0)
    with jax.default_matmul_precision("highest"):
        order = jnp.argsort(_with_penalties(box, state, spread))
    rank = jnp.zeros_like(energies).at[order].set(jnp.arange(1, len(order) + 1, dtype=dtype))
    weights = jnp.where(rank <= count, jnp.log((count + 1) / 2) - jnp.log(rank), 0.0)
    good, bad = (part / part.sum() for part in (jnp.maximum(weights, 0), jnp.minimum(weights, 0)))
    effective = 1 / jnp.sum(good**2)

    rank_one = 2 / ((dim + 1.3) ** 2 + effective)
    rank_mu = 2 * (effective - 1.75 + 1 / effective) / ((dim + 2) ** 2 + effective)
    rank_mu = jnp.minimum(rank_mu, 1 - rank_one)
    active = jnp.minimum(1 + rank_one / rank_mu, (1 - rank_one - rank_mu) / (dim * rank_mu))
    size_memory = (effective + 2) / (dim + effective + 3)
    shape_memory = (4 + effective / dim) / (dim + 4 + 2 * effective / dim)
    damping = 1 + size_memory + 2 * jnp.maximum(0, jnp.sqrt((effective - 1) / (dim + 1)) - 1)

    def remembered(path: Array, memory: Array, step: Array) -> Array:
        return (1 - memory) * path + jnp.sqrt(memory * (2 - memory) * effective) * step

    with jax.default_matmul_precision("highest"):
        step = good @ normals
        size_path = remembered(state.size_path, size_memory, step)
        length = jnp.sqrt(jnp.sum(size_path**2) / (dim - 0.5 + 0.14 / dim))
        # While the size is catching up, the path says nothing about the shape.
        is_steady = length < 1.4 + 2 / (dim + 1)
        shape_path = remembered(state.shape_path, shape_memory, is_steady * step)
        weights = good - active * bad * dim / jnp.maximum(jnp.sum(normals**2, axis=1), 1e-9)
        change = rank_mu * (normals.T * weights[None]) @ normals
        change += rank_one * jnp.outer(shape_path, shape_path)
        kept = 1 - (rank_one + rank_mu * (1 - active)) / 2
        factor = kept * state.factor + state.factor @ change / 2
        mean = state.mean + state.factor @ step * box.scale

    is_flat = ~(median > lowest + 4 * jnp.finfo(dtype).eps * jnp.abs(lowest))
    is_drowned = energies[3 * state.samples // 4] - energies[state.samples // 4] < (
        1.35 * SIGNAL_TO_NOISE * noise
    )
    growth = jnp.minimum(size_memory / damping * (length - 1), 1.0)
    factor *= jnp.exp(jnp.where(is_flat | is_drowned, jnp.maximum(growth, 0.2), growth))
    widths, is_bounded = jnp.abs(factor).max(1), jnp.isfinite(box.upper - box.lower)
    new = state._replace(
        mean=mean,
        factor=factor / jnp.maximum(jnp.where(is_bounded, widths / WIDEST, 0.0).max(), 1.0),
        size_path=size_path,
        shape_path=shape_path,
        energies=jnp.full_like(energies, jnp.inf),
        filled=0 * state.filled,
        generation=state.generation + 1,
        flat=state.flat + is_flat,
        average=state.average + (mean - state.average) * 3 / (state.generation + 3).astype(dtype),
    )
    new, has_stalled = _watch(new, median, spread, to_beat, 10 + 30 * dim / count)
    is_a_point = (mean + widths * box.scale == mean).all() | ~jnp.isfinite(widths).all()
    has_ended = has_stalled | is_a_point | (new.flat >= FLAT_GENERATIONS)
    return new._replace(done=state.done | (has_ended & (noise == 0)))


def _with_penalties(box: Box, state: Gaussian, spread: Array) -> Array:
    """Samples were evaluated at the nearest wall. This pulls those beyond it back."""
    x = state.mean[None] + state.normals @ state.factor.T * box.scale[None]
    beyond = jnp.maximum(jnp.maximum(box.lower[None] - x, x - box.upper[None]), 0)
    deviations = jnp.linalg.norm(state.factor, axis=1) * box.scale
    beyond = jnp.where((beyond > 0) & ~box.periodic[None], beyond / deviations[None], 0.0)
    return state.energies + spread * jnp.mean(beyond**2, axis=1)


def _watch(
    state: Gaussian, median: Array, spread: Array, to_beat: Array, window: Array
) -> tuple[Gaussian, Array]:
    """Whether it has stopped falling, or is settling far above the best known energy."""
    level = jnp.where(state.level < jnp.inf, state.level + 0.3 * (median - state.level), median)
    is_due = state.generation % window.astype("i4") == 0
    progress = state.window_level - level
    stagnant = jnp.where(is_due, jnp.where(progress > 0, 0, state.stagnant + 1), state.stagnant)
    is_hopeless = jnp.maximum(jnp.abs(progress), spread) < HOPELESS * (state.energy - to_beat)
    window_level = jnp.where(is_due, jnp.minimum(level, state.window_level), state.window_level)
    state = state._replace(level=level, window_level=window_level, stagnant=stagnant)
    return state, is_due & (is_hopeless | (stagnant >= 5))

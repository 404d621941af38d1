"""The self-adjusting bias θ: its update, truncation and normalisation. Subregions are last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

BOUND_GROWTH = 1e10


class Weights(NamedTuple):
    theta: Array
    residual: Array
    truncations: Array


def add_exactly(total: Array, residual: Array, change: Array) -> tuple[Array, Array]:
    """Add to `total + residual`, keeping what rounding drops (Kahan's summation)."""
    change = change + residual
    new_total = total + change
    return new_total, change - (new_total - total)


def update(
    weights: Weights,
    shares: Array,
    desired: Array,
    seen: Array,
    gain: Any,
    bound: Any,
    smoothing: int = 0,
) -> Weights:
    """`θ += γ (shares - π)` on the seen subregions; reset θ if its norm exceeds the bound."""
    excess = shares - desired
    for _ in range(smoothing):
        excess = _smooth(excess, seen)
    # θ grows to about energy / τ while the gain shrinks: plain float32 would drop the steps.
    step = jnp.where(seen, gain * excess, 0.0)
    theta, residual = add_exactly(weights.theta, weights.residual, step)
    limit = bound * BOUND_GROWTH ** weights.truncations.astype(theta.dtype)
    truncated = jnp.sum((theta * (1 / limit)[..., None]) ** 2, -1) > 1
    theta, residual = (jnp.where(truncated[..., None], 0.0, part) for part in (theta, residual))
    return Weights(theta, residual, weights.truncations + truncated.astype("i4"))


def _smooth(excess: Array, seen: Array) -> Array:
    # Diffusion between seen neighbours keeps sums and constants, so θ's limit does not move.
    flow = jnp.where(seen[..., 1:] & seen[..., :-1], jnp.diff(excess) / 5, 0.0)
    return excess + jnp.diff(flow, prepend=0.0, append=0.0)


def attainable(desired: Any, seen: Any, xp: Any = jnp) -> Any:
    """The shares that visits tend to: π, plus an even part of what empty subregions leave."""
    left = xp.where(seen, 0.0, desired).sum(-1, keepdims=True)
    count = xp.maximum(seen.sum(-1, keepdims=True, dtype=left.dtype), 1)
    return xp.where(seen, desired + left / count, 0.0)


def log_mass(theta: Array, desired: Array, seen: Array) -> Array:
    """The normalised log probability of each subregion that θ implies."""
    return jax.nn.log_softmax(theta + jnp.log(attainable(desired, seen)), axis=-1)

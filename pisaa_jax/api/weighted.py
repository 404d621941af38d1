"""Summaries of weighted draws in JAX, for results that are traced or form a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pisaa_jax.api import members
from pisaa_jax.core.pytree import in_order, key_orders


def resample(draws: Any, weights: Array, count: int, words: Sequence[Any]) -> Any:
    key = jax.random.wrap_key_data(jnp.array([words[0], words[-1]], "u4"), impl="threefry2x32")
    rows = jax.random.choice(key, len(weights), (count,), p=weights)
    return each(lambda array: jnp.asarray(array)[rows], draws)


def expectation(draws: Any, weights: Array, function: Callable[[Any], Any]) -> Any:
    def mean(values: Array) -> Array:
        own = weights.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.sum(jnp.where(own > 0, own * values, 0), 0) / weights.sum()

    orders = key_orders(draws)
    return each(mean, members.for_each(lambda x: function(in_order(x, orders)), draws, 1))


def quantile(draws: Any, weights: Array, levels: ArrayLike) -> Any:
    def of_column(values: Array) -> Array:
        order = jnp.argsort(jnp.where(weights > 0, values, np.inf))
        shares = jnp.cumsum(weights[order])
        places = jnp.searchsorted(shares, jnp.ravel(levels) * shares[-1])  # type: ignore[arg-type]
        return values[order[jnp.minimum(places, jnp.sum(weights > 0) - 1)]]

    def of_array(array: Array) -> Array:
        found = jax.vmap(of_column, 1, 1)(jnp.reshape(array, (len(array), -1)))
        return found.reshape(np.shape(levels) + array.shape[1:])

    return each(of_array, draws)


def each(function: Callable[[Any], Any], tree: Any) -> Any:
    """Map over a pytree, and keep the order of its keys."""
    return in_order(jax.tree.map(function, tree), key_orders(tree))

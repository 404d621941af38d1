"""The subregions of energy, and how often each should be visited."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.checks import finite_number, whole_number
from pisaa_jax.core.pytree import pytree, replace, static
from pisaa_jax.xla.jaxprs import is_traced


@pytree
class Partition:
    """`edges` evenly spaced energies, which make `edges + 1` subregions.

    Subregion `j`, counted from 0, holds `edge[j-1] < energy <= edge[j]` and should get a share
    `π_j ∝ exp(-decay * j)` of the visits.

    Examples:
        >>> Partition.uniform(0.0, 2.0, edges=3).locate(jnp.array([0.0, 0.5, 2.0, 9.0])).tolist()
        [0, 1, 2, 3]
    """

    low: Any
    high: Any
    decay: Any
    edges: int = static()
    smoothing: int = static()
    follows: bool = static()

    @classmethod
    def uniform(
        cls, low: float, high: float, edges: int = 100, decay: float = 0.1, smoothing: int = 0
    ) -> "Partition":
        """Fixed edges.

        Args:
            low: The first edge.
            high: The last edge.
            edges: How many there are, evenly spaced.
            decay: λ. The larger it is, the more visits go to low energies.
            smoothing: Passes that share the visits to a subregion with its neighbours. They steady
                θ where subregions far outnumber chains, and keep its limit unless chains cannot
                return to a subregion that they have seen. The weights of `sample` stay exact.

        Returns:
            The partition.

        Raises:
            ValueError: If `low` is not below `high`, or there are fewer than two edges.

        Examples:
            >>> Partition.uniform(0.0, 10.0, edges=50).subregions
            51
        """
        low, high = finite_number("low", low), finite_number("high", high)
        if not is_traced(low, high) and low >= high:
            raise ValueError(f"a partition needs low < high, got {low:g} and {high:g}")
        edges, smoothing = whole_number("edges", edges, 2), whole_number("smoothing", smoothing, 0)
        return cls(low, high, finite_number("decay", decay), edges, smoothing, False)

    @classmethod
    def following(
        cls, span: float, edges: int = 16, decay: float = 0.1, smoothing: int = 0
    ) -> "Partition":
        """Edges from the best energy so far to `span` temperatures above it.

        The edges fall with the energies and close up as the run cools. In these units the weights
        of a basin hardly change, so what has been learned stays valid.

        Args:
            span: From the first edge to the last, in temperatures.
            edges: How many there are, evenly spaced.
            decay: λ. The larger it is, the more visits go to low energies.
            smoothing: Passes that share the visits to a subregion with its neighbours.

        Returns:
            The partition.

        Raises:
            ValueError: If `span` is not positive, or there are fewer than two edges.

        Examples:
            >>> Partition.following(span=16.0).subregions
            17
        """
        span = finite_number("span", span, above=0)
        return replace(cls.uniform(0.0, span, edges, decay, smoothing), follows=True)

    @property
    def subregions(self) -> int:
        return self.edges + 1

    @property
    def desired(self) -> Array:
        """The desired shares of visits, π."""
        return jax.nn.softmax(-self.decay * jnp.arange(self.subregions, dtype=float))

    def step_factor(self, subregion: Array) -> Array:
        """For moves that are scaled by subregion: the paper's `j / (m + 1)`."""
        return (subregion.astype(float) + 1) / (self.subregions + 1)

    def locate(self, energy: Array, anchor: Any = 0.0, temperature: Any = 1.0) -> Array:
        """The subregion of each energy. A following partition is placed by the other two."""
        level = (energy - anchor) / temperature if self.follows else energy
        position = jnp.ceil((level - self.low) / ((self.high - self.low) / (self.edges - 1)))
        # Written so that NaN falls in the last subregion.
        return jnp.where(position < self.edges, jnp.maximum(position, 0), self.edges).astype("i4")

"""Problems whose energy is made of several values: residuals, constraints, or both."""

from typing import Any

import jax
import jax.numpy as jnp

from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.state import Array


@pytree
class Terms:
    """How to read a vector of values: the objective or its residuals, and then the constraints.

    An equality has `lower == upper`, and a side that is open is infinite.
    """

    lower: Array
    upper: Array
    residuals: int = static(default=0)  # 0 for a plain objective

    @property
    def first_constraint(self) -> int:
        return max(self.residuals, 1)

    @property
    def size(self) -> int:
        return self.first_constraint + len(self.lower)

    def objective(self, values: Array) -> Array:
        return (values[: self.residuals] ** 2).sum(0) if self.residuals else values[0]

    def constraints(self, values: Array) -> Array:
        return values[self.first_constraint :]

    def excess(self, values: Array, xp: Any = jnp) -> Array:
        """How far each constraint lies outside its limits; infinitely far for NaN."""
        values = self.constraints(values)
        nearest = xp.clip(values, self.lower, self.upper)
        return xp.where(
            xp.isnan(values), xp.inf, xp.where(values == nearest, 0, abs(values - nearest))
        )

    def priced(self, values: Array, prices: Array) -> Array:
        """The objective, plus each violation times its price, which may be infinite."""
        excess = self.excess(values)
        return self.objective(values) + jnp.sum(jnp.where(excess > 0, prices, 0.0) * excess)


@pytree
class Composite(Problem):
    """Here `energy(x)` gives the vector that `terms` reads. The search sets the `prices`."""

    terms: Terms = None  # type: ignore[assignment]
    prices: Array = None  # type: ignore[assignment]

    def values(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(self.energy(x)).astype(working_dtype())

    def evaluate(self, x: Array) -> Array:
        values = self.values(x)
        if not len(self.terms.lower):
            return self.terms.objective(values)
        return self.terms.priced(values, self.prices)


def jacobian(problem: Composite, x: Array) -> tuple[Array, Array]:
    """The values at `x`, and their slopes."""

    def twice(x: Array) -> tuple[Array, Array]:
        return (problem.values(x),) * 2

    # Forwards, a slope that is NaN stays in its own row. A custom VJP only works backwards.
    try:
        return jax.jacfwd(twice, has_aux=True)(x)[::-1]
    except (TypeError, NotImplementedError):
        return jax.jacrev(twice, has_aux=True)(x)[::-1]

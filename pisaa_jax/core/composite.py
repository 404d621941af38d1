"""Problems whose energy is made of several values: residuals, constraints, or both."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from pisaa_jax.core.losses import Loss
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.state import Array

REVERSE_FROM = 16  # coordinates for each value, beyond which reverse mode is tried first


@pytree
class Terms:
    """How to read a vector of values: the objective or its residuals, and then the constraints.

    Values lie along the last axis. An equality has `lower == upper`, and an open side
    is infinite.
    """

    lower: Array
    upper: Array
    residuals: int = static(default=0)  # 0 for a plain objective
    is_omitted: Array = None  # by value, if any residuals are left out
    loss: Loss | None = None

    @property
    def first_constraint(self) -> int:
        return max(self.residuals, 1)

    @property
    def size(self) -> int:
        return self.first_constraint + len(self.lower)

    def kept(self, values: Array) -> Array:
        """With 0 for the residuals that are left out."""
        return (
            values
            if self.is_omitted is None
            else _library(values).where(self.is_omitted, 0.0, values)
        )

    def effective(self, values: Array) -> Array:
        """From the function's own values to those that all else reads: squares are the loss."""
        xp, values = _library(values), self.kept(values)
        if self.loss is None:
            return values
        residuals = self.loss.effective(values[..., : self.residuals], xp)
        return xp.concatenate([residuals, self.constraints(values)], -1)

    def objective(self, values: Array) -> Array:
        return (values[..., : self.residuals] ** 2).sum(-1) if self.residuals else values[..., 0]

    def constraints(self, values: Array) -> Array:
        return values[..., self.first_constraint :]

    def summary(self, values: Array) -> Array:
        """The objective and then the constraints, as `without_residuals` reads them."""
        parts = self.objective(values)[..., None], self.constraints(values)
        return _library(values).concatenate(parts, -1)

    def without_residuals(self) -> "Terms":
        return Terms(self.lower, self.upper)

    def excess(self, values: Array) -> Array:
        """How far each constraint lies outside its limits; infinitely far for NaN."""
        xp, values = _library(values), self.constraints(values)
        nearest = xp.minimum(xp.maximum(values, self.lower), self.upper)
        missed = xp.where(values == nearest, 0, abs(values - nearest))
        return xp.where(xp.isnan(values), np.inf, missed)

    def penalised(self, values: Array, penalties: Array) -> Array:
        """The objective, plus each violation times its penalty, which may be infinite."""
        excess = self.excess(values)
        paid = _library(values).where(excess > 0, penalties, 0.0) * excess
        return self.objective(values) + paid.sum(-1)


@pytree
class Composite(Problem):
    """Here `energy(x)` gives the vector that `terms` reads. The search sets the `penalties`."""

    terms: Terms = None  # type: ignore[assignment]
    penalties: Array = None  # type: ignore[assignment]

    def values(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.terms.effective(jnp.asarray(self.energy(x)).astype(working_dtype()))

    def evaluate(self, x: Array) -> Array:
        values = self.values(x)
        if not len(self.terms.lower):
            return self.terms.objective(values)
        return self.terms.penalised(values, self.penalties)


def jacobian(problem: Composite, x: Array) -> tuple[Array, Array]:
    """The values at `x`, and their Jacobian."""

    def twice(x: Array) -> tuple[Array, Array]:
        return (problem.values(x),) * 2

    # Forwards, a derivative that is NaN stays in its own row, but each coordinate costs a pass.
    modes = jax.jacfwd, jax.jacrev
    first, second = modes[::-1] if x.size > REVERSE_FROM * problem.terms.size else modes
    try:
        return first(twice, has_aux=True)(x)[::-1]
    except (TypeError, ValueError, NotImplementedError):  # a custom VJP, or a `while_loop`
        return second(twice, has_aux=True)(x)[::-1]


def _library(values: Array) -> ModuleType:
    return np if isinstance(values, np.ndarray) else jnp

"""SciPy's robust losses. A residual `r` costs `scale² ρ((r / scale)²)` in place of its square."""

from collections.abc import Callable
from types import ModuleType

from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.state import Array

NAMES = ("linear", "soft_l1", "huber", "cauchy", "arctan")
SMALL = 1e-12  # of (r / scale)²; below this every loss is the square


@pytree
class Loss:
    """`rho` is one of `NAMES`, or SciPy's function from a vector to ρ, ρ′ and ρ″ as three rows."""

    rho: str | Callable[[Array], Array] = static()
    scale: Array = 1.0

    def effective(self, residuals: Array, xp: ModuleType) -> Array:
        """The residuals whose squares are their costs."""
        z = xp.maximum((residuals / self.scale) ** 2, SMALL)
        if callable(self.rho):
            share = xp.apply_along_axis(lambda row: self._own(row, 0), -1, z) / z
        elif self.rho == "soft_l1":
            share = 2 / (1 + xp.sqrt(1 + z))
        elif self.rho == "huber":
            share = xp.where(z <= 1, 1.0, (2 * xp.sqrt(z) - 1) / z)
        else:
            share = (xp.log1p(z) if self.rho == "cauchy" else xp.arctan(z)) / z
        return residuals * xp.sqrt(share)

    def influence(self, residuals: Array, xp: ModuleType) -> Array:
        """Half the derivative of each residual's cost, which for a square is the residual."""
        z = (residuals / self.scale) ** 2
        if callable(self.rho):
            return residuals * self._own(z, 1)
        if self.rho in ("soft_l1", "huber"):
            return residuals / xp.sqrt(1 + z if self.rho == "soft_l1" else xp.maximum(z, 1))
        return residuals / (1 + (z if self.rho == "cauchy" else z**2))

    def _own(self, z: Array, derivative: int) -> Array:
        assert callable(self.rho)
        return self.rho(z)[derivative]

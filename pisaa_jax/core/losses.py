"""SciPy's robust losses. A residual `r` costs `scale² ρ((r / scale)²)` in place of its square."""

from types import ModuleType

from pisaa_jax.core.pytree import pytree, static
from pisaa_jax.core.state import Array

NAMES = ("linear", "soft_l1", "huber", "cauchy", "arctan")
SMALL = 1e-12  # of (r / scale)²; below this every loss is the square


@pytree
class Loss:
    name: str = static()
    scale: Array = 1.0

    def effective(self, residuals: Array, xp: ModuleType) -> Array:
        """The residuals whose squares are their costs."""
        z = xp.maximum((residuals / self.scale) ** 2, SMALL)
        if self.name == "soft_l1":
            share = 2 / (1 + xp.sqrt(1 + z))
        elif self.name == "huber":
            share = xp.where(z <= 1, 1.0, (2 * xp.sqrt(z) - 1) / z)
        else:
            share = (xp.log1p(z) if self.name == "cauchy" else xp.arctan(z)) / z
        return residuals * xp.sqrt(share)

    def influence(self, residuals: Array, xp: ModuleType) -> tuple[Array, Array]:
        """The weight ρ′ of each residual, and the derivative of its weighted value."""
        z = (residuals / self.scale) ** 2
        if self.name == "soft_l1":
            return (1 + z) ** -0.5, (1 + z) ** -1.5
        if self.name == "huber":
            return xp.maximum(z, 1) ** -0.5, (z <= 1).astype(z.dtype)
        if self.name == "cauchy":
            return 1 / (1 + z), (1 - z) / (1 + z) ** 2
        return 1 / (1 + z**2), (1 - 3 * z**2) / (1 + z**2) ** 2

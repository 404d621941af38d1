"""Pictures of results. Each function takes an optional matplotlib axes, and returns it."""

from pisaa_jax.plot.densities import draws
from pisaa_jax.plot.graphs import network
from pisaa_jax.plot.runs import acceptance, convergence, visits, weights
from pisaa_jax.plot.shapes import fold, restoration

__all__ = [
    "acceptance",
    "convergence",
    "draws",
    "fold",
    "network",
    "restoration",
    "visits",
    "weights",
]

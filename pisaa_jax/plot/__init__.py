"""Pictures of results. All but `corner` and `profile` take and return a matplotlib axes."""

from pisaa_jax.plot.densities import draws
from pisaa_jax.plot.fits import fit, profile
from pisaa_jax.plot.graphs import network
from pisaa_jax.plot.heat import heat_capacity
from pisaa_jax.plot.pairs import corner
from pisaa_jax.plot.runs import acceptance, convergence, visits, weights
from pisaa_jax.plot.shapes import fold, restoration

__all__ = [
    "acceptance",
    "convergence",
    "corner",
    "draws",
    "fit",
    "fold",
    "heat_capacity",
    "network",
    "profile",
    "restoration",
    "visits",
    "weights",
]

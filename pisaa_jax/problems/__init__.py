"""The paper's problems, and generated inputs for the two that need data."""

from pisaa_jax.problems import spring_chain  # noqa: F401 (it registers itself)
from pisaa_jax.problems.examples import example_image, example_table
from pisaa_jax.problems.image import image_restoration
from pisaa_jax.problems.mixture import gaussian_mixture
from pisaa_jax.problems.network.problem import bayesian_network
from pisaa_jax.problems.protein import ab_protein
from pisaa_jax.problems.rotated_rastrigin import rastrigin

__all__ = [
    "ab_protein",
    "bayesian_network",
    "example_image",
    "example_table",
    "gaussian_mixture",
    "image_restoration",
    "rastrigin",
]

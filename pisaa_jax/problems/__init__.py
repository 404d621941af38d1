"""The paper's problems, quadratic ones of spins, bits and permutations, and generated inputs."""

from pisaa_jax.problems import spring_chain  # noqa: F401 (it registers itself)
from pisaa_jax.problems.examples import example_image, example_table
from pisaa_jax.problems.image import image_restoration
from pisaa_jax.problems.mixture import gaussian_mixture
from pisaa_jax.problems.network.problem import bayesian_network
from pisaa_jax.problems.protein import ab_protein
from pisaa_jax.problems.quadratic.assignment import assignment
from pisaa_jax.problems.quadratic.spins import ising, max_cut, qubo
from pisaa_jax.problems.rotated_rastrigin import rastrigin

__all__ = [
    "ab_protein",
    "assignment",
    "bayesian_network",
    "example_image",
    "example_table",
    "gaussian_mixture",
    "image_restoration",
    "ising",
    "max_cut",
    "qubo",
    "rastrigin",
]

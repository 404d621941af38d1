"""The paper's problems."""

from pisaa_jax.problems.mixture import gaussian_mixture
from pisaa_jax.problems.protein import ab_protein
from pisaa_jax.problems.rotated_rastrigin import rastrigin

__all__ = ["ab_protein", "gaussian_mixture", "rastrigin"]

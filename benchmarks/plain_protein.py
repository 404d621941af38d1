"""What a protein costs as a plain user function with indexed pairs, beside the built-in one.

Run as `python -m benchmarks.plain_protein`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks.speed import alone
from pisaa_jax.problems.protein import coefficients


def as_a_user_writes_it(protein):
    n = len(protein.sequence)
    i, j = np.triu_indices(n, 2)
    repulsion, attraction = (c[i, j] for c in coefficients(protein.sequence, protein.model))

    def energy(x):
        azimuth = jnp.concatenate([jnp.zeros(1), x[: n - 2]])
        bonds = jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth)], 1)
        if protein.dim == 2:
            backbone = jnp.sum(1 - jnp.sum(bonds[1:] * bonds[:-1], 1)) / 4
        else:
            polar = jnp.concatenate([jnp.full(2, np.pi / 2), x[n - 2 :]])[:, None]
            bonds = jnp.hstack([bonds * jnp.sin(polar), jnp.cos(polar)])
            backbone = jnp.sum(bonds[1:] * bonds[:-1]) - jnp.sum(bonds[2:] * bonds[:-2]) / 2
        points = jnp.vstack([jnp.zeros(protein.dim), jnp.cumsum(bonds, 0)])
        sixth = 1 / jnp.sum((points[i] - points[j]) ** 2, 1) ** 3
        return backbone + jnp.sum(sixth * (repulsion * sixth - attraction))

    return energy


def main():
    print("| Nanoseconds a point | Built in | Plain | Ratio |\n| --- | --- | --- | --- |")
    for length, dim in ((21, 2), (55, 3)):
        protein = pj.problems.ab_protein(length, dim)
        energies, size = (protein.energy, as_a_user_writes_it(protein)), protein.space.lower.size
        x = np.random.default_rng(0).uniform(0.1, 1.5, size)
        assert np.isclose(energies[0](x), energies[1](x), rtol=1e-3)
        for name, form in (("energy", lambda f: f), ("with gradient", jax.value_and_grad)):
            ours, plain = (alone(form(energy), size, calls=200) for energy in energies)
            print(
                f"| {length}-mer, {dim}-D, {name} | {ours:.0f} | {plain:.0f} | {plain / ours:.1f} |"
            )


if __name__ == "__main__":
    main()

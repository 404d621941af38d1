import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import pisaa_jax as pj
from pisaa_jax.problems.mixture import MEANS

MODELS = [(2, "stillinger"), (3, "stillinger"), (3, "irback")]


def plain_protein_energy(sequence, points, model):
    bonds, total = np.diff(points, axis=0), 0.0
    for i in range(len(bonds) - 1):
        bend = bonds[i] @ bonds[i + 1]
        total += bend if model == "irback" else (1 - bend) / 4
        if model == "irback" and i + 2 < len(bonds):
            total -= bonds[i] @ bonds[i + 2] / 2
    for i, j in zip(*np.triu_indices(len(points), 2), strict=True):
        r, pair = np.linalg.norm(points[i] - points[j]), sequence[i] + sequence[j]
        if model == "irback":
            total += 4 * (1 if pair == "AA" else 0.5) * (r**-12 - r**-6)
        else:
            total += 4 * (r**-12 - {"AA": 1, "BB": 0.5}.get(pair, -0.5) * r**-6)
    return total


@pytest.mark.parametrize(("dim", "model"), MODELS)
@pytest.mark.parametrize("sequence", ["ABA", "ABBABAABB", "BABBAABABA"])
def test_protein_energy_and_gradient_match_the_formula(sequence, dim, model):
    protein = pj.problems.ab_protein(sequence, dim, model)
    x = np.random.default_rng(0).uniform(0.3, 1.9, protein.space.lower.size)

    def plain(x):
        return plain_protein_energy(sequence, protein.coordinates(x), model)

    value, gradient = jax.jit(jax.value_and_grad(protein.energy))(jnp.asarray(x))
    differences = [(plain(x + h) - plain(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    assert value == pytest.approx(plain(x), abs=1e-4)
    assert protein.exact_energy(x) == pytest.approx(plain(x), abs=1e-10)
    np.testing.assert_allclose(gradient, differences, atol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(np.diff(protein.coordinates(x), axis=0), axis=1), 1)
    assert plain(protein.angles(protein.coordinates(x)[:, ::-1] + 3)) == pytest.approx(plain(x))


@pytest.mark.slow
def test_published_folds_have_their_energies(data_folder):
    expected = json.loads((data_folder / "reference.json").read_text())["folds"]
    assert len(expected) == 15
    for name, energy in expected.items():
        rows = np.loadtxt(data_folder / "folds" / f"{name}.txt")
        sequence, coordinates = "".join("AB"[int(kind)] for kind in rows[:, -1]), rows[:, :-1]
        protein = pj.problems.ab_protein(len(sequence), int(name[0]), name.split("-")[1])
        x = protein.angles(coordinates)
        assert protein.sequence == sequence
        assert protein.exact_energy(x) == pytest.approx(energy, abs=1e-3)
        assert jax.jit(protein.energy)(x) == pytest.approx(energy, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((20,), "Fibonacci"),
        (("ABXB",), "'X'"),
        (("AB",), "3 to 1000"),
        ((10**12,), "3 to 1000"),
        ((13, 4), "dim"),
        ((13, 2, "irback"), "model"),
    ],
)
def test_bad_proteins_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        pj.problems.ab_protein(*arguments)


def test_rastrigin_matches_the_formula():
    problem = pj.problems.rastrigin(7, seed=3, shift=True)
    rotation, centre = problem.energy.args
    x = np.random.default_rng(0).uniform(-5, 5, 7)
    y = rotation @ (x - centre)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(7), atol=1e-12)
    assert np.mean(np.abs(rotation) > 1e-3) > 0.8
    assert problem.energy(x) == pytest.approx(70 + np.sum(y**2 - 10 * np.cos(2 * np.pi * y)), 1e-5)
    assert problem.energy(centre) == 0 and pj.problems.rastrigin(7).energy(np.zeros(7)) == 0


def test_mixture_is_a_normalised_density():
    x = np.array([6.9, 5.6])
    density = np.mean([multivariate_normal(mean, 0.01).pdf(x) for mean in MEANS])
    assert pj.problems.gaussian_mixture(0.01).energy(x) == pytest.approx(-np.log(density), 1e-4)

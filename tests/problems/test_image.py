import itertools
import re

import jax
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.core.algorithm import iterate
from pisaa_jax.xla.compiling import compiler_options
from tests.helpers import SEED


def plain_energy(x, observed, a=1.1, b=0.9):
    pixels = list(np.ndindex(x.shape))
    near = [
        (p, q) for p, q in itertools.combinations(pixels, 2) if np.abs(np.subtract(p, q)).max() == 1
    ]
    return -a * np.sum(x == observed) - b * sum(x[p] == x[q] for p, q in near)


def test_energy_counts_each_pair_once():
    observed, x = np.random.default_rng(0).integers(2, size=(2, 5, 6))
    image = pj.problems.image_restoration(observed)
    assert image.exact_energy(x) == pytest.approx(plain_energy(x, observed), abs=1e-9)
    assert image.energy(x) == pytest.approx(plain_energy(x, observed), abs=1e-3)


def test_finds_the_enumerated_minimum():
    observed = np.array([[1, 1, 0, 0], [1, 0, 0, 1], [1, 1, 0, 0]])
    image = pj.problems.image_restoration(observed, a=1.0, b=0.3)
    every = np.array(list(itertools.product([0, 1], repeat=12))).reshape(-1, 3, 4)
    assert pj.minimize(image, seed=SEED).fun == pytest.approx(min(map(image.exact_energy, every)))


@pytest.mark.parametrize("observed", [[[1]], np.zeros((3, 4))])
def test_trivial_images_stay_as_they_are(observed):
    result = pj.minimize(pj.problems.image_restoration(observed), iterations=100)
    np.testing.assert_array_equal(result.x, observed)


@pytest.mark.slow
def test_restores_the_example():
    image = pj.problems.image_restoration(pj.problems.example_image(60, 80))
    result = pj.minimize(image, iterations=500, seed=SEED)
    assert np.mean(result.x != pj.problems.example_image(60, 80, noise=0)) < 0.04
    assert result.fun == image.exact_energy(result.x)


def test_combining_takes_the_better_patch_from_each():
    clean = np.zeros((9, 9), np.uint8)
    clean[:, 5:] = 1
    first, second = clean.copy(), clean.copy()
    first[1:3, 1:3], second[6:8, 6:8] = 1, 0
    combined = next(pj.problems.image_restoration(clean).refine(np.stack([first, second])))
    np.testing.assert_array_equal(combined, clean)


def test_carried_energy_does_not_drift_in_float32():
    image = pj.problems.image_restoration(pj.problems.example_image(240, 320))
    algorithm = pj.pisaa(image, 2, 2.0, 0.0, moves=image.paper_moves()[:1])
    state, _ = pj.run(algorithm, algorithm.init(jax.random.key(SEED)), 100_000, records=1)
    assert state.counts.accepted.sum() > 20_000
    np.testing.assert_allclose(
        state.energy, list(map(image.exact_energy, state.population)), atol=0.1
    )


@pytest.mark.workaround
def test_single_pixel_move_never_copies_the_image():
    image = pj.problems.image_restoration(pj.problems.example_image(101, 103))
    algorithm = pj.pisaa(image, 3, moves=image.paper_moves()[:1])
    state = jax.vmap(algorithm.init)(jax.random.split(jax.random.key(0), 2))
    loop = jax.jit(lambda *a: iterate(*a, lambda _: ()), compiler_options=compiler_options())
    text = loop.lower(algorithm, state, np.array([5, 5])).compile().as_text()
    parts = {found[1]: found[0] for found in re.finditer(r"(?ms)^(?:ENTRY )?(%\S+) \(.*?^}", text)}

    def with_callees(name):
        called = set(re.findall(r"%[\w.-]+", parts[name])) & parts.keys() - {name}
        return parts[name] + "".join(map(with_callees, called))

    # The second longest is the loop over iterations, which lies in the loop over records.
    iteration = sorted(map(with_callees, re.findall(r"body=(%[\w.-]+)", text)), key=len)[-2]
    image_type = r"u8\[(6,101,103|62418)\]\S* "
    assert re.search(image_type + r"(dynamic-update-slice|scatter)\(", iteration)
    assert not re.search(image_type + r"copy\(", iteration)


@pytest.mark.long
def test_ferrite(data_folder):
    image = pj.problems.image_restoration(data_folder / "images" / "ferrite.png")
    assert image.exact_energy(image.observed) == pytest.approx(-297760.2, abs=1e-6)
    assert 0 <= round(pj.minimize(image, iterations=2000, seed=SEED).fun + 337049.4, 6) < 100

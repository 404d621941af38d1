"""A box that is searched in the logarithm, while the user's units stay."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import pisaa_jax as pj
from tests.helpers import SEED
from tests.objective.reading import path, read, searched

BOX = pj.Box([1e-12, -1], [1e6, 1], log=[True, False])
FORMS = {
    "compiled": lambda f, box, **keywords: read(f, box, **keywords),
    "python": lambda f, box, **keywords: read(f, box, workers=map, **keywords),
    "problem": lambda f, box, sign=1.0: read(pj.Problem(lambda x: sign * f(x), box), sign=sign),
}


def well(x):
    return -jnp.exp(-(jnp.log(x[0] / 3e-9) ** 2)) + (x[1] - 0.3) ** 2


def exponential(x):
    return -2 * x[0] + jnp.log(2.0)


def test_minimize_finds_a_well_among_decades():
    result = pj.minimize(well, BOX, max_evaluations=5000, seed=SEED)
    np.testing.assert_allclose(result.x, [3e-9, 0.3], 2e-3)


@pytest.mark.slow
def test_sample_keeps_the_meaning_of_the_density():
    samples = pj.sample(exponential, pj.Box([1e-6], [20], log=True), iterations=3000, seed=SEED)
    assert samples.expectation()[0] == pytest.approx(0.5, abs=5 * 0.5 / samples.ess**0.5)


@pytest.mark.parametrize("form", FORMS)
def test_a_density_keeps_its_mass_and_its_values(form):
    objective = FORMS[form](exponential, pj.Box([1e-6], [20], log=True), sign=-1.0)
    ends = objective.box.lower[0], objective.box.upper[0]
    mass = quad(lambda u: np.exp(-searched(objective, [u])), *ends, epsrel=1e-4)[0]
    assert mass == pytest.approx(1, abs=1e-4)
    x = np.log([3.0])
    assert objective.log_density(x, searched(objective, x)) == pytest.approx(np.log(2) - 6)
    assert objective.plain(x) == pytest.approx(6 - np.log(2))


@pytest.mark.parametrize("form", FORMS)
def test_the_function_never_sees_a_point_outside(form):
    for low, high in np.sort(np.exp(np.random.default_rng(SEED).uniform(-20, 20, (8, 2)))):
        objective = FORMS[form](
            jnp.sum if form != "python" else sum, pj.Box([low], [high], log=True)
        )
        for end in (objective.box.lower, objective.box.upper):
            assert low <= searched(objective, end) <= high and low <= objective.decode(end) <= high


def test_the_slope_survives_at_a_bound():
    objective = read(jnp.sum, pj.Box([0.1, 0.3], [7, 11], log=True))
    slope = jax.grad(objective.problem.evaluate)(objective.box.upper)
    np.testing.assert_allclose(slope, [7, 11], 1e-5)


def test_integers_starts_and_wide_ranges():
    box = pj.Box([1, 2], [1000, np.inf], log=True)
    objective = read(jnp.sum, box, x0=[17, 40.0], integrality=[True, False])
    np.testing.assert_allclose(objective.decode(objective.x0), [17, 40], 1e-14)
    assert objective.decode(objective.box.lower).tolist() == [1, 2]
    assert searched(objective, [objective.box.upper[0], np.log(3)]) == pytest.approx(1003)
    wide = read(lambda x: jnp.log(x[0]), pj.Box([1e-60], [1e60], log=True))
    assert path(wide) == "float64" and searched(wide, [-130]) == pytest.approx(-130)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pj.Box([1, 0], [2, 1], log=True), "coordinate 1.*above zero"),
        (lambda: pj.Box([-1], [1], log=[True]), "coordinate 0.*above zero"),
        (lambda: pj.Box([1], [2], periodic=True, log=True), "periodic and log"),
        (lambda: pj.pisaa(pj.Problem(well, BOX)), "only minimize and sample"),
        (lambda: pj.minimize(well, BOX, x0=[1e7, 0]), "coordinate 0 is 1e"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

"""An answer gets a second search if, and only if, the first could not resolve it."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import nist
from pisaa_jax.objective.answers import MOST_LAST_CHECKS
from tests.helpers import SEED, bowl, rugged
from tests.objective.reading import path, read, reviewed, searched

SHIFT = np.random.default_rng(SEED).uniform(-3, 3, 10)
TIMES = np.linspace(0, 1, 24)
WOBBLE = np.cos(40 * TIMES)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ackley(x):
    waves = jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))
    return 20 + jnp.e - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2))) - waves


def decay_misfit(p, noise):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) - (2 * np.exp(-3 * TIMES) + noise * WOBBLE)) ** 2)


@pytest.mark.parametrize(
    ("fun", "width", "args", "minimum"),
    [
        (rosenbrock, 5, (), np.ones(10)),
        (rugged, 5, (SHIFT,), SHIFT),
        (lambda x: 100 + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x)), 5.12, (), np.zeros(10)),
        (bowl, 100, (SHIFT,), SHIFT),
        (ackley, 32, (), np.zeros(10)),
        (lambda x: 4189.829 - x @ jnp.sin(jnp.sqrt(abs(x))), 500, (), np.full(10, 420.9687)),
        (lambda x: jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2, 5, (), np.full(10, -2.903534)),
        (lambda x: jnp.where(x[0] >= 1, x[0], 1e6), 5, (), np.array([1.00001])),
        (decay_misfit, 5, (0.1,), np.array([2.0, 3.0])),
    ],
)
def test_ordinary_minima_need_no_second_search(fun, width, args, minimum):
    objective = read(fun, [(-width, width)] * len(minimum), args)
    assert path(objective) == "float32"
    generator = np.random.default_rng(SEED)
    for distance in (0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3):
        assert reviewed(objective, minimum + distance * generator.random(len(minimum))) is None


@pytest.mark.parametrize(
    ("fun", "bounds", "args", "minimum"),
    [
        (decay_misfit, [(0, 5)] * 2, (1e-6,), [2, 3]),
        (lambda x: 1e6 + bowl(x), [(-1000, 1000)], (), [0.3]),
        (bowl, [(0, 3e6)], (2460310.62,), [2460310.62]),
        (lambda x: jnp.log1p(bowl(x, 2460310.62) / 0.05**2), [(0, 3e6)], (), [2460310.62]),
    ],
)
def test_unresolved_minima_go_on_in_float64(fun, bounds, args, minimum):
    objective = read(fun, bounds, args)
    before = objective.checks
    exact = reviewed(objective, minimum)
    assert (path(objective), path(exact), len(exact.notes)) == ("float32", "float64", 1)
    assert exact.checks - before <= MOST_LAST_CHECKS
    assert exact.plain(np.array(minimum)) == pytest.approx(searched(exact, minimum), 1e-6, 0)
    assert reviewed(exact, minimum) is None


def test_a_difference_that_only_the_answer_shows_goes_on_in_python():
    def choosy(x):
        return (x**2).sum() + (isinstance(x, np.ndarray) and abs(x[0]) < 1e-3)

    assert path(reviewed(read(choosy, [(-1, 1)]), [0])) == "python"


@pytest.mark.parametrize("name", ["Lanczos2", "Lanczos3", "MGH10", "Misra1a", "Bennett5"])
def test_nist_sums_of_squares_get_three_digits(name, data_folder):
    fit = nist.read(name, data_folder)
    objective = read(fit.jax_loss, fit.bounds)
    objective = reviewed(objective, fit.parameters) or objective
    assert searched(objective, fit.parameters) == pytest.approx(fit.sum_of_squares, 5e-4, 0)


@pytest.mark.parametrize(
    ("centre", "offset", "is_resolved"),
    [(3.0, 0.0, True), (2460310.62, 0.0, False), (3.0, 1e7, False)],
)
def test_draws(centre, offset, is_resolved):
    def logdensity(x, centre, offset):
        return offset - bowl(x, centre) / 0.01**2 / 2

    objective = read(logdensity, [(0, 3e6)], (centre, offset), sign=-1.0)
    draws = np.float32(centre + 0.01 * np.random.default_rng(SEED).normal(size=(5, 1)))
    energies = [searched(objective, x) for x in draws]
    exact = objective.exacter(draws, energies, draws.std(0))
    assert path(objective) == "float32"
    assert exact is None if is_resolved else path(exact) == "float64"

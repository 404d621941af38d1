"""Default calls that could hang. Each has a process, with all cores and the users' options."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import pisaa_jax as pj
from tests.helpers import SEED, python

TIMES = np.linspace(0, 6, 60)
NOISE = np.random.default_rng(SEED).normal(size=1000)
BOUNDS = [(-2, 1), (-3, 0)]


def process_energy(p, xp=jnp):
    """Of a Gaussian process, given the logs of its length and its noise."""
    y, squares = np.sin(2 * TIMES) + 0.2 * NOISE[:60], (TIMES[:, None] - TIMES) ** 2
    kernel = xp.exp(-squares / 2 / xp.exp(2 * p[0])) + xp.exp(2 * p[1]) * np.eye(60)
    return y @ xp.linalg.solve(kernel, y) / 2 + xp.log(xp.diag(xp.linalg.cholesky(kernel))).sum()


def process_minimum():
    return scipy.optimize.minimize(process_energy, [-0.3, -1.5], (np,), bounds=BOUNDS)


def oscillation(points=1000):
    def model(p, xp):
        return p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3])

    t, truth = np.linspace(0, 10, points), [2, 0.3, 4, 1]
    y = model(truth, np) + 0.05 * NOISE[:points]
    fit = pj.least_squares(lambda p: model(p, jnp) - y, [(0, 5), (0, 2), (0, 10), (0, 3)])
    exact = scipy.optimize.least_squares(lambda p: model(p, np) - y, truth)
    np.testing.assert_allclose(fit.x, exact.x, rtol=1e-4)


def oscillations_from_several_threads():
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(oscillation, [300] * 3))


def minimum_of_a_process():
    result = pj.minimize(process_energy, BOUNDS)
    assert result.fun == pytest.approx(process_minimum().fun, abs=0.01)


def samples_of_a_process():
    samples = pj.sample(lambda p: -process_energy(p), BOUNDS, iterations=400)
    grid = np.stack(np.meshgrid(*(np.linspace(*pair, 60) for pair in BOUNDS)), -1).reshape(-1, 2)
    weights = np.exp([-process_energy(p, np) for p in grid])
    mean = np.average(grid, 0, weights)
    spread = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
    assert np.all(np.abs(samples.expectation() - mean) < 5 * spread / np.sqrt(samples.ess))
    energy = np.average([process_energy(p, np) for p in grid], 0, weights)
    assert samples.expectation(process_energy) == pytest.approx(energy, abs=8 / samples.ess**0.5)


def processes_in_a_callers_vmap():
    def best(seed):
        return pj.minimize(process_energy, BOUNDS, seed=seed, max_evaluations=1500).fun

    np.testing.assert_allclose(jax.jit(jax.vmap(best))(jnp.arange(4)), process_minimum().fun, 0.01)


def a_python_objective_that_runs_a_batch():
    batch = jax.jit(lambda p: jax.vmap(process_energy)(jnp.tile(p, (16, 1))).mean())
    result = pj.minimize(lambda p: float(batch(p)), BOUNDS, workers=map, max_evaluations=600)
    assert result.fun == pytest.approx(process_minimum().fun, abs=0.1)


def a_spectrum():
    t = np.arange(4096) / 4096

    def distance(p):
        spectra = [jnp.abs(jnp.fft.rfft(jnp.exp(-rate * t))) for rate in (p[0], 3.0)]
        return jnp.mean((spectra[0] - spectra[1]) ** 2)

    assert pj.minimize(distance, [(0, 10)]).x == pytest.approx([3], abs=1e-3)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(oscillations_from_several_threads, marks=pytest.mark.slow),
        pytest.param(minimum_of_a_process, marks=pytest.mark.slow),
        pytest.param(oscillation, marks=pytest.mark.long),
        pytest.param(samples_of_a_process, marks=pytest.mark.long),
        pytest.param(processes_in_a_callers_vmap, marks=pytest.mark.long),
        pytest.param(a_python_objective_that_runs_a_batch, marks=pytest.mark.long),
        pytest.param(a_spectrum, marks=pytest.mark.long),
    ],
)
def test_it_returns_the_answer(case):
    done = python("-m", __name__, case.__name__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    globals()[sys.argv[1]]()

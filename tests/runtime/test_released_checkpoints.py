"""Files in format 2, written by release 0.1.0 (commit f35741c) and stopped part-way.

Each was made by `RUNS[name](checkpoint=path, callback=...)`, and its members were then deflated.
Never write them again: the functions and keywords here must stay as they are.
"""

import math
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import pisaa_jax as pj
from pisaa_jax.files.checkpoints import read_checkpoint
from tests.helpers import ROOT

BUDGET, PYTHON_BUDGET, ITERATIONS = 60_000, 4000, 3000
TIMES = np.linspace(0, 8, 40)
DECAY = 3 * np.exp(-0.6 * TIMES) + 0.5 + 0.05 * np.sin(37 * TIMES)
SUM_IS_THREE = {"type": "eq", "fun": lambda p: p[0] + p[2] - 3}


def rastrigin(x, xp=jnp):
    return xp.sum((x - 1) ** 2 + 10 - 10 * xp.cos(2 * xp.pi * (x - 1)))


def decay(p):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - DECAY


RUNS = {
    "defaults": lambda **k: pj.minimize(rastrigin, [(-5, 5)] * 3, **k),
    "budget": lambda **k: pj.minimize(rastrigin, [(-5, 5)] * 3, max_evaluations=BUDGET, **k),
    "python": lambda **k: pj.minimize(
        lambda x: rastrigin(x, np), [(-5, 5)] * 3, max_evaluations=PYTHON_BUDGET, workers=map, **k
    ),
    "kept": lambda **k: pj.minimize(
        lambda x: rastrigin(x, np),
        [(-5, 5)] * 3,
        max_evaluations=PYTHON_BUDGET,
        workers=map,
        constraints=[
            LinearConstraint([[1, 1, 1]], -np.inf, 1, keep_feasible=True),
            {"type": "ineq", "fun": lambda x, a: a - x[0], "args": (2.0,)},
        ],
        **k,
    ),
    "fit": lambda **k: pj.least_squares(decay, [(0, 10)] * 3, constraints=SUM_IS_THREE, **k),
    "sample": lambda **k: pj.sample(
        lambda x: -jnp.sum((x - 2) ** 2) / 2,
        [(-10, 10)] * 2,
        population=8,
        replicates=2,
        iterations=ITERATIONS // 5,
        **k,
    ),
    "states": lambda **k: pj.density_of_states(
        lambda x: x.sum(), [(0, 1)] * 2, iterations=ITERATIONS, **k
    ),
}


def resumed(name, folder):
    """The file's header and arrays, and the outcome of going on from it."""
    path = shutil.copy(ROOT / "tests" / "data" / f"version-2-{name}.npz", folder / "run.npz")
    (header, arrays), seen = read_checkpoint(path), []
    outcome = RUNS[name](checkpoint=path, callback=seen.append)
    assert header["version"] == 2 and outcome.success
    # A run that began anew would report fewer evaluations at first.
    assert outcome.nfev >= seen[0].nfev > header["evaluations"] > 0
    assert outcome.nit >= header["iterations"]
    return header, arrays, outcome


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "budget"),
    [
        ("defaults", math.inf),
        ("budget", BUDGET),
        ("python", PYTHON_BUDGET),
        ("kept", PYTHON_BUDGET),
    ],
)
def test_a_search_keeps_its_best_point_and_its_count(name, budget, tmp_path):
    _, arrays, result = resumed(name, tmp_path)
    assert result.fun <= arrays["best_energy"].min() + 1e-5 and result.nfev <= budget
    assert result.fun == pytest.approx(rastrigin(result.x, np), abs=1e-5)


@pytest.mark.slow
def test_a_constrained_fit_ends_at_the_constrained_minimum(tmp_path):
    from scipy.optimize import least_squares

    def eliminated(p):
        return p[0] * np.exp(-p[1] * TIMES) + 3 - p[0] - DECAY

    fit, exact = resumed("fit", tmp_path)[2], least_squares(eliminated, [2.5, 0.5], xtol=1e-14)
    np.testing.assert_allclose(fit.x, [*exact.x, 3 - exact.x[0]], rtol=1e-4)
    assert fit.fun == pytest.approx(2 * exact.cost, rel=1e-5)


@pytest.mark.slow
def test_sampling_keeps_its_draws(tmp_path):
    _, arrays, samples = resumed("sample", tmp_path)
    kept, draws = arrays["draws_x"].reshape(-1, 2), set(map(tuple, samples.draws.astype("f4")))
    assert samples.nit == ITERATIONS // 5 and len(samples.draws) > len(kept) > 0
    assert set(map(tuple, kept)) <= draws
    np.testing.assert_allclose(samples.expectation(), 2, atol=5 / math.sqrt(samples.ess))


@pytest.mark.slow
def test_a_density_of_states_goes_on_to_the_right_volumes(tmp_path):
    states = resumed("states", tmp_path)[2]
    error = 5 * states.log_fraction_below_error(0.1)
    assert states.nit == ITERATIONS and error < 1
    assert states.log_fraction_below(0.1) == pytest.approx(math.log(0.1**2 / 2), abs=error)

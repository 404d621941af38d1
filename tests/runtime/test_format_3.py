"""The calls that wrote `tests/data/format-3/CALL.PHASE.npz` at commit f8eeb37, stopped in PHASE.

The files' members were then deflated. Never write them again: these calls must stay as they are.
"""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.files.checkpoints import read_checkpoint
from pisaa_jax.optimize.storing import CODEC
from tests.helpers import ROOT

TIMES = np.linspace(0, 8, 40)
WAVE = 3 * np.sin(2.6 * TIMES + 1) + 0.05 * np.sin(37 * TIMES)
COUPLINGS = np.arange(36).reshape(6, 6) ** 2
RNG = np.random.default_rng(0)


def rastrigin(x, xp=np):
    return xp.sum((x - 1) ** 2 + 10 - 10 * xp.cos(2 * xp.pi * (x - 1)))


def kinked(x):
    return float(np.abs(x - 0.3).sum() + 5 * abs(x[0] - x[1]) + np.sum(np.sin(5 * (x - 0.3)) ** 2))


def noisy(x):
    return np.sum((x - 1) ** 2) + RNG.normal(0, 0.1)


def island(x):
    return np.sum((x - 1) ** 2) if np.abs(x - 1).max() < 0.5 else np.nan


def glass(x):
    return jnp.sum(jnp.cos(3 * x[:, None] - 2 * x + COUPLINGS))


def wave(p):
    return p["height"] * np.sin(p["rate"] * TIMES + p["phase"]) - WAVE


def in_python(function, size, **keywords):
    return pj.minimize(function, [(-5, 5)] * size, workers=map, **keywords)


RUNS = {
    "defaults": lambda **k: pj.minimize(lambda x: rastrigin(x, jnp), [(-5, 5)] * 2, **k),
    "python": lambda **k: in_python(kinked, 2, max_evaluations=50_000, **k),
    "integers": lambda **k: in_python(
        rastrigin, 3, integrality=[True, False, True], max_evaluations=3000, **k
    ),
    "island": lambda **k: in_python(island, 2, max_evaluations=3000, **k),
    "noisy": lambda **k: in_python(noisy, 2, max_evaluations=4000, **k),
    "constrained": lambda **k: in_python(
        rastrigin,
        2,
        constraints={"type": "ineq", "fun": lambda x: 0.5 - x[0] - x[1]},
        max_evaluations=5000,
        **k,
    ),
    "fit": lambda **k: pj.least_squares(
        wave, {"height": (0, 10), "rate": (0, 10), "phase": (0, 6.3)}, workers=map, **k
    ),
    "glass": lambda **k: pj.minimize(
        glass,
        pj.Box([0] * 6, 2 * np.pi, periodic=True),
        max_evaluations=900_000,
        population=8,
        replicates=1,
        **k,
    ),
    "temperature": lambda **k: in_python(
        rastrigin, 2, temperature=2.0, iterations=200, population=4, **k
    ),
    "network": lambda **k: pj.minimize(
        pj.problems.bayesian_network(pj.problems.example_table(100)),
        iterations=300,
        population=4,
        replicates=2,
        **k,
    ),
    "vfsa": lambda **k: in_python(
        rastrigin, 2, method="vfsa", polish=False, iterations=300, population=4, **k
    ),
}
COMPILED = ("glass", "network", "temperature", "vfsa")  # these compile the chains
FILES = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * path.name.startswith(COMPILED))
    for path in sorted((ROOT / "tests" / "data" / "format-3").glob("*.npz"))
]


@pytest.mark.parametrize("stored", FILES)
def test_a_run_resumes_from_every_phase_with_its_minima_and_counts(stored, tmp_path):
    path, call = shutil.copy(stored, tmp_path / "run.npz"), stored.name.split(".")[0]
    (header, arrays), seen = read_checkpoint(path), []
    assert header["version"] == 3

    def a_little_further(now):
        seen.append(now)
        return now.nfev > header["evaluations"] + 1000

    result = RUNS[call](checkpoint=path, callback=a_little_further)
    assert all(now.nfev >= header["evaluations"] for now in seen)
    assert result.nfev >= header["evaluations"] and result.nit >= header["iterations"]
    if call == "noisy":  # whose stored values are lucky ones
        assert np.abs(result.x - 1).max() < 2
        return
    assert result.fun <= arrays["best_energy"].min() + 1e-4
    # A stored minimum is still there, or the search that stopped at it has since gone lower.
    before, after = CODEC.unpack_field(arrays, "archive"), read_checkpoint(path)[1]
    kept = CODEC.unpack_field(after, "archive").minima
    assert len(before.minima) == len(arrays["minima_energy"])
    for old in before.minima:
        heirs = [new for new in kept if set(old.origins) <= set(new.origins)]
        assert any(new.energy <= old.energy and new.hits >= old.hits for new in heirs)

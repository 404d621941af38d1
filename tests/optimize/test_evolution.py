"""Differential evolution, and the phases of the host stopped and resumed."""

import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.optimize import schedule
from pisaa_jax.optimize.phases import evolution
from tests.helpers import SEED

BOUNDS = [(-500, 500)] * 3 + [(2, 2)]


def eggholder(x):
    a, b = x[:2], x[1:3] + 47
    return -np.sum(b * np.sin(np.sqrt(abs(b + a / 2))) + a * np.sin(np.sqrt(abs(a - b))))


def run(function=eggholder, **keywords):
    return pj.minimize(function, BOUNDS, max_evaluations=20_000, workers=map, seed=SEED, **keywords)


@pytest.fixture
def ends(monkeypatch):
    """Evolution joins at once. The list holds its latest pool."""
    rows = [row._replace(joins=lambda dimension: 300) for row in schedule.EXPLORERS]
    monkeypatch.setattr(schedule, "EXPLORERS", rows)
    monkeypatch.setattr(evolution, "FIRST_RUNS", 5)
    keep, pool = evolution.Evolution._keep, []

    def kept(phase, *arguments):
        keep(phase, *arguments)
        pool[:] = phase.ends

    monkeypatch.setattr(evolution.Evolution, "_keep", kept)
    return pool


def test_it_keeps_to_the_box_and_keeps_its_ends_apart(ends):
    points = []
    run(lambda x: points.append(x) or eggholder(x))
    assert (np.abs(points) <= 500).all() and all(x[3] == 2 for x in points)
    x, energies = np.array([end.x for end in ends]), [end.energy for end in ends]
    gaps = np.sqrt(np.mean((x[:, None] - x) ** 2, 2))[np.triu_indices(len(x), 1)]
    assert len(x) >= 3 and gaps.min() >= 1000 * evolution.APART and energies == sorted(energies)
    np.testing.assert_allclose(energies, [eggholder(each) for each in x])


@pytest.mark.parametrize("stop", [500, 3000, 9000, 15_000])
def test_a_search_on_the_host_resumes_exactly(ends, stop, tmp_path):
    first = run(checkpoint=tmp_path / "run", callback=lambda now: now.nfev > stop)
    whole, resumed = run(), run(checkpoint=tmp_path / "run")
    assert first.nfev < resumed.nfev == whole.nfev
    np.testing.assert_array_equal(resumed.minima.x, whole.minima.x)
    np.testing.assert_array_equal(resumed.trace.best_energy, whole.trace.best_energy)

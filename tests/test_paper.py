import numpy as np
import pytest

import pisaa_jax as pj
from benchmarks.paper import claims, mixture, weights
from benchmarks.paper.lab import SCALES, Lab
from tests.helpers import SEED, python


@pytest.mark.long
def test_the_papers_experiments_run_and_resume_at_a_tiny_scale(tmp_path):
    command = ["-m", "benchmarks.paper", "--scale", "tiny", "--folder", tmp_path]
    done = python(*command, PISAA_DATA=str(tmp_path / "none"))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("beats") > 40 and "Slope" in done.stdout
    assert len(list((tmp_path / "tiny").glob("*.png"))) == 8

    saved = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    again = python(*command, "--only", "rastrigin")
    assert "Rastrigin" in again.stdout
    assert set(again.stdout.splitlines()) <= set(done.stdout.splitlines())
    assert saved and saved == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}


def test_a_run_of_the_weights_resumes_from_its_middle(tmp_path, monkeypatch):
    def run(folder):
        keywords = pj.presets.gaussian_mixture(300) | {"population": 1, "moves": pj.moves.leap()}
        lab = Lab(SCALES["tiny"], tmp_path / folder)
        return weights.log_weights(lab, ("run",), pj.problems.gaussian_mixture(), keywords, 2)

    def count(device_pool, *arguments):
        stretches.append(1)
        if len(stretches) == 20:
            raise KeyboardInterrupt
        return advance(device_pool, *arguments)

    unbroken, stretches, advance = run("unbroken"), [], weights.DevicePool.map
    monkeypatch.setattr(weights, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(weights.DevicePool, "map", count)
    with pytest.raises(KeyboardInterrupt):
        run("broken")
    np.testing.assert_array_equal(run("broken").values, unbroken.values)
    assert len(stretches) == len(unbroken.iteration) + 1


def test_verdicts():
    noise = np.random.default_rng(SEED).normal(size=(2, 50))
    noise -= noise.mean(1, keepdims=True)
    assert claims.verdict(noise[0], noise[1] + 1) == "holds"
    assert claims.verdict(noise[0] + 1, noise[1]) == "fails"
    assert claims.verdict(noise[0], noise[1] + 0.05) == "undecided"
    assert claims.verdict(noise[0], noise[0]) == "fails, same runs"


def test_the_slope_of_a_known_power_law():
    generator = np.random.default_rng(SEED)
    fitted, low, high = mixture.slope({k: generator.exponential(k**-0.4, 400) for k in (2, 8, 32)})
    error = 400**-0.5 / (np.sqrt(2) * np.log(4))
    assert abs(fitted + 0.4) < 4.5 * error and high - low == pytest.approx(3.92 * error, rel=0.25)


def test_the_true_weights_match_a_polar_grid_of_the_real_energy():
    squares, angles = np.arange(0.0025, 20, 0.005), np.arange(0, 2 * np.pi, np.pi / 8)
    offsets = np.sqrt(2 * mixture.VARIANCE * squares)[:, None] * np.exp(1j * angles)
    means = mixture.MEANS @ [1, 1j]
    densities = []
    for mean in means:  # each point counts for its nearest mean only
        distances = np.abs((mean + offsets).reshape(-1, 1) - means)
        own = distances[means[distances.argmin(1)] == mean]
        densities += [
            np.exp(-(own**2) / (2 * mixture.VARIANCE)).mean(1) / (2 * np.pi * mixture.VARIANCE)
        ]
    density = np.concatenate(densities)
    masses = np.bincount(np.searchsorted(mixture.EDGES, -np.log(density)), density) / density.sum()
    np.testing.assert_allclose(mixture.true_log_weights([1.0])[0], np.log(masses), atol=0.005)

"""Importance sampling, on densities in NumPy whose integrals are known."""

import itertools

import numpy as np
import pytest
from scipy import special

import pisaa_jax as pj
from pisaa_jax.sampling import proposal, symmetries
from pisaa_jax.sampling.gaussians import Gaussians
from pisaa_jax.sampling.mixture import Mixture
from tests.helpers import SEED


def banana(x):
    return -(x[..., 0] ** 2 + ((x[..., 1] - x[..., 0] ** 2) / 0.3) ** 2) / 2


def sample(density=banana, bounds=((-6, 6), (-3, 40)), **keywords):
    return pj.sample(density, bounds, **{"vectorized": True, "seed": SEED} | keywords)


def test_the_proposals_density_is_that_of_its_draws():
    box, generator = pj.Box([0, 0, 1], [4, 2, 1], [True, False, False]), np.random.default_rng(SEED)
    factors = np.array([[[0.3, 0], [0.2, 0.3]], [[0.1, 0], [0, 0.5]]])
    shapes = Gaussians(np.array([[0.2, 0.5, 1], [2, 1.8, 1]]), factors)
    mixture = Mixture(shapes, np.array([0.7, 0.3]))
    x = proposal.draw(box, mixture, 200_000, generator)
    volume = np.exp(-proposal.log_density(box, mixture, x)).sum() / 200_000
    assert volume == pytest.approx(8, rel=0.015)


def test_with_no_budget_it_stops_when_the_draws_are_enough():
    samples = sample()
    assert 2000 <= samples.ess < 6000 and samples.nfev < 40_000 and samples.nit == 0
    assert samples.diagnostics == () and "enough" in samples.message
    np.testing.assert_allclose(samples.expectation(), [0, 1], atol=6.5 / np.sqrt(samples.ess))


@pytest.mark.slow
def test_the_evidence_is_unbiased_and_its_error_is_the_true_one():
    runs = [sample(max_evaluations=9000, seed=100 * SEED + seed) for seed in range(12)]
    misses = np.array([run.log_evidence for run in runs]) - np.log(2 * np.pi * 0.3)
    scores = misses / [run.log_evidence_error for run in runs]
    assert abs(scores.mean()) < 1.4 and 0.35 < scores.std() < 2
    assert {run.nfev for run in runs} == {9000}


@pytest.mark.parametrize("stop", [300, 3000, 7000])
def test_a_stopped_run_resumes_exactly(stop, tmp_path):
    keywords = {"max_evaluations": 9000, "checkpoint": tmp_path / "run"}
    whole = sample(max_evaluations=9000)
    assert sample(callback=lambda now: now.nfev >= stop, **keywords).nfev < 9000
    resumed = sample(**keywords)
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    np.testing.assert_array_equal(resumed.log_weights, whole.log_weights)
    assert resumed.nfev == whole.nfev


def two_signals(x):
    """Places and phases of two signals, which may be either way round."""
    places, phases = x[..., [0, 2]], x[..., [1, 3]]
    orders = [
        (3 * np.cos(phases - [0.1, 3][::way]) - ((places - [2, 7][::way]) / 0.1) ** 2 / 2).sum(-1)
        for way in (1, -1)
    ]
    return np.logaddexp(*orders)


def test_angles_and_exchangeable_blocks_are_found_and_weighed_equally():
    box, generator = pj.Box([0] * 4, [10, 6.3] * 2), np.random.default_rng(SEED)
    found = symmetries.find(lambda x: -two_signals(x), box, generator)
    assert found.periodic.tolist() == [False, True] * 2 and found.blocks.tolist() == [
        [0, 1],
        [2, 3],
    ]
    plain = symmetries.find(
        lambda x: np.sum((x - [5, 3.15, 4, 3.15]) ** 2 * [1, 2, 3, 4], -1), box, generator
    )
    assert not plain.periodic.any() and not plain.blocks.size
    samples = sample(two_signals, [(0, 10), (0, 2 * np.pi)] * 2)
    share = samples.expectation(lambda x: x[0] < x[2])
    assert share == pytest.approx(0.5, abs=2.3 / np.sqrt(samples.ess))
    exact = np.log(2) + 2 * np.log(2 * np.pi * special.i0(3) * 0.1 * np.sqrt(2 * np.pi))
    assert abs(samples.log_evidence - exact) < 4.5 * samples.log_evidence_error < 0.1


def test_a_false_symmetry_leaves_the_weights_right(monkeypatch):
    def unequal(x):
        heights = (np.log(w) - np.sum((x - c) ** 2, -1) for w, c in ((4, [-3, 3]), (1, [3, -3])))
        return np.logaddexp(*heights)

    false = symmetries.Symmetries(np.array([False, False]), np.array([[0], [1]]))
    monkeypatch.setattr(symmetries, "find", lambda *_: false)
    samples = sample(unequal, [(-9, 9)] * 2)
    assert samples.expectation(lambda x: x[0] < 0) == pytest.approx(0.8, abs=0.04)


def test_every_order_of_a_mode_is_listed_once():
    from pisaa_jax.sampling.modes import Modes

    box, blocks = pj.Box([0] * 3, [1] * 3), np.arange(3)[:, None]
    shapes = Gaussians(
        np.array([[0.1, 0.5, 0.9], [0.2, 0.2, 0.7]]), np.tile(0.01 * np.eye(3), (2, 1, 1))
    )
    modes = symmetries.with_images(box, blocks, Modes(shapes, np.zeros(2), np.ones((2, 2), int)))
    expected = {order for x in shapes.means.tolist() for order in itertools.permutations(x)}
    assert sorted(map(tuple, modes.shapes.means.tolist())) == sorted(expected)


def test_arviz_gets_independent_draws_as_four_chains():
    arviz, samples = pytest.importorskip("arviz"), sample()
    data = samples.to_arviz()
    assert data.posterior["x"].shape[0] == 4 and (arviz.rhat(data)["x"] < 1.02).all()
    assert float(data.posterior["x"][..., 1].mean()) == pytest.approx(1, abs=0.15)


def test_any_small_budget_is_kept_and_gives_draws_or_says_why_not():
    for budget in (20, 150, 700):
        samples = sample(max_evaluations=budget)
        assert samples.nfev <= budget and (samples.success or "No draws" in samples.message)
        assert not samples.success or samples.ess >= 200 or samples.diagnostics


def test_a_pool_gets_full_batches():
    sizes = []

    def recording(function, rows):
        sizes.append(len(rows))
        return map(function, rows)

    samples = sample(vectorized=False, workers=(recording, 32), max_evaluations=10_000)
    assert samples.nfev == sum(sizes) == 10_000 and samples.ess > 500
    assert sum(sizes) > 0.5 * sum(32 * -(-size // 32) for size in sizes)

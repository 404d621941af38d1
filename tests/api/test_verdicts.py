"""An answer is right, or a note says why it may not be."""

import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from benchmarks import nist, traps
from pisaa_jax.runtime.settings import ACCELERATOR_REPLICATES
from tests.helpers import SEED, rugged

BOUNDS = [(-5, 5)] * 10
CENTRE = np.random.default_rng(SEED).uniform(-3, 3, 10)


def in_python(function, bounds=BOUNDS, **keywords):
    return pj.minimize(function, bounds, **{"workers": map, "seed": SEED} | keywords)


def test_an_ill_conditioned_ellipsoid_on_a_small_budget():
    def ellipsoid(x):
        return 79.5 + np.logspace(0, 6, 10) @ (x - CENTRE) ** 2

    result = in_python(ellipsoid, max_evaluations=10_000)
    assert result.fun - 79.5 < 1e-8 and result.nfev <= 10_000


def test_a_separable_rugged_function_on_a_small_budget():
    def rastrigin(x):
        return np.sum((x - CENTRE) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - CENTRE)))

    assert in_python(rastrigin, max_evaluations=10_000).fun < 1e-8


def test_a_noisy_bowl_gets_an_unbiased_estimate_and_a_note():
    generator = np.random.default_rng(SEED)

    def bowl(x):
        return np.sum((x - CENTRE) ** 2)

    errors = []
    for seed in range(SEED, SEED + 3):
        result = in_python(
            lambda x: bowl(x) + generator.normal(), max_evaluations=20_000, seed=seed
        )
        assert bowl(result.x) < 0.1 and ["noisy" in note for note in result.diagnostics] == [True]
        errors.append(result.fun - bowl(result.x))
    assert abs(np.mean(errors)) < 4 / np.sqrt(3 * 400)  # each is a mean of at least 400


def test_one_search_alone_is_never_called_converged():
    """Only `x0` lies in the pit, so no independent search can confirm it."""

    def pit(x):
        return np.sum((x - CENTRE) ** 2) - 1000 * (np.abs(x - 4).max() < 1e-3)

    result = in_python(pit, x0=np.full(10, 4.0), max_evaluations=10_000)
    assert result.fun < -500 and result.agreeing == 1 and "Only one" in result.diagnostics[0]
    result = in_python(lambda x: np.sum((x - CENTRE) ** 2))
    assert "Converged" in result.message and result.agreeing >= 2 and not result.diagnostics


@pytest.mark.parametrize("seed", range(SEED, SEED + 5))
def test_a_narrow_well_beside_a_valley(seed):
    def well(x):
        valley = 74 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return valley - 400 * np.exp(-np.sum((x + 1) ** 2) / 0.1)

    assert in_python(well, [(-2, 2)] * 2, seed=seed).fun == pytest.approx(34.04, abs=0.01)


def test_descents_that_stall_on_a_ridge_are_not_called_converged():
    def bukin(x):
        return 100 * abs(x[1] - 0.01 * x[0] ** 2) ** 0.5 + 0.01 * abs(x[0] + 10)

    result = in_python(bukin, [(-15, -5), (-3, 3)])
    assert result.fun < 1e-6 or "A longer run" in result.diagnostics[0]


def test_a_needle_is_found_or_the_message_gives_the_smallest_basin_seen():
    def damavandi(x):
        return (1 - abs(np.prod(np.sinc(x - 2))) ** 5) * (2 + (x[0] - 7) ** 2 + 2 * (x[1] - 7) ** 2)

    result = in_python(damavandi, [(0, 14)] * 2)
    assert result.fun < 1e-6 or "of the box could have been missed" in result.message


def test_a_narrow_funnel_beside_a_wide_one():
    generators = [np.random.default_rng([SEED, n]) for n in range(6)]
    ends = [in_python(traps.false_funnel(each, 4), [(-1, 1)] * 4).fun for each in generators]
    assert np.sum(np.less(ends, traps.RIGHT)) >= 5  # about one in fifty is missed


@pytest.mark.slow
def test_a_narrow_funnel_in_too_many_dimensions_for_a_sample():
    def is_found(number):
        function = traps.false_funnel(np.random.default_rng([SEED, number]), 8)
        return in_python(function, [(-1, 1)] * 8, callback=lambda now: now.fun < 0.5).fun < 0.5

    assert sum(map(is_found, range(20))) >= 16  # about one in twenty is missed


def test_discrete_searches_that_end_at_one_point_confirm_each_other():
    wanted = np.random.default_rng(SEED).integers(2, size=12)
    space = pj.Discrete(lambda random: (random.uniform((12,)) < 0.5).astype(int))

    def flip(random, bits, _):
        return bits ^ (jnp.arange(12) == random.integer(12)), 0

    moves = [pj.Move(flip, acceptance=None)]
    problem = pj.Problem(lambda bits: 1.0 * jnp.sum(bits != wanted), space, moves=moves)
    result = pj.minimize(problem, max_evaluations=20_000, replicates=4, seed=SEED)
    assert result.fun == 0 and result.agreeing >= 4 and not result.diagnostics


def test_minima_are_distinct_in_order_and_count_their_hits():
    def tilted(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + 0.1 * x[0] + 0.2 * x[1]

    result = in_python(tilted, [(-2, 2)] * 2)
    minima = result.minima
    np.testing.assert_array_equal(np.sign(minima.x), [[-1, -1], [1, -1], [-1, 1], [1, 1]])
    np.testing.assert_allclose(minima.fun, [tilted(x) for x in minima.x])
    assert minima.fun[0] == result.fun and minima.hits[0] == result.agreeing
    assert minima.hits.min() >= 3


@pytest.mark.parametrize("seed", range(SEED, SEED + 3))
def test_every_listed_minimum_of_a_smooth_function_is_at_the_bottom_of_its_basin(seed):
    generator = np.random.default_rng(seed)
    centre, rates = generator.uniform(-2, 2, 3), generator.uniform(5, 8, 3)

    def rippled(x):
        return np.sum((x - centre) ** 2 - 10 * np.cos(rates * (x - centre)))

    x = in_python(rippled, [(-5, 5)] * 3, seed=seed).minima.x
    slopes = 2 * (x - centre) + 10 * rates * np.sin(rates * (x - centre))
    assert len(x) > 10 and np.abs(slopes[np.abs(x) < 5]).max() < 0.5  # a typical one is 50


def test_nan_gets_a_note_only_where_it_hampered_the_search():
    def flaky(x):
        return np.sum((x - CENTRE) ** 2) if hash(tuple(x)) % 5 == 0 else np.nan

    assert any("hampered" in note for note in in_python(flaky, iterations=300).diagnostics)


@pytest.mark.slow
def test_a_loss_over_twenty_orders_of_magnitude():
    times = np.linspace(50, 125, 16)
    truth = np.array([0.006, 6000.0, 340.0])

    def loss(b, data):
        return np.sum((b[0] * np.exp(b[1] / (times + b[2])) - data) ** 2)

    data = truth[0] * np.exp(truth[1] / (times + truth[2])) + np.cos(times)
    with np.errstate(over="ignore", invalid="ignore"):
        result = in_python(loss, [(0, 10), (0, 5e5), (0, 5e4)], args=(data,))
    assert result.fun <= loss(truth, data)


@pytest.mark.slow
def test_a_sum_of_squares_in_loose_bounds():
    """Most descents end where one broad peak stands in for two."""
    t = np.arange(250.0)

    def model(p):
        peaks = np.exp(-(((t - p[3::3, None]) / p[4::3, None]) ** 2))
        return p[0] * np.exp(-p[1] * t) + p[2::3] @ peaks

    truth = np.array([100, 0.01, 100, 110, 23, 75, 150, 20])
    bounds = [(1e-9, 10 * value) for value in truth]

    def is_solved(seed):
        y = np.random.default_rng(seed).normal(model(truth), 2.5)
        enough = np.sum((model(truth) - y) ** 2)
        keywords = {"seed": seed, "callback": lambda now: now.fun <= enough}
        return in_python(lambda p: np.sum((model(p) - y) ** 2), bounds, **keywords).fun <= enough

    assert sum(map(is_solved, range(SEED, SEED + 16))) >= 13  # about one in thirty is missed


@pytest.mark.long
@pytest.mark.parametrize("name", ["MGH10", "MGH17", "Gauss3"])
def test_nists_traps(name, data_folder):
    fit = nist.read(name, data_folder)
    result = in_python(fit.loss, fit.bounds)
    assert fit.digits(result.x) >= 3 or (name != "MGH10" and result.diagnostics)


@pytest.mark.slow
def test_chains_caught_in_clashes_do_not_set_the_temperature(optimised):
    keywords = {"method": "psaa", "iterations": 20_000, "polish": False, "seed": SEED}
    assert pj.minimize(pj.problems.ab_protein(21), **keywords).fun < -5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["saa", "asamc"])
def test_a_single_chain_gets_a_sound_ladder(method, optimised):
    protein, keywords = pj.problems.ab_protein(21), {"iterations": 20_000, "polish": False}
    runs = [pj.minimize(protein, method=method, seed=SEED + n, **keywords) for n in range(6)]
    assert np.median([run.fun for run in runs]) < -4
    assert all(1e-3 < run.trace.temperature[-1] < 10 for run in runs)


@pytest.mark.slow
def test_an_accelerators_sizes(monkeypatch):
    """All replicates in one block, as on a device, with every phase still at work."""
    monkeypatch.setattr("pisaa_jax.runtime.device_pool.block_size", lambda _, count, __: count)
    sizes = {"replicates": ACCELERATOR_REPLICATES, "iterations": 200, "seed": SEED}
    result = pj.minimize(rugged, [(-5, 5)] * 3, (jnp.float32(1),), **sizes)
    assert result.fun < 1e-4 and result.agreeing >= 2 and result.nit == 200
    assert np.mean(result.replicate_fun < 1e-4) > 0.5

"""`minimize` on functions that JAX can trace. Most tests share one function, to compile once."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import pisaa_jax as pj
from pisaa_jax.runtime import clock, device_pool
from tests.helpers import SEED, assert_same_result, bowl, rugged

BOUNDS = [(-5, 5)] * 3


def rescaled(x, factor=1.0, offset=0.0, unit=1.0):
    return factor * rugged(x / unit, jnp.array([1.3, -2.2, 3.1])) + offset


def solve(factor=1.0, offset=0.0, unit=1.0, **keywords):
    unit = np.broadcast_to(unit, 3).astype(float)
    keywords = {"seed": SEED} | keywords
    return pj.minimize(rescaled, np.outer(unit, [-5, 5]), (factor, offset, unit), **keywords)


@pytest.mark.parametrize(
    "scaling",
    [{}, {"factor": 1e-18}, {"factor": 1e9}, {"offset": 1e3}, {"unit": np.array([1e-19, 1, 1e29])}],
)
def test_the_same_minimum_at_any_scale(scaling):
    result = solve(**scaling)
    np.testing.assert_allclose(result.x / scaling.get("unit", 1), [1.3, -2.2, 3.1], atol=2e-3)
    assert result.success and "Converged" in result.message


def test_easy_problem_to_high_precision():
    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    assert pj.minimize(rosenbrock, Bounds([-5] * 5, 5), seed=SEED).fun < 1e-6


@pytest.mark.slow
def test_rotated_rastrigin_and_a_protein():
    rastrigin = pj.problems.rastrigin(12, shift=True)
    assert pj.minimize(rastrigin, max_evaluations=3e7, target=1e-3, seed=SEED).success
    result = pj.minimize(pj.problems.ab_protein(13), max_evaluations=1e8, target=-3.29, seed=SEED)
    assert result.fun == pytest.approx(-3.2941, abs=5e-3)


def awkward(x, case):
    """Several functions in one compilation."""
    disc = jnp.sum((x - 0.6) ** 2)
    cases = [
        jnp.sum(jnp.sqrt(x)),
        jnp.sum((x / jnp.array([3e-19, 2e29]) - 1) ** 2),
        bowl(x),
        jnp.where(disc < 0.05**2, disc, jnp.inf),
        jnp.inf,
        jnp.sum(jnp.abs(x - 0.3)) + 5 * jnp.abs(x[0] - x[1]),
    ]
    return jax.lax.switch(case, [lambda value=value: jnp.float32(value) for value in cases])


@pytest.mark.parametrize(
    ("case", "bounds", "expected", "tolerance"),
    [
        (0, [(0, 1)] * 2, [0, 0], {"atol": 1e-6}),
        (1, [(1e-20, 1e-18), (1e28, 1e30)], [3e-19, 2e29], {"rtol": 0.01}),
        (2, [(2, 2), (-1, 1)], [2, 0.3], {"atol": 1e-3}),
        (2, [(0.1, 0.1), (0.7, 0.7)], [0.1, 0.7], {"rtol": 0}),
        (2, [(0.7, 1), (-1, 0.1)], [0.7, 0.1], {"atol": 1e-6}),
        (3, [(-1, 1)] * 2, [0.6, 0.6], {"atol": 1e-3}),
        (5, [(-1, 1)] * 2, [0.3, 0.3], {"atol": 1e-5}),
    ],
)
def test_awkward_functions_and_bounds(case, bounds, expected, tolerance):
    result = pj.minimize(awkward, bounds, (case,), seed=SEED)
    np.testing.assert_allclose(result.x, expected, **tolerance)
    assert all(low <= x <= high for x, (low, high) in zip(result.x, bounds, strict=True))


def test_infinite_everywhere_is_a_clear_failure():
    result = pj.minimize(awkward, [(0, 1)] * 2, (4,))
    assert not result.success and result.fun == np.inf and "finite" in result.message


def test_unbounded_coordinates_with_a_start():
    result = pj.minimize(awkward, [(None, None), (0.5, np.inf)], (2,), x0=[400.0, 3.0], seed=SEED)
    np.testing.assert_allclose(result.x, [0.3, 0.5], atol=1e-3)


def test_nan_is_rejected_and_counted_and_shape_one_is_accepted():
    result = pj.minimize(lambda x: x - jnp.log(x), [(-1, 3)], seed=SEED)
    assert result.x[0] == pytest.approx(1, abs=2e-3)
    assert result.statistics.invalid > 0 and result.diagnostics == ()


@pytest.mark.parametrize("population", [1, 2, 3])
def test_tiny_populations(population):
    result = pj.minimize(bowl, [(-1, 1)], population=population, replicates=1, iterations=300)
    assert result.x[0] == pytest.approx(0.3, abs=1e-3)


def test_a_hot_run_returns_the_lowest_point_seen():
    hot = {"temperature": 1e4, "iterations": 5, "polish": False}
    result = solve(**hot)
    assert result.fun == pytest.approx(float(rescaled(result.x)), rel=1e-5)
    assert result.fun == result.replicate_fun.min() == result.trace.best_energy.min()
    assert solve(x0=[1.3, -2.2, 3.1], **hot).fun < 1e-9


@pytest.mark.parametrize(
    ("function", "note"),
    [
        (lambda x: jnp.sum(jnp.floor(8 * jnp.abs(x - 0.3))), "zero or NaN"),
        (lambda x: bowl(x) + jnp.sqrt(jnp.sum(x - x)), "zero or NaN"),
        (lambda x: jax.lax.while_loop(lambda v: v > 1, lambda v: v**0.5 - 0.1, bowl(x)), "cannot"),
    ],
)
def test_useless_gradients_are_noticed(function, note):
    result = pj.minimize(function, [(-1, 1)] * 2, seed=SEED)
    assert result.fun < 1e-8 and any(note in line for line in result.diagnostics)
    assert "hamiltonian" not in [move.name for move, _ in result.settings["moves"]]


@pytest.mark.parametrize("iterations", [1, 7, 300, 1e3])
def test_iterations_are_run_exactly(iterations):
    result = solve(iterations=iterations)
    assert result.nit == iterations and "iterations" in result.message and result.success


def test_evaluations_are_counted_truly_and_never_exceeded():
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return rugged(x)

    result = pj.minimize(counted, BOUNDS, max_evaluations=1003, population=10)
    jax.effects_barrier()
    assert len(calls) == result.nfev <= 1003 and result.nfev > 800
    assert "max_evaluations" in result.message


def test_target_stops_an_endless_run():
    result = solve(target=1e-3, iterations=10**10)
    assert result.fun <= 1e-3 and result.nit < 10**6 and "target" in result.message
    assert not solve(target=-1, iterations=10).success


@pytest.mark.slow
def test_chunks_threads_and_progress_do_not_change_the_numbers(monkeypatch, capsys):
    plain = solve(iterations=1500)
    assert_same_result(plain, solve(iterations=1500, progress=True, seed=jax.random.key(SEED)))
    assert "100%" in capsys.readouterr().err
    monkeypatch.setattr(clock, "LONGEST_CHUNK", 400)
    monkeypatch.setattr(device_pool, "cores", lambda: 1)
    assert_same_result(plain, solve(iterations=1500, replicates=len(plain.replicate_fun)))
    assert solve(iterations=1500, seed=SEED + 1).nfev != plain.nfev


def test_new_seeds_and_args_compile_nothing(caplog):
    def compilations(centre, seed):
        caplog.clear()
        result = pj.minimize(
            lambda x, c: 7 * bowl(x, c), BOUNDS, (centre,), iterations=10, seed=seed
        )
        np.testing.assert_allclose(result.x, centre, atol=1e-3)
        return sum("Compiling" in message for message in caplog.messages)

    jax.config.update("jax_log_compiles", True)  # for every thread
    try:
        first, arrays = compilations(0.1, 0), len(jax.live_arrays())
        later = [compilations(seed / 10, seed) for seed in range(2, 22)]
    finally:
        jax.config.update("jax_log_compiles", False)
    assert first > 0 and not any(later) and len(jax.live_arrays()) <= arrays + 10


def test_chosen_settings_can_be_passed_back_and_given_ones_are_kept():
    chosen = solve().settings
    again = solve(**chosen)
    assert again.fun < 1e-4 and again.nit == chosen["temperature"].iterations
    for name in ("temperature", "partition", "gain", "population"):
        assert again.settings[name] is chosen[name] or again.settings[name] == chosen[name]
    rates = [[rate for _, rate in settings["moves"]] for settings in (chosen, again.settings)]
    np.testing.assert_allclose(*rates, rtol=1e-5)


def test_a_misplaced_partition_and_disagreement_are_diagnosed():
    partition = pj.Partition.uniform(-9, -1, edges=5)
    cold = {"temperature": 1e-3, "moves": [pj.moves.metropolis(1e-3)], "polish": False}
    notes = " ".join(solve(partition=partition, iterations=200, population=2, **cold).diagnostics)
    assert "above the last edge" in notes and "replicates disagree" in notes
    partition = pj.Partition.uniform(0, 80, edges=41, decay=-0.2)
    notes = " ".join(solve(partition=partition, iterations=200, gain=1e-9, **cold).diagnostics)
    assert "had not settled" in notes


def test_callback_watches_and_stops():
    seen = []
    result = solve(iterations=10**9, callback=lambda p: seen.append(p) or len(seen) == 5)
    assert "callback" in result.message and result.fun == seen[-1].fun <= seen[0].fun
    assert (seen[-1].nit, seen[-1].nfev, seen[-1].x.shape) == (result.nit, result.nfev, (3,))


def test_pytrees_integers_and_static_args():
    def loss(p, label, size):
        return bowl(p["w"], jnp.arange(size) / 10) + (p["n"] - 2.7) ** 2 + len(label)

    bounds = {"w": (np.zeros(2), 1), "n": (-4.5, 9)}
    result = pj.minimize(loss, bounds, ("ab", 2), integrality={"w": False, "n": True}, seed=SEED)
    assert result.x["n"] == 3 and result.replicate_x["w"].shape[1:] == (2,)
    np.testing.assert_allclose(result.x["w"], [0, 0.1], atol=2e-3)


def test_reading_past_the_bounds_is_an_error():
    with pytest.raises(IndexError, match="index 3"):
        pj.minimize(lambda x: jnp.sin(x[0]) + x[3] ** 2, BOUNDS)


def test_a_result_survives_pickling_and_a_numpy_generator_seeds():
    result = solve(iterations=50, seed=np.random.default_rng(SEED))
    copy = pickle.loads(pickle.dumps(result))
    assert_same_result(copy, solve(iterations=50, seed=np.random.default_rng(SEED)))
    assert copy.settings["moves"][0][0].propose.function == pj.moves.metropolis().propose.function


def test_float64_and_no_setting_is_changed():
    before = dict(jax.config.values)
    with jax.enable_x64(True):
        result = pj.minimize(bowl, BOUNDS, (np.pi,), iterations=50)
    np.testing.assert_allclose(result.x, np.pi, atol=1e-9)
    assert dict(jax.config.values) == before


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": [(0, 1), (3, 1)]}, "coordinate 1"),
        ({"bounds": [(np.nan, 1)]}, "coordinate 0"),
        ({"bounds": [(0, 1), (0, np.inf)]}, "coordinate 1.*x0"),
        ({"bounds": (0, 1)}, "pair for each coordinate"),
        ({"bounds": None}, "bounds"),
        ({"x0": [0, 0, 9]}, "coordinate 2"),
        ({"x0": [0, 0]}, "x0 must have shape"),
        *(({"iterations": bad}, "iterations") for bad in (0, -1, 2.5, "9", True, np.inf)),
        ({"max_time": 0}, "max_time"),
        ({"max_evaluations": 5, "population": 10}, "max_evaluations"),
        ({"population": 10**10}, "at most"),
        ({"method": "cma"}, "method"),
        ({"seed": -1}, "seed"),
        ({"devices": 99}, "devices"),
        ({"workers": -1}, "workers must be a pool"),
        ({"fun": lambda x: None}, "got None"),
        ({"integrality": True, "bounds": [(0.2, 0.8)]}, "no integer"),
        ({"fun": lambda x: x}, r"shape \(3,\)"),
        ({"fun": pj.problems.rastrigin(3)}, "own bounds"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pj.minimize(**{"fun": bowl, "bounds": BOUNDS} | keywords)

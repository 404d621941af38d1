"""Ask and tell, and `minimize` with few evaluations in wide batches."""

import concurrent.futures
import threading

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pisaa_jax as pj
from tests.helpers import ROOT, SEED, python

BOUNDS, CENTRE = [(-5, 5)] * 3, np.array([1.5, -2.0, 0.7])
NAMED = {"rate": pj.Box(1e-4, 1e2, log=True), "count": (1, 9), "shift": ([-1, -1], [1, 1])}
INTEGERS = {"rate": False, "count": True, "shift": False}


def valley(x):
    y = x - CENTRE
    return np.sum(y**2, -1) + 50 * (y[..., 0] - y[..., 1]) ** 2


def named(p):
    return np.log(p["rate"] / 0.03) ** 2 + (p["count"] - 6.2) ** 2 + np.sum(p["shift"] ** 2, -1)


def finished(function=valley, bounds=BOUNDS, **keywords):
    keywords = {"batch": 16, "max_evaluations": 160, "seed": SEED} | keywords
    optimizer = pj.Optimizer(bounds, **keywords)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, function(points))
    return optimizer.result


@pytest.mark.parametrize("batch", [1, 5, 32])
def test_a_valley_is_solved_in_full_batches_with_no_thread(batch):
    sizes, threads = [], threading.active_count()
    result = finished(lambda x: sizes.append(len(x)) or valley(x), batch=batch, max_evaluations=160)
    assert set(sizes) == {batch} and result.nfev == 160 and threading.active_count() <= threads
    assert result.success and result.fun == valley(result.x) < 1e-3


def test_names_integers_logarithms_and_a_start():
    start, first = {"rate": 1.0, "count": 2, "shift": np.array([0.5, 0.5])}, []
    function = lambda p: first.append(p) or named(p)  # noqa: E731
    result = finished(function, NAMED, integrality=INTEGERS, x0=start, max_evaluations=320)
    assert list(first[0]) == list(NAMED) and first[0]["shift"].shape == (16, 2)
    assert first[0]["count"][0] == 2 and all((p["count"] % 1 == 0).all() for p in first)
    assert result.x["count"] == 6 and result.x["rate"] == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("keywords", [{"workers": (map, 16)}, {"vectorized": True, "batch": 16}])
def test_minimize_is_the_same_search(keywords):
    result = pj.minimize(valley, BOUNDS, max_evaluations=160, seed=SEED, **keywords)
    assert result.nfev == 160 and result.fun == finished().fun
    assert pj.plot.convergence(result).lines[0].get_ydata()[-1] == result.fun


def test_a_compiled_function_uses_it_within_its_budget():
    result = pj.minimize(lambda x: ((x - CENTRE) ** 2).sum(), BOUNDS, max_evaluations=160, batch=16)
    assert result.nfev == 160 and result.fun < 1e-6


def test_minimize_resumes_and_hands_over_to_the_usual_search(tmp_path):
    keywords = {"workers": (map, 16), "checkpoint": tmp_path / "run.npz", "seed": SEED}
    pj.minimize(valley, BOUNDS, max_evaluations=48, **keywords)
    assert pj.minimize(valley, BOUNDS, max_evaluations=160, **keywords).fun == finished().fun
    assert pj.minimize(valley, BOUNDS, **keywords).message.startswith("Converged")


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.integers(1, 16))
def test_the_order_and_the_parts_of_results_do_not_matter(seed, parts):
    optimizer = pj.Optimizer(BOUNDS, batch=16, max_evaluations=64, seed=SEED)
    while not optimizer.done:
        points, left = optimizer.ask(), set(range(16))
        for rows in np.array_split(np.random.default_rng(seed).permutation(16), parts):
            assert np.array_equal(optimizer.ask(), points[sorted(left)])
            optimizer.tell(points[rows], valley(points[rows]))
            left -= set(rows)
    assert optimizer.result.fun == finished(max_evaluations=64).fun


def test_rounded_points_and_single_ones_answer_their_batch():
    optimizer = pj.Optimizer(BOUNDS, batch=16, max_evaluations=32)
    for _ in range(2):
        for point in optimizer.ask().round(2):
            optimizer.tell(point, valley(point))
    assert optimizer.done and optimizer.result.fun == valley(optimizer.result.x)
    with pytest.raises(RuntimeError, match="done"):
        optimizer.ask()


def test_earlier_experiments_are_used_and_count_once():
    table = pd.DataFrame(np.random.default_rng(SEED).uniform(-5, 5, (30, 3)), columns=list("cab"))
    optimizer = pj.Optimizer(dict.fromkeys("cab", (-5, 5)), batch=8, max_evaluations=8)
    assert (
        not optimizer.result.success
        and optimizer.result.nfev == 0
        and print(optimizer.result) is None
    )
    optimizer.tell(table, valley(table.to_numpy()))
    with pytest.warns(UserWarning, match="told already"):
        optimizer.tell(table.to_dict("records"), valley(table.to_numpy()))
    assert optimizer.result.nfev == 30 and not optimizer.done
    assert valley(pd.DataFrame(optimizer.ask()).to_numpy()).min() < optimizer.result.fun / 4


def test_failed_runs_are_left_out():
    result = finished(lambda x: np.where(x[:, 0] > 1.7, np.nan, valley(x)), max_evaluations=320)
    assert result.fun < 1e-4
    result = finished(lambda x: [None] * len(x))
    assert not result.success and "No point with a finite value" in result.message


def test_under_noise_the_answer_is_an_estimate_and_not_the_luckiest_value():
    generator, seen = np.random.default_rng(SEED), []

    def noisy(x):
        seen.append(valley(x) + generator.normal(size=len(x)))
        return seen[-1]

    result = finished(noisy, batch=32, max_evaluations=960)
    assert valley(result.x) < 0.5 and abs(result.fun) < 1 and np.min(seen) < -2
    assert "noisy" in result.diagnostics[0]


@pytest.mark.parametrize("dimension", [2, 5])
def test_the_estimate_stays_close_once_noise_swamps_the_function(dimension):
    generator, found = np.random.default_rng(SEED), []
    for seed in generator.integers(2**30, size=8):
        optimizer = pj.Optimizer([(-2, 2)] * dimension, batch=24, seed=seed)
        for batch in range(16):
            points = optimizer.ask()
            optimizer.tell(points, np.sum((points - 0.5) ** 2, 1) + generator.normal(0, 0.05, 24))
            if batch >= 9:
                result = optimizer.result
                found.append((np.sum((result.x - 0.5) ** 2), result.fun))
    true, stated = np.transpose(found) / 0.05
    assert true.max() < 3 and np.abs(stated - true).max() < 4


def test_a_table_may_hold_other_columns_too():
    optimizer = pj.Optimizer({"b": (0, 1), "a": (2, 3)}, batch=4)
    table = pd.DataFrame(optimizer.ask()).assign(loss=[3, 1, 2, 4], job="cluster")
    with pytest.raises(ValueError, match=r"names \['a', 'b'\], got \['b', 'loss', 'job'\]"):
        optimizer.tell(table.drop(columns="a"), table.loss)
    optimizer.tell(table, table.loss)
    assert optimizer.result.x == {"b": table.b[1], "a": table.a[1]}


def test_a_small_space_of_integers_is_tried_without_repeats():
    optimizer = pj.Optimizer([(0, 5)] * 2, integrality=True, batch=20, max_evaluations=100)
    assert len(np.unique(optimizer.ask(), axis=0)) == 20
    while not optimizer.done:
        optimizer.tell(points := optimizer.ask(), np.abs(points - [4, 1]).sum(1))
    assert optimizer.result.x.tolist() == [4, 1]


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (np.zeros((4, 3)), np.zeros(3), r"3 values, so points must have shape \(3, 3\)"),
        (np.zeros((4, 2)), np.zeros(4), r"shape \(4, 3\), got \(4, 2\)"),
        (np.zeros((4, 3)), np.zeros((4, 2)), "one number for each point"),
        (np.zeros((1, 3)), ["failed"], "NaN for a failed run"),
        ([[0, 0, 0], [0, 7, 0]], [1, 2], "point 1 lies outside the bounds: it holds 7"),
        ([[0, np.nan, 0]], [1], "point 0 lies outside"),
    ],
)
def test_wrong_results_are_refused_whole(points, values, message):
    optimizer = pj.Optimizer(BOUNDS)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(points, values)
    assert optimizer.result.nfev == 0


def test_another_problem_or_a_damaged_file_is_refused_and_left_alone(tmp_path):
    path, bounds = tmp_path / "run.npz", {"a": (0, 1), "b": (0, 2)}
    pj.Optimizer(bounds, checkpoint=path).tell({"a": 0.5, "b": 1}, 3.0)
    for other, message in [
        ({"bounds": {"a": (0, 1), "c": (0, 2)}}, "names differ"),
        ({"bounds": {"a": (0, 1), "b": (0, 3)}}, "bounds differ"),
        ({"bounds": bounds, "seed": 1}, "seed differs"),
    ]:
        with pytest.raises(ValueError, match=message):
            pj.Optimizer(**other, checkpoint=path)
    with pytest.raises(ValueError, match=r"names \['a', 'b'\], got \['a'\]"):
        pj.Optimizer(bounds, checkpoint=path).tell({"a": 0.5}, 1.0)
    assert pj.Optimizer(bounds, checkpoint=path, seed=None).result.fun == 3
    path.write_bytes(damaged := path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        pj.Optimizer(bounds, checkpoint=path)
    assert path.read_bytes() == damaged


def test_jobs_that_tell_at_the_same_time_lose_nothing(tmp_path):
    def opened():
        return pj.Optimizer(BOUNDS, batch=16, max_evaluations=16, checkpoint=tmp_path / "run.npz")

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda point: opened().tell(point, valley(point)), opened().ask()))
    assert opened().done and opened().result.nfev == 16


@pytest.mark.slow
def test_a_loop_of_new_processes_ends_as_one_that_never_stopped(tmp_path):
    opening = (
        "import numpy as np, pisaa_jax as pj; from tests.api.test_optimizer import BOUNDS, valley;"
        f"o = pj.Optimizer(BOUNDS, batch=16, seed={SEED}, checkpoint={str(tmp_path / 'run')!r});"
        f"file = {str(tmp_path / 'points.npy')!r};"
    )
    for _ in range(3):
        for step in ("np.save(file, o.ask())", "o.tell(np.load(file), valley(np.load(file)))"):
            assert python("-c", opening + step, cwd=ROOT).returncode == 0
    result = pj.Optimizer(BOUNDS, seed=SEED, checkpoint=tmp_path / "run").result
    assert np.array_equal(result.x, finished(max_evaluations=48).x) and result.nfev == 48

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.objective.pools import read_workers
from pisaa_jax.runtime import resuming
from tests.helpers import SEED
from tests.objective.reading import read
from tests.pooled import Model, fails_above, sphere

BOUNDS = [(-2.0, 3.0)] * 3
POINTS = np.random.default_rng(SEED).uniform(-2, 3, (40, 3))
SPAWN = multiprocessing.get_context("spawn")


def host_of(function, workers, bounds=BOUNDS, **keywords):
    return read(function, bounds, workers=workers, **keywords).host


def checks_of_resuming(monkeypatch, calls_so_far):
    """A list for the number of calls that show a resumed run that the function is the same."""
    load, checks = resuming.load, []

    def counted(*arguments):
        before, state = calls_so_far(), load(*arguments)
        checks.append(calls_so_far() - before)
        return state

    monkeypatch.setattr(resuming, "load", counted)
    return checks


def test_the_number_of_workers_is_found_or_stated():
    with ThreadPoolExecutor(5) as executor, ThreadPool(3) as pool:
        given = [map, executor, executor.map, pool, pool.map, (map, 7), (executor, 64)]
        hosts = [host_of(sphere, workers) for workers in given]
        assert [host.parallelism for host in hosts] == [1, 5, 5, 3, 3, 7, 64]
        for host in hosts:
            np.testing.assert_array_equal(host.evaluate(POINTS), list(map(sphere, POINTS)))


@pytest.mark.parametrize(
    ("workers", "words"),
    [(4, "must be a pool"), ((map, 0), "at least 1"), ((4, map), "number"), ((1, 2), "a pool")],
)
def test_what_is_no_pool_is_refused(workers, words):
    with pytest.raises((TypeError, ValueError), match=words):
        read_workers(workers, False)


@pytest.mark.parametrize("kind", [lambda: ProcessPoolExecutor(2, SPAWN), lambda: SPAWN.Pool(2)])
def test_the_function_travels_only_until_each_process_has_it(kind):
    model = Model()
    with kind() as pool:
        host = host_of(model, pool)
        for _ in range(10):
            np.testing.assert_array_equal(host.evaluate(POINTS), list(map(sphere, POINTS)))
    assert 1 <= model.copies <= 8  # and not 400


def test_values_that_finish_beside_a_failure_are_kept():
    points = np.array([[2.5, 0, 0], [0.3, 0.3, 0.3], [1, 1, 1]])
    with ThreadPoolExecutor(3) as pool:
        host = host_of(fails_above, pool)
        with pytest.raises(KeyError, match="too far"):
            host.evaluate(points)
    assert (host.evaluations, host.best_energy) == (2, 0)


@pytest.mark.parametrize("failure", [3, 137])
def test_after_an_error_no_finished_call_is_made_again(tmp_path, monkeypatch, failure):
    calls = []

    def simulate(x):
        calls.append(None if len(calls) == limit else x.tobytes())
        if calls[-1] is None:
            raise KeyError("once")
        return sphere(x) + np.sin(9 * x).sum()

    def solve(**keywords):
        return pj.minimize(simulate, BOUNDS, max_evaluations=300, workers=map, **keywords)

    limit, path = -1, tmp_path / "run.npz"
    whole, needed = solve(), len(calls)
    limit, calls = failure, []
    with pytest.raises(KeyError, match="once"):
        solve(checkpoint=path)
    checks = checks_of_resuming(monkeypatch, lambda: len(calls))
    resumed = solve(checkpoint=path)
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)
    assert len(calls) == needed + 1 + (sum(checks) if checks else 1)
    assert list(tmp_path.iterdir()) == [path]


def test_the_values_of_another_function_are_not_replayed(tmp_path):
    keywords = {"max_evaluations": 200, "workers": map, "checkpoint": tmp_path / "run.npz"}
    calls = iter(range(5))
    with pytest.raises(IndexError):
        pj.minimize(lambda x: [-50.0, -51.0, -52.0][next(calls)], BOUNDS, **keywords)
    keywords["checkpoint"].unlink(missing_ok=True)
    assert pj.minimize(sphere, BOUNDS, **keywords).fun >= 0


@pytest.mark.slow
def test_a_run_resumes_after_a_process_of_its_pool_was_killed(tmp_path, monkeypatch):
    def solve(model, **keywords):
        with ProcessPoolExecutor(2, SPAWN) as pool:
            return pj.minimize(model, BOUNDS, max_evaluations=300, workers=pool, **keywords)

    log, path = tmp_path / "calls", tmp_path / "run.npz"
    with pytest.raises(BrokenProcessPool):
        solve(Model(log, dies_at=100), checkpoint=path)
    checks = checks_of_resuming(monkeypatch, lambda: log.stat().st_size)
    resumed, whole = solve(Model(log, dies_at=100), checkpoint=path), solve(Model())
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)
    assert log.stat().st_size <= whole.nfev + 4 + sum(checks)  # four calls were under way


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    sizes = {"n_workers": 2, "threads_per_worker": 3}
    with (
        distributed.LocalCluster(**sizes, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


@pytest.mark.slow
def test_a_dask_client_or_its_executor_gets_the_function_once(client):
    for workers in (client, client.get_executor(), client.map):
        model = Model()
        host = host_of(model, workers)
        for _ in range(3):
            np.testing.assert_array_equal(host.evaluate(POINTS), list(map(sphere, POINTS)))
        assert host.parallelism == 6 and model.copies <= 2


@pytest.mark.slow
def test_dask_repeats_noisy_calls_and_passes_names_and_errors(client):
    noisy = host_of(lambda x: np.random.default_rng().random(), client.get_executor())
    assert len(set(noisy.evaluate(np.zeros((5, 3))))) == 5
    named = host_of(lambda p: p["b"] - p["a"], client, {"a": (0, 1), "b": (0, 9)})
    assert named.evaluate(np.array([[1.0, 5.0]])) == 4
    host = host_of(fails_above, client)
    with pytest.raises(KeyError, match="too far"):
        host.evaluate(POINTS)
    assert host.evaluations == np.sum(POINTS[:, 0] <= 2)


@pytest.mark.slow
def test_a_killed_dask_worker_changes_nothing(client, tmp_path):
    keywords = {"bounds": BOUNDS, "max_evaluations": 200, "seed": SEED}
    before = set(client.run(os.getpid).values())
    result = pj.minimize(Model(tmp_path / "calls", dies_at=60), workers=client, **keywords)
    plain = pj.minimize(sphere, workers=(map, 6), **keywords)
    assert (result.fun, result.nfev) == (plain.fun, plain.nfev)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != before


@pytest.mark.slow
def test_the_function_is_sent_again_if_all_dask_workers_were_killed(client):
    host = host_of(sphere, client)
    host.evaluate(POINTS)
    for process in client.run(os.getpid).values():
        os.kill(process, signal.SIGKILL)
    time.sleep(0.1)
    np.testing.assert_array_equal(host.evaluate(POINTS), list(map(sphere, POINTS)))


@pytest.mark.slow
@pytest.mark.parametrize("most_workers", [1, 0])
def test_a_dask_cluster_that_starts_with_no_worker(most_workers):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster, cluster.get_client() as client:
        cluster.adapt(minimum=0, maximum=most_workers, interval="100ms")
        budget = {"max_evaluations": 40} if most_workers else {"max_time": 0.5}
        result = pj.minimize(sphere, BOUNDS, workers=(client, 4), **budget)
    assert result.nfev == 40 * most_workers
    assert most_workers or not result.success

"""Evaluate a Python function on the user's pool: a `map`, an executor or a Dask client."""

import collections
import concurrent.futures as futures
import itertools
import math
import multiprocessing.pool
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from pisaa_jax.core.checks import whole_number
from pisaa_jax.objective import remote

Call = Callable[[Any], object]
Values = Iterator[tuple[int, object]]  # each with its point's index, as they finish

# Where pools keep their size: mpi4py, concurrent.futures and loky, multiprocessing, schwimmbad.
SIZE_NAMES = "num_workers", "_max_workers", "_processes", "size"
PLACING = {"workers", "resources"}  # options of a Dask executor that choose the workers
LONGEST_WAIT = 1.0  # seconds, before finished values are fetched and the clock can stop a batch
FAILED = "error", "cancelled"  # states of a Dask future


class Workers:
    """Any `map`. An instance serves one function."""

    def __init__(self, pool: Any, count: int | None) -> None:
        self._pool, self.count = pool, count  # None if the pool does not say
        self.must_stop: Callable[[], bool] = bool

    def evaluate(self, call: Call, points: Sequence[object]) -> Values:
        """If a call fails, the values of those that were under way come before its error."""
        apply: Callable[..., Iterable[object]] = getattr(self._pool, "map", self._pool)
        return enumerate(apply(call, points))


class Executor(Workers):
    """A pool with futures. The function travels only until each worker has a copy."""

    def __init__(self, pool: Any, count: int | None) -> None:
        super().__init__(pool, count)
        self._name, self._has_arrived = uuid.uuid4().hex, False
        self._is_local = isinstance(
            pool, futures.ThreadPoolExecutor | multiprocessing.pool.ThreadPool
        )

    def evaluate(self, call: Call, points: Sequence[object]) -> Values:
        waiting = collections.deque((index, False) for index in range(len(points)))
        running: dict[futures.Future[object], int] = {}
        error: BaseException | None = None
        try:
            while running or (waiting and error is None):
                # A second task for each worker hides the time that messages take.
                room = (self.count or math.inf) * (2 if self._has_arrived else 1)
                while waiting and error is None and len(running) < room:
                    index, was_missing = waiting.popleft()
                    try:
                        running[self._start(call, points[index], was_missing)] = index
                    except futures.BrokenExecutor as broken:
                        error = broken
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    index = running.pop(future)
                    if (failure := future.exception()) is not None:
                        error = error or failure
                    elif (value := future.result()) is remote.Missing:
                        waiting.appendleft((index, True))
                    else:
                        self._has_arrived = True
                        yield index, value
        finally:
            for future in running:
                future.cancel()
        if error is not None:
            raise error

    def _start(self, call: Call, point: object, was_missing: bool) -> "futures.Future[object]":
        enclosed = call if was_missing or not self._has_arrived else None
        task = (call, point) if self._is_local else (remote.evaluate, self._name, enclosed, point)
        if not isinstance(self._pool, multiprocessing.pool.Pool):
            return self._pool.submit(*task)
        future: futures.Future[object] = futures.Future()
        future.set_running_or_notify_cancel()
        self._pool.apply_async(task[0], task[1:], {}, future.set_result, future.set_exception)
        return future


class Dask(Workers):
    """A Dask client. The cluster repeats the tasks of a worker that it loses."""

    def __init__(self, client: Any, count: int | None, options: dict[str, Any]) -> None:
        super().__init__(client, count or sum(client.nthreads().values()) or None)
        self._options = options | {"pure": False}  # a noisy function differs from call to call
        self._function: Any = None
        self._tasks: list[Any] = []

    def evaluate(self, call: Call, points: Sequence[object]) -> Values:
        client, failed = self._pool, None
        if self._function is None:
            # Unlike `scatter`, a task needs no worker yet, and makes an adaptive cluster start one.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # it is sent only once
                self._function = client.submit(remote.share, remote.Held(call), **self._options)
        indices = self._submit(points)
        # The last batch is released only now, while the workers are busy.
        self._tasks = tasks = list(indices)
        try:
            for batch in _as_finished(tasks):
                failed = next((task for task in batch if task.status in FAILED), failed)
                finished = [task for task in batch if task.status not in FAILED]
                yield from zip(
                    map(indices.__getitem__, finished), client.gather(finished), strict=True
                )
                if not batch and not client.nthreads() and self.must_stop():
                    return  # no call is under way, and a worker may never come
        finally:
            if unfinished := [task for task in tasks if not _has_ended(task)]:
                client.cancel(unfinished)
        if failed is not None:
            failed.result()

    def _submit(self, points: Sequence[object]) -> dict[Any, int]:
        """Give a point to each thread in turn, and return each future with its point's index.

        Left to itself, Dask gives some threads two points and others none, which doubles the time
        of a batch. It may still move a call to an idle worker.
        """
        threads = {} if self._options.keys() & PLACING else self._pool.nthreads()
        turns = sorted((i / count, name) for name, count in threads.items() for i in range(count))
        shares = collections.defaultdict(list)
        for index, (_, name) in zip(range(len(points)), itertools.cycle(turns or [(0, None)])):
            shares[name].append(index)
        indices: dict[Any, int] = {}
        for name, share in shares.items():
            place = {"workers": [name], "allow_other_workers": True} if name else {}
            columns = [self._function] * len(share), [remote.Held(points[i]) for i in share]
            tasks = self._pool.map(remote.apply, *columns, **self._options | place)
            indices.update(zip(tasks, share, strict=True))
        return indices


def _has_ended(task: Any) -> bool:
    return task.status in ("finished", *FAILED)


def _as_finished(tasks: list[Any]) -> Iterator[list[Any]]:
    """Dask's futures, in few batches, since each costs a round trip to the workers."""
    while tasks:
        deadline = time.monotonic() + LONGEST_WAIT
        while not all(map(_has_ended, tasks)) and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(0.002, left))
        is_done = list(map(_has_ended, tasks))
        yield list(itertools.compress(tasks, is_done))
        tasks = [task for task, done in zip(tasks, is_done, strict=True) if not done]


def read_workers(given: object, vectorized: bool) -> Workers | None:
    """From a pool, its `map`, or a pair of either and the number of workers."""
    if given is None:
        return None
    pool: Any = given
    count = None
    if isinstance(given, tuple | list) and len(given) == 2:
        pool, count = given[0], whole_number("the number in workers=(pool, number)", given[1])
    if not callable(getattr(pool, "map", pool)):
        raise TypeError(
            "workers must be a pool, such as a ProcessPoolExecutor or a Dask Client; a `map`; or "
            f"(pool, number of workers); got {given!r}. "
            "A function that JAX can trace uses all cores without one"
        )
    if vectorized:
        raise TypeError("give workers or vectorized, not both")

    owner = getattr(pool, "__self__", pool) if getattr(pool, "__name__", "") == "map" else pool
    if (dask := sys.modules.get("distributed")) is not None:
        if isinstance(owner, dask.Client):
            return Dask(owner, count, {})
        if isinstance(owner, dask.cfexecutor.ClientExecutor):
            return Dask(owner._client, count, owner._kwargs)
    sizes = (getattr(owner, name, None) for name in SIZE_NAMES)
    count = count or next((size for size in sizes if isinstance(size, int) and size > 0), None)
    if isinstance(owner, futures.Executor | multiprocessing.pool.Pool):
        return Executor(owner, count)
    return Workers(pool, count)

"""How busy a Dask cluster of 64 threads on this machine is kept by an objective that waits."""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import pisaa_jax as pj
from benchmarks import common
from benchmarks.slow_objective import Waiting, ackley, banana, rastrigin, rosenbrock

PROCESSES, THREADS, WAIT = 2, 32, 0.2
WORKERS = PROCESSES * THREADS
CALLS = {
    "minimize, 10-D Rastrigin": (pj.minimize, rastrigin, [(-5.12, 5.12)] * 10),
    "sample, 4-D banana": (pj.sample, banana, [(-8, 8)] * 4),
}
# Each with its bounds and a target.
TARGETS = {
    "Rosenbrock, 10-D": (rosenbrock, [(-5, 10)] * 10, 1e-4),
    "Rastrigin, 5-D": (rastrigin, [(-5.12, 5.12)] * 5, 0.5),
    "Ackley, 10-D": (ackley, [(-20, 30)] * 10, 0.1),
}


def on_cluster(call, function, bounds, client, **keywords):
    """The result, its seconds, and the share of the workers' time that went to the function."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "calls"
        waiting = Waiting(function, WAIT, log)
        seconds, result = common.timed(lambda: call(waiting, bounds, workers=client, **keywords))
        return result, seconds, log.stat().st_size * WAIT / (WORKERS * seconds)


def in_waves(call, function, bounds, **keywords):
    """With no cluster and no clock: the result, and how often all workers would be waited for."""
    sizes = []

    def counting(function, points):
        sizes.append(len(points))
        return map(function, points)

    result = call(function, bounds, workers=(counting, WORKERS), **keywords)
    return result, sum(-(-size // WORKERS) for size in sizes)


def waves(_, seeds=3):
    common.print_header("Call", "Waves", "Full")
    for name, arguments in CALLS.items():
        result, count = in_waves(*arguments, max_evaluations=10_000)
        common.print_row(name, count, f"{result.nfev / count / WORKERS:.0%}")
    common.print_header("To a target", "Calls of one worker", "Waves of 64", "Ratio")
    for name, (function, bounds, target) in TARGETS.items():
        rows = []
        for seed in range(seeds):
            keywords = {"target": target, "max_evaluations": 30_000, "seed": seed}
            alone = pj.minimize(function, bounds, workers=map, **keywords)
            rows.append((alone.nfev, in_waves(pj.minimize, function, bounds, **keywords)[1]))
        one, many = np.median(rows, 0)
        common.print_row(name, f"{one:.0f}", f"{many:.0f}", f"{one / many:.1f}x")


def busy(client):
    common.print_header("Call", "Evaluations", "Seconds", "Busy")
    for name, arguments in CALLS.items():
        result, seconds, share = on_cluster(*arguments, client, max_evaluations=10_000)
        common.print_row(name, f"{result.nfev:,}", f"{seconds:.0f}", f"{share:.0%}")


def targets(client, seeds=1):
    """One worker's time is its count of calls times the wait, which leaves out all our own time."""
    common.print_header("Problem", "Reached: one, 64", "One worker, s", "64 workers, s", "Sooner")
    for name, (function, bounds, target) in TARGETS.items():
        rows = []
        for seed in range(seeds):
            keywords = {"target": target, "max_evaluations": 30_000, "seed": seed}
            alone = pj.minimize(function, bounds, workers=map, **keywords)
            pooled, seconds, _ = on_cluster(pj.minimize, function, bounds, client, **keywords)
            rows.append((alone.fun <= target, pooled.fun <= target, alone.nfev * WAIT, seconds))
        reached, (one, many) = np.sum(rows, 0)[:2], np.median(rows, 0)[2:]
        cells = f"{one:.0f}", f"{many:.1f}", f"{one / many:.1f}x"
        common.print_row(name, "{:.0f}, {:.0f} of {}".format(*reached, seeds), *cells)


def main():
    common.print_machine()
    sizes = {"n_workers": PROCESSES, "threads_per_worker": THREADS}
    quiet = {"dashboard_address": None, "silence_logs": logging.ERROR}
    with LocalCluster(**sizes, **quiet, host="127.0.0.1") as cluster, Client(cluster) as client:
        client.gather(client.map(time.sleep, [0.01] * WORKERS, pure=False))
        for table in sys.argv[1:] or ("waves", "busy", "targets"):
            globals()[table](client)


if __name__ == "__main__":
    main()

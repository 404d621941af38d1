"""Equal wall time on all cores: the defaults against other libraries.

Compiling is inside everyone's clock. A run stops within 0.002 of the best known energy, if it gets
there. Each cell is the median over the seeds, with the seconds if that is sooner.
"""

import argparse
import multiprocessing
import os

import jax
import numpy as np

import pisaa_jax as pj
from benchmarks import common, rivals, suite
from benchmarks.functions import HELD_OUT
from benchmarks.targets import NEAR


def ours(name, seed, seconds):
    jax.clear_caches()
    best, problem = suite.best_known(name), suite.problem(name)
    keywords = {"max_time": seconds, "target": None if best is None else best + NEAR, "seed": seed}
    took, result = common.timed(lambda: pj.minimize(problem, **keywords))
    return result.fun, took


def print_marked(name, cells, seconds):
    """Bold within 0.002 of the best, or 0.01% of it."""
    limit = cells[:, 0].min() + max(NEAR, 1e-4 * abs(cells[:, 0].min()))
    texts = (
        (f"**{value:z.3f}**" if value <= limit else f"{value:z.3f}")
        + f" in {took:.1f} s" * int(took < 0.95 * seconds)
        for value, took in cells
    )
    common.print_row(name, *texts)


def compare(names, seeds, seconds, chosen):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each worker has one core
    context, workers = multiprocessing.get_context("spawn"), []
    for core in os.sched_getaffinity(0):
        here, there = context.Pipe()
        context.Process(target=rivals.serve, args=(core, there), daemon=True).start()
        workers.append(here)
        there.close()

    def ask(request):
        for worker in workers:
            worker.send(request)
        return np.min([worker.recv() for worker in workers], axis=0)

    common.print_header("Problem", "pisaa_jax", *chosen)
    for name in names:
        runs = [[ours(name, seed, seconds) for seed in seeds]]
        runs += [[ask((name, rival, seed, seconds)) for seed in seeds] for rival in chosen]
        print_marked(name + " (held out)" * (name in HELD_OUT), np.median(runs, axis=1), seconds)
    for worker in workers:
        worker.send(None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=suite.NAMES)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rivals", nargs="+", choices=rivals.RIVALS, default=list(rivals.RIVALS))
    flags = parser.parse_args()
    common.print_machine()
    compare(flags.names, range(200, 200 + flags.seeds), flags.seconds, flags.rivals)

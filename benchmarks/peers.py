"""Equal wall time on all cores: the defaults against other libraries, and with parts removed.

Compiling is outside the clock for everyone. Each cell is the median over the seeds.
"""

import argparse
import contextlib
import multiprocessing
import os
from unittest import mock

import jax
import numpy as np

import pisaa_jax as pj
from benchmarks import common, rivals, suite
from pisaa_jax.api import searching
from pisaa_jax.intake.objective import Objective
from pisaa_jax.search import annealing

ABLATED = ["AB 3-D 55", "Michalewicz 30", "spin glass 49"]


def mutations_only(objective, original=searching.default_moves):
    return [move for move in original(objective) if not move.partners]


ABLATIONS = {
    "defaults": contextlib.nullcontext,
    "no θ": lambda: mock.patch.object(searching, "GENTLE_GAIN", pj.schedules.gain(high=0)),
    "no crossovers": lambda: mock.patch.object(searching, "default_moves", mutations_only),
    "no gradients": lambda: mock.patch.object(Objective, "differentiable", False),
    "no selection": lambda: mock.patch.object(annealing, "REPLACED", 0),
}


def ours(problem, seeds, seconds):
    pj.minimize(problem, iterations=5)
    return np.median([pj.minimize(problem, max_time=seconds, seed=seed).fun for seed in seeds])


def print_marked(name, values):
    """Bold within 0.002 of the best, or 0.01% of it."""
    limit = min(values) + max(2e-3, 1e-4 * abs(min(values)))
    common.print_row(name, *(f"**{v:z.3f}**" if v <= limit else f"{v:z.3f}" for v in values))


def compare(names, seeds, seconds):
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
        return min([worker.recv() for worker in workers])

    common.print_header("Problem", "pisaa_jax", *rivals.RIVALS)
    for name in names:
        ask(name)
        theirs = [np.median([ask((rival, s, seconds)) for s in seeds]) for rival in rivals.RIVALS]
        print_marked(name, [ours(suite.problem(name), seeds, seconds), *theirs])
    for worker in workers:
        worker.send(None)


def ablate(names, seeds, seconds):
    common.print_header("Problem", *ABLATIONS)
    for name in names:
        problem, values = suite.problem(name), []
        for ablation in ABLATIONS.values():
            jax.clear_caches()  # a patched constant is compiled in
            with ablation():
                values.append(ours(problem, seeds, seconds))
        print_marked(name, values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--problems", nargs="*", default=suite.NAMES)
    parser.add_argument("--ablated", nargs="*", default=ABLATED)
    flags = parser.parse_args()
    common.print_machine()
    compare(flags.problems, range(200, 200 + flags.seeds), flags.seconds)
    ablate(flags.ablated, range(200, 200 + flags.seeds), flags.seconds)

"""COCO's BBOB functions as Python objectives: the share of the 51 targets that a budget reaches.

The targets lie 1e2 to 1e-8 above the minimum. Defaults were tuned on instances 1 to 3.
"""

import argparse
import contextlib
import multiprocessing

import cocoex
import numpy as np

from benchmarks import common

TARGETS = np.logspace(2, -8, 51)


class Ended(Exception):
    """The budget is spent, or the last target reached."""


def ours(function, bounds, budget, seed):
    import pisaa_jax as pj

    pj.minimize(function, bounds, max_evaluations=budget, workers=map, seed=seed)


def bipop(function, bounds, budget, seed):
    import cma

    generator, (low, high) = np.random.default_rng(seed), np.transpose(bounds)
    options = {"bounds": [low, high], "seed": seed + 1, "verbose": -9, "maxfevals": budget}
    start = lambda: generator.uniform(0.8 * low, 0.8 * high)  # noqa: E731
    cma.fmin2(function, start, 2.0, options, restarts=9, bipop=True)


def dual_annealing(function, bounds, budget, seed):
    import scipy.optimize

    scipy.optimize.dual_annealing(function, bounds, maxfun=budget, maxiter=10**9, seed=seed)


SOLVERS = {"pisaa_jax": ours, "pycma BIPOP": bipop, "dual_annealing": dual_annealing}


def share(solver, number, dim, instance, budget):
    problem = cocoex.BareProblem("bbob", number, dim, instance)
    least, best, calls = problem.best_value(), np.inf, 0

    def function(x):
        nonlocal best, calls
        if calls == budget or best - least <= TARGETS[-1]:
            raise Ended
        value = problem(x)
        best, calls = min(best, value), calls + 1
        return value

    with contextlib.suppress(Ended):
        SOLVERS[solver](function, [(-5, 5)] * dim, budget, seed=100 * instance + number)
    return np.mean(best - least <= TARGETS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--budgets", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--instances", type=int, nargs="+", default=[4, 5])
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 25))
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS))
    parser.add_argument("--processes", type=int, default=common.cores())
    parser.add_argument("--by-function", action="store_true")
    flags = parser.parse_args()
    common.print_header("Dimension", "Evaluations", *flags.solvers)
    with multiprocessing.get_context("spawn").Pool(flags.processes) as pool:
        for dim in flags.dims:
            for budget in flags.budgets:
                runs = [(n, dim, i, budget) for n in flags.functions for i in flags.instances]
                shares = [
                    pool.starmap(share, [(s, *run) for run in runs], 1) for s in flags.solvers
                ]
                common.print_row(dim, f"{budget:,}", *(f"{np.mean(s):.3f}" for s in shares))
                for row in shares if flags.by_function else []:
                    means = np.reshape(row, (len(flags.functions), -1)).mean(1)
                    print(*(f"f{n}:{m:.2f}" for n, m in zip(flags.functions, means, strict=True)))


if __name__ == "__main__":
    main()

"""Few evaluations in wide batches: 30 batches of 32, by `Optimizer` and by its peers.

The peers start where we do, in the middle of the box with the same spread. Under noise a peer gets
the better of its best point and its mean, judged by the true function. We tuned on instances 1-3.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from unittest import mock

import cocoex
import numpy as np

import pisaa_jax as pj
from benchmarks import common
from pisaa_jax.optimize.batches import strategy

BATCH, BATCHES, SOLVED = 32, 30, 1e-8


def ours(function, dim, seed):
    optimizer = pj.Optimizer(
        [(-5, 5)] * dim, batch=BATCH, max_evaluations=BATCH * BATCHES, seed=seed
    )
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, list(map(function, points)))
    return [optimizer.result.x]


def without(**constants):
    def solver(*given):
        with mock.patch.multiple(strategy, **constants):
            return ours(*given)

    return solver


def _options(seed, **more):
    return {"popsize": BATCH, "bounds": [-5, 5], "seed": seed + 1, "verbose": -9} | more


def pycma(function, dim, seed):
    import cma

    search = cma.CMAEvolutionStrategy([0] * dim, 2, _options(seed))
    for _ in range(BATCHES):
        points = search.ask()
        search.tell(points, np.nan_to_num(list(map(function, points)), nan=1e30).tolist())
    return [search.result.xbest, search.result.xfavorite]


def lq_cma(function, dim, seed):
    """It evaluates one point at a time, so it gets far more rounds than the others."""
    import cma

    options = {"bounds": [-5, 5], "seed": seed + 1, "verbose": -9, "maxfevals": BATCH * BATCHES}
    best, search = cma.fmin_lq_surr2(function, [0] * dim, 2, options)
    return [best, search.result.xfavorite]


def optuna(function, dim, seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    space = {f"x{i}": optuna.distributions.FloatDistribution(-5, 5) for i in range(dim)}
    for _ in range(BATCHES):
        for trial in [study.ask(space) for _ in range(BATCH)]:
            study.tell(trial, function(np.array([trial.params[name] for name in space])))
    return [np.array([study.best_params[name] for name in space])]


SOLVERS = {
    "pycma": pycma,
    "lq-CMA-ES": lq_cma,
    "Optuna": optuna,
    "no generations on the regression": without(MOST_GENERATIONS=0),
    "pisaa_jax": ours,
}


def bbob(number, dim, instance, noise):
    problem = cocoex.BareProblem("bbob", number, dim, instance)
    generator = np.random.default_rng(instance)

    def gap(x):
        return problem(x) - problem.best_value()

    return gap, lambda x: gap(x) * (1 + noise * generator.normal())


def awkward(name, dim, seed, _):
    """Functions as simulators give them. The least value of each is 0, away from the middle."""
    generator = np.random.default_rng(seed)
    centre, weights = generator.uniform(-3, 3, dim), np.geomspace(1, 1000, dim)
    rotation = np.linalg.qr(generator.normal(size=(dim, dim)))[0]

    def ellipsoid(x):
        return weights @ (rotation @ (x - centre)) ** 2

    def rosenbrock(x):
        y = x - centre + 1
        return np.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2)

    def ackley(x):
        y = 6 * (x - centre)
        funnel = 20 * (1 - np.exp(-0.2 * np.sqrt(np.mean(y**2))))
        return funnel + np.e - np.exp(np.mean(np.cos(2 * np.pi * y)))

    def partly_nan(x):
        return np.nan if (rotation @ (x - centre))[0] > 0.5 else ellipsoid(x)

    return {
        "Rosenbrock": (rosenbrock, rosenbrock),
        "NaN in part of the box": (partly_nan, partly_nan),
        "Ackley": (ackley, ackley),
        "Jitter": (ellipsoid, lambda x: ellipsoid(x) * (1 + 1e-4 * np.sin(1e9 * x.sum()))),
        "Noise": (ellipsoid, lambda x: ellipsoid(x) + generator.normal()),
    }[name]


def run(solver, suite, name, dim, instance, noise):
    """Return the true gap at the answer, and the seconds for a batch."""
    (true, observed), started = suite(name, dim, instance, noise), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        answers = SOLVERS[solver](observed, dim, instance)
    gap = np.fmin.reduce([np.inf, *(true(np.asarray(x)) for x in answers)])
    return max(gap, SOLVED), (time.process_time() - started) / BATCHES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="*", default=[5, 10, 20])
    parser.add_argument("--noises", type=float, nargs="+", default=[0, 0.1])
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--peers", nargs="+", default=["pycma"], choices=list(SOLVERS))
    parser.add_argument("--awkward", action="store_true", help="also five functions in 8-D")
    parser.add_argument("--processes", type=int, default=common.cores())
    flags = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each process has a core
    with multiprocessing.get_context("spawn").Pool(flags.processes) as pool:

        def medians(solver, suite, names, dim, instances, noise):
            runs = [(solver, suite, name, dim, i, noise) for name in names for i in instances]
            gaps, seconds = np.transpose(pool.starmap(run, runs, 1))
            return np.median(gaps.reshape(len(names), -1), 1), seconds.mean()

        common.print_header(
            "Dimension", "Noise", "Peer", "Ours lower", "Tied", "ms a batch", "Peer's"
        )
        for dim in flags.dims:
            for noise in flags.noises:
                given = bbob, range(1, 25), dim, flags.instances, noise
                own, seconds = medians("pisaa_jax", *given)
                for peer in flags.peers:
                    theirs, their_seconds = medians(peer, *given)
                    times = (f"{1e3 * each:.0f}" for each in (seconds, their_seconds))
                    common.print_row(
                        dim, noise, peer, sum(own < theirs), sum(own == theirs), *times
                    )
        if flags.awkward:
            names = ["Rosenbrock", "NaN in part of the box", "Ackley", "Jitter", "Noise"]
            common.print_header("Function", "pisaa_jax", "pycma")
            both = (
                medians(s, awkward, names, 8, range(11, 16), 0)[0] for s in ("pisaa_jax", "pycma")
            )
            for name, *gaps in zip(names, *both, strict=True):
                common.print_row(name, *(f"{gap:.2g}" for gap in gaps))


if __name__ == "__main__":
    main()

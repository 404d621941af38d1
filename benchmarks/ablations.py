"""Whether θ and the other parts pay: the defaults with one removed, at equal evaluations.

A cell is the mean distance above the best known energy with its standard error, and the runs that
reach it. Each cell runs in a process of its own, on one core.
"""

import argparse
import multiprocessing

import numpy as np

from benchmarks import common, suite

NEAR = 0.002


def no_theta():
    import pisaa_jax as pj
    from pisaa_jax.optimize import searching, walkers

    searching.GENTLE_GAIN, walkers.GAIN = pj.schedules.gain(high=0.0), 0.0


def no_walkers():
    from pisaa_jax.optimize import schedule

    schedule.could_use_walkers = lambda context: False


def no_anneal():
    from pisaa_jax.optimize import annealing

    annealing.Anneal.begin = annealing.Quench.begin = lambda phase, context: False


PARTS = {"defaults": tuple, "no θ": no_theta, "no walkers": no_walkers, "no anneal": no_anneal}


def cell(name, part, seeds, evaluations):
    import pisaa_jax as pj

    PARTS[part]()
    problem, best = suite.problem(name), suite.best_known(name)
    keywords = {"max_evaluations": evaluations, "replicates": 1, "target": best + NEAR}
    gaps = (
        np.array([pj.minimize(problem, seed=300 + n, **keywords).fun for n in range(seeds)]) - best
    )
    error = gaps.std(ddof=1) / seeds**0.5
    return f"{gaps.mean():.3f} ± {error:.3f}, {np.sum(gaps <= NEAR)} of {seeds}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["AB 2-D 21", "Lennard-Jones 38"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--evaluations", type=float, default=4e6)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args()
    common.print_header("Problem", *given.parts)
    with multiprocessing.get_context("spawn").Pool(common.cores(), maxtasksperchild=1) as pool:
        for name in given.names:
            runs = [(name, part, given.seeds, given.evaluations) for part in given.parts]
            common.print_row(name, *pool.starmap(cell, runs, 1))


if __name__ == "__main__":
    main()

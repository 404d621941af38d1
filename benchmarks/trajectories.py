"""ESA's GTOP spacecraft trajectories as Python objectives, at equal evaluations.

A cell is the median over the seeds, and then each seed. Tuning did not use Messenger or Sagas.
"""

import argparse
import multiprocessing

import numpy as np
from fcmaes import astro, bitecpp, optimizer

from benchmarks import common

RECORDS = {
    "Cassini1": 4.9307,
    "Gtoc1": -1_581_950,
    "Cassini2": 8.383,
    "Rosetta": 1.343,
    "Messenger": 8.630,
    "Sagas": 18.19,
}


def ours(function, bounds, budget, seed):
    import pisaa_jax as pj

    return pj.minimize(function, bounds, max_evaluations=budget, workers=map, seed=seed).fun


def de_cma(function, bounds, budget, seed):
    """Restarts of fcmaes' default: 50,000 evaluations of differential evolution, then CMA-ES."""
    generator, values = np.random.default_rng(seed), []

    def counted(x):
        values.append(function(x))
        return values[-1]

    while len(values) < budget:
        spread = [generator.uniform(0.05, 0.1)] * len(bounds.lb)
        optimizer.de_cma().minimize(counted, bounds, None, spread, generator)
    return min(values[:budget])


def biteopt(function, bounds, budget, seed):
    """The depth that its author advises for hard problems."""
    generator = np.random.default_rng(seed)
    return bitecpp.minimize(function, bounds, max_evaluations=budget, M=6, rg=generator).fun


SOLVERS = {"pisaa_jax": ours, "de_cma": de_cma, "BiteOpt": biteopt}


def lowest(solver, name, budget, seed):
    problem = getattr(astro, name)()
    return SOLVERS[solver](problem.fun, problem.bounds, budget, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECORDS))
    parser.add_argument("--evaluations", type=int, default=1_000_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--processes", type=int, default=common.cores())
    flags = parser.parse_args()
    common.print_header("Problem", "Record", *flags.solvers)
    with multiprocessing.get_context("spawn").Pool(flags.processes) as pool:
        for name in flags.names:
            cells = []
            for solver in flags.solvers:
                runs = [(solver, name, flags.evaluations, seed) for seed in flags.seeds]
                values = sorted(pool.starmap(lowest, runs, 1))
                cells.append(f"{np.median(values):.6g}: " + " ".join(f"{v:.5g}" for v in values))
            common.print_row(name, RECORDS[name], *cells)


if __name__ == "__main__":
    main()

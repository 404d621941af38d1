"""Two public suites of few dimensions and many minima, as Python objectives: GKLS, where the
global minimum has a narrow basin, and CEC 2013's niching functions, where all are wanted."""

import argparse

import ioh
import numpy as np
import scipy.optimize
from gkls import GKLS

import pisaa_jax as pj
from benchmarks import common

# Sergeyev and Kvasov's classes: the global minimum's distance and its basin's radius.
SIMPLE = {2: (0.9, 0.2), 3: (0.66, 0.2), 4: (0.66, 0.2), 5: (0.66, 0.3)}
HARD = {2: (0.9, 0.1), 3: (0.9, 0.2), 4: (0.9, 0.2), 5: (0.66, 0.2)}
SOLVED = -0.999  # the minimum is -1
# With their numbers in `ioh`, and their dimensions.
NICHING = {
    "Shubert, 2-D": (1106, 2),
    "Shubert, 3-D": (1108, 3),
    "Vincent, 2-D": (1107, 2),
    "Vincent, 3-D": (1109, 3),
    "Composite 1, 2-D": (1111, 2),
    "Composite 2, 2-D": (1112, 2),
    "Composite 3, 2-D": (1113, 2),
}


def gkls(dim, instance, classes):
    made = GKLS(dim, 10, [-1, 1], -1, *classes[dim], gen=instance)
    return lambda x: made.get_d_f(x.tolist()), [(-1, 1)] * dim


def ours(dim, instance, evaluations, classes=SIMPLE):
    """With a budget, the target only spares the evaluations after the minimum is found."""
    budget = {"max_evaluations": evaluations, "target": SOLVED} if evaluations else {}
    result = pj.minimize(*gkls(dim, instance, classes), workers=map, seed=instance, **budget)
    return result.fun <= SOLVED


def direct(dim, instance, evaluations, classes):
    """The variant that SciPy advises for many minima, with no other reason to stop."""
    limits = {"maxfun": evaluations, "maxiter": evaluations, "vol_tol": 0, "len_tol": 0}
    limits |= {"f_min": -1, "f_min_rtol": 1 + SOLVED, "locally_biased": False}
    return scipy.optimize.direct(*gkls(dim, instance, classes), **limits).fun <= SOLVED


def minima_found(number, dim, seed):
    """Count the global minima in `result.minima` by CEC 2013's rule at 1e-4, and all of them."""
    problem = ioh.problem.CEC2013.create(number, 1, dim)
    bounds = np.transpose([problem.bounds.lb, problem.bounds.ub])
    keywords = {"max_evaluations": 200_000, "workers": map, "seed": seed}
    minima, kept = pj.minimize(lambda x: -problem(x), bounds, **keywords).minima, []
    for x in minima.x[minima.fun <= -problem.optimum.y + 1e-4]:
        if all(np.linalg.norm(x - other) > problem.rho for other in kept):
            kept.append(x)
    return min(len(kept), problem.n_optima), problem.n_optima


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=61, help="instance; tuning used those below")
    first = parser.parse_args().first
    common.print_header("GKLS", "Evaluations", "Functions", "pisaa_jax", "DIRECT")
    for name, classes in ("Simple", SIMPLE), ("Hard", HARD):
        for dims, evaluations in ((3, 4, 5), 100_000), ((2, 3), None):
            runs = [(d, n, evaluations, classes) for d in dims for n in range(first, first + 20)]
            peer = sum(direct(*run) for run in runs) if evaluations else ""
            solved = sum(ours(*run) for run in runs)
            common.print_row(f"{name}, {dims}", evaluations, len(runs), solved, peer)
    common.print_header("Function", "Global minima", "Found with each seed")
    for name, function in NICHING.items():
        found, every = np.transpose([minima_found(*function, first + n) for n in range(3)])
        common.print_row(name, every[0], ", ".join(map(str, found)))


if __name__ == "__main__":
    main()

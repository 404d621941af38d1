"""Least squares and constraints with defaults, beside SciPy.

    python -m benchmarks.fitting nist [--names MGH10 ...] [--solvers compiled python ...]
    python -m benchmarks.fitting constraints --names g07 --seeds 10

A cell holds the runs that succeeded, then the median evaluations and CPU seconds. Our first run of
each problem compiles, which a last figure in brackets includes. `--names all` takes half an hour.
"""

import argparse
import time
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import pisaa_jax as pj
from benchmarks import nist
from benchmarks.common import DATA, print_header, print_machine, print_row
from benchmarks.constrained_problems import CASES

STARTS = 20


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


def starts(bounds, seed):
    return np.random.default_rng(seed).uniform(*np.transpose(bounds), (STARTS, len(bounds)))


def fit(name, solver, seed):
    """Six digits; and from us, standard errors within 1% too."""
    case = nist.read(name, DATA)
    if solver in ("compiled", "python"):
        residuals, workers = (
            (case.residuals, map) if solver == "python" else (case.jax_residuals, None)
        )
        result = pj.least_squares(residuals, case.bounds, seed=seed, workers=workers)
        errors = np.sqrt(np.diag(result.covariance))[case.order(result.x)]
        return case.digits(result.x) >= 6 and np.allclose(errors, case.errors, 0.01, 0), result.nfev
    if solver == "evolution":
        loss = Counted(lambda x: np.nan_to_num(case.loss(x), nan=1e300, posinf=1e300))
        x = scipy.optimize.differential_evolution(loss, case.bounds, rng=seed).x
        return case.digits(x) >= 6, loss.calls
    residuals, digits = Counted(case.residuals), [0]
    for x in starts(case.bounds, seed):
        if np.isfinite(case.loss(x)):
            x = scipy.optimize.least_squares(residuals, x, bounds=np.transpose(case.bounds)).x
            digits.append(case.digits(x))
    return max(digits) >= 6, residuals.calls


def constrain(name, solver, seed):
    """Within 1e-4 of the optimum, with violations under 1e-5."""
    case = CASES[name]
    if solver in ("compiled", "python"):
        xp, workers = (np, map) if solver == "python" else (jnp, None)
        keywords = {"constraints": case.constraints(xp), "integrality": case.integrality}
        result = pj.minimize(
            lambda x: case.cost(x, xp), case.bounds, seed=seed, workers=workers, **keywords
        )
        return result.success and case.is_solved_by(result.x), result.nfev
    constraints = case.constraints()
    if solver == "evolution":  # it skips the cost at infeasible points, so count a constraint
        constraints[0].fun = counted = Counted(constraints[0].fun)
        result = scipy.optimize.differential_evolution(
            case.cost, case.bounds, rng=seed, constraints=constraints, integrality=case.integrality
        )
        return case.is_solved_by(result.x), counted.calls
    cost, ends = Counted(case.cost), []
    for x in starts(case.bounds, seed):
        keywords = {"method": "SLSQP", "constraints": constraints}
        x = scipy.optimize.minimize(cost, x, bounds=case.bounds, **keywords).x
        if case.integrality:  # round up, which thickens the vessel, and solve for the rest
            x = np.where(case.integrality, np.ceil(x - 1e-6), x)
            bounds = np.where(np.c_[case.integrality], np.c_[x], case.bounds)
            x = scipy.optimize.minimize(cost, x, bounds=bounds, **keywords).x
        ends.append(x)
    return any(map(case.is_solved_by, ends)), cost.calls


def cell(run, name, solver, seeds):
    rows = []
    for seed in seeds:
        before = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            rows.append((*run(name, solver, seed), time.process_time() - before))
    solved, evaluations, seconds = np.transpose(rows)
    text = f"{solved.sum():.0f}/{len(rows)}, {np.median(evaluations):,.0f}"
    if solver not in ("compiled", "python"):
        return f"{text}, {np.median(seconds):.2g} s"
    warm = f", {np.median(seconds[1:]):.2g} s" if len(rows) > 1 else ""
    return f"{text}{warm} ({seconds[0]:.0f} s)"


def main():
    suites = {
        "nist": (fit, nist.NAMES, ["MGH10", "Thurber"]),
        "constraints": (constrain, list(CASES), ["hs71"]),
    }
    solvers = ["compiled", "python", "starts", "evolution"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite", choices=suites)
    parser.add_argument("--names", nargs="+")
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    run, every, few = suites[given.suite]
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    print_machine()
    print_header("Problem", *given.solvers)
    for name in every if given.names == ["all"] else given.names or few:
        print_row(name, *(cell(run, name, solver, seeds) for solver in given.solvers))


if __name__ == "__main__":
    main()

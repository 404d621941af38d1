"""NIST's 27 regressions in one process, beside SciPy; and fits of ever more points.

    python -m benchmarks.regressions bounds|start|points

Solved is six digits of the certified sum of squares. Our times include compiling.
"""

import contextlib
import json
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import pisaa_jax as pj
from benchmarks import common, fitting, nist


def from_bounds(case):
    """Wide bounds and no start. From us, the errors must be within 1% too."""
    solvers = "compiled", "python", "starts"
    return [common.timed(lambda s=s: fitting.fit(case.name, s, 100)[0]) for s in solvers]


def from_start(case):
    """NIST's first start, no bounds, and the same NumPy model for both."""

    def solves(curve_fit):
        model, zeros = lambda _, *p: case.residuals(p), np.zeros(len(case.y))
        with contextlib.suppress(RuntimeError):
            return case.digits(curve_fit(model, zeros, zeros, case.starts[0])[0]) >= 6
        return False

    return [common.timed(lambda f=f: solves(f)) for f in (pj.curve_fit, scipy.optimize.curve_fit)]


def compare(run, *solvers):
    common.print_header("Problem", *solvers)
    rows = []
    for name in nist.NAMES:
        with warnings.catch_warnings(action="ignore"):
            rows.append(run(nist.read(name, common.DATA)))
        common.print_row(name, *(f"{took:.2g} s" + " FAILS" * (not ok) for took, ok in rows[-1]))
    seconds, solved = np.transpose(rows, (2, 1, 0))
    common.print_row("Solved", *solved.sum(1).astype(int))
    common.print_row("Median, s", *np.median(seconds, 1).round(4))
    common.print_row("Longest, s", *seconds.max(1).round(2))


def damped_cosine(points):
    t = np.linspace(0, 10, points)
    y = 2 * np.exp(-0.3 * t) * np.cos(4 * t + 1) + np.random.default_rng(0).normal(0, 0.1, points)

    def residuals(p):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) - y

    bounds, solve = [(0, 10), (0, 3), (0, 20), (0, 6.3)], pj.least_squares
    took, fit = common.timed(lambda: solve(residuals, bounds))
    return f"{took:.1f}", f"{common.peak_megabytes():.0f}", f"{fit.x[2]:.4f}", f"{fit.nfev:,}"


def main(suite):
    common.print_machine()
    if suite == "bounds":
        compare(from_bounds, "Compiled", "In Python", "SciPy from 20 starts")
    elif suite == "start":
        compare(from_start, "pj.curve_fit", "SciPy's curve_fit")
    else:
        common.print_header("Points", "Seconds", "Peak MB", "Frequency, truly 4", "Evaluations")
        for points in (300, 10_000, 100_000):
            common.print_row(points, *common.in_new_process("benchmarks.regressions", points))


if __name__ == "__main__":
    given = sys.argv[1]
    print(json.dumps(damped_cosine(int(given)))) if given.isdigit() else main(given)

"""Whole scripts in a new process, imports included, beside the same script with SciPy.

Each is the median of five runs. Ours use `jax.numpy`, except the Python objective.
"""

import compileall
import subprocess
import sys

import numpy as np

from benchmarks import common

FIT = """
t = np.linspace(0, 10, 300)
y = 2 * np.exp(-0.3 * t) * np.cos(4 * t + 1) + np.random.default_rng(0).normal(0, 0.1, 300)
r = lambda p: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]) - y
f, bounds = lambda p: xp.sum(r(p) ** 2), [(0, 10), (0, 3), (0, 20), (0, 6.3)]
"""
ROSENBROCK = """
f = lambda x: xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
bounds = [(-5, 5)] * 5
"""
PYTHON = """
import math
f = lambda x: sum((v - 1) ** 2 + 2 - 2 * math.cos(3 * (v - 1)) for v in x)
bounds = [(-5, 5)] * 4
"""
BEAM = """
from scipy.optimize import NonlinearConstraint
f = lambda x: 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])
def g(x):
    h, l, t, b = x
    first, radius = 6000 / (2**0.5 * h * l), xp.sqrt(l**2 + (h + t) ** 2) / 2
    inertia = 2 * 2**0.5 * h * l * (l**2 / 12 + (h + t) ** 2 / 4)
    second = 6000 * (14 + l / 2) * radius / inertia
    shear = xp.sqrt(first**2 + first * second * l / radius + second**2)
    buckling = 4.013 * 30e6 * t * b**3 / 6 / 196 * (1 - t / 28 * (30 / 48) ** 0.5)
    stress, sag = 504000 / (b * t**2), 2.1952 / (t**3 * b)
    return xp.array([shear - 13600, stress - 30000, h - b, sag - 0.25, 6000 - buckling])
bounds, c = [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], NonlinearConstraint(g, -np.inf, 0)
"""
# Each with our call and SciPy's.
CASES = {
    "A fit of 4 parameters": (FIT, "least_squares(r, bounds)", "dual_annealing(f, bounds)"),
    "Rosenbrock, 5-D": (ROSENBROCK, "minimize(f, bounds)", "dual_annealing(f, bounds)"),
    "A Python objective, 4-D": (PYTHON, "minimize(f, bounds)", "dual_annealing(f, bounds)"),
    "The welded beam": (
        BEAM,
        "minimize(f, bounds, constraints=c)",
        "differential_evolution(f, bounds, constraints=c)",
    ),
}


def seconds_and_value(library, arrays, setup, call):
    script = f"import numpy as np, {arrays} as xp, {library} as lib\n{setup}\nprint(lib.{call}.fun)"
    command = [sys.executable, "-c", script]
    took, done = common.timed(lambda: subprocess.run(command, check=True, capture_output=True))
    return took, float(done.stdout)


def main():
    compileall.compile_dir(common.ROOT / "pisaa_jax", quiet=1)  # as installing does
    common.print_machine()
    common.print_header("Script", "pisaa_jax, s", "SciPy, s", "Ratio", "Our value", "SciPy's")
    for name, (setup, ours, theirs) in CASES.items():
        arrays = "numpy" if setup is PYTHON else "jax.numpy"
        both = ("pisaa_jax", arrays, setup, ours), ("scipy.optimize", "numpy", setup, theirs)
        runs = np.median([[seconds_and_value(*one) for one in both] for _ in range(5)], axis=0)
        (we, they), values = runs.T
        cells = f"{we:.2f}", f"{they:.2f}", f"{we / they:.1f}", *(f"{v:.6g}" for v in values)
        common.print_row(name, *cells)


if __name__ == "__main__":
    main()

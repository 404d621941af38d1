"""What the defaults reach with `max_time=60`, over five seeds.

A run stops at its goal, which changes nothing before that moment. With `--full` it runs on.
The first seed of each problem includes compiling.
"""

import sys

import numpy as np

import pisaa_jax as pj
from benchmarks import common, suite

GOALS = dict(
    zip(suite.PROTEINS, (-3.294, -6.197, -10.6, -17.0, -26.50, -52.5, -96.0, -165), strict=True)
)
GOALS |= {"Lennard-Jones 38": -173.1, "Rastrigin 30": 0.01, "Schwefel 30": 0.01}


def main():
    common.print_machine()
    common.print_header("Problem", "Goal", "Seeds that reach it", "Median energy", "Median seconds")
    for name, goal in GOALS.items():
        problem, target = suite.problem(name), None if "--full" in sys.argv else goal
        runs = [
            common.timed(
                lambda p=problem, s=s, t=target: pj.minimize(p, max_time=60, target=t, seed=s)
            )
            for s in range(100, 105)
        ]
        seconds, energies = np.transpose([(took, result.fun) for took, result in runs])
        cells = f"{np.sum(energies <= goal)} of 5", f"{np.median(energies):.4f}"
        common.print_row(name, goal, *cells, f"{np.median(seconds):.1f}")


if __name__ == "__main__":
    main()

"""What the defaults reach with `max_time=60`, beside the best known energies.

A run stops within 0.002 of that energy, which changes nothing before that moment. The first seed of
each problem includes compiling.
"""

import argparse
import functools

import jax
import numpy as np

import pisaa_jax as pj
from benchmarks import common, suite

NEAR = 0.002


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*suite.PROTEINS, *suite.reference()["peptides"], "Lennard-Jones 38", "Rastrigin 30"]
    parser.add_argument("names", nargs="*", default=names)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    common.print_machine()
    common.print_header("Problem", "Best known", "Reach it", "Median", "Each seed", "Seconds")
    for name in given.names:
        jax.clear_caches()
        best = suite.best_known(name)
        target = None if best is None else best + NEAR
        run = functools.partial(pj.minimize, suite.problem(name), max_time=60, target=target)
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        runs = [common.timed(functools.partial(run, seed=seed)) for seed in seeds]
        seconds, energies = np.transpose([(took, result.fun) for took, result in runs])
        reached = "" if best is None else f"{np.sum(energies <= target)} of {given.seeds}"
        each = ", ".join(f"{energy:.2f}" for energy in energies)
        times = ", ".join(f"{took:.0f}" for took in seconds)
        common.print_row(name, best, reached, f"{np.median(energies):.3f}", each, times)


if __name__ == "__main__":
    main()

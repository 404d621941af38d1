"""The defaults with one part removed, at equal evaluations on one core.

A cell is the mean distance above the best known energy, with its standard error.
"""

import argparse
import contextlib
from unittest import mock

import numpy as np

import pisaa_jax as pj
from benchmarks import common, suite
from pisaa_jax.api import searching
from pisaa_jax.search import annealing, kicks, programs, walking


def _mutations(objective, original=searching.default_moves):
    return [move for move in original(objective) if not move.partners]


def _alone(box, random, number, x, partner, original=kicks.kicked):
    return original(box, random, number, x, x)


# Each with the programs that hold the constant, and must compile anew.
ABLATIONS = {
    "defaults": (contextlib.nullcontext(), ()),
    "no θ in anneals": (
        mock.patch.object(searching, "GENTLE_GAIN", pj.schedules.gain(high=0.0)),
        (),
    ),
    "no θ in walks": (mock.patch.object(walking, "GAIN", 0.0), [walking.run]),
    "walkers may coincide": (mock.patch.object(walking, "SAME", 0.0), [walking.run]),
    "walkers share nothing": (mock.patch.object(kicks, "kicked", _alone), [walking.run]),
    "no selection": (mock.patch.object(annealing, "REPLACED", 0), [programs.turn]),
    "no walkers": (mock.patch.object(searching, "WALKERS", 0), ()),
    "no crossovers in anneals": (mock.patch.object(searching, "default_moves", _mutations), ()),
}


def energies(problem, ablation, seeds, evaluations):
    patch, stale = ABLATIONS[ablation]
    kept = {key: program for key, program in programs._programs.items() if key[0] not in stale}
    keywords = {"max_evaluations": evaluations, "replicates": 1}
    afresh = mock.patch.dict(programs._programs, kept, clear=True)
    with patch, afresh if stale else contextlib.nullcontext():
        return [pj.minimize(problem, seed=300 + seed, **keywords).fun for seed in range(seeds)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["AB 2-D 34", "AB 3-D 21", "2H3S"])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--evaluations", type=float, default=2e6)
    parser.add_argument("--parts", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    given = parser.parse_args()
    common.print_machine()
    for name in given.names:
        common.print_header(name, "Above the best known")
        problem, best = suite.problem(name), suite.best_known(name) or 0
        for part in given.parts:
            gaps = np.subtract(energies(problem, part, given.seeds, given.evaluations), best)
            common.print_row(part, f"{gaps.mean():.2f} ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.2f}")


if __name__ == "__main__":
    main()

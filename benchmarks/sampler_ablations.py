"""What each stage and rule of `sample` gains: each is switched off in turn, from outside.

    python -m benchmarks.sampler_ablations
    python -m benchmarks.sampler_ablations --parts Births Jumps --cases curved --seeds 5

A run's error is the larger of two: its miss in the log evidence, and the widest gap between a
coordinate's distribution and that of exact draws. It counts as 1 at most. A case's error is the
mean over the seeds, and its efficiency is the `ess` for each 1,000 evaluations. Seeds below 100
were used to decide what to delete.
"""

import argparse
import contextlib
import functools
import importlib
import warnings
from unittest import mock

import numpy as np

import pisaa_jax as pj
from benchmarks import common
from benchmarks import exact_densities as exact
from pisaa_jax.sampling import (
    adaptation,
    candidates,
    discovery,
    landscape,
    proposal,
    schedule,
    shapes,
    starts,
    symmetries,
    weighting,
)
from pisaa_jax.sampling.modes import Modes

patch, api = mock.patch.object, importlib.import_module("pisaa_jax.api.sample")
SHARES = np.linspace(0.01, 0.99, 50)
COMPILED, PYTHON = {"max_evaluations": 100_000}, {"max_evaluations": 30_000, "vectorized": True}
CHAINS = {"iterations": 2000, "population": 16, "replicates": 2}
OWN_MOVES = CHAINS | {"moves": [pj.moves.metropolis()]}

# Each case has a density, the keywords of its runs, and the groups of parts that it tests.
CASES = {
    "sixteen modes": (exact.sixteen_modes, COMPILED, "search"),
    "narrow mode": (exact.narrow_mode, {"max_evaluations": 400_000}, "search"),
    "rippled": (exact.rippled, COMPILED, "search"),
    "frequency": (exact.frequency, PYTHON, "search"),
    "exchangeable": (exact.exchangeable, PYTHON, "search"),
    "nested": (exact.nested_modes, PYTHON | {"max_evaluations": 60_000}, "weights"),
    "curved": (exact.curved, PYTHON, "weights route"),
    "skewed": (exact.skewed, PYTHON, "weights"),
    "thin": (exact.thin, COMPILED | {"max_evaluations": 30_000}, "weights"),
    "Student-t": (exact.correlated, COMPILED | {"max_evaluations": 50_000}, "weights"),
    "funnel": (exact.funnel, {"target_ess": 1000}, "handover"),
    "funnel, chains": (exact.funnel, CHAINS, "chains funnel"),
    "three switches, no search": (exact.three_switches, CHAINS | {"polish": False}, "chains"),
    "switches": (exact.switches, CHAINS, "redraws"),
    "three switches, own moves": (exact.three_switches, OWN_MOVES, "own"),
    "sixteen modes, own moves": (exact.sixteen_modes, OWN_MOVES, "own"),
}


def without_stage(activity):
    stages = list(schedule.STAGES)
    for index, stage in enumerate(stages):
        if stage.activity == activity:
            stages[index] = stage._replace(end=stages[index - 1].end)
    return patch(schedule, "STAGES", stages)


def only_minimizes_search():
    """Its two runs get the evaluations of the later rounds too."""
    changes = {"FIRST_EFFORT": np.inf, "FIRST_SHARE": 0.12}
    changes["is_over"] = lambda search, *_: search.rounds >= 2 or search.is_exhausted
    return mock.patch.multiple(discovery, **changes)


def never(*_):
    return False


def whole_box(box, x0, modes, count, generator):
    return starts.box_window(box, x0, count, generator)


def unscreened(energies, box, modes, corners, depth, generator):
    return candidates.screen(energies, box, Modes.none(box), corners, 1, generator)


# Each part has the groups of cases that it can change, and what switches it off.
PARTS = {
    "Search of minimize": ("search", patch(landscape.Landscape, "minima", lambda *_: ())),
    "Later rounds": ("search", only_minimizes_search()),
    "Windows": ("search", patch(discovery, "windows", whole_box)),
    "Screening": ("search", patch(discovery, "screen", unscreened)),
    "Line scans": ("search", patch(discovery, "line_minima", lambda *a: a[2].shapes.means[:0])),
    "Angles": ("search", patch(symmetries, "_angles", lambda _, box, points: box.periodic)),
    "Exchangeable blocks": ("search", patch(symmetries, "MOST_BLOCKS", 0)),
    "Correlations": ("weights", patch(shapes, "PASSES", 0)),
    "Importance sampling": ("route", patch(api, "MOST_WEIGHED", 0)),
    "Refits": ("weights", patch(proposal, "refit", lambda _, mixture, *rest: mixture)),
    "Births": ("weights", patch(proposal, "with_births", lambda _, mixture, *rest: mixture)),
    "Cauchy tails": ("weights", patch(proposal, "DEFENSIVE", 1e-12)),
    "Dropping rounds": ("weights", patch(weighting, "_is_spoilt", never)),
    "Handover": ("handover", patch(weighting, "needs_chains", never)),
    "Poles": ("funnel", patch(discovery, "off_poles", lambda *given: given[2:])),
    "Settling": ("chains", without_stage("settling")),
    "Fitting": ("chains", without_stage("fitting")),
    "Jumps": ("chains", patch(adaptation, "JUMP_RATE", 0)),
    "Dilations": ("funnel", patch(adaptation, "DILATION_RATE", 0)),
    "Redraws": ("redraws", patch(adaptation, "REDRAW_RATES", (0, 0))),
    "Chains' births": ("chains", patch(adaptation, "DESERTED", 0)),
    "Overdispersed starts": ("funnel", patch(starts, "in_modes", lambda *given: given[3])),
    "Learning θ": ("own", without_stage("learning")),
    "Starts in modes": ("own", patch(starts, "in_modes", lambda *given: given[3])),
}


@functools.cache
def density(make):
    made = make(np.random.default_rng(0))
    return made.logdensity, made.bounds, np.quantile(made.draws, SHARES, axis=0)


def run(case, seed):
    """The error and the efficiency."""
    make, keywords, _ = CASES[case]
    logdensity, bounds, quantiles = density(make)
    with warnings.catch_warnings(action="ignore"):
        samples = pj.sample(logdensity, bounds, seed=seed, **keywords)
        error, weights = abs(samples.log_evidence), np.exp(samples.log_weights)
    for edges, x in zip(quantiles.T, samples.draws.T, strict=True):
        below = np.bincount(np.searchsorted(edges, x), weights, len(edges) + 1).cumsum()[:-1]
        error = np.maximum(error, np.abs(below - SHARES).max())
    return np.fmin(error, 1), 1000 * samples.ess / samples.nfev


@functools.cache
def measure(case, part, seeds):
    with PARTS[part][1] if part else contextlib.nullcontext():
        return np.mean([run(case, seed) for seed in seeds], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=4, help="chains get one fewer")
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    common.print_header("Part", "Case", "Error", "Without it", "Efficiency", "Without it")
    for part in given.parts:
        group = PARTS[part][0]
        count = given.seeds if group in ("search", "weights") else max(1, given.seeds - 1)
        seeds = range(given.first_seed, given.first_seed + count)
        for case in (case for case in given.cases if group in CASES[case][2].split()):
            errors, efficiencies = np.transpose([measure(case, p, seeds) for p in (None, part)])
            cells = [f"{each:.3f}" for each in errors] + [f"{each:.3g}" for each in efficiencies]
            common.print_row(part, case, *cells)


if __name__ == "__main__":
    main()

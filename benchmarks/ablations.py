"""What each phase and each special rule of the search is worth: the portfolio's scores with the
defaults, and with that part switched off, on the suites where it takes part.

Budgets are in evaluations. A gain is the mean over the same runs, with its standard error.
"""

import argparse
import multiprocessing
import pkgutil
import time
import warnings

import numpy as np

import pisaa_jax as pj
from benchmarks import common, portfolio


def always(value):
    return lambda *_, **__: value


def phase(name):
    return {f"phases.{name}.begin": always(False)}


def uniform(*arguments):
    return pkgutil.resolve_name("pisaa_jax.optimize.starts.uniform")(*arguments)


NO_GAIN = pj.schedules.gain(high=0.0)
# Each part: what to replace under `pisaa_jax.optimize` to switch it off, and the suites to run.
PARTS = {
    "coordinate search": (phase("coordinate_search.CoordinateSearch"), "separable integers"),
    "multistart": (phase("descents.Multistart"), "random_peaks regressions sums"),
    "topography": (phase("topography.Topography"), "gkls niching"),
    "global CMA-ES": (phase("cma_es.GlobalCMA"), "bbob_short transits stairs digitised"),
    "differential evolution": (phase("evolution.Evolution"), "spacecraft"),
    "basin hopping": (phase("basin_hopping.BasinHopping"), "folds"),
    "quench": (phase("annealing.Quench"), "tours"),
    "anneal": (phase("annealing.Anneal"), "tours"),
    "polish": (phase("descents.Polish"), "separable constrained"),
    "refinement": (phase("annealing.Refinement"), "networks"),
    "penalties": ({"penalties.RaisePenalties.begin": always(False)}, "small_regions"),
    "noise test": (phase("start.NoiseTest"), "noisy single_precision"),
    "averaging": (phase("noise.Averaging"), "noisy"),
    "starts over decades": ({"starts.over_decades": uniform}, "loose_bounds"),
    "screened starts": ({"starts.MOST_SCREENED": 1}, "sums random_peaks"),
    "bold first steps": ({"local.methods.BOLDNESS": 1}, "sums easy"),
    "giving up a descent": (
        {"phases.descents.HOPELESS": 0, "phases.descents.CRAWLING": 0},
        "peaks",
    ),
    "ending at a known minimum": (
        {"phases.descents.Descents._have_arrived": always(False)},
        "easy",
    ),
    "several step lengths at once": ({"speculation.pays": always(False)}, "pools"),
    "skipping known basins": (
        {"phases.topography._in_known_basin": lambda _, x, __: np.zeros(len(x), bool)},
        "niching many_minima",
    ),
    "a focused grid": ({"phases.coordinate_search.FOCUS": 1}, "separable"),
    "Gaussians near the best": (
        {"phases.cma_es.GlobalCMA._near_the_best": lambda self, now: self._anywhere(now)},
        "fractals",
    ),
    "Gaussians in other funnels": (
        {"phases.cma_es.GlobalCMA._in_another_funnel": always(None)},
        "funnels",
    ),
    "waiting for other funnels": ({"verdict.FUNNEL_ROUNDS": 0}, "funnels"),
    "evolution between good ends": ({"phases.evolution.SPANNED": 0}, "spacecraft"),
    "measuring the resolution": ({"phases.descents._measure_resolution": always(None)}, "roots"),
    "selection among chains": ({"phases.annealing.REPLACED": 0}, "tours"),
    "θ in the anneal": ({"searching.GENTLE_GAIN": NO_GAIN}, "tours"),
    "θ in basin hopping": ({"hopping.GAIN": 0.0}, "folds"),
}


def scores(part, suite, first):
    """In a process of its own, so that nothing has to be put back."""
    for path, replacement in PARTS[part][0].items() if part else ():
        owner, name = f"pisaa_jax.optimize.{path}".rsplit(".", 1)
        getattr(pkgutil.resolve_name(owner), name)
        setattr(pkgutil.resolve_name(owner), name, replacement)
    with warnings.catch_warnings(action="ignore"):
        return np.array(getattr(portfolio, suite)(first), float), time.process_time()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--first", type=int, default=4, help="instance; 1 to 3 are for tuning")
    parser.add_argument("--processes", type=int, default=common.cores())
    given = parser.parse_args()
    cells = [(part, suite) for part in given.parts for suite in PARTS[part][1].split()]
    common.print_header("Part", "Suite", "With", "Without", "Gain", "CPU seconds")
    with multiprocessing.get_context("spawn").Pool(given.processes, maxtasksperchild=1) as pool:
        jobs = {}
        for part, suite in cells:
            for cell in {(None, suite), (part, suite)} - set(jobs):
                jobs[cell] = pool.apply_async(scores, (*cell, given.first))
        for part, suite in cells:
            (whole, _), (without, seconds) = jobs[None, suite].get(), jobs[part, suite].get()
            gains = whole - without
            gain = f"{gains.mean():+.3f} ± {gains.std(ddof=1) / len(gains) ** 0.5:.3f}"
            means = (f"{each.mean():.3f}" for each in (whole, without))
            common.print_row(part, suite, *means, gain, f"{seconds:.0f}")


if __name__ == "__main__":
    main()

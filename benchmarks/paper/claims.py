"""Verdicts on the paper's claims, at equal iterations and at equal evaluations.

A study is a function `run(population, equal_cost, **settings)` that returns `Curves`.
"""

import numpy as np
from scipy import stats

from benchmarks.common import print_header, print_row


def heading(problem):
    print_header(problem, "Equal iterations", "Equal evaluations")


def claim(text, run, sides):
    """`sides(end)` returns what should be lower, then what should be higher, for each replicate.

    `end(population, **settings)` gives the final values of a run.
    """

    def cell(equal_cost):
        return judge(*sides(lambda k, **settings: run(k, equal_cost, **settings).final))

    print_row(text, cell(False), cell(True))


def judge(lower, higher):
    return f"**{verdict(lower, higher)}**: {brief(lower)} vs {brief(higher)}"


def verdict(lower, higher):
    """A t-test at 5%, paired because runs share their seed."""
    if np.array_equal(lower, higher) and np.ptp(lower) > 0:
        return "fails, same runs"
    mean, error = mean_and_error(lower - higher)
    return "undecided" if abs(mean) <= error else "holds" if mean < 0 else "fails"


def mean_and_error(values):
    """The mean over replicates, and the half-width of its 95% interval."""
    error = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
    return np.mean(values, axis=0), stats.t.ppf(0.975, len(values) - 1) * error


def brief(values):
    """Rounded to the second digit of the error."""
    mean, error = mean_and_error(values)
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 4)) if error > 1e-9 else 2
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"


def improvement(end, small=1, large=30, **settings):
    """The change in the final value that more chains bring; below 0 is better."""
    return end(large, **settings) - end(small, **settings)


def larger_is_better(text, run, large=30, **settings):
    claim(text, run, lambda end: (end(large, **settings), end(1, **settings)))


def beats(run, name, method, population):
    claim(
        f"PISAA beats {name} at κ = {population}",
        run,
        lambda end: (end(population), end(population, method=method)),
    )


def gains_more(run, name, method, small=1):
    claim(
        f"PISAA gains more than {name} from κ = {small} to 30",
        run,
        lambda end: (improvement(end, small), improvement(end, small, method=method)),
    )


def beats_single_chains(run):
    """With one chain there is no crossover, so VFSA is SA and AESAMC is ASAMC."""
    for name, method in (("SA", "vfsa"), ("ASAMC", "aesamc")):
        claim(
            f"PISAA at κ = 30 beats one chain of {name}",
            run,
            lambda end, method=method: (end(30), end(1, method=method)),
        )

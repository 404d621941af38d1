"""Whether `sample` is right, or says that it may not be.

    python -m benchmarks.trust hard --seeds 10 --max-time 30
    python -m benchmarks.trust posteriors --seeds 10
    python -m benchmarks.trust mixtures --seeds 100

Without options, each runs in a minute or two. Seeds count from 2000; tuning used lower ones.
"""

import argparse
import collections
import time
import warnings

import numpy as np

import pisaa_jax as pj
from benchmarks import common, densities, posteriors

FIRST_SEED = 2000


def run(density, seed, budget):
    """Its errors, whether it was right, the samples, and the error of their evidence."""
    samples = pj.sample(density.logdensity, density.bounds, density.args, seed=seed, **budget)
    errors = density.errors(samples.draws, np.exp(samples.log_weights))
    with warnings.catch_warnings(action="ignore"):
        evidence = samples.log_evidence - density.log_evidence, samples.log_evidence_error
    return errors, density.is_right(errors), samples, evidence


def hard(names, seeds, budget):
    """Each seed also makes new data or centres, where a density has any."""
    columns = "Right", "With a note", "Worst mean", "Worst sd", "Worst misplaced", "Least ess"
    common.print_header("Density", *columns, "Evaluations", "Worst log evidence", "CPU seconds")
    for name in names or densities.HARD:
        started = time.process_time()
        runs = [run(densities.HARD[name](seed), seed, budget) for seed in seeds]
        errors, right, samples, evidence = zip(*runs, strict=True)
        mean, sd, misplaced = np.max(errors, axis=0)
        common.print_row(
            name,
            f"{sum(right)} of {len(seeds)}",
            sum(bool(each.diagnostics) for each in samples),
            f"{mean:.3f} | {sd:.1%} | {misplaced:.1%}",
            f"{min(each.ess for each in samples):,.0f}",
            f"{np.mean([each.nfev for each in samples]):.2g}",
            "{:.3f} ± {:.3f}".format(*max(evidence, key=lambda pair: abs(pair[0]))),
            f"{(time.process_time() - started) / len(seeds):.0f}",
        )


def real(names, seeds, budget):
    common.print_header("Posterior", "Worst mean", "Worst sd", "Least ess", "Notes")
    for name in names or posteriors.MODELS:
        logdensity, bounds, errors = posteriors.read(name, common.DATA)
        runs = [pj.sample(logdensity, bounds, seed=seed, **budget) for seed in seeds]
        worst = np.max([errors(each.draws, np.exp(each.log_weights)) for each in runs], axis=0)
        notes, ess = (
            [note for each in runs for note in each.diagnostics],
            min(each.ess for each in runs),
        )
        common.print_row(name, *(f"{error:.3f}" for error in worst), f"{ess:,.0f}", notes or "none")


def mixtures(names, seeds, budget):
    kinds = "Right", "Right, with a note", "Wrong, with a note", "Wrong in silence"
    counts, covered = collections.defaultdict(collections.Counter), []
    for seed in seeds:
        density = densities.generated(seed)
        errors, is_right, samples, (miss, error) = run(density, seed, budget)
        kind = kinds[(0, 1, 3, 2)[2 * (not is_right) + bool(samples.diagnostics)]]
        counts[len(density.bounds)][kind] += 1
        covered += [abs(miss) < 2 * error] * (kind == "Right")
        figures = f"{errors[2]:.1%} misplaced, log evidence off by {miss:.4f} ± {error:.4f}"
        print(f"{seed}: {len(density.bounds)}-D, {figures}. {kind}", flush=True)
    common.print_header("Dimension", *kinds)
    for dim, count in [
        *sorted(counts.items()),
        ("all", sum(counts.values(), collections.Counter())),
    ]:
        common.print_row(dim, *(count[kind] for kind in kinds))
    print(f"\nEvidence within two errors, where right with no note: {sum(covered)}/{len(covered)}")


def main():
    tables = {"hard": (hard, 1), "posteriors": (real, 1), "mixtures": (mixtures, 10)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("names", nargs="*")
    for option, kind in (("--seeds", int), ("--iterations", int), ("--max-time", float)):
        parser.add_argument(option, type=kind)
    given = parser.parse_args()
    table, seeds = tables[given.table]
    common.print_machine()
    budget = {"iterations": given.iterations, "max_time": given.max_time}
    table(given.names, range(FIRST_SEED, FIRST_SEED + (given.seeds or seeds)), budget)


if __name__ == "__main__":
    main()

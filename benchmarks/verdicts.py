"""NIST's regressions as plain sums of squares with no budget: right, and honest when wrong?

Right means three digits of the certified sum. A note on the precision that was used is no doubt.
"""

import argparse
import collections
import multiprocessing

from benchmarks import common, nist


def judge(name, form, seed):
    import pisaa_jax as pj

    fit = nist.read(name, common.DATA)
    function, workers = (fit.loss, map) if form == "Python" else (fit.jax_loss, None)
    result = pj.minimize(function, fit.bounds, workers=workers, seed=seed)
    is_right = fit.digits(result.x) >= 3
    doubts = [note for note in result.diagnostics if "float64" not in note]
    if doubts or not is_right:
        print(name, form, seed, f"{result.fun:.6g} for {fit.sum_of_squares:.6g}", *doubts)
    return is_right, bool(doubts), bool(result.diagnostics), result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", default=["Python", "compiled"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11])
    parser.add_argument("--names", nargs="+", default=nist.NAMES)
    parser.add_argument("--processes", type=int, default=common.cores())
    flags = parser.parse_args()
    rows = []
    with multiprocessing.get_context("spawn").Pool(flags.processes) as pool:
        for form in flags.forms:
            cases = [(name, form, seed) for name in flags.names for seed in flags.seeds]
            runs = pool.starmap(judge, cases, len(flags.seeds))
            kinds = collections.Counter(run[:2] for run in runs)
            counts = (kinds[right, doubt] for right in (True, False) for doubt in (False, True))
            right, doubted, silent, warned = counts
            precision = sum(run[2] and not run[1] for run in runs)
            middle = sorted(run[3] for run in runs)[len(runs) // 2]
            rows.append(
                (
                    form,
                    len(runs),
                    right + doubted,
                    doubted,
                    warned,
                    silent,
                    precision,
                    f"{middle:,}",
                )
            )
    columns = "Right", "Of those, doubted", "Wrong, with a note", "Wrong in silence"
    common.print_header("Form", "Runs", *columns, "Note on float64", "Median evaluations")
    for row in rows:
        common.print_row(*row)


if __name__ == "__main__":
    main()

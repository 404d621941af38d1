"""Section 4.3."""

import pisaa_jax as pj
from benchmarks.paper import report
from benchmarks.paper.stability import weight_errors


def run(lab):
    for dim in lab.scale.some(2, 3):
        fold(lab, dim)


def fold(lab, dim):
    lengths = [13, 21, 34, 55] if lab.scale.levels > 1 else [5]
    populations = [1, *lab.scale.some(30, 10, 3, 20)]

    def settings(length):
        protein = pj.problems.ab_protein(length, dim)
        return protein, lab.shortened("protein", pj.presets.ab_protein(protein))

    def best(length, population, method="pisaa"):
        protein, keywords = settings(length)
        keywords |= {"population": population, "method": method}
        if method == "aesamc":
            partition = pj.Partition.uniform(keywords["partition"].low, 0.0, edges=10**4 - 1)
            keywords |= {"temperature": 1.0, "margin": 10.0, "partition": partition}
        if population == 1:
            keywords["moves"] = keywords["moves"][:3]
        return lab.best(f"protein-{dim}-{length}-{population}-{method}", protein, **keywords)

    longest, shortest = lengths[-1], lengths[0]
    by_length = {length: {k: best(length, k) for k in populations} for length in lengths}
    methods = ("pisaa", "vfsa", "aesamc")
    rivals = {m.upper(): {k: best(longest, k, m) for k in populations} for m in methods}
    errors = weight_errors(lab, f"protein-weights-{dim}", *settings(shortest), [1, 30])

    with report.figure(lab, f"proteins-{dim}d", 2, 3) as axes:
        title = f"{dim}-D {longest}-mer"
        report.progress(next(axes), title, report.by_population(by_length[longest]))
        lines = {f"{length}-mer": report.finals(curves) for length, curves in by_length.items()}
        report.against(next(axes), f"{dim}-D, by length", "κ", lines)
        text, label = f"{shortest}-mer weights, against a longer run", "squared error of masses"
        report.progress(next(axes), text, report.by_population(errors), label, "log")
        for population in (populations[1], populations[-1]):
            curves = {name: curves[population] for name, curves in rivals.items()}
            report.progress(next(axes), f"{title}, κ = {population}", curves)
        lines = {name: report.finals(curves) for name, curves in rivals.items()}
        report.against(next(axes), f"{title}, rivals", "κ", lines)

    for length in lengths:
        report.claim_larger_is_better(f"{dim}-D {length}-mer", by_length[length])
    report.claim_larger_is_better(f"{dim}-D {shortest}-mer, weight error", errors)
    report.claim_beats_rivals(title, rivals)

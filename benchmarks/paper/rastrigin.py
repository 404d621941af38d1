"""Section 4.2."""

import pisaa_jax as pj
from benchmarks.paper import report
from benchmarks.paper.stability import weight_errors


def run(lab):
    preset, some = lab.shortened("rastrigin", pj.presets.rastrigin()), lab.scale.some
    populations = [1, *some(30, 5, 14, 4)]
    dims, decays, grids = some(30, 10, 20, 2), some(0.1, 0.0, 5.0, 0.9), some(400, 10, 50, 100)

    def best(population, dim=30, decay=0.1, edges=400, method="pisaa"):
        keywords = {"partition": pj.Partition.uniform(-0.01, 40, edges, decay), "method": method}
        keywords |= {"temperature": 1.0, "margin": 10.0} if method == "aesamc" else {}
        if population == 1:
            keywords["moves"] = preset["moves"][:3]
        name = f"rastrigin-{population}-{dim}-{decay}-{edges}-{method}"
        keywords = preset | keywords | {"population": population}
        return lab.best(name, pj.problems.rastrigin(dim), **keywords)

    def series(sizes=populations, **settings):
        return {population: best(population, **settings) for population in sizes}

    # In 30-D the chains stay above the last edge, so the partition is varied where it matters.
    small, ends = dims[0], [populations[0], populations[-1]]
    by_dim = {dim: series(dim=dim) for dim in dims}
    by_decay = {decay: series(dim=small, decay=decay) for decay in decays}
    by_grid = {edges: series(ends, dim=small, edges=edges) for edges in grids}
    crossed = {d: {e: best(30, small, d, e) for e in grids} for d in decays}
    rivals = {method.upper(): series(method=method) for method in ("pisaa", "vfsa", "aesamc")}
    errors = weight_errors(lab, "rastrigin-weights", pj.problems.rastrigin(small), preset, ends)

    def lines(label, table):
        return {f"{label}{key}": report.finals(curves) for key, curves in table.items()}

    with report.figure(lab, "rastrigin", 3, 3) as axes:
        report.progress(next(axes), "30-D, by population", report.by_population(by_dim[30]))
        report.against(next(axes), "By dimension", "κ", lines("d = ", by_dim))
        title, label = f"{small}-D weights, against a longer run", "squared error of masses"
        report.progress(next(axes), title, report.by_population(errors), label, "log")
        report.against(next(axes), f"{small}-D, κ = 30", "edges", lines("λ = ", crossed))
        report.against(next(axes), f"{small}-D, by λ", "κ", lines("λ = ", by_decay))
        report.against(next(axes), f"{small}-D, by edges", "κ", lines("m = ", by_grid))
        for population in (populations[1], populations[-1]):
            curves = {name: curves[population] for name, curves in rivals.items()}
            report.progress(next(axes), f"30-D rivals, κ = {population}", curves)
        report.against(next(axes), "30-D rivals", "κ", lines("", rivals))

    for dim in dims:
        report.claim_larger_is_better(f"Rastrigin {dim}-D", by_dim[dim])
    report.claim_larger_is_better(f"Rastrigin {small}-D, weight error", errors)
    text = f"Rastrigin {small}-D"
    report.claim(f"{text}: 400 edges beat {grids[0]}", crossed[0.1][400], crossed[0.1][grids[0]])
    for decay in (decay for decay in decays if not 0.1 <= decay <= 0.9):
        report.claim(f"{text}: λ = 0.1 beats {decay}", crossed[0.1][400], crossed[decay][400])
    report.claim_beats_rivals("Rastrigin 30-D", rivals)

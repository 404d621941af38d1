"""Sections 4.4 and 4.5. Without the paper's data, they run on generated data and say so."""

import pisaa_jax as pj
from benchmarks.common import DATA
from benchmarks.paper import report
from pisaa_jax.files.images import read_image


def image(lab):
    path, (height, width) = DATA / "images" / "ferrite.png", lab.scale.crop
    name = "Ferrite" if path.exists() else "Generated image"
    pixels = (
        read_image(path)[:height, :width]
        if path.exists()
        else pj.problems.example_image(height, width)
    )
    problem = pj.problems.image_restoration(pixels)
    preset = lab.shortened("image", pj.presets.image_restoration(problem))
    # Here the paper's VFSA has no crossover, which makes it our "sa".
    best = compare(lab, name, problem, preset, {"PISAA": "pisaa", "PSAA": "psaa", "VFSA": "sa"})
    pj.plot.restoration(problem, best).figure.savefig(lab.folder / "image-map.png", dpi=80)


def network(lab):
    path = DATA / "tables" / "spect.csv"
    name = "SPECT" if path.exists() else "Generated table"
    problem = pj.problems.bayesian_network(
        path if path.exists() else pj.problems.example_table(700)
    )
    preset = lab.shortened("network", pj.presets.bayesian_network(problem))
    best = compare(lab, name, problem, preset, {"PISAA": "pisaa", "PSAA": "psaa", "VFSA": "vfsa"})
    pj.plot.network(problem, best).figure.savefig(lab.folder / "network-map.png", dpi=80)


def compare(lab, name, problem, preset, methods):
    """Return the best individual of PISAA's largest population."""
    populations, stem = [1, *lab.scale.some(20, 5, 10, 30)], name.lower().replace(" ", "-")

    def best(method, population):
        moves = [move for move in preset["moves"] if population >= move.least_population]
        keywords = preset | {"method": method, "population": population, "moves": moves}
        return lab.best(f"{stem}-{method}-{population}", problem, **keywords)

    runs = {label: {k: best(method, k) for k in populations} for label, method in methods.items()}
    largest = populations[-1]
    with report.figure(lab, stem, 1, 3) as axes:
        report.progress(next(axes), f"{name}: PISAA", report.by_population(runs["PISAA"]))
        report.progress(next(axes), f"Rivals, κ = {largest}", {m: runs[m][largest] for m in runs})
        report.against(next(axes), "Rivals", "κ", {m: report.finals(runs[m]) for m in runs})
    report.claim_larger_is_better(name, runs["PISAA"])
    report.claim_beats_rivals(name, runs)
    return runs["PISAA"][largest].last

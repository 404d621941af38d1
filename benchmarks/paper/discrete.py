"""Sections 4.4 and 4.5. Without the paper's data, they run on generated data and say so."""

import pisaa_jax as pj
from benchmarks.common import DATA
from benchmarks.paper import claims, figures
from benchmarks.paper.lab import shortened
from pisaa_jax.files.images import read_image

POPULATIONS = (1, 5, 20, 30)


def image(lab):
    path, (height, width) = DATA / "images" / "ferrite.png", lab.scale.crop
    if path.exists():
        name, pixels = "Ferrite", read_image(path)[:height, :width]
    else:
        name, pixels = "Generated image", pj.problems.example_image(height, width)
    problem = pj.problems.image_restoration(pixels)
    preset = shortened(pj.presets.image_restoration(problem), lab.scale.image)
    best = compare(lab, name, problem, preset, POPULATIONS, shown=20)
    figures.save(lab, "image-map", pj.plot.restoration(problem, best).figure)


def network(lab):
    name, table = "SPECT", DATA / "tables" / "spect.csv"
    if not table.exists():
        name, table = "Generated table", pj.problems.example_table(700)
    problem = pj.problems.bayesian_network(table)
    preset = shortened(pj.presets.bayesian_network(problem), lab.scale.network)
    best = compare(lab, name, problem, preset, (1, 5, 30), shown=30)
    figures.save(lab, "network-map", pj.plot.network(problem, best).figure)


def compare(lab, name, problem, preset, populations, shown):
    """Return the best individual that PISAA found with 30 chains."""
    # Here the paper's VFSA has no crossover, which makes it our "sa".
    methods, stem = {"PISAA": "pisaa", "PSAA": "psaa", "VFSA": "sa"}, name.lower().replace(" ", "-")

    def run(population, equal_cost=False, method="pisaa", crossover=True):
        keywords = lab.sized(problem, preset, population, equal_cost, crossover)
        return lab.best((stem, method, crossover), problem, keywords | {"method": method})

    with figures.sheet(lab, stem, 1, 3) as axes:
        figures.progress(next(axes), f"{name}: PISAA", figures.by_population(run, populations))
        figures.rivals(axes, name, run, methods, [shown], populations)
    claims.heading(name)
    claims.larger_is_better("κ = 30 beats 1", run)
    for rival in ("PSAA", "VFSA"):
        claims.beats(run, rival, methods[rival], shown)
        claims.gains_more(run, rival, methods[rival])
    if any(move.partners for move in preset["moves"]):
        text = f"Control: PISAA with no crossover beats PSAA at κ = {shown}"
        claims.claim(
            text, run, lambda end: (end(shown, crossover=False), end(shown, method="psaa"))
        )
    return run(30).last

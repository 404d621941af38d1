"""Section 4.3.

Chains start straight. A random 2-D chain crosses itself, and stays above the last edge.
"""

import numpy as np

import pisaa_jax as pj
from benchmarks.paper import claims, figures
from benchmarks.paper.claims import claim, improvement
from benchmarks.paper.lab import shortened
from benchmarks.paper.weights import errors_against_longer_run

POPULATIONS, LENGTHS = (1, 3, 10, 30), (13, 21, 34, 55)
METHODS = {"PISAA": "pisaa", "VFSA": "vfsa", "AESAMC": "aesamc"}


def study(lab):
    for dim in (2, 3):
        fold(lab, dim)


def fold(lab, dim):
    iterations, cap = lab.scale.protein, lab.scale.cap

    def settings(length):
        protein = pj.problems.ab_protein(max(5, cap(length)), cap(dim))
        straight = np.outer(range(len(protein.sequence)), np.eye(protein.dim)[0])
        preset = shortened(pj.presets.ab_protein(protein), iterations)
        return protein, preset | {"x0": protein.angles(straight)}

    def run(population, equal_cost=False, length=55, method="pisaa", cold=False):
        protein, keywords = settings(length)
        if method == "aesamc":
            partition = pj.Partition.uniform(keywords["partition"].low, 0.0, edges=cap(10**4 - 1))
            keywords |= {"temperature": 1.0, "margin": 10.0, "partition": partition}
        if cold:
            keywords["temperature"] = pj.schedules.square_root(2.0, iterations / 400, 0.01)
        keywords = lab.sized(protein, keywords, population, equal_cost) | {"method": method}
        keywords["x0"] = np.tile(keywords["x0"], (keywords["population"], 1))
        name = "protein", protein.dim, len(protein.sequence), method, cold
        return lab.best(name, protein, keywords)

    errors = errors_against_longer_run(lab, ("protein-weights", cap(dim)), *settings(13))
    draw(lab, dim, run, errors)
    judge(dim, run, errors)


def draw(lab, dim, run, errors):
    with figures.sheet(lab, f"proteins-{dim}d", 2, 3) as axes:
        title = f"{dim}-D 55-mer"
        figures.progress(next(axes), title, figures.by_population(run, POPULATIONS))
        lines = {f"{n}-mer": figures.finals(run, POPULATIONS, length=n) for n in LENGTHS}
        figures.against(next(axes), f"{dim}-D, by length", "κ", lines)
        curves = figures.by_population(errors, (1, 10, 30))
        figures.progress(
            next(axes), "13-mer, against a longer run", curves, figures.LOG_WEIGHT_ERROR
        )
        figures.rivals(axes, title, run, METHODS, (3 if dim == 2 else 10, 30), POPULATIONS)


def judge(dim, run, errors):
    claims.heading(f"{dim}-D protein, 55 monomers unless stated")
    for length in LENGTHS:
        claims.larger_is_better(f"κ = 30 beats 1 on the {length}-mer", run, length=length)
    text = "κ gains more on the 55-mer than on the 13-mer"
    claim(text, run, lambda end: (improvement(end), improvement(end, length=13)))
    claims.larger_is_better("The 13-mer's log10 weight error is lower at κ = 30 than at 1", errors)
    for name in ("VFSA", "AESAMC"):
        for population in (3 if dim == 2 else 10, 30):
            claims.beats(run, name, METHODS[name], population)
        claims.gains_more(run, name, METHODS[name])
    claims.beats_single_chains(run)
    text = "Control: PISAA beats a VFSA that cools from 2 to 0.11, κ = 30"
    claim(text, run, lambda end: (end(30), end(30, method="vfsa", cold=True)))

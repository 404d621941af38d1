"""Section 4.2.

In 30-D the chains freeze above the last edge, where θ does nothing. So the partition is varied in
5-D, with the minimum moved off the origin, which the linear crossover would find unaided.
"""

import functools

import numpy as np

import pisaa_jax as pj
from benchmarks.paper import claims, figures
from benchmarks.paper.claims import claim, improvement
from benchmarks.paper.lab import shortened
from benchmarks.paper.weights import errors_against_longer_run

POPULATIONS, FEWER = (1, 5, 14, 30), (1, 5, 30)
DIMENSIONS, DECAYS, GRIDS = (5, 10, 30), (0.0, 0.1, 0.9, 5.0), (10, 50, 400)
MODERATE = (0.1, 0.9)  # the values of λ that the paper recommends
METHODS = {"PISAA": "pisaa", "VFSA": "vfsa", "AESAMC": "aesamc"}


def study(lab):
    preset, cap = shortened(pj.presets.rastrigin(), lab.scale.rastrigin), lab.scale.cap

    def run(
        population, equal_cost=False, dim=30, shift=False, decay=0.1, edges=400, method="pisaa"
    ):
        problem = pj.problems.rastrigin(cap(dim), shift=shift)
        keywords = {"partition": pj.Partition.uniform(-0.01, 40, cap(edges), decay)}
        if method == "aesamc":
            keywords |= {"temperature": 1.0, "margin": 10.0}
        keywords = lab.sized(problem, preset | keywords, population, equal_cost)
        name = "rastrigin", cap(dim), shift, decay, cap(edges), method
        return lab.best(name, problem, keywords | {"method": method})

    small = functools.partial(run, dim=5, shift=True)
    errors = errors_against_longer_run(
        lab, ("rastrigin-weights",), pj.problems.rastrigin(2), preset
    )
    draw(lab, run, small, errors)
    judge(run, errors)
    judge_partition(small)


def draw(lab, run, small, errors):
    with figures.sheet(lab, "rastrigin", 4, 3) as axes:
        figures.progress(next(axes), "30-D", figures.by_population(run, POPULATIONS), span=1e4)
        lines = {f"{d}-D": figures.finals(run, POPULATIONS, dim=d) for d in DIMENSIONS}
        figures.against(next(axes), "By dimension", "κ", lines)
        curves = figures.by_population(errors, FEWER)
        figures.progress(next(axes), "2-D, against a longer run", curves, figures.LOG_WEIGHT_ERROR)

        lines = {f"λ = {d}": {m: small(30, decay=d, edges=m).final for m in GRIDS} for d in DECAYS}
        figures.against(next(axes), "5-D shifted, κ = 30", "edges", lines)
        lines = {f"λ = {decay}": figures.finals(small, FEWER, decay=decay) for decay in DECAYS}
        figures.against(next(axes), "5-D shifted, by λ", "κ", lines)
        lines = {f"{edges} edges": figures.finals(small, FEWER, edges=edges) for edges in GRIDS}
        figures.against(next(axes), "5-D shifted, by grid", "κ", lines)

        figures.rivals(axes, "30-D", run, METHODS, (5, 14), POPULATIONS)
        figures.rivals(axes, "5-D shifted", small, METHODS, (5, 30), FEWER)


def judge(run, errors):
    claims.heading("Rastrigin, 30-D unless stated")
    for dim in DIMENSIONS:
        claims.larger_is_better(f"κ = 30 beats 1 in {dim}-D", run, dim=dim)
    claims.larger_is_better("κ = 5 beats 1", run, large=5)
    text = "κ gains more in 30-D than in 5-D"
    claim(text, run, lambda end: (improvement(end), improvement(end, dim=5)))
    text = "κ = 1 to 5 gains more than 5 to 30"
    claim(text, run, lambda end: (improvement(end, 1, 5), improvement(end, 5, 30)))
    for population in FEWER[1:]:
        text = f"The log10 weight error in 2-D is lower at κ = {population} than at 1"
        claims.larger_is_better(text, errors, large=population)
    for name in ("VFSA", "AESAMC"):
        for population in (5, 14):
            claims.beats(run, name, METHODS[name], population)
        for small in (1, 14):
            claims.gains_more(run, name, METHODS[name], small)
    claim("PISAA still improves from κ = 14 to 30", run, lambda end: (end(30), end(14)))
    claims.beats_single_chains(run)


def judge_partition(small):
    def average(end, decays=DECAYS, grids=GRIDS):
        return np.mean([end(30, decay=d, edges=m) for d in decays for m in grids], axis=0)

    def lead(end, edges):
        return average(end, MODERATE, [edges]) - average(end, [0.0, 5.0], [edges])

    claims.heading("Rastrigin, 5-D and shifted")
    for m in (10, 50):
        text = f"400 edges beat {m} at κ = 30, averaged over λ"
        claim(text, small, lambda end, m=m: (average(end, grids=[400]), average(end, grids=[m])))
    for d in (0.0, 5.0):
        text = f"λ = 0.1 and 0.9 beat {d:g} at κ = 30, averaged over grids"
        claim(text, small, lambda end, d=d: (average(end, MODERATE), average(end, [d])))
    text = "They lead by more with 400 edges than with 10"
    claim(text, small, lambda end: (lead(end, 400), lead(end, 10)))
    text = "κ gains more with λ = 0.1 than with 5"
    claim(text, small, lambda end: (improvement(end), improvement(end, decay=5.0)))
    text = "κ gains more with 400 edges than with 10"
    claim(text, small, lambda end: (improvement(end), improvement(end, edges=10)))
    for name in ("VFSA", "AESAMC"):
        for population in (5, 30):
            claims.beats(small, name, METHODS[name], population)

"""Section 4.1: the weights against the truth, and the theorem on relative efficiency."""

import functools

import numpy as np
from scipy import special, stats

import pisaa_jax as pj
from benchmarks.common import print_row
from benchmarks.paper import report
from pisaa_jax.problems.mixture import MEANS

VARIANCE, EDGES = 0.001, np.linspace(0, 9, 19)
REPLICATES_FACTOR = 4  # a mean squared error needs more replicates than a mean


@functools.cache
def quadrature():
    """The energy of quasi-random points from wider components, under ours and under those."""
    wide = 2.5 * VARIANCE
    offsets = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random_base2(15)) * np.sqrt(wide)
    points = (MEANS[:, None] + offsets).reshape(-1, 1, 2)
    squares = np.sum((points - MEANS) ** 2, axis=-1)
    return [
        np.log(40 * np.pi * v) - special.logsumexp(-squares / (2 * v), axis=1)
        for v in (VARIANCE, wide)
    ]


@functools.cache
def true_masses(temperatures):
    energy, proposal = quadrature()
    subregion = np.searchsorted(EDGES, energy)
    return np.array(
        [np.bincount(subregion, special.softmax(proposal - energy / t), 20) for t in temperatures]
    )


def squared_error(lab, population, power, iterations):
    """Of the normalised log weights, against the truth at each record's own temperature."""
    preset = pj.presets.gaussian_mixture(iterations)
    preset |= {"population": population, "gain": pj.schedules.gain(100, power)}
    name, replicates = (
        f"mixture-{population}-{power}-{iterations}",
        REPLICATES_FACTOR * lab.scale.replicates,
    )
    curves = lab.masses(name, pj.problems.gaussian_mixture(), replicates=replicates, **preset)
    truth = true_masses(tuple(preset["temperature"](curves.iteration).tolist()))
    errors = np.log(np.maximum(curves.values, 1e-30)) - np.log(truth)
    return curves._replace(values=np.sum(errors**2, axis=-1)), truth[-1]


def slope(errors):
    """Of log mean squared error against log κ, with a 95% bootstrap interval."""
    generator = np.random.default_rng(0)
    resampled = [generator.choice(e, (2000, len(e))).mean(1) for e in errors.values()]
    slopes = np.polyfit(np.log(list(errors)), np.log(resampled), 1)[0]
    fitted = np.polyfit(np.log(list(errors)), np.log([e.mean() for e in errors.values()]), 1)[0]
    return fitted, *np.quantile(slopes, [0.025, 0.975])


def run(lab):
    n, some = lab.scale.iterations["mixture"], lab.scale.some
    populations, powers = [1, *some(30, 10, 2, 4, 20)], some(0.55, 0.75, 0.95, 0.65, 0.85, 1.0)
    sizes = [2, 4, 10, 20, 30] if lab.scale.levels > 1 else populations
    runs = {p: {k: squared_error(lab, k, p, n)[0] for k in populations} for p in powers}
    equal_cost = {p: {k: squared_error(lab, k, p, n // k)[0] for k in {1, *sizes}} for p in powers}
    truth, first = squared_error(lab, 1, 0.55, n)[1], runs[0.55]

    with report.figure(lab, "mixture", 2, 2) as axes:
        ax = next(axes)
        for i, k in enumerate(populations):
            mean, error = report.mean_and_error(first[k].last[:, :6] / truth[:6])
            ax.errorbar(
                np.arange(1, 7) + 0.1 * i, mean, error, fmt="o", capsize=3, label=f"κ = {k}"
            )
        ax.axhline(1, color="black", linewidth=1)
        ax.set(title="Weights against the truth", xlabel="subregion", ylabel="estimate / truth")
        ax.legend(fontsize="small")
        label = "squared error of log weights"
        report.progress(next(axes), "Error, β = 0.55", report.by_population(first), label, "log")
        lines = {f"β = {p}": report.finals(runs[p]) for p in powers}
        report.against(next(axes), "Error at the end", "κ", lines, label, "log")
        ax, single = next(axes), {p: equal_cost[p][1].final.mean() for p in powers}
        lines = {f"β = {p}": {k: equal_cost[p][k].final / single[p] for k in sizes} for p in powers}
        report.against(
            ax, "At equal cost; dashed: κ^(β-1)", "κ", lines, "error / one chain's", "log"
        )
        for i, p in enumerate(powers):
            ax.plot(sizes, np.array(sizes, float) ** (p - 1), "--", color=f"C{i}")

    worst = [
        np.abs(runs.last[:, :6].mean(0) - truth[:6]).max()
        for runs in (first[30], equal_cost[0.55][30])
    ]
    text = "Mixture: the first six masses converge to the truth (within 0.01), κ = 30"
    print_row(
        text, f"largest error {worst[0]:.4f}", *("holds" if w < 0.01 else "fails" for w in worst)
    )
    early = first[30]._replace(values=first[30].at(n / 100)[:, None])
    report.claim("Mixture: the error falls over the last 99% of the run", first[30], early)
    for p in powers:
        large, small, cheap = runs[p][30].final, runs[p][1].final, equal_cost[p][30].final
        measured = f"{report.brief(large)} against {report.brief(small)}"
        at_equal_cost = f"{report.verdict(cheap, small)} ({report.brief(cheap)})"
        text = f"Mixture: weight error, β = {p}: κ = 30 beats 1"
        print_row(text, measured, report.verdict(large, small), at_equal_cost)
    for p in powers:
        fitted, low, high = slope({k: equal_cost[p][k].final for k in sizes})
        text = f"Mixture: log relative efficiency has slope β - 1 = {p - 1:.2f} in log κ"
        outcome = "holds" if low <= p - 1 <= high else "fails"
        print_row(text, f"{fitted:.2f}, 95% interval {low:.2f} to {high:.2f}", "n/a", outcome)

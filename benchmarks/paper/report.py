"""Figures with 95% error bars over replicates, and verdicts on claims."""

import contextlib

import numpy as np
from matplotlib import pyplot
from matplotlib.ticker import NullFormatter
from scipy import stats

from benchmarks.common import print_row


def mean_and_error(values):
    return np.mean(values, axis=0), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values, axis=0)


@contextlib.contextmanager
def figure(lab, name, rows, columns):
    drawn, axes = pyplot.subplots(
        rows, columns, figsize=(4.6 * columns, 3.5 * rows), layout="constrained"
    )
    yield iter(np.ravel(axes))
    drawn.savefig(lab.folder / f"{name}.png", dpi=80)
    pyplot.close(drawn)


def progress(ax, title, curves, ylabel="best energy", yscale="linear"):
    """`curves` maps labels to `Curves`. The first 1% of a run would dwarf the rest."""
    for label, curve in curves.items():
        shown = curve.iteration >= curve.iteration[-1] / 100
        mean, error = mean_and_error(curve.values[:, shown])
        ax.plot(curve.iteration[shown], mean, label=label)
        ax.fill_between(
            curve.iteration[shown], _floor(mean, error, yscale), mean + error, alpha=0.2
        )
    ax.set(title=title, xlabel="iteration", ylabel=ylabel, xscale="log", yscale=yscale)
    ax.legend(fontsize="small")


def against(ax, title, xlabel, lines, ylabel="best energy", yscale="linear"):
    """`lines` maps labels to dicts from x to one value for each replicate."""
    for label, points in lines.items():
        mean, error = np.transpose([mean_and_error(values) for values in points.values()])
        bars = [mean - _floor(mean, error, yscale), error]
        ax.errorbar(list(points), mean, bars, marker="o", markersize=4, capsize=3, label=label)
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel, xscale="log", yscale=yscale)
    ax.set_xticks(list(points), list(map(str, points)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="small")


def finals(curves):
    return {x: curve.final for x, curve in curves.items()}


def by_population(curves):
    return {f"κ = {population}": curve for population, curve in curves.items()}


def verdict(lower, higher):
    """Whether the first mean is the lower, by Welch's test at 5%."""
    if np.ptp(np.concatenate([lower, higher])) == 0:
        return "undecided"
    if not stats.ttest_ind(lower, higher, equal_var=False).pvalue < 0.05:
        return "undecided"
    return "holds" if np.mean(lower) < np.mean(higher) else "fails"


def brief(values):
    mean, error = mean_and_error(values)
    return f"{mean:.2f} ± {error:.2f}" if abs(mean) >= 1 else f"{mean:.2g} ± {error:.1g}"


def claim(text, better, worse, cost_ratio=1):
    """Claim that `better` ends lower. It costs `cost_ratio` times as much for each iteration."""
    measured = f"{brief(better.final)} against {brief(worse.final)}"
    equal_cost = better.at(better.iteration[-1] / cost_ratio)
    at_equal_cost = verdict(equal_cost, worse.final)
    if cost_ratio != 1:
        at_equal_cost += f" ({brief(equal_cost)})"
    print_row(text, measured, verdict(better.final, worse.final), at_equal_cost)


def claim_larger_is_better(text, curves):
    small, large = min(curves), max(curves)
    claim(f"{text}: κ = {large} beats {small}", curves[large], curves[small], large / small)


def claim_beats_rivals(text, by_method):
    """`by_method` maps names to dicts from κ to `Curves`; PISAA is first."""
    (_, ours), *others = by_method.items()
    small, large = min(ours), max(ours)
    for name, theirs in others:
        claim(f"{text}: PISAA beats {name}, κ = {large}", ours[large], theirs[large])
    for name, theirs in others:
        gains = [curves[large].final - curves[small].final for curves in (ours, theirs)]
        measured = f"{brief(gains[0])} against {brief(gains[1])}"
        print_row(f"{text}: PISAA gains more from κ than {name}", measured, verdict(*gains), "n/a")


def _floor(mean, error, yscale):
    return np.maximum(mean - error, mean / 10) if yscale == "log" else mean - error

"""Figures with 95% error bars over replicates."""

import contextlib
import itertools

import numpy as np
from matplotlib import pyplot
from matplotlib.ticker import NullLocator

from benchmarks.paper.claims import mean_and_error

ENERGY, WEIGHT_ERROR = "best energy", "squared error of log weights"
LOG_WEIGHT_ERROR = f"log10 {WEIGHT_ERROR}"
LINEAR = (ENERGY, LOG_WEIGHT_ERROR)  # the other quantities get a log axis
DASHES = ("-", "--", ":", "-.")  # so that a line shows through another that coincides with it


@contextlib.contextmanager
def sheet(lab, name, rows, columns):
    size = (4.6 * columns, 3.5 * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    yield iter(np.ravel(axes))
    save(lab, name, figure)


def save(lab, name, figure):
    figure.savefig(lab.folder / f"{name}.png", dpi=90)
    pyplot.close(figure)


def progress(ax, title, curves, ylabel=ENERGY, span=1e3):
    """`curves` maps labels to `Curves`. The start would dwarf the last `span`-fold of a run."""
    for (label, curve), dashes in zip(curves.items(), itertools.cycle(DASHES)):
        shown = curve.iteration >= max(1, curve.iteration[-1] / span)
        mean, low, high = _interval(curve.values[:, shown], ylabel)
        ax.plot(curve.iteration[shown], mean, dashes, label=label)
        ax.fill_between(curve.iteration[shown], low, high, alpha=0.2)
    _label(ax, title, "iteration", ylabel)


def against(ax, title, xlabel, lines, ylabel=ENERGY):
    """`lines` maps labels to dicts from x to one value for each replicate."""
    for (label, points), dashes in zip(lines.items(), itertools.cycle(DASHES)):
        mean, low, high = _interval(np.transpose(list(points.values())), ylabel)
        style = {"linestyle": dashes, "marker": "o", "markersize": 4, "capsize": 3}
        ax.errorbar(list(points), mean, [mean - low, high - mean], label=label, **style)
    _label(ax, title, xlabel, ylabel)
    ax.set_xticks(list(points), list(map(str, points)))
    ax.xaxis.set_minor_locator(NullLocator())


def by_population(run, populations, **settings):
    return {f"κ = {population}": run(population, **settings) for population in populations}


def finals(run, populations, **settings):
    return {population: run(population, **settings).final for population in populations}


def rivals(axes, title, run, methods, shown, populations):
    """Progress at each population in `shown`, then the best energy against the population."""
    for population in shown:
        curves = {name: run(population, method=method) for name, method in methods.items()}
        progress(next(axes), f"{title}, κ = {population}", curves)
    lines = {name: finals(run, populations, method=method) for name, method in methods.items()}
    against(next(axes), f"{title}, at the end", "κ", lines)


def _interval(values, ylabel):
    mean, error = mean_and_error(values)
    low = mean - error if ylabel in LINEAR else np.maximum(mean - error, mean / 10)
    return mean, low, mean + error


def _label(ax, title, xlabel, ylabel):
    yscale = "linear" if ylabel in LINEAR else "log"
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel, xscale="log", yscale=yscale)
    ax.legend(fontsize="small")

"""How a run went."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pisaa_jax.core.problem import Problem
from pisaa_jax.driver.results import Result, Samples
from pisaa_jax.plot.canvas import BLUE, GREY, ORANGE, axes_or_new

GRID = 200
LOG_DENSITY_SHOWN = 15  # below the peak


def convergence(result: Result, ax: Any = None, label: str | None = None) -> Any:
    """The best energy against evaluations: the replicates' median, in a band of their range.

    With a `label`, several results can share the axes.
    """
    ax, trace = axes_or_new(ax), result.trace
    best = np.where(np.isfinite(trace.best_energy), trace.best_energy, np.nan)
    median, low, high = np.median(best, axis=0), best.min(0), best.max(0)
    name = label or (f"median of {len(best)} replicates" if len(best) > 1 else "best so far")
    (line,) = ax.step(trace.evaluations, median, where="post", label=name)
    band = "their range" if label is None and len(best) > 1 else None
    style = {"step": "post", "color": line.get_color(), "alpha": 0.2, "linewidth": 0}
    ax.fill_between(trace.evaluations, low, high, label=band, **style)
    ax.set(xscale="log", xlabel="evaluations", ylabel="best energy so far")
    if label is None:
        ax.set_title(f"Best energy {result.fun:.7g}")
        # The first values can be huge, and would flatten the rest.
        top = high[len(high) // 16]
        if np.nanmax(high, initial=0) - result.fun > 5 * (top - result.fun) > 0:
            ax.set_ylim(result.fun - 0.05 * (top - result.fun), top + 0.3 * (top - result.fun))
    ax.legend()
    return ax


def weights(result: Result | Samples, ax: Any = None) -> Any:
    """The learned bias θ of each subregion, one line for each replicate."""
    ax, theta = axes_or_new(ax), result.statistics.theta
    centred = theta - np.nanmax(theta, axis=1, keepdims=True, initial=-np.inf)
    lines = ax.plot(centred.T, marker=".", color=BLUE, alpha=0.7)
    ax.set(ylabel="θ, relative to its largest", title="The bias: a higher θ pushes chains away")
    ax.legend(lines[:1], ["one replicate"])
    return _by_subregion(ax)


def visits(result: Result | Samples, ax: Any = None) -> Any:
    """The share of time spent in each subregion, against the desired share π."""
    ax, statistics = axes_or_new(ax), result.statistics
    subregions = np.arange(statistics.visits.shape[1])
    ax.bar(subregions, statistics.visits.mean(0), color=BLUE, label="visited")
    ax.plot(subregions, statistics.desired.mean(0), ".-", color=ORANGE, label="desired (π)")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(ylabel="share of visits", title="Where the chains spent their time")
    ax.legend()
    return _by_subregion(ax)


def acceptance(result: Result | Samples, ax: Any = None) -> Any:
    """The share of each move's proposals that were accepted."""
    ax, statistics = axes_or_new(ax), result.statistics
    rates = statistics.accepted / np.maximum(statistics.proposed, 1)
    bars = ax.barh(np.arange(len(rates)), rates, color=BLUE, tick_label=statistics.moves)
    labels = [f"{r:.1%} of {n:,}" for r, n in zip(rates, statistics.proposed, strict=True)]
    ax.bar_label(bars, labels, padding=4)
    ax.set(xlim=(0, max(1, rates.max() + 0.45)), xticks=np.linspace(0, 1, 5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="proposals accepted", title="Acceptance by move", ylim=(len(rates) - 0.4, -0.6))
    return ax


def draws(
    samples: Samples,
    logdensity: Callable[[Any], Any] | Problem | None = None,
    ax: Any = None,
    coordinates: tuple[int, int] = (0, 1),
) -> Any:
    """2,000 equally weighted draws of two coordinates; in 2-D, over the density if it is given."""
    leaves = jax.tree.leaves(samples.resample(2000))
    points = np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
    if points.shape[1] < 2 or (logdensity is not None and points.shape[1] != 2):
        raise ValueError(
            f"draws needs 2 coordinates, or more with no density; got {points.shape[1]}"
        )
    ax = axes_or_new(ax, (6, 4.8))
    ax.scatter(
        *points[:, coordinates].T, s=4, color="#C2410C", linewidth=0, zorder=2, label="draws"
    )
    if logdensity is not None:
        xs, ys = (np.linspace(low, high, GRID) for low, high in (ax.get_xlim(), ax.get_ylim()))
        heights = _heights(logdensity, np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2))
        heights = np.fmax(heights - np.nanmax(heights), -LOG_DENSITY_SHOWN).reshape(GRID, GRID)
        levels = np.linspace(-LOG_DENSITY_SHOWN, 0, 11)
        contours = ax.contourf(xs, ys, heights, levels, cmap="Blues", alpha=0.7, zorder=1)
        ax.figure.colorbar(contours, ax=ax, label="log density, relative to the peak")
    first, second = coordinates
    ax.set(xlabel=f"x[{first}]", ylabel=f"x[{second}]", title="Equally weighted draws")
    ax.legend(markerscale=3, edgecolor=GREY)
    return ax


def _heights(logdensity: Any, points: np.ndarray) -> np.ndarray:
    function = logdensity.energy if isinstance(logdensity, Problem) else logdensity
    try:
        values = np.asarray(jax.vmap(function)(points))
    except Exception:  # not traceable; an error of the function's own comes again below
        values = np.array([function(point) for point in points])
    return -values if isinstance(logdensity, Problem) else values


def _by_subregion(ax: Any) -> Any:
    ax.set_xlabel("subregion, from low energy to high")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax

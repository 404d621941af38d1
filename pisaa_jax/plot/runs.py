"""How a run went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter, ScalarFormatter

from pisaa_jax.api.result import Result
from pisaa_jax.api.samples import Samples
from pisaa_jax.plot.canvas import BLUE, ORANGE, axes_or_new


def convergence(result: Result, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The lowest value against evaluations: the replicates' median, in a band of their range.

    Args:
        result: The result of `minimize`.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        label: A name for the line, so that several results can share the axes.

    Returns:
        The axes.

    Raises:
        TypeError: If `result` is from `sample`.

    Examples:
        >>> import pisaa_jax as pj
        >>> ax = pj.plot.convergence(pj.minimize(lambda x: x @ x, [(-1, 2)] * 2))
    """
    if isinstance(result, Samples):
        raise TypeError("convergence draws a result of minimize; for samples, use draws or visits")
    ax, trace = axes_or_new(ax), result.trace
    best = np.where(np.isfinite(trace.best_energy), trace.best_energy, np.nan)
    median, low, high = np.median(best, axis=0), best.min(0), best.max(0)
    name = label or (f"median of {len(best)} replicates" if len(best) > 1 else "best so far")
    (line,) = ax.step(trace.evaluations, median, where="post", label=name)
    band = "their range" if label is None and len(best) > 1 else None
    style = {"step": "post", "color": line.get_color(), "alpha": 0.2, "linewidth": 0}
    ax.fill_between(trace.evaluations, low, high, label=band, **style)
    ax.set(xscale="log", xlabel="evaluations", ylabel="lowest value so far")
    if (trace.evaluations > 10 * trace.evaluations[:1]).any():  # minor labels would overlap
        ax.xaxis.set_minor_formatter(NullFormatter())
    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)  # it would run into the title
    if label is None:
        ax.set_title(f"Lowest value {result.fun:.7g}")
        # The first values can be huge, and would flatten the rest.
        gaps = high[len(high) // 16 :] - result.fun
        rounding = 1e-6 * abs(result.fun)
        gaps = gaps[gaps > rounding]
        top = result.fun + (gaps[gaps <= 30 * np.median(gaps)].max() if gaps.size else 0)
        if np.nanmax(high, initial=0) - result.fun > 5 * (top - result.fun) > 0:
            ax.set_ylim(result.fun - 0.05 * (top - result.fun), top + 0.3 * (top - result.fun))
        elif np.ptp(ax.get_ylim()) < rounding < np.inf:
            ax.set_ylim(result.fun - 100 * rounding, result.fun + 100 * rounding)
    ax.legend()
    return ax


def weights(result: Result | Samples, ax: Axes | None = None) -> Axes:
    """The learned bias θ of each subregion, one line for each replicate.

    Args:
        result: The result of `minimize` or `sample`, from a run with chains.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import pisaa_jax as pj
        >>> samples = pj.sample(lambda x: -(x @ x) / 2, [(-9, 9)] * 2, iterations=300)
        >>> ax = pj.plot.weights(samples)
    """
    ax, theta = axes_or_new(ax), result.statistics.theta
    centred = theta - np.nanmax(theta, axis=1, keepdims=True, initial=-np.inf)
    lines = ax.plot(centred.T, marker=".", color=BLUE, alpha=0.7)
    ax.set(ylabel="θ, relative to its largest", title="The bias: a higher θ pushes chains away")
    ax.legend(lines[:1], ["a line for each replicate"])
    return _by_subregion(_noting_no_chains(ax, result))


def visits(result: Result | Samples, ax: Axes | None = None) -> Axes:
    """The share of time spent in each subregion, against the desired share π.

    Args:
        result: The result of `minimize` or `sample`, from a run with chains.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import pisaa_jax as pj
        >>> samples = pj.sample(lambda x: -(x @ x) / 2, [(-9, 9)] * 2, iterations=300)
        >>> ax = pj.plot.visits(samples)
    """
    ax, statistics = axes_or_new(ax), result.statistics
    subregions = np.arange(statistics.visits.shape[1])
    ax.bar(subregions, statistics.visits.mean(0), color=BLUE, label="visited")
    ax.plot(subregions, statistics.desired.mean(0), ".-", color=ORANGE, label="desired (π)")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(ylabel="share of visits", title="Where the chains spent their time")
    ax.legend()
    return _by_subregion(_noting_no_chains(ax, result))


def acceptance(result: Result | Samples, ax: Axes | None = None) -> Axes:
    """The share of each move's proposals that were accepted.

    Args:
        result: The result of `minimize` or `sample`, from a run with chains.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import pisaa_jax as pj
        >>> samples = pj.sample(lambda x: -(x @ x) / 2, [(-9, 9)] * 2, iterations=300)
        >>> ax = pj.plot.acceptance(samples)
    """
    ax, statistics = axes_or_new(ax), result.statistics
    rates = statistics.accepted / np.maximum(statistics.proposed, 1)
    bars = ax.barh(np.arange(len(rates)), rates, color=BLUE, tick_label=statistics.moves)
    tried = zip(rates, statistics.proposed, strict=True)
    labels = [f"{rate:.1%} of {count:,}" if count else "not tried" for rate, count in tried]
    ax.bar_label(bars, labels, padding=4)
    ax.set(xlim=(0, max(1, rates.max() + 0.45)), xticks=np.linspace(0, 1, 5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="proposals accepted", title="Acceptance by move", ylim=(len(rates) - 0.4, -0.6))
    return _noting_no_chains(ax, result)


def _noting_no_chains(ax: Any, result: Result | Samples) -> Any:
    if not result.statistics.proposed.any():
        words = "This run needed no chains.\nGive iterations to run them."
        ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", va="center")
    return ax


def _by_subregion(ax: Any) -> Any:
    ax.set_xlabel("subregion, from low energy to high")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax

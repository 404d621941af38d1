"""The corner plot: each parameter's marginal density, and each pair's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import gaussian_filter

from pisaa_jax.api.samples import Samples, columns
from pisaa_jax.plot.canvas import BLUE, GREY

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PARAMETERS = 8  # that are shown unasked
BINS = 64
SHARES = (0.99, 0.95, 0.68)  # of the mass, within each contour
SHADES = ("#D6E8F3", "#85BBDA", BLUE)
TAIL = 0.001  # left out at each end, so that one far draw does not squeeze the picture


def corner(samples: Samples, parameters: Sequence[int | str] | None = None) -> "Figure":
    """Histograms of parameters, and the regions that hold 68, 95 and 99% of each pair.

    Args:
        samples: The result of `sample`.
        parameters: Places, or names as `print(samples)` shows them. By default, the first eight.

    Returns:
        A new matplotlib figure.

    Raises:
        ValueError: If a parameter does not exist, or `samples` is a whole batch.

    Examples:
        >>> import pisaa_jax as pj
        >>> samples = pj.sample(lambda x: -(x @ x) / 2, [(-9, 9)] * 2)
        >>> figure = pj.plot.corner(samples)
    """
    from matplotlib import pyplot  # only here, because it chooses a display backend

    weights = samples._weights()
    names, values = columns(samples.draws)
    chosen = _places(names, parameters)
    limits = columns(samples.quantile([TAIL, 0.05, 0.5, 0.95, 1 - TAIL]))[1][:, chosen].T
    values = values[:, chosen].astype(float)
    count = len(chosen)
    edges = [_edges(column, *row[[0, -1]]) for column, row in zip(values.T, limits, strict=True)]
    figure = pyplot.figure(figsize=(1.6 * count + 1.6,) * 2, layout="constrained")
    grid = figure.add_gridspec(count, count)
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        ax = figure.add_subplot(grid[row, column])
        if row == column:
            _marginal(ax, values[:, row], weights, edges[row], limits[row, 1:4])
        else:
            _pair(ax, values[:, column], values[:, row], weights, edges[column], edges[row])
        labels = [names[chosen[i]].replace("$", r"\$") for i in (column, row)]
        is_bottom, is_left = row == count - 1, column == 0 and row > 0
        ax.set(
            xlabel=labels[0] * is_bottom, ylabel=labels[1] * is_left, xlim=edges[column][[0, -1]]
        )
        ax.tick_params(labelbottom=is_bottom, labelleft=is_left, labelsize=8)
        ax.locator_params(axis="x" if row == column else "both", nbins=4)
    marks = figure.axes[0].lines[:2], ("5% and 95%", "median")
    figure.legend(*marks, loc="upper right" if count > 1 else "outside upper right", frameon=False)
    if parameters is None and count < len(names):
        figure.suptitle(f"The first {count} of {len(names):,} parameters")
    return figure


def _places(names: list[str], parameters: Sequence[int | str] | None) -> list[int]:
    if parameters is None:
        return list(range(min(len(names), MOST_PARAMETERS)))
    places = {key: place for place, name in enumerate(names) for key in (place, name)}
    wanted = [parameters] if isinstance(parameters, str) else list(parameters)
    if not wanted or not all(parameter in places for parameter in wanted):
        raise ValueError(
            f"parameters must be places below {len(names)}, or names such as {names[0]!r}; "
            f"got {parameters!r}"
        )
    return [places[parameter] for parameter in wanted]


def _edges(values: np.ndarray, low: float, high: float) -> np.ndarray:
    if high - low < BINS and (values == values.round()).all():
        return np.arange(low - 1.5, high + 2)
    margin = 0.05 * (high - low) or 0.5
    return np.linspace(low - margin, high + margin, BINS + 1)


def _marginal(
    ax: "Axes", values: np.ndarray, weights: np.ndarray, edges: np.ndarray, marks: np.ndarray
) -> None:
    ax.stairs(np.histogram(values, edges, weights=weights)[0], edges, fill=True, color=SHADES[1])
    for mark, style in zip(marks, (":", "-", ":"), strict=True):
        ax.axvline(mark, color=GREY, linestyle=style, linewidth=0.8)
    ax.set_yticks([])
    ax.spines[["left", "top", "right"]].set_visible(False)


def _pair(
    ax: "Axes", x: np.ndarray, y: np.ndarray, weights: np.ndarray, *edges: np.ndarray
) -> None:
    mass = np.histogram2d(x, y, edges, weights=weights)[0]
    mass = gaussian_filter(mass, [0.7 * (len(side) == BINS + 1) for side in edges])
    ordered = np.sort(mass.ravel())[::-1]
    levels = ordered[np.searchsorted(ordered.cumsum(), np.array(SHARES) * ordered.sum())]
    levels = np.append(levels, 2 * ordered[0]) * (1 - 1e-6 * np.arange(len(SHARES), -1, -1))
    centres = [(side[1:] + side[:-1]) / 2 for side in edges]
    ax.contourf(*centres, mass.T, levels, colors=SHADES)

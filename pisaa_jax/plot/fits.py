"""A fit beside its data, and the profiles of its parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from pisaa_jax.api.profile import Profile
from pisaa_jax.api.result import Result
from pisaa_jax.api.summary import named_values
from pisaa_jax.objective.calls import unmasked
from pisaa_jax.plot.canvas import BLUE, GREY, ORANGE, axes_or_new

CURVE_POINTS, MANY_POINTS = 400, 300
MOST_PANELS = 36


def fit(
    result: Result,
    model: Callable[[np.ndarray, Any], Any],
    x: ArrayLike,
    y: ArrayLike,
    sigma: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data and the fitted curve in a band of two standard errors, above the residuals.

    Args:
        result: A fit. Without a covariance there is no band.
        model: `model(x, parameters)`, which returns a value for each `x`.
        x: Where the data were measured.
        y: The data.
        sigma: Their errors, if known. The residuals are then drawn in these units.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes of the data. Those of the residuals are its `child_axes[0]`.

    Raises:
        ValueError: If `x`, `y` and the model's values are not vectors of one length.

    Examples:
        >>> import numpy as np, pisaa_jax as pj
        >>> t, y = np.arange(4.0), np.array([0.1, 0.9, 2.1, 2.9])
        >>> line = pj.least_squares(lambda p: p[0] * t - y, [(0, 5)])
        >>> ax = pj.plot.fit(line, lambda t, p: p[0] * t, t, y)
    """
    x, y = unmasked(x).astype(float), unmasked(y).astype(float)
    if x.ndim != 1 or y.shape != x.shape or not np.isfinite(x).any():
        raise ValueError(
            f"x and y must be vectors of one length, got shapes {x.shape} and {y.shape}"
        )
    if np.ndim(result.fun):
        raise ValueError(
            "this is a batch of fits: take one, with jax.tree.map(lambda a: a[0], fits)"
        )
    grid = np.linspace(np.nanmin(x), np.nanmax(x), CURVE_POINTS)
    grid = np.union1d(grid, x[np.isfinite(x)])

    def curve(parameters: Any) -> Any:
        return model(grid, parameters)

    values, errors = (curve(result.x), 0) if result.covariance is None else result.derived(curve)
    if np.shape(values) != grid.shape:
        raise ValueError(
            f"model(x, parameters) must return a value for each x, got shape {np.shape(values)} "
            f"for {grid.size} of them"
        )
    ax, size = axes_or_new(ax, (6.4, 5.2)), 4 if len(x) < MANY_POINTS else 1.5
    ax.errorbar(x, y, sigma, fmt="o", color=GREY, markersize=size, elinewidth=0.8, label="data")
    ax.plot(grid, values, color=BLUE, zorder=3, label="fit")
    ax.set(ylim=ax.get_ylim(), ylabel="y")  # a wide band must not squash the data
    if result.covariance is not None:
        label = (
            "two standard errors" if np.isfinite(errors).any() else "no band: errors are infinite"
        )
        band = np.asarray(values - 2 * errors), np.asarray(values + 2 * errors)
        ax.fill_between(grid, *band, color=BLUE, alpha=0.25, linewidth=0, zorder=2.5, label=label)
    ax.legend()
    ax.tick_params(labelbottom=False)

    below = ax.inset_axes((0, -0.33, 1, 0.3), sharex=ax)
    residuals = (y - np.interp(x, grid, values)) / (1.0 if sigma is None else unmasked(sigma))
    below.axhline(0, color=BLUE, linewidth=1)
    below.plot(x, residuals, "o", color=GREY, markersize=size)
    below.set(xlabel="x", ylabel="data - fit" if sigma is None else "(data - fit) / σ")
    return ax


def profile(limits: Profile) -> Figure:
    """How far chi-square rises along each parameter, with the threshold and the interval.

    Args:
        limits: The result of `Result.profile`.

    Returns:
        A figure with a panel for each parameter.

    Raises:
        TypeError: If `limits` is another kind of result.
        ValueError: If it holds more than 36 parameters.

    Examples:
        >>> import pisaa_jax as pj
        >>> fit = pj.minimize(lambda x: (x[0] - 3) ** 2 / 2, [(0, 10)], errordef=0.5)
        >>> figure = pj.plot.profile(fit.profile(0.95))
    """
    from matplotlib import pyplot  # only here, because it chooses a display backend

    if not isinstance(limits, Profile):
        raise TypeError(f"profile draws the result of fit.profile(), got {type(limits).__name__}")
    if (count := len(limits.curves)) > MOST_PANELS:
        raise ValueError(f"profile draws at most {MOST_PANELS} parameters: give fit.profile names")
    columns = min(count, max(3, math.ceil(count**0.5)))
    rows, best = math.ceil(count / columns), dict(named_values(limits.x))
    figure = pyplot.figure(
        figsize=(max(3.2 * columns, 4.5), 2.5 * rows + 0.4), layout="constrained"
    )
    for place, (name, curve) in enumerate(limits.curves.items()):
        ax = figure.add_subplot(rows, columns, place + 1)
        _panel(ax, curve, limits.pieces[name], limits.threshold, name in limits._logarithmic)
        ax.plot(best[name], 0, "o", color=BLUE, clip_on=False)
        ax.set_xlabel(name, parse_math=False)
        ax.set_ylabel("rise in χ²" if place % columns == 0 else "")
    figure.suptitle(f"Profiles, with the {100 * limits.level:.4g}% intervals shaded")
    return figure


def _panel(ax: Axes, curve: np.ndarray, pieces: np.ndarray, threshold: float, is_log: bool) -> None:
    curve = curve[curve[:, 1] < 2 * threshold]
    values, rises = curve.T
    # No line joins two pieces, since nothing was computed between them.
    gaps = np.searchsorted(values, (pieces[1:, 0] + pieces[:-1, 1]) / 2)
    ax.plot(np.insert(values, gaps, np.nan), np.insert(rises, gaps, np.nan), ".-", color=BLUE)
    ax.axhline(threshold, color=ORANGE, linestyle="--")
    ax.set(ylim=(0, 1.5 * threshold), xscale="log" if is_log else "linear")
    if is_log and len(values) and values[-1] < 20 * values[0]:
        ax.set_xscale("linear")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlim(ends := ax.get_xlim())
    for low, high in np.clip(pieces[~np.isnan(pieces).any(1)], *ends):
        ax.axvspan(low, high, color=BLUE, alpha=0.12, linewidth=0)
    sides = [
        side for side, end in (("below", pieces[0, 0]), ("above", pieces[-1, 1])) if np.isinf(end)
    ]
    ax.set_title(f"open {' and '.join(sides)}" if sides else "", fontsize="medium")

"""Draws over the density that they came from."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from pisaa_jax.api.samples import Samples, columns
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import key_orders
from pisaa_jax.objective.layout import Layout
from pisaa_jax.objective.rows import map_rows
from pisaa_jax.plot.canvas import BLUE, GREY, axes_or_new

GRID = 200
LOG_DENSITY_SHOWN = 15  # below the peak
RED = "#C2410C"

Heights = Callable[[np.ndarray], np.ndarray]  # from rows of coordinates to log densities


def draws(
    samples: Samples,
    logdensity: Callable[[Any], Any] | Problem | None = None,
    ax: Axes | None = None,
    coordinates: tuple[int, int] = (0, 1),
) -> Axes:
    """Equally weighted draws of two coordinates, or a histogram if there is only one.

    Args:
        samples: The result of `sample`.
        logdensity: A function of one draw, to show behind draws in one or two dimensions.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        coordinates: The places of the two to show. Those of a dict count by sorted key.

    Returns:
        The axes.

    Raises:
        ValueError: If a coordinate does not exist, or `logdensity` has over two dimensions.

    Examples:
        >>> import pisaa_jax as pj
        >>> samples = pj.sample(lambda x: -(x @ x) / 2, [(-9, 9)] * 2)
        >>> ax = pj.plot.draws(samples, lambda x: -(x @ x) / 2)
    """
    samples._weights()  # refuses a batch
    resampled = samples.resample(20_000)
    leaves, structure = jax.tree.flatten(resampled)
    names, points = columns(jax.tree.unflatten(structure, leaves))  # by sorted key, as a layout is
    names = [name.replace("$", r"\$") for name in names]
    if logdensity is not None and len(names) > 2:
        raise ValueError(f"a density can be drawn in 1 or 2 dimensions, not {len(names)}")
    if len(names) > 1 and not all(0 <= i < len(names) for i in coordinates):
        raise ValueError(f"coordinates must lie in 0 to {len(names) - 1}, got {coordinates}")
    layout = Layout(
        structure, tuple(leaf.shape[1:] for leaf in leaves), orders=key_orders(resampled)
    )
    heights = None if logdensity is None else _as_heights(logdensity, layout)
    ax = axes_or_new(ax, (6, 4.8))
    if len(names) == 1:
        _histogram(ax, points[:, 0], heights)
        ax.set(xlabel=names[0], ylabel="density")
    else:
        _scatter(ax, points[:2000], heights, coordinates)
        ax.set(xlabel=names[coordinates[0]], ylabel=names[coordinates[1]])
    ax.set_title("Equally weighted draws")
    ax.legend(markerscale=3, edgecolor=GREY)
    return ax


def _histogram(ax: Any, points: np.ndarray, heights: Heights | None) -> None:
    ax.hist(points, 80, density=True, color=RED, alpha=0.6, label="draws")
    if heights is not None:
        xs = np.linspace(points.min(), points.max(), 5 * GRID)
        density = np.nan_to_num(np.exp(heights(xs[:, None])))
        ax.plot(xs, density / np.trapezoid(density, xs), color=BLUE, label="true density")


def _scatter(ax: Any, points: np.ndarray, heights: Heights | None, order: tuple[int, int]) -> None:
    ax.scatter(*points[:, order].T, s=4, color=RED, linewidth=0, zorder=2, label="draws")
    if heights is not None:
        xs, ys = (np.linspace(low, high, GRID) for low, high in (ax.get_xlim(), ax.get_ylim()))
        grid = np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)[:, order]
        shown = np.fmax(heights(grid), -LOG_DENSITY_SHOWN).reshape(GRID, GRID)
        levels = np.linspace(-LOG_DENSITY_SHOWN, 0, 11)
        contours = ax.contourf(xs, ys, shown, levels, cmap="Blues", alpha=0.7, zorder=1)
        ax.figure.colorbar(contours, ax=ax, label="log density, relative to the peak")


def _as_heights(logdensity: Any, layout: Layout) -> Heights:
    function, sign = (logdensity.energy, -1) if isinstance(logdensity, Problem) else (logdensity, 1)

    def heights(points: np.ndarray) -> np.ndarray:
        values = sign * np.ravel(np.asarray(map_rows(function, layout.decode(points))))
        return values - np.nanmax(values)

    return heights

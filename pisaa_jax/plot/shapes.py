"""Folds and images."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pisaa_jax.plot.canvas import BLUE, GREY, ORANGE, axes_or_new
from pisaa_jax.problems.image import Image
from pisaa_jax.problems.protein import Protein


def fold(protein: Protein, x: Any, ax: Axes | None = None) -> Axes:
    """A folded chain.

    Args:
        protein: The problem, from `problems.ab_protein`.
        x: Its angles, such as `result.x`.
        ax: The axes to draw on, with `projection="3d"` for a 3-D protein. By default, new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the axes' projection does not fit the protein.

    Examples:
        >>> import pisaa_jax as pj
        >>> ax = pj.plot.fold(pj.problems.ab_protein(13), [0.4] * 11)
    """
    in_space = protein.dim == 3
    ax = axes_or_new(ax, (6, 5), projection="3d" if in_space else None)
    if in_space != (ax.name == "3d"):
        raise ValueError(f'ax must {"" if in_space else "not "}have projection="3d" for this fold')
    points = protein.coordinates(x)
    points -= points.mean(0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # widest side across
    size = min(220, 9000 / np.ptp(points) ** 2) * (0.4 if in_space else 1)
    ax.plot(*points.T, color=GREY, linewidth=1.5, zorder=1)
    letters = np.array(list(protein.sequence))
    for letter, colour, name in (("A", BLUE, "hydrophobic"), ("B", ORANGE, "hydrophilic")):
        style = {"s": size, "color": colour, "edgecolor": "white", "zorder": 2}
        ax.scatter(*points[letters == letter].T, label=f"{letter}: {name}", **style)
    ax.set(xlabel="x (bond lengths)", ylabel="y", **({"zlabel": "z"} if in_space else {}))
    ax.set_title(f"{len(points)} monomers in {protein.dim}-D, energy {protein.exact_energy(x):.4f}")
    ax.margins(0.12)
    ax.set_aspect("equal", adjustable="box" if in_space else "datalim")
    ax.legend(markerscale=(60 / size) ** 0.5, loc="upper left" if in_space else "best")
    return ax


def restoration(image: Image, x: Any, ax: Axes | None = None) -> Axes:
    """The observed image beside the restored one.

    Args:
        image: The problem, from `problems.image_restoration`.
        x: The restored pixels, such as `result.x`.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import pisaa_jax as pj
        >>> image = pj.problems.image_restoration([[1, 0], [1, 1]])
        >>> ax = pj.plot.restoration(image, image.observed)
    """
    height, width = image.observed.shape
    ax, gap = axes_or_new(ax, (10, np.clip(4.8 * height / width + 0.8, 2, 10))), width / 25
    for left, pixels, name in ((0, image.observed, "Observed"), (width + gap, x, "Restored")):
        extent = (left, left + width, height, 0)
        ax.imshow(pixels, cmap="gray", vmin=0, vmax=1, extent=extent)
        ax.plot(np.take(extent, [0, 1, 1, 0, 0]), np.take(extent, [2, 2, 3, 3, 2]), color=GREY)
        caption = f"{name}: energy {image.exact_energy(pixels):,.1f}"
        place = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center", "size": 12}
        ax.annotate(caption, (left + width / 2, 0), **place)
    ax.set(xlim=(-gap / 4, 2 * width + 1.25 * gap), ylim=(height + gap / 4, -gap / 4))
    ax.set_axis_off()
    return ax

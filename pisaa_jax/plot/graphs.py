"""Networks, drawn in layers so that every arrow points down."""

import graphlib
import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import ConnectionStyle, FancyArrowPatch
from matplotlib.path import Path
from scipy.optimize import isotonic_regression

from pisaa_jax.files.networks import Edge
from pisaa_jax.plot.canvas import BLUE, GREY, ORANGE, axes_or_new
from pisaa_jax.problems.network.problem import Network

LABEL_WIDTH = 14  # characters in a line
BEND_WIDTH = 0.22  # inches, for an edge that passes through a layer
LAYER_HEIGHT = 0.85
LONE_NODES_PER_ROW = 8
PASSES = 30


def network(problem: Network, x: Any, ax: Axes | None = None) -> Axes:
    """A learned network. Dashed arrows could equally well point the other way.

    Args:
        problem: The problem, from `problems.bayesian_network`.
        x: A network, such as `result.x`.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import pisaa_jax as pj
        >>> problem = pj.problems.bayesian_network([[0, 0], [1, 1]] * 10)
        >>> ax = pj.plot.network(problem, pj.minimize(problem, iterations=20).x)
    """
    edges, undecided = problem.edges(x), problem.undecided(x)
    places, routes = _layout(problem.nodes, edges)
    corners = np.array(list(places.values()))
    low, high = corners.min(0) - (0.8, 0.5), corners.max(0) + (0.8, 0.5)
    ax = axes_or_new(ax, tuple(np.clip(high - low + (0.3, 1.0), (6, 3), 100)))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()

    box = {"boxstyle": "round,pad=0.3", "facecolor": "#E6F1F8", "edgecolor": BLUE}
    style = {"ha": "center", "va": "center", "bbox": box, "parse_math": False, "zorder": 3}
    labels = {node: ax.text(*places[node], _label(node), **style) for node in problem.nodes}
    for edge, route in zip(edges, routes, strict=True):
        start, end = (labels[node].get_bbox_patch() for node in edge)
        colour, dashes = (ORANGE, "--") if edge in undecided else (GREY, "-")
        ax.add_patch(
            FancyArrowPatch(
                places[edge[0]],
                places[edge[1]],
                connectionstyle=_through(ax, [places[stop] for stop in route]),
                patchA=start,
                patchB=end,
                arrowstyle="-|>",
                mutation_scale=13,
                color=colour,
                linestyle=dashes,
                zorder=4,
            )
        )
    keys = [Line2D([], [], color=GREY), Line2D([], [], color=ORANGE, linestyle="--")]
    names = ["direction decided", "direction undecided"]
    ax.legend(keys, names, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    ax.set_title(f"{len(edges)} edges, energy {problem.exact_energy(x):,.2f}")
    return ax


def _label(node: str) -> str:
    return textwrap.fill(node, LABEL_WIDTH, max_lines=3, placeholder="…")


def _through(ax: Any, stops: list[tuple[float, float]]) -> Any:
    """A matplotlib connection style that curves through `stops`."""

    class Route(ConnectionStyle.Arc3):
        def connect(self, start: Any, end: Any) -> Path:
            points = ax.transData.transform(stops)
            controls = points[1:-1] if len(points) > 2 else points.mean(0, keepdims=True)
            joints = [*((controls[1:] + controls[:-1]) / 2), points[-1]]
            vertices = [points[0], *itertools.chain(*zip(controls, joints, strict=True))]
            return Path(vertices, [Path.MOVETO] + [Path.CURVE3] * (len(vertices) - 1))

    return Route()


def _layout(nodes: tuple[str, ...], edges: list[Edge]) -> tuple[dict[Any, Any], list[list[Any]]]:
    """Sugiyama's scheme: layers, a stop wherever an edge crosses one, then pull neighbours close.

    Returns each stop's place in inches, and each edge's stops.
    """
    depth: dict[Any, int] = _depths(edges)
    routes: list[list[Any]] = []
    for a, b in edges:
        bends = {(a, b, layer): layer for layer in range(depth[a] + 1, depth[b])}
        depth |= bends
        routes.append([a, *bends, b])
    lone = [node for node in nodes if node not in depth]
    bottom = max(depth.values(), default=-1) + 1
    depth |= {node: bottom + i // LONE_NODES_PER_ROW for i, node in enumerate(lone)}

    neighbours: dict[Any, list[Any]] = {stop: [] for stop in depth}
    for a, b in itertools.chain.from_iterable(map(itertools.pairwise, routes)):
        neighbours[a].append(b)
        neighbours[b].append(a)
    layers = [[stop for stop in depth if depth[stop] == i] for i in range(max(depth.values()) + 1)]
    across = dict.fromkeys(depth, 0.0)
    for layer in filter(None, (layers + layers[::-1]) * PASSES):
        wanted = {s: np.mean([across[n] for n in neighbours[s]] or 0.0) for s in layer}
        layer.sort(key=wanted.__getitem__)
        widths = np.array([_width(stop) for stop in layer])
        packed = widths.cumsum() - widths / 2
        # The nearest places to those wanted at which nothing overlaps.
        slack = isotonic_regression(np.array([wanted[stop] for stop in layer]) - packed).x
        across.update(zip(layer, packed + slack, strict=True))
    return {stop: (across[stop], -LAYER_HEIGHT * depth[stop]) for stop in depth}, routes


def _depths(edges: list[Edge]) -> dict[str, int]:
    parents: dict[str, list[str]] = {}
    for a, b in edges:
        parents.setdefault(b, []).append(a)
    order, depth = list(graphlib.TopologicalSorter(parents).static_order()), dict[str, int]()
    for node in order:
        depth[node] = max((depth[parent] + 1 for parent in parents.get(node, [])), default=0)
    for node in reversed(order):  # sink each towards its children, to shorten edges
        depth[node] = min((depth[b] - 1 for a, b in edges if a == node), default=depth[node])
    return depth


def _width(stop: Any) -> float:
    return 0.45 + 0.1 * min(len(stop), LABEL_WIDTH) if isinstance(stop, str) else BEND_WIDTH

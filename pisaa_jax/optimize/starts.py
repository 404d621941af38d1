"""Random points for searches to begin at."""

import numpy as np

from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.state import Context

DECADES = 3  # towards zero, since bounds are often far wider than the answer is large
SHORTEST_HOP = 0.01  # of the way to a random point; half of all hops go the whole way


def uniform(configuration: Configuration, generator: np.random.Generator, count: int) -> np.ndarray:
    """Draw points uniformly in the box, and normally around `x0` where a bound is infinite."""
    return _drawn(configuration, generator, count, configuration.box.scale)


def over_decades(
    configuration: Configuration, generator: np.random.Generator, count: int
) -> np.ndarray:
    """Draw points whose coordinates have all orders of magnitude."""
    box = configuration.box
    luck = generator.random((count, box.scale.size))
    # Where a bound is infinite, the spread runs from a tenth of the scale to ten times the start.
    narrowest, widest = box.scale / 10, 10 * np.maximum(box.scale, np.abs(_centre(configuration)))
    points = _drawn(configuration, generator, count, narrowest**luck * widest ** (1 - luck))
    zero = np.clip(0.0, box.lower, box.upper)
    shrinks = np.isfinite(box.upper - box.lower) & ~box.periodic
    return np.where(shrinks, zero + (points - zero) * 0.1 ** (DECADES * luck), points)


def varied(configuration: Configuration, generator: np.random.Generator, count: int) -> np.ndarray:
    """Draw each point either uniformly or over decades."""
    either = (draw(configuration, generator, count) for draw in (uniform, over_decades))
    return np.where(generator.random((count, 1)) < 0.5, *either)


def hops(context: Context, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return low minima with a few coordinates moved towards a random point, and their origins."""
    configuration, generator = context.configuration, context.search.generator
    box, minima = configuration.box, context.search.archive.minima
    parents = [minima[(rank - 1) % len(minima)] for rank in generator.geometric(0.5, count)]
    x = np.array([parent.x for parent in parents])
    luck = generator.random(x.shape) + (box.scale == 0)
    moves = luck <= np.maximum(1 / configuration.dimension, luck.min(1, keepdims=True))
    way = np.minimum(SHORTEST_HOP ** (1 - 2 * generator.random((count, 1))), 1.0)
    x = box.nearest(x + moves * way * (varied(configuration, generator, count) - x), np)
    return x, np.array([generator.choice(parent.origins) for parent in parents])


def _centre(configuration: Configuration) -> np.ndarray | float:
    return 0.0 if configuration.x0 is None else np.atleast_2d(configuration.x0).mean(0)


def _drawn(
    configuration: Configuration, generator: np.random.Generator, count: int, spread: np.ndarray
) -> np.ndarray:
    box = configuration.box
    width = box.upper.astype(float) - box.lower
    points = box.lower + width * generator.random((count, len(width)))
    if np.isinf(width).any():
        near = _centre(configuration) + spread * generator.normal(size=points.shape)
        # Reflected and not clipped, since an amplitude or a width of exactly 0 is a dead start.
        points = np.where(np.isinf(width), 2 * np.clip(near, box.lower, box.upper) - near, points)
    return box.nearest(points, np)

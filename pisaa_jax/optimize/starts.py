"""Random points for searches to begin at."""

import numpy as np

from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.state import Context

DECADES = 3  # towards zero, since bounds are often far wider than the answer is large
# The largest sample for one start, in points and as a share of the phase's evaluations:
MOST_SCREENED, SCREENED_SHARE = 100, 1 / 30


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


def screened(context: Context, count: int) -> np.ndarray:
    """Draw points that are each the lowest of a sample, which is half uniform and half over
    decades. Large samples avoid plateaus, and small ones keep the starts varied."""
    configuration, generator = context.configuration, context.search.generator
    most = max(1, min(MOST_SCREENED, SCREENED_SHARE * context.allowance.evaluations))
    sizes = np.ceil(most ** generator.random(count)).astype(int)
    either = (draw(configuration, generator, sizes.sum()) for draw in (uniform, over_decades))
    points = np.where(generator.random((sizes.sum(), 1)) < 0.5, *either)
    order = np.lexsort((context.evaluator.energies(points), np.arange(count).repeat(sizes)))
    return points[order[sizes.cumsum() - sizes]]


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

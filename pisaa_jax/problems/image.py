"""Restoring a two-colour image: the Ising posterior with eight neighbours."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import ndimage

from pisaa_jax.core.checks import finite_number
from pisaa_jax.core.move import Context, Move, Proposal
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import close, pytree
from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Discrete
from pisaa_jax.files.images import read_image
from pisaa_jax.xla.compiling import store

NEIGHBOURS = [(i, j) for i in range(3) for j in range(3) if (i, j) != (1, 1)]
START_NOISE = 0.25
FIRST_ANNEAL = 200  # sweeps


@pytree
class Image(Problem):
    """An individual is an image of 0 and 1."""

    observed: Any = None
    a: Any = None
    b: Any = None

    def paper_moves(self) -> list[Move]:
        """The paper's single-pixel Gibbs move and its 2-point crossover."""
        return [
            Move(_pixel_gibbs, acceptance=None, local=True),
            Move(_two_point_crossover, "exchange", acceptance=None, local=True),
        ]

    def exact_energy(self, x: np.ndarray) -> float:
        matches, equal_pairs = _agreements(np.asarray(x), self.observed)
        return -self.a * int(matches) - self.b * int(equal_pairs)

    def ladder(self) -> tuple[float, float, int]:
        # With no data this lattice orders at about 2.6 b.
        return 2.6 * self.b, 0.2 * self.b, FIRST_ANNEAL

    def refine(self, individuals: np.ndarray) -> Iterator[np.ndarray]:
        """Give the first image every connected patch in which another is better.

        Its own blurred versions then offer to remove whole blobs and necks, which all chains may
        share because no path of single pixels crosses the barrier.
        """
        best = individuals[0]
        for other in individuals[1:]:
            yield (best := self._fuse(best, other))
        for radius in (1, 2):
            blurred = ndimage.gaussian_filter(best.astype(np.float32), radius)
            for threshold in (-1, 0.1, 0.3, 0.5, 0.7, 0.9, 2):
                yield (best := self._fuse(best, (blurred > threshold).astype(best.dtype)))

    def _fuse(self, best: np.ndarray, other: np.ndarray) -> np.ndarray:
        # Apart, patches that darken and patches that lighten are smaller, so more of them pay.
        for combine in (np.minimum, np.maximum):
            best = self._adopt_patches(best, combine(best, other))
        return best

    def _adopt_patches(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        differs = old != new
        patches, count = ndimage.label(differs, np.ones((3, 3)))
        data, pairs = (gain[differs] for gain in _gains(old, new, self.observed, np))
        gain = np.bincount(patches[differs], self.a * data + self.b / 2 * pairs, count + 1)
        return np.where((gain > 1e-9 * self.b)[patches], new, old)


def image_restoration(
    image: Any, a: float = 1.1, b: float = 0.9, threshold: float | None = None
) -> Image:
    """Energy `-a #(pixels equal to the image's) - b #(equal pairs of neighbours)`.

    Args:
        image: An array, a Pillow image or a path.
        a: The reward for keeping a pixel.
        b: The reward for equal neighbours. Lower it to keep finer detail.
        threshold: Pixels at or above this fraction of full brightness count as 1.

    Raises:
        ValueError: If the image cannot be read, or is too large.

    Examples:
        >>> image_restoration([[0, 1], [1, 1]], a=1.0, b=0.5).exact_energy([[1, 1], [1, 1]])
        -6.0
    """
    a, b = finite_number("a", a, above=0), finite_number("b", b, above=0)
    observed = read_image(image, threshold=threshold)
    moves = (Move(_colour_sweep, acceptance=None, local=True),)
    space = Discrete(close(_noisy_copy, observed))
    return Image(_energy, space, (observed, a, b), moves, observed, a, b)


def _energy(x: Array, observed: Array, a: float, b: float) -> Array:
    matches, equal_pairs = _agreements(jnp.asarray(x), observed)
    return -a * matches.astype(working_dtype()) - b * equal_pairs.astype(working_dtype())


def _agreements(x: Any, observed: Any) -> tuple[Any, Any]:
    pairs = [
        (x[1:], x[:-1]),
        (x[:, 1:], x[:, :-1]),
        (x[1:, 1:], x[:-1, :-1]),
        (x[1:, :-1], x[:-1, 1:]),
    ]
    return (x == observed).sum(), sum((one == other).sum() for one, other in pairs)


def _spins(x: Any) -> Any:
    return 2 * x.astype(np.int8) - 1


def _field(spins: Any, xp: Any = jnp) -> Any:
    """The sum of each pixel's neighbours."""
    padded, (height, width) = xp.pad(spins, 1), spins.shape
    padded = store(padded) if xp is jnp else padded
    return sum(padded[i : i + height, j : j + width] for i, j in NEIGHBOURS)


def _gains(old: Any, new: Any, observed: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """For each pixel, the gain in matches, and twice the gain in equal pairs."""
    turn = new.astype(np.int8) - old.astype(np.int8)
    # Half the field before and after: a pair that flips together cancels, as it should.
    unchanged = new.astype(np.int8) + old.astype(np.int8) - 1
    return turn * _spins(observed), 2 * turn * _field(unchanged, xp)


def _change(problem: Image, old: Array, new: Array) -> Array:
    """From whole numbers, so that it is exact however large the energy."""
    gains = store(_gains(old, new, problem.observed))
    data, pairs = (gain.sum(dtype="i4").astype(working_dtype()) for gain in gains)
    return -problem.a * data - problem.b / 2 * pairs


def _noisy_copy(random: Random, observed: Array) -> Array:
    return jnp.where(random.uniform(observed.shape) < START_NOISE, 1 - observed, observed)


def _pixel_gibbs(random: Random, x: Array, context: Context) -> Proposal:
    problem, (height, width) = context.problem, x.shape
    row, column = random.integer(height), random.integer(width)
    rows, columns = (np.array(NEIGHBOURS, "i4") - 1).T
    rows, columns = row + rows, column + columns
    present = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    field = jnp.where(present, _spins(x[rows, columns]), 0).sum().astype(working_dtype())
    data, spin = (_spins(image[row, column]).astype(field.dtype) for image in (problem.observed, x))
    change = spin * (problem.a * data + problem.b * field)
    # This turns the acceptance min(1, r) into Gibbs' r / (1 + r).
    log_correction = -jax.nn.softplus(context.log_ratio(change))
    return Proposal(1 - x[row, column], log_correction, change, where=(row, column))


def _two_point_crossover(random: Random, x: Array, context: Context) -> Proposal:
    new = x
    if x.size > 2:
        first, last = random.distinct(x.size - 1, 2)
        place = lax.iota("i4", x.size).reshape(x.shape)
        new = jnp.where((place > first) & (place <= last), context.partners[0], x)
    return Proposal(new, change=_change(context.problem, x, new))


def _colour_sweep(random: Random, x: Array, context: Context) -> Proposal:
    """Redraw every pixel from the unbiased conditional, one class of non-neighbours at a time.

    Each order of the four classes is as likely as its reverse, so the sweep is reversible, and
    only the bias is left to accept or reject.
    """
    problem, uniform = context.problem, store(random.uniform(x.shape))
    noise = context.temperature * jnp.log(uniform / (1 - uniform))
    needed = (noise - problem.a * _spins(problem.observed).astype(noise.dtype)) * (1 / problem.b)
    needed = store(jnp.floor(jnp.clip(needed, -9, 9)).astype(np.int8))
    rows, columns = (lax.broadcasted_iota("i4", x.shape, axis) & 1 for axis in (0, 1))
    turn = store((2 * rows + columns).astype(np.int8) ^ random.integer(4).astype(np.int8))
    spins = _spins(x)
    for colour in range(4):
        drawn = _spins(_field(spins) > needed)
        spins = store(jnp.where(turn == colour, drawn, spins))
    new = (spins > 0).astype(x.dtype)
    change = _change(problem, x, new)
    return Proposal(new, change / context.temperature, change)

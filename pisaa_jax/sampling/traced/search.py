"""Listing the modes. As in the plain call, two searches take turns and ignore each other's finds.

In a round, each lane descends from the candidate that its search's modes explain least. The lowest
ends that belong to no known mode are then measured, and take the places of the lightest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.random import Random, stream
from pisaa_jax.core.spaces import Box
from pisaa_jax.optimize import fixed_schedule
from pisaa_jax.optimize.local.methods import local_method
from pisaa_jax.sampling import shapes
from pisaa_jax.sampling.candidates import EXPLAINED
from pisaa_jax.sampling.modes import OVERLAP, SAME_ENERGY, SEARCHES
from pisaa_jax.sampling.starts import FURTHEST
from pisaa_jax.sampling.traced.components import Components

TRIALS, PASSES = 4, 2  # of measuring a shape
USUAL_EFFORT, USUAL_ROUNDS, USUAL_LANES = 20_000, 12, 16  # evaluations; both grow with their root
MEASURING_SHARE, DESCENDING_SHARE = 0.2, 0.4  # the most, of a round
FEWEST_MODES, MOST_MODES, MOST_NEW = 8, 32, 4  # that there is room for; and in one round
SAME_MODE = 4.0  # a squared distance, in standard deviations


class Sizes(NamedTuple):
    rounds: int
    lanes: int
    depth: int  # candidates for each lane
    steps: int  # of a descent
    new: int  # modes that a round may add
    step_cost: int
    shape_cost: int

    @classmethod
    def within(cls, evaluations: float, size: int, has_gradient: bool) -> "Sizes | None":
        """Return None if the evaluations do not pay for one round of each search."""
        step_cost = 1 if has_gradient else 1 + 2 * size
        shape_cost, growth = (
            shapes.cost(size, TRIALS, PASSES),
            math.sqrt(evaluations / USUAL_EFFORT),
        )
        steps = int((10 + 2 * size) * np.clip(growth, 1, 4))
        least = 2 * (shape_cost + 2 * steps * step_cost)
        rounds = int(min(max(USUAL_ROUNDS * growth, 4), evaluations / least) / SEARCHES) * SEARCHES
        if not rounds:
            return None
        each = evaluations / rounds
        new = int(np.clip(MEASURING_SHARE * each / shape_cost, 1, MOST_NEW))
        lanes = np.clip(
            DESCENDING_SHARE * each / steps / step_cost, 2, USUAL_LANES * max(1, growth)
        )
        lanes = 2 ** int(math.log2(lanes))
        depth = int((each - new * shape_cost) / lanes) - steps * step_cost
        return cls(rounds, lanes, depth, steps, new, step_cost, shape_cost)

    @property
    def evaluations(self) -> int:
        each = self.lanes * (self.depth + self.steps * self.step_cost) + self.new * self.shape_cost
        return self.rounds * each

    @property
    def room(self) -> int:
        return int(np.clip(self.rounds * self.new, FEWEST_MODES, MOST_MODES))


class Modes(NamedTuple):
    shapes: Components
    energy: Array  # at each peak; infinite in a place that holds no mode
    hits: Array  # (modes, SEARCHES)

    @classmethod
    def none(cls, box: Box, count: int) -> "Modes":
        size, real = len(box.scale), box.scale.dtype
        factors, zeros = jnp.tile(jnp.eye(size, dtype=real), (count, 1, 1)), jnp.zeros(count, real)
        means = box.nearest(jnp.zeros((count, size), real))
        shapes = Components(means, factors, factors, zeros, zeros)
        return cls(shapes, zeros + np.inf, jnp.zeros((count, SEARCHES), "i4"))

    @property
    def log_mass(self) -> Array:
        return self.shapes.log_volumes - self.energy

    def unseen(self, box: Box, shares: Array, spreads: Array) -> Array:
        """Return the mass that one more search would add, as the plain call estimates it.

        `shares` and `spreads` are those that the draws gave to each mode.
        """
        means, widths = self.shapes.means, jnp.maximum(self.shapes.widths, spreads)
        gaps = jnp.abs(box.displacement(means[:, None], means[None]))
        is_near = (gaps < OVERLAP * jnp.hypot(widths[:, None], widths[None])).all(2)
        is_confirmed = (is_near[..., None] & (self.hits > 0)).any(1).all(1)
        return jnp.where(is_confirmed | (self.energy == np.inf), 0, shares).sum() / SEARCHES


def run(
    problem: Problem, has_gradient: bool, x0: Array | None, sizes: Sizes, key: Array
) -> tuple[Modes, Array]:
    """Also return whether the modes predicted much of the last candidates, as Gaussians do."""
    box, method = problem.space, local_method(problem)
    assert isinstance(box, Box)

    def one_round(number: Array, loop: tuple[Modes, Array]) -> tuple[Modes, Array]:
        modes, turn = loop[0], number % SEARCHES
        own = modes._replace(energy=jnp.where(modes.hits[:, turn] > 0, modes.energy, np.inf))
        starts, are_explained = _starts(problem, own, x0, sizes, key, number)
        if x0 is not None:
            given = jnp.atleast_2d(x0)[: sizes.lanes].astype(starts.dtype)
            starts = jnp.where(number < SEARCHES, starts.at[: len(given)].set(given), starts)
        ends = lax.fori_loop(
            0,
            sizes.steps,
            lambda _, lanes: fixed_schedule.stepped(problem, has_gradient, lanes),
            method.init(starts),
        )
        modes = lax.fori_loop(0, sizes.new, lambda _, m: _with_lowest(problem, m, *ends[:2]), modes)
        hits = _owners(box, modes, *ends[:2]).sum(1, dtype="i4")
        return modes._replace(hits=modes.hits.at[:, turn].add(hits)), are_explained

    return lax.fori_loop(
        0, sizes.rounds, one_round, (Modes.none(box, sizes.room), jnp.array(False))
    )


def energies(problem: Problem, x: Array) -> Array:
    """Evaluate columns of points."""
    return finite_or_infinite(Lanes(-1).map(problem.evaluate)(x))


def window(box: Box, x0: Array | None, random: Random, count: int) -> tuple[Array, Array]:
    """Return `count` pairs of corners: the bounds, or if there are none, any distance from x0."""
    centre = 0.0 if x0 is None else jnp.atleast_2d(x0).mean(0).astype(box.scale.dtype)
    reach = box.scale * FURTHEST ** random.uniform((count, 1)) ** 2
    is_bounded = jnp.isfinite(box.upper - box.lower)
    low = jnp.where(is_bounded, box.lower, jnp.maximum(centre - reach, box.lower))
    return low, jnp.where(is_bounded, box.upper, jnp.minimum(centre + reach, box.upper))


def _starts(
    problem: Problem, own: Modes, x0: Array | None, sizes: Sizes, key: Array, number: Array
) -> tuple[Array, Array]:
    """Return the most promising candidate of each lane, and whether the modes explained many."""
    box, count, size = problem.space, sizes.lanes, own.shapes.means.shape[1]
    assert isinstance(box, Box)
    low, high, is_line = _windows(box, own, x0, stream(key, 0, number), count, number)
    base = jnp.minimum(own.energy.min(), 1e30) - size  # keeps the ratio steady near a peak
    group = max(g for g in range(1, 17) if sizes.depth % g == 0 and g * count <= 256 or g == 1)
    low, high, is_line = (jnp.tile(a.T, group) for a in (low, high, is_line))

    def screen(turn: Array) -> tuple[Array, Array, Array]:
        luck = stream(key, 1, number * sizes.depth + turn).uniform(low.shape)
        x = jnp.minimum(low + (high - low) * luck, high)
        energy, squares = energies(problem, x), own.shapes.squares(box, x)
        predicted = (squares / 2 + (own.energy - base)[:, None]).min(0)
        is_new = jnp.where(own.energy[:, None] < np.inf, squares, np.inf).min(0) > 4 * (size + 4)
        # On a line through a mode, what counts is how low the other dips are.
        score = jnp.where(is_line, jnp.where(is_new, energy, np.inf), (energy - base) / predicted)
        score = jnp.where(predicted < np.inf, score, energy).reshape(group, count)
        best = x.reshape(size, group, count)[:, score.argmin(0), jnp.arange(count)]
        return score.min(0), best, jnp.mean(jnp.abs((energy - base) / predicted - 1) < EXPLAINED)

    scores, points, explained = lax.map(screen, jnp.arange(sizes.depth // group))
    return points[scores.argmin(0), :, jnp.arange(count)], explained.mean() > 0.25


def _windows(
    box: Box, own: Modes, x0: Array | None, random: Random, count: int, number: Array
) -> tuple[Array, Array, Array]:
    """Return the corners of a box for each lane, and which are lines through a mode.

    The others are the whole box, its middle, a box around all modes, or one around one of them.
    """
    low, high = window(box, x0, random, count)
    kind = (jnp.arange(count) + number // SEARCHES * count)[:, None] % 8
    is_known, luck = own.energy < np.inf, random.uniform((count, 1))
    # Light modes are chosen too, since on a rugged density the heaviest may lead nowhere.
    ranks = jnp.argsort(-own.log_mass)
    chosen = ranks[(random.uniform((count,)) ** 2 * is_known.sum()).astype("i4")]
    mean, width = own.shapes.means[chosen], own.shapes.widths[chosen] * box.scale
    half, middle = (high - low) / 2, (high + low) / 2
    furthest = jnp.max(jnp.where(width > 0, half / width, 1), 1, keepdims=True)
    centroid = jnp.sum(own.shapes.means * is_known[:, None], 0) / jnp.maximum(is_known.sum(), 1)
    centre = jnp.select([kind < 3, kind < 5], [middle, (centroid + middle) / 2], mean)
    reach = jnp.select(
        [kind < 1, kind < 5], [half, half * (0.25 + 0.6 * luck)], width * furthest**luck
    )
    # A line frees one coordinate or two, as a period shows only near its own phase.
    draws = random.uniform(low.shape) * (box.scale > 0)
    is_freed = draws >= jnp.sort(draws)[:, -2:][jnp.arange(count), (luck[:, 0] < 0.5) * 1][:, None]
    reach = jnp.where(kind < 6, reach, jnp.where(is_freed, 2 * half, 0))
    is_whole = ~is_known.any() & (kind > 2)
    near = jnp.maximum(centre - reach, box.lower), jnp.minimum(centre + reach, box.upper)
    return jnp.where(is_whole, low, near[0]), jnp.where(is_whole, high, near[1]), kind[:, 0] >= 6


def _owners(box: Box, modes: Modes, x: Array, energy: Array) -> Array:
    """Flag for each mode the ends that lie at it, or on its slopes where its shape predicts."""
    squares, rise = modes.shapes.squares(box, x.T), energy - modes.energy[:, None]
    return (rise > -SAME_ENERGY) & (squares < SAME_MODE + 4 * rise) & (energy < np.inf)


def _with_lowest(problem: Problem, modes: Modes, x: Array, energy: Array) -> Modes:
    box = problem.space
    assert isinstance(box, Box)
    strange = jnp.where(_owners(box, modes, x, energy).any(0), np.inf, energy)
    peak, floor = x[strange.argmin()], strange.min()

    def rises(steps: Array, _: Array) -> Array:
        points = peak + jnp.stack([steps, -steps]) * box.scale
        is_inside = (((points >= box.lower) & (points <= box.upper)) | box.periodic).all(-1)
        found = energies(problem, box.nearest(points).reshape(-1, peak.size).T)
        return jnp.where(is_inside, found.reshape(is_inside.shape) - floor, np.inf)

    reach = shapes.LONGEST * jnp.where(box.scale > 0, (box.upper - box.lower) / box.scale, 1)
    axes = shapes.conjugate_axes(rises, reach, 1, TRIALS, PASSES)
    shape = Components.of(box, peak[None], axes.mT, jnp.zeros(1, x.dtype))
    new = Modes(shape, floor[None], jnp.zeros((1, SEARCHES), "i4"))
    # A known mode on the slopes of this one was only a stop on the way here.
    is_passed = _owners(box, new, modes.shapes.means, modes.energy)[0]
    new = new._replace(hits=jnp.sum(modes.hits * is_passed[:, None], 0, keepdims=True, dtype="i4"))
    log_mass = jnp.where(is_passed, -np.inf, modes.log_mass)
    is_better = (new.log_mass[0] > log_mass.min()) & jnp.isfinite(shape.inverses).all()
    is_dropped = is_passed & is_better
    modes = Modes(
        modes.shapes, jnp.where(is_dropped, np.inf, modes.energy), modes.hits * ~is_dropped[:, None]
    )
    place = jnp.where(is_better, log_mass.argmin(), len(log_mass))
    return jax.tree.map(lambda a, b: a.at[place].set(b[0], mode="drop"), modes, new)

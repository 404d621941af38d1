"""Energies and descents outside the chains' loop, shared out over the blocks and counted."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.compiling import jit
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.plan import Spread
from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.spaces import Box, Discrete
from pisaa_jax.sampling.descending import Ends, Surface, descend

MOST_LANES, MOST_GROUPS = 64, 128  # points side by side, and such groups in one call
CALL_ELEMENTS = 2**17
PYTHON_LANES = 16  # descents side by side


class Exhausted(Exception):
    """The work asked for would pass the limit on evaluations, and was not begun."""


class Evaluator:
    """`spent` counts evaluations, and never passes `limit`."""

    def __init__(
        self,
        surface: Surface,
        spread: Spread,
        spent: int,
        limit: float = math.inf,
        space: Box | Discrete | None = None,
    ):
        self._space = space or surface.problem.space
        self.surface, self.spread, self.spent, self.limit = surface, spread, spent, limit
        self._one = individual(surface.problem)

    def energies(self, points: np.ndarray) -> np.ndarray:
        """Infinite outside the space, at no cost."""
        space, leading = self._space, points.shape[: points.ndim - self._one.ndim]
        rows = points.reshape(-1, *self._one.shape).astype(self._one.dtype, copy=False)
        inside = np.ones(len(rows), bool)
        if isinstance(space, Box):
            if space.has_periods:
                rows = np.where(space.periodic, space.nearest(rows, np), rows)
            inside = ((rows >= space.lower) & (rows <= space.upper) & np.isfinite(rows)).all(1)
        if self.spent + inside.sum() > self.limit:
            raise Exhausted
        energies = np.full(len(rows), np.inf)
        if inside.any():
            energies[inside] = self._evaluate(rows if inside.all() else rows[inside])
        self.spent += int(inside.sum())
        return energies.reshape(leading)

    def descents(
        self, starts: np.ndarray, steps: int, calls: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where they end, and how low. Half of the evaluations left are kept for what follows."""
        cost = len(starts) * self.surface.step_cost(starts.shape[1])
        steps = int(min(steps, (self.limit - self.spent) / 2 / cost))
        if steps < 8:
            raise Exhausted
        count, size = starts.shape
        if self.surface.skips_nan:  # one program then serves any count
            starts = np.concatenate([starts, np.full((-count % PYTHON_LANES, size), np.nan)])
        parts = starts.astype(self._one.dtype).reshape(self.spread.blocks, calls, -1, size)

        def run(_: int, batches: list[Array]) -> list[Ends]:
            return [descend(self.surface, batch, np.int32(steps)) for batch in batches]

        ends = self.spread.map(run, self.spread.place(lambda index: list(parts[index])))
        x, energy, spent = zip(*itertools.chain(*self.spread.gather(ends)), strict=True)
        self.spent += int(sum(spent))
        return np.concatenate(x, dtype=float)[:count], np.concatenate(energy, dtype=float)[:count]

    def _evaluate(self, rows: np.ndarray) -> np.ndarray:
        lanes = int(np.clip(CALL_ELEMENTS // self._one.size, 1, MOST_LANES))
        groups = int(np.clip(CALL_ELEMENTS // (lanes * self._one.size), 1, MOST_GROUPS))
        shares = np.array_split(rows, self.spread.blocks)
        calls = -(-len(shares[0]) // (groups * lanes))
        counts = np.array([-(-len(share) // lanes) for share in shares])

        def padded(index: int) -> list[np.ndarray]:
            share = shares[index]
            whole = np.empty((calls * groups * lanes, *self._one.shape), rows.dtype)
            whole[: len(share)] = share
            whole[len(share) :] = np.nan if self.surface.skips_nan else rows[0]
            return list(whole.reshape(calls, groups, lanes, *self._one.shape))

        def run(index: int, parts: list[Array]) -> list[Array]:
            left = np.clip(counts[index] - groups * np.arange(calls), 0, groups).astype("i4")
            return [
                _energies(self.surface.problem, *call) for call in zip(parts, left, strict=True)
            ]

        blocks = self.spread.gather(self.spread.map(run, self.spread.place(padded)))
        pairs = zip(blocks, shares, strict=True)
        return np.concatenate([np.ravel(block)[: len(share)] for block, share in pairs])


@jit
def _energies(problem: Problem, groups: Array, count: Array) -> Array:
    """Of the first `count` groups of points."""
    lanes = Lanes(problem.space.chain_axis)

    def one(index: Array, energies: Array) -> Array:
        raw = lanes.map(problem.evaluate)(jnp.moveaxis(groups[index], 0, lanes.axis))
        return energies.at[index].set(finite_or_infinite(raw))

    return lax.fori_loop(0, count, one, jnp.zeros(groups.shape[:2], working_dtype()))

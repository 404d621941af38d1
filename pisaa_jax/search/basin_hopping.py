"""The phase in which a population of walkers on each block hops between minima."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from pisaa_jax.core.compiling import outermost_jit
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.problem import Problem
from pisaa_jax.search import chains, ladder, starts, walkers
from pisaa_jax.search.archive import Minimum
from pisaa_jax.search.state import Context, Phase
from pisaa_jax.search.walkers import Walkers

WALKERS = 64  # for each block; on an accelerator, one for each of its chains
WARMTH = 0.7  # the temperature, in units of the anneal's scale


@dataclasses.dataclass
class BasinHopping(Phase):
    name = "basin hopping"
    blocks: Walkers | None = None  # with a first axis over the blocks
    origins: tuple[int, ...] = ()

    def begin(self, context: Context) -> bool:
        configuration, search = context.configuration, context.search
        search.scale = search.scale or ladder.scale_of_minima(configuration, search)
        if search.scale is None or context.allowance.evaluations < 100 * _cost(context):
            return False
        compile_ahead(context)()
        if self.blocks is None or len(self.origins) != context.spread.blocks:
            self.blocks = _first(context, search.generator)
            each = configuration.replicates // context.spread.blocks
            self.origins = tuple(search.new_origins(configuration.replicates)[::each].tolist())
        self._adopt(context)
        return True

    def step(self, context: Context) -> bool:
        assert self.blocks is not None
        search, evaluator, cost = context.search, context.evaluator, _cost(context)
        room = (context.allowance.evaluations - context.used.evaluations) / cost
        if (windows := int(min(room, max(1, (context.pause - evaluator.spent) / cost)))) < 1:
            return False
        self.blocks = chains.on_blocks(
            context, _program, _constants(context), self.blocks, np.int32(windows)
        )
        evaluator.spent += windows * cost
        for x, energy, origin in zip(self.blocks.x, self.blocks.energy, self.origins, strict=True):
            search.credit(x, energy, origin)
            evaluator.offer(x, energy)
        return context.progress < 1

    def end(self, context: Context) -> None:
        assert self.blocks is not None
        for x, energy, origin in zip(self.blocks.x, self.blocks.energy, self.origins, strict=True):
            context.suggest(x, energy, origin)

    def _adopt(self, context: Context) -> None:
        """The highest walker of each block gives way to the best minimum of its replicates."""
        assert self.blocks is not None
        archive, replicates = context.search.archive, context.configuration.replicates
        blocks, origins = jax.tree.map(np.copy, self.blocks), list(self.origins)

        def block_of(minimum: Minimum) -> int:
            return minimum.origins[0] % replicates * len(origins) // replicates

        for block, each in enumerate(zip(*blocks.each, strict=True)):
            each, best = (
                walkers.Walker(*each),
                next((m for m in archive.minima if block_of(m) == block), None),
            )
            # Where both have reached one minimum, their independence is the evidence for it.
            if (
                best is None
                or origins[block] in best.origins
                or not best.energy < each.lowest.max()
            ):
                continue
            if abs(best.energy - blocks.energy[block]) > archive.tolerance(best.energy):
                lane = each.lowest.argmax()
                each.energy[lane] = each.lowest[lane] = each.earlier[lane] = math.inf
                each.theta[:, lane] = each.hops[lane] = each.hops_to_lowest[lane] = 0
                blocks.lanes.trial[block, :, lane], blocks.lanes.energy[block, lane] = (
                    best.x,
                    math.inf,
                )
                origins[block] = best.origins[0] or block * replicates // len(origins)
        self.blocks, self.origins = blocks, tuple(origins)


def compile_ahead(context: Context) -> Callable[[], object]:
    """A call of no windows, which only compiles."""
    blocks = _first(context, np.random.default_rng(0))
    return chains.idle_call(context, _program, _constants(context), blocks)


def _count(context: Context) -> int:
    chains = context.configuration.chains // context.spread.blocks
    return WALKERS if chains <= 4 * WALKERS else chains // 8


def _cost(context: Context) -> int:
    return walkers.WINDOW * _count(context) * context.spread.blocks


def _first(context: Context, generator: np.random.Generator) -> Walkers:
    def block() -> Walkers:
        x = starts.uniform(context.configuration, generator, _count(context))
        return walkers.init(
            x.T.astype(context.configuration.box.scale.dtype),
            generator.integers(2**32, size=2, dtype="u4"),
        )

    return jax.tree.map(
        lambda *parts: np.stack(parts), *(block() for _ in range(context.spread.blocks))
    )


def _constants(context: Context) -> tuple[Problem, Lanes, np.ndarray]:
    algorithm, temperature = context.configuration.algorithm, WARMTH * (context.search.scale or 1.0)
    return algorithm.problem, algorithm.lanes, np.asarray(temperature, algorithm.rates.dtype)


@outermost_jit
def _program(constants: tuple[Problem, Lanes, Array], block: Walkers, windows: Array) -> Walkers:
    ended = walkers.run(*constants, jax.tree.map(lambda leaf: leaf[0], block), windows)
    return jax.tree.map(lambda leaf: leaf[None], ended)

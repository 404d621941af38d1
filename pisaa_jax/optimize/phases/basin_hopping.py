"""The phase in which a population of chains on each block hops between minima."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax import Array

from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.surrogate import Surrogate
from pisaa_jax.optimize import chains, hopping, ladder, starts
from pisaa_jax.optimize.archive import Minimum
from pisaa_jax.optimize.hopping import Population
from pisaa_jax.optimize.state import Context, Phase
from pisaa_jax.xla.compiling import outermost_jit

POPULATION = 64  # for each block; on an accelerator, one for each of its chains
MANY_COORDINATES = 100  # beyond these half as many chains hop, since each needs longer
EARLY, EARLY_STAGE = 1024, 32  # windows in which the scale is checked, and between two checks
MOST_SCALE = 1.4  # times the temperature that would explain the chains' spread
OVERRUN = 5  # times its allowance, at most, to get through those windows
EARLY_TEMPERATURE = 1e-3  # of the scale, since a scale that is too high would confirm itself
COLD = 1e-20  # until the scale is known, so that chains only descend
STAGE = 256  # windows, after which a surrogate's best points are measured in the real problem


@dataclasses.dataclass
class BasinHopping(Phase):
    name = "basin hopping"
    blocks: Population | None = None  # with a first axis over the blocks
    origins: tuple[int, ...] = ()
    first_scale: float = math.inf  # as other phases had measured it

    def begin(self, context: Context) -> bool:
        configuration, search = context.configuration, context.search
        search.scale = search.scale or ladder.scale_of_minima(configuration, search)
        if context.allowance.evaluations < 100 * _cost(context):
            return False
        compile_ahead(context)()
        if self.blocks is None or len(self.origins) != context.executor.blocks:
            self.blocks = _first(context, search.generator)
            self.first_scale = search.scale or math.inf
            each = configuration.replicates // context.executor.blocks
            self.origins = tuple(search.new_origins(configuration.replicates)[::each].tolist())
        self._adopt(context)
        return True

    def step(self, context: Context) -> bool:
        assert self.blocks is not None
        configuration, search, evaluator = context.configuration, context.search, context.evaluator
        cost, done = _cost(context), int(self.blocks.windows[0])
        stage = EARLY_STAGE if done < EARLY else STAGE
        room = (context.allowance.evaluations - context.used.evaluations) / cost
        chunk = max(1, (context.pause - evaluator.spent) / cost)
        if (windows := int(min(room, chunk, stage - done % stage))) < 1:
            return False
        self.blocks = chains.on_blocks(
            context, _program, _constants(context, done < EARLY), self.blocks, np.int32(windows)
        )
        evaluator.spent += windows * cost
        has_ended = (done + windows) % stage == 0
        if has_ended or configuration.surrogate.is_exact:
            for x, energy, origin in self._bests(context):
                search.credit(x, energy, origin)
                evaluator.offer(x, energy)
        if has_ended and done < EARLY:
            self._measure_scale(context)
        if done + windows < EARLY:  # other phases need the scale too, so a short round is overrun
            return context.progress < OVERRUN
        return context.progress < 1 and search.scale is not None

    def _measure_scale(self, context: Context) -> None:
        """Set the temperature by the lowest chains, since the others may still be in clashes."""
        assert self.blocks is not None
        depths = np.sort(np.minimum(self.blocks.each.lowest, self.blocks.lanes.energy), None)
        deviation = (depths[len(depths) // 6] - depths[1]) / 1.2  # if they were normal
        if 0 < (felt := float(deviation) / context.configuration.dimension**0.5) < math.inf:
            context.search.scale = min(self.first_scale, MOST_SCALE * felt)

    def end(self, context: Context) -> None:
        for x, energy, origin in self._bests(context):
            context.suggest(x, energy, origin)

    def _bests(self, context: Context) -> Iterable[tuple[np.ndarray, float, int]]:
        """Return each block's best point, with its energy in the real problem and its origin."""
        assert self.blocks is not None
        surrogate, x, energies = context.configuration.surrogate, self.blocks.x, self.blocks.energy
        if not surrogate.is_exact:
            problem, box = context.configuration.algorithm.problem, context.configuration.box
            x = box.nearest(np.array([surrogate.projected(problem, y) for y in x]), np)
            energies = context.evaluator.energies(x)
        return zip(x, energies, self.origins, strict=True)

    def _adopt(self, context: Context) -> None:
        """The highest chain of each block gives way to the best minimum of its replicates."""
        assert self.blocks is not None
        archive, replicates = context.search.archive, context.configuration.replicates
        blocks, origins = jax.tree.map(np.copy, self.blocks), list(self.origins)

        def block_of(minimum: Minimum) -> int:
            return minimum.origins[0] % replicates * len(origins) // replicates

        for block, each in enumerate(zip(*blocks.each, strict=True)):
            each = hopping.Chain(*each)
            best = next((m for m in archive.minima if block_of(m) == block), None)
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
                blocks.lanes.trial[block, :, lane] = _embedded(context, best.x)
                blocks.lanes.energy[block, lane] = math.inf
                origins[block] = best.origins[0] or block * replicates // len(origins)
        self.blocks, self.origins = blocks, tuple(origins)


def compile_ahead(context: Context) -> Callable[[], object]:
    """A call of no windows, which only compiles."""
    blocks = _first(context, np.random.default_rng(0))
    return chains.idle_call(context, _program, _constants(context), blocks)


def _count(context: Context) -> int:
    chains = context.configuration.chains // context.executor.blocks
    if chains > 4 * POPULATION:
        return chains // 8
    return POPULATION // 2 if context.configuration.dimension > MANY_COORDINATES else POPULATION


def _cost(context: Context) -> int:
    return hopping.WINDOW * _count(context) * context.executor.blocks


def _embedded(context: Context, x: np.ndarray) -> np.ndarray:
    configuration = context.configuration
    x = x.astype(configuration.box.scale.dtype)
    return configuration.surrogate.embedded(configuration.algorithm.problem, x)


def _first(context: Context, generator: np.random.Generator) -> Population:
    def block() -> Population:
        points = starts.uniform(context.configuration, generator, _count(context))
        columns = np.stack([_embedded(context, x) for x in points], 1)
        key = generator.integers(2**32, size=2, dtype="u4")
        return hopping.init(context.configuration.surrogate, columns, key)

    return jax.tree.map(
        lambda *parts: np.stack(parts), *(block() for _ in range(context.executor.blocks))
    )


def _constants(context: Context, is_early: bool = False) -> tuple[Surrogate, Lanes, np.ndarray]:
    algorithm, scale = context.configuration.algorithm, context.search.scale
    temperature = np.asarray(
        (EARLY_TEMPERATURE if is_early else context.configuration.surrogate.temperature)
        * (scale or COLD),
        algorithm.rates.dtype,
    )
    return context.configuration.surrogate, algorithm.lanes, temperature


@outermost_jit
def _program(
    constants: tuple[Surrogate, Lanes, Array], block: Population, windows: Array
) -> Population:
    ended = hopping.run(*constants, jax.tree.map(lambda leaf: leaf[0], block), windows)
    return jax.tree.map(lambda leaf: leaf[None], ended)

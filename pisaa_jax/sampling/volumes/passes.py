"""The plan for a problem with sweeps: passes of population annealing, each slower than the last.

The answer is that of the last complete pass.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from pisaa_jax.core.algorithm import Algorithm, individual
from pisaa_jax.runtime.codec import Codec
from pisaa_jax.runtime.plan import Arrays, Quota, Report
from pisaa_jax.sampling.volumes import sequential
from pisaa_jax.sampling.volumes.estimate import Volumes
from pisaa_jax.sampling.volumes.plan import ENOUGH
from pisaa_jax.sampling.volumes.sequential import KEPT, RECORDS, SHORTEST, Population, Record
from pisaa_jax.xla.compiling import jit

GROWTH = 4  # of the iterations, from one pass to the next
FROZEN = (
    0.02  # a heat capacity at which a pass ends, since nearly all chains have the lowest energy
)
MOST_STEPS = 1e10  # with no budget: single steps in all, after which no new pass begins


class Passes(NamedTuple):
    population: Population | None = None  # None between two passes
    records: tuple[Record, ...] = ()  # of the pass in hand
    complete: tuple[Record, ...] = ()
    length: int = 0  # of a stage in the latest pass, in iterations
    number: int = 0  # of passes begun
    iterations: int = 0
    evaluations: int = 0
    outcome: str | None = None


CODEC = Codec(
    1, {"passes.Passes": Passes, "sequential.Population": Population, "sequential.Record": Record}
)


class Annealer:
    """A `Plan` whose every step is one stage."""

    def __init__(
        self, algorithm: Algorithm, replicates: int, seed: tuple[int, ...], has_budget: bool
    ) -> None:
        self._algorithm, self._replicates, self._seed = algorithm, replicates, seed
        self._has_budget, self._stages = has_budget, sequential.stages(algorithm)
        self._chains = replicates * algorithm.population
        self._cost = self._chains * max(move.cost for move in algorithm.moves)  # of an iteration

    def init(self) -> Passes:
        return Passes()

    def step(self, run: Passes, quota: Quota) -> Passes:
        if run.population is None:
            return self._next_pass(run, quota)
        if run.evaluations + run.length * self._cost > quota.evaluations:
            return run._replace(outcome="max_evaluations")
        given = (
            run.population,
            sequential.spread(run.length, RECORDS),
            self._key(run.number),
            np.int32(len(run.records)),
        )
        population, record = jax.device_get(_advance(self._algorithm, *given))
        run = run._replace(
            population=population,
            records=(*run.records, record),
            iterations=run.iterations + run.length,
            evaluations=run.evaluations + run.length * self._cost,
        )
        is_frozen = record.beta > 0 and np.var(record.energy * record.beta, dtype=float) < FROZEN
        if len(run.records) < self._stages and not (is_frozen and self._is_cold(record)):
            return run
        return run._replace(population=None, records=(), complete=run.records)

    def report(self, run: Passes) -> Report:
        latest = (*run.complete[-1:], *run.records[-1:])
        lowest = min((float(record.energy.min()) for record in latest), default=math.inf)
        return Report(
            run.iterations, run.evaluations, lowest, "chains", run.outcome, bool(run.records)
        )

    def best_x(self, run: Passes) -> np.ndarray:
        if run.population is None:
            return np.zeros(individual(self._algorithm.problem).shape, "i4")
        x, energy = run.population[:2]
        return np.asarray(x)[np.unravel_index(energy.argmin(), energy.shape)]

    def stored(self, run: Passes) -> Arrays:
        assert run.population is not None
        chains = {
            "population": np.asarray(run.population.x),
            "energy": np.asarray(run.population.energy),
        }
        return chains | CODEC.pack(run._replace(outcome=None))

    def restored(self, arrays: Arrays) -> Passes:
        if not isinstance(run := CODEC.unpack_any(arrays), Passes):
            raise ValueError("it holds no passes")
        return run

    def most_bytes(self) -> int:
        size = individual(self._algorithm.problem).size
        return 16 * self._chains * (size + 2 * KEPT * self._stages) + 2**22

    def volumes(self, run: Passes) -> Volumes | None:
        """Those of the first pass are used as far as it has got."""
        if not (records := run.complete or run.records):
            return None
        with jax.enable_x64(True):
            stacked = jax.tree.map(lambda *parts: np.array(parts, float), *records)
            found = jax.device_get(_volumes(stacked))
        return found._replace(energy=found.energy.astype(records[0].energy.dtype), first_trusted=0)

    def _is_cold(self, record: Record) -> bool:
        return bool(record.beta * self._algorithm.problem.ladder()[0] > 1)  # type: ignore[index]

    def _key(self, number: int) -> np.ndarray:
        return np.random.SeedSequence(self._seed, spawn_key=(number,)).generate_state(2)

    def _next_pass(self, run: Passes, quota: Quota) -> Passes:
        if not self._has_budget and (found := self.volumes(run)) is not None:
            if found.lowest_error() < ENOUGH:
                return run._replace(outcome="precise")
            if run.evaluations * individual(self._algorithm.problem).size > MOST_STEPS:
                return run._replace(outcome="effort")
        # A later pass ends at about the same stage as the last did.
        stages = min(self._stages, 1.1 * len(run.complete) + 2 if run.complete else math.inf)
        limits = {
            "iterations": quota.iterations - run.iterations,
            "max_evaluations": (quota.evaluations - run.evaluations - self._chains) / self._cost,
            "max_time": 0.9 * quota.seconds_left / (quota.pace * self._cost)
            if run.complete and quota.pace < math.inf
            else math.inf,
        }
        reason = min(limits, key=limits.__getitem__)
        affordable, length = limits[reason] / stages, max(SHORTEST, GROWTH * run.length)
        # One long pass is worth more than two short ones.
        length = affordable if run.complete and affordable < 2 * GROWTH * length else length
        length = max(int(length), 0 if run.complete else SHORTEST)
        if length <= run.length or limits[reason] < SHORTEST:
            return run._replace(outcome=reason)
        population = jax.device_get(
            _begin(self._algorithm, np.zeros(self._replicates), self._key(run.number + 1))
        )
        spent = run.evaluations + self._chains
        return run._replace(
            population=population, length=length, number=run.number + 1, evaluations=spent
        )


_advance = jit(sequential.advance)
_begin = jit(
    lambda algorithm, like, key: sequential.begin(algorithm, len(like), key), unoptimised=True
)
_volumes = jit(sequential.volumes)

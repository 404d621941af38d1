"""What a sampler asks of `minimize`'s evaluator, local methods and search."""

import copy
import dataclasses

import numpy as np

from pisaa_jax.core.algorithm import Algorithm, individual
from pisaa_jax.core.spaces import Box
from pisaa_jax.objective import widths
from pisaa_jax.objective.evaluator import Evaluator, Exhausted, Record
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize.archive import Minimum
from pisaa_jax.optimize.local.arrays import take
from pisaa_jax.optimize.local.methods import local_method
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.optimize.searching import configured
from pisaa_jax.optimize.state import NOTHING, Context
from pisaa_jax.optimize.stepping import stepped
from pisaa_jax.runtime.device_pool import DevicePool
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import Budget, Executor, Quota

POPULATION = 16  # of chains that this search never runs
SETTLED, WINDOW = 0.003, 10  # a descent that gains fewer nats in so many steps has found its mode
FEWEST_STEPS = 8  # descents that cannot afford as many are not begun


def host_searcher(objective: Objective, algorithm: Algorithm, pool: DevicePool) -> Searcher:
    """Return `minimize`'s search with only its methods on the host, which compile nothing more."""
    # A discrete problem may have no moves but those that the user gave.
    moves = list(algorithm.moves) if objective.box is None else None
    sizes = max(POPULATION, algorithm.population), 1
    configuration = configured(objective, Options(max_evaluations=1, moves=moves), sizes)
    configuration = dataclasses.replace(
        configuration,
        is_low_budget=True,
        wants_chains=False,
        workers=widths.wide_batch(objective) or 1,
    )
    problem = configuration.algorithm.problem
    placed = () if objective.host or pool.mesh else pool.place(lambda _: problem)
    evaluator = Evaluator(objective, problem, [part for part in placed if part is not None])
    return Searcher(configuration, evaluator, pool)


class Landscape:
    """A view of the searcher's evaluator in which work that would pass `limit` raises `Exhausted`
    before it begins. `box` may have angles that the problem's own box does not declare."""

    def __init__(self, searcher: Searcher, limit: float, box: Box | None = None) -> None:
        self._searcher, self._evaluator, self.limit = searcher, searcher.evaluator, limit
        problem, self.configuration = searcher.evaluator.problem, searcher.configuration
        self._space, self._one = box or problem.space, individual(problem)

    @property
    def spent(self) -> int:
        return self._evaluator.spent

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def energies(self, points: np.ndarray) -> np.ndarray:
        """Evaluate points with any leading axes. Those outside the box are infinite, and free."""
        space, leading = self._space, points.shape[: points.ndim - self._one.ndim]
        rows = points.reshape(-1, *self._one.shape)
        inside, energies = np.ones(len(rows), bool), np.full(len(rows), np.inf)
        if isinstance(space, Box):
            inside = (((rows >= space.lower) & (rows <= space.upper)) | space.periodic).all(1)
            inside &= np.isfinite(rows).all(1)
            rows = space.nearest(rows, np) if space.has_periods else rows
        if inside.sum() > self.left:
            raise Exhausted
        if inside.any():
            self._evaluator.limit = self.limit
            energies[inside] = self._evaluator.energies(rows if inside.all() else rows[inside])
        return energies.reshape(leading)

    def minima(self, evaluations: float, generator: np.random.Generator) -> tuple[Minimum, ...]:
        """Run a new search as `minimize` would, and return its minima."""
        searcher, evaluator = copy.copy(self._searcher), self._evaluator
        seed = tuple(generator.integers(2**32, size=2).tolist())
        searcher.configuration = dataclasses.replace(searcher.configuration, seed=seed)
        quota = Quota(evaluations=int(min(evaluations, self.left)))
        if quota.evaluations < 2 * FEWEST_STEPS:
            return ()
        search, spent, record = searcher.init(), evaluator.spent, evaluator.record
        search.record = Record(unbounded_at=record.unbounded_at)  # it must not see earlier minima
        while search.outcome is None:
            search = searcher.step(search, quota)
        evaluator.spent, evaluator.surveyed = spent + search.evaluations, 0
        evaluator.record = record._replace(unbounded_at=search.record.unbounded_at)
        evaluator.offer(search.record.x, search.record.energy)
        return search.archive.minima

    def descents(self, starts: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Descend just far enough to tell modes apart, and return the ends with their energies.

        Half of the evaluations left are kept for what follows.
        """
        configuration, evaluator, kept = self.configuration, self._evaluator, self.left / 2
        if FEWEST_STEPS * configuration.step_cost * len(starts) > kept:
            raise Exhausted
        problem = dataclasses.replace(evaluator.problem, space=self._space)
        method = local_method(problem)
        given = configuration, evaluator, Executor(), self._searcher.init(), Budget()
        context, evaluator.limit = Context(*given, np.inf, np.inf, NOTHING), self.limit
        x, energy = starts.astype(self._one.dtype).astype(float), np.full(len(starts), np.inf)
        lanes, rows, earlier = method.init(x.copy()), np.arange(len(x)), energy.copy()
        for step in range(1, steps + 1):
            with np.errstate(all="ignore"):
                lanes = stepped(context, method, lanes)  # type: ignore[assignment]
                gain = earlier[rows] - lanes.energy
            x[rows], energy[rows] = lanes.x, lanes.energy
            goes_on = ~lanes.done & (lanes.energy < np.inf)
            if step % WINDOW == 0:
                earlier, goes_on = energy.copy(), goes_on & (gain >= SETTLED)
            if not goes_on.all():
                lanes, rows = take(lanes, goes_on), rows[goes_on]
            if not len(rows) or self.left - 2 * configuration.step_cost * len(rows) < kept:
                break
        return x, energy

"""What a sampler asks of the evaluator and of `minimize`'s search, within a limit."""

import copy
import dataclasses
import math

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.evaluator import Exhausted
from pisaa_jax.optimize.archive import Minimum
from pisaa_jax.optimize.local.arrays import take
from pisaa_jax.optimize.local.methods import local_method
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.optimize.state import Context
from pisaa_jax.optimize.stepping import stepped
from pisaa_jax.runtime.plan import Budget, Executor, Quota

SETTLED = 0.003  # nats: a descent that gains less in a window of steps has found its mode
WINDOW = 10
# Where calls are expensive, a descent this far above the best ends once it gains so little of that.
FAR_ABOVE, HOPELESS = 5.0, 0.05
FEWEST_STEPS = 8


class Landscape:
    """`spent` never passes `limit`: work that would do so raises `Exhausted`, and is not begun."""

    def __init__(
        self, searcher: Searcher, spent: int, limit: float = math.inf, box: Box | None = None
    ) -> None:
        self.searcher, self.spent, self.limit = searcher, spent, limit
        problem = searcher.evaluator.problem
        # `box` may have angles that the problem's own box does not declare.
        self._space, self._one = box or problem.space, individual(problem)

    def energies(self, points: np.ndarray) -> np.ndarray:
        """For points with any leading axes. Infinite outside the space, at no cost."""
        space, leading = self._space, points.shape[: points.ndim - self._one.ndim]
        rows = points.reshape(-1, *self._one.shape)
        inside = np.ones(len(rows), bool)
        if isinstance(space, Box):
            inside = (((rows >= space.lower) & (rows <= space.upper)) | space.periodic).all(1)
            inside &= np.isfinite(rows).all(1)
            rows = space.nearest(rows, np) if space.has_periods else rows
        if self.spent + inside.sum() > self.limit:
            raise Exhausted
        energies, evaluator = np.full(len(rows), np.inf), self.searcher.evaluator
        if inside.any():
            evaluator.spent, evaluator.limit = self.spent, self.limit
            energies[inside] = evaluator.energies(rows if inside.all() else rows[inside])
            self.spent = evaluator.spent
        return energies.reshape(leading)

    def minima(self, evaluations: float, generator: np.random.Generator) -> tuple[Minimum, ...]:
        """The archive of a new search, as `minimize` would run it."""
        searcher, seed = copy.copy(self.searcher), tuple(generator.integers(2**32, size=2).tolist())
        searcher.configuration = dataclasses.replace(searcher.configuration, seed=seed)
        quota = Quota(evaluations=int(min(evaluations, self.limit - self.spent)))
        if quota.evaluations < 2 * FEWEST_STEPS:
            return ()
        search = searcher.init()
        while search.outcome is None:
            search = searcher.step(search, quota)
        self.spent += search.evaluations
        return search.archive.minima

    def descents(
        self, starts: np.ndarray, steps: int, best: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where they end and how low, as closely as tells modes apart; infinite if given up.

        Half of the evaluations left are kept for what follows.
        """
        configuration, evaluator = self.searcher.configuration, self.searcher.evaluator
        cost, last = configuration.step_cost, self.spent + (self.limit - self.spent) / 2
        if self.spent + FEWEST_STEPS * cost * len(starts) > last:
            raise Exhausted
        problem = dataclasses.replace(evaluator.problem, space=self._space)
        method = local_method(problem)
        given = configuration, evaluator, Executor(), self.searcher.init(), Budget()
        context = Context(*given, math.inf, math.inf, Budget(0, 0, 0))
        x, energy = starts.astype(self._one.dtype).astype(float), np.full(len(starts), np.inf)
        lanes, rows, earlier = method.init(x.copy()), np.arange(len(x)), energy.copy()
        evaluator.spent, evaluator.limit = self.spent, self.limit
        for step in range(1, steps + 1):
            try:
                with np.errstate(all="ignore"):
                    lanes = stepped(context, method, lanes)  # type: ignore[assignment]
                    gain = earlier[rows] - lanes.energy
            finally:  # a pool's speculative step may meet the limit
                self.spent = evaluator.spent
            x[rows], energy[rows] = lanes.x, lanes.energy
            goes_on = ~lanes.done & (lanes.energy < np.inf)
            if step % WINDOW == 0:
                earlier, goes_on = energy.copy(), goes_on & (gain >= SETTLED)
                if not configuration.has_gradient:
                    gap = np.where(goes_on, lanes.energy, 0) - min(best, energy.min(), 1e300)
                    is_hopeless = goes_on & (gain < HOPELESS * (gap - FAR_ABOVE))
                    energy[rows[is_hopeless]], goes_on = np.inf, goes_on & ~is_hopeless
            if not goes_on.all():
                lanes, rows = take(lanes, goes_on), rows[goes_on]
            if not len(rows) or self.spent + 2 * cost * len(rows) > last:
                break
        return x, energy

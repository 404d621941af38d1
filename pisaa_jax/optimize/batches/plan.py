"""The strategy as the runtime drives it, and as a checkpoint holds it."""

import contextlib
import dataclasses
import math

import numpy as np

from pisaa_jax.core.problem import working_dtype
from pisaa_jax.objective.evaluator import Evaluator, Exhausted
from pisaa_jax.optimize.batches.strategy import Strategy, Trials
from pisaa_jax.optimize.local import cma
from pisaa_jax.runtime.codec import Codec
from pisaa_jax.runtime.plan import Arrays, Quota, Report

CODEC = Codec(revision=1, records={"strategy.Trials": Trials, "cma.Gaussian": cma.Gaussian})
CHECKED = 16  # points, by which a resumed run tells that its function is the same


def stored(trials: Trials) -> Arrays:
    """Every point and value is a stated member, so that no later release can lose one."""
    rest = dataclasses.replace(trials, x=trials.x[:0], values=trials.values[:0])
    return {"trial_x": trials.x, "trial_values": trials.values} | CODEC.pack(rest)


def restored(fresh: Trials, arrays: Arrays) -> Trials:
    """If another release laid its state out differently, the strategy learns from the points."""
    x, values = arrays["trial_x"].astype(float), arrays["trial_values"].astype(float)
    if x.shape != (len(values), fresh.x.shape[1]) or values.ndim != 1:
        raise ValueError(f"its points have shape {x.shape}, and their values {values.shape}")
    saved = CODEC.unpack(arrays)
    return dataclasses.replace(saved if isinstance(saved, Trials) else fresh, x=x, values=values)


class BatchSearch:
    """A `Plan` whose every step evaluates one batch."""

    def __init__(
        self,
        strategy: Strategy,
        evaluator: Evaluator,
        seed: tuple[int, ...],
        batch: int,
        target: float | None,
    ) -> None:
        self._strategy, self._evaluator, self._seed = strategy, evaluator, seed
        self._batch, self._target, self._is_spent = batch, target, False

    def init(self) -> Trials:
        return self._strategy.init(self._seed)

    def step(self, trials: Trials, quota: Quota) -> Trials:
        count = int(min(self._batch, quota.evaluations - len(trials.x)))
        if count > 0:
            trials, points = self._strategy.proposed(trials, count)
            with contextlib.suppress(Exhausted):
                trials = trials.with_results(points, self._evaluator.energies(points))
        self._is_spent = len(trials.x) >= quota.evaluations
        return trials

    def report(self, trials: Trials) -> Report:
        lowest, spent = float(trials.values.min(initial=math.inf)), len(trials.x)
        outcome = "max_evaluations" if self._is_spent else None
        if self._target is not None and lowest <= self._target:
            outcome = "target"
        return Report(0, spent, lowest, "batches", outcome, spent > 0, spent > 0)

    def best_x(self, trials: Trials) -> np.ndarray:
        return trials.x[trials.values.argmin()]

    def stored(self, trials: Trials) -> Arrays:
        """With the members from which the usual search goes on, if the budget is raised for it."""
        best, real = [trials.values.argmin()], working_dtype()
        return stored(trials) | {
            "best_x": trials.x[best],
            "best_energy": trials.values[best],
            "records": np.zeros((0, 4)),
            "round": np.asarray(0),
            "checked_x": trials.x[:CHECKED],
            "checked_values": trials.values[:CHECKED].astype(real),
        }

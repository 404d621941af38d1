"""Show a run to the progress bar and to the user's callback."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from pisaa_jax.core.plan import Report
from pisaa_jax.runtime.clock import Budget, Clock


class Progress(NamedTuple):
    """What a callback receives. It stops the run by returning True or raising StopIteration."""

    x: Any
    fun: float
    nit: int
    nfev: int
    elapsed: float


class Watcher:
    """`decode` turns an individual into what the user knows."""

    def __init__(
        self,
        clock: Clock,
        shows_bar: bool,
        callback: Callable[[Progress], Any] | None,
        decode: Callable[[np.ndarray], Any],
    ) -> None:
        self._clock, self._callback, self._decode = clock, callback, decode
        self.earlier_evaluations = 0  # those that the plan does not count
        layout = "" if clock.budget == Budget() else "{percentage:3.0f}%|{bar:24}| "
        pause = 0.1 if shows_bar and sys.stderr.isatty() else 2.0  # a log file keeps every update
        self._bar = tqdm(
            total=1.0,
            bar_format=layout + "{elapsed}{postfix}",
            disable=not shows_bar,
            mininterval=pause,
        )

    def show(self, report: Report, best_x: Callable[[], np.ndarray]) -> None:
        energy, spent = report.best_energy, report.evaluations + self.earlier_evaluations
        self._bar.set_postfix_str(f"best {energy:.7g}, {spent:,} evaluations", False)
        self._bar.update(self._clock.fraction_used(report) - self._bar.n)
        if self._callback is None:
            return
        x = self._decode(best_x())
        try:
            stop = self._callback(
                Progress(x, energy, report.iterations, spent, self._clock.elapsed)
            )
        except StopIteration:
            stop = True
        if stop:
            self._clock.interrupt("callback")

    def close(self) -> None:
        self._bar.close()

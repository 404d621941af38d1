"""Show a run to the progress bar and to the user's callback."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pisaa_jax.runtime.clock import Clock
from pisaa_jax.runtime.plan import Budget, Report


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
        self._bar = _bar(has_end=clock.budget != Budget()) if shows_bar else None

    def show(self, report: Report, best_x: Callable[[], np.ndarray]) -> None:
        energy, spent = report.best_energy, report.evaluations + self.earlier_evaluations
        if self._bar is not None:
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
        if self._bar is not None:
            self._bar.close()


def _bar(has_end: bool) -> Any:
    from tqdm import tqdm  # most calls show no bar, and need not wait for this

    layout = "{percentage:3.0f}%|{bar:24}| " * has_end + "{elapsed}{postfix}"
    pause = 0.1 if sys.stderr.isatty() else 2.0  # a log file keeps every update
    return tqdm(total=1.0, bar_format=layout, mininterval=pause)

"""What a run has spent, what it may still spend, and why it stopped."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from pisaa_jax.driver.options import Options

MESSAGES = {
    "iterations": "Ran all iterations.",
    "max_evaluations": "Used up max_evaluations.",
    "max_time": "Used up max_time.",
    "target": "Reached the target.",
    "callback": "Stopped by the callback.",
    "SIGINT": "Interrupted by Ctrl-C.",
    "SIGTERM": "Interrupted by SIGTERM.",
    "converged": "Converged: longer searches found nothing lower.",
    "effort": "Used up the default effort; give max_time to search longer.",
}
INTERRUPTIONS = ("callback", "SIGINT", "SIGTERM")


class Budget:
    """The clock is read only in `tick`, where all processes agree on it."""

    def __init__(self, options: Options, started: float, agree: Callable[..., list[float]]) -> None:
        self.max_iterations = options.iterations or math.inf
        self.max_evaluations = options.max_evaluations or math.inf
        self.max_time = options.max_time or math.inf
        self.iterations = self.evaluations = 0
        self.elapsed, self.seconds_per_evaluation = 0.0, math.inf
        self.interruption: str | None = None
        self._started, self._agree, self._requested = started, agree, 0

    def tick(self) -> float:
        self.elapsed, requested = self._agree(time.monotonic() - self._started, self._requested)
        self.interruption = INTERRUPTIONS[int(requested) - 1] if requested else None
        return self.elapsed

    def interrupt(self, reason: str) -> None:
        self._requested = INTERRUPTIONS.index(reason) + 1

    def must_stop(self) -> bool:
        """Whether this process should stop at once."""
        return bool(self._requested) or time.monotonic() - self._started > self.max_time

    def measure(self, evaluations: int, seconds: float) -> None:
        """Follow the speed of the loop. A call that had to compile is soon forgotten."""
        latest, known = seconds / max(evaluations, 1), self.seconds_per_evaluation
        self.seconds_per_evaluation = latest if latest < known / 2 else (known + latest) / 2

    @property
    def spare_evaluations(self) -> float:
        """What side searches may spend now; they do not count as iterations."""
        self.tick()
        return 0 if self.is_halted else self.max_evaluations - self.evaluations

    @property
    def is_halted(self) -> bool:
        return bool(self.interruption) or self.elapsed >= self.max_time

    def fits(self, cost: float, evaluations: float, seconds: float) -> float:
        """How many iterations of `cost` fit, with some evaluations and seconds held back."""
        limits = [(self.max_evaluations - self.evaluations - evaluations) / cost]
        if self.max_time < math.inf and self.seconds_per_evaluation < math.inf:
            seconds = self.max_time - self.elapsed - seconds
            limits.append(seconds / (cost * max(self.seconds_per_evaluation, 1e-12)))
        return max(0, min(limits))

    def reason_to_stop(self, next_cost: int) -> str | None:
        if self.interruption:
            return self.interruption
        if self.iterations >= self.max_iterations:
            return "iterations"
        if self.evaluations + next_cost > self.max_evaluations:
            return "max_evaluations"
        return "max_time" if self.elapsed >= self.max_time else None

    @property
    def fraction_used(self) -> float:
        return min(
            1.0,
            max(
                self.iterations / self.max_iterations,
                self.evaluations / self.max_evaluations,
                self.elapsed / self.max_time,
            ),
        )

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn the first Ctrl-C or SIGTERM into a request to stop. A second acts as usual."""
        previous: dict[int, Any] = {}

        def restore() -> None:
            for number, handler in previous.items():
                signal.signal(number, handler)

        def handle(number: int, _: Any) -> None:
            self.interrupt(signal.Signals(number).name)
            restore()

        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # A handler that the user installed stays in charge.
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    previous[number] = signal.signal(number, handle)
        try:
            yield
        finally:
            restore()

"""Save a run between steps, now and then. The format is described in docs/formats.md."""

import warnings
from collections.abc import Callable
from typing import Any

from pisaa_jax.files import checkpoints
from pisaa_jax.files.atomic import FilePath
from pisaa_jax.runtime.clock import Clock
from pisaa_jax.runtime.plan import Arrays, Report

SECONDS_BETWEEN_SAVES = 5.0
MOST_TIME_SAVING = 0.05  # of the run, for large states on slow disks


class Saver:
    """Does nothing without a path. All processes take part, and the one that `writes` writes."""

    def __init__(
        self, path: FilePath | None, settings: dict[str, Any], clock: Clock, writes: bool
    ) -> None:
        self._path, self._settings, self._clock, self._writes = path, settings, clock, writes
        self._latest: tuple[Report, Callable[[], Arrays]] | None = None
        self._due = 0.0

    def reached(self, report: Report, stored: Callable[[], Arrays]) -> None:
        """Mark a point from which the run can be resumed, and save it if it is time."""
        self._latest = report, stored
        if self._clock.elapsed >= self._due:
            self.save()

    def save(self) -> None:
        """Write the latest mark."""
        if self._path is None or self._latest is None:
            return
        (report, stored), before = self._latest, self._clock.tick()
        self._latest, arrays = None, stored()
        spent = {"iterations": report.iterations, "evaluations": report.evaluations}
        try:
            if self._writes:
                checkpoints.write_checkpoint(
                    self._path, {"settings": self._settings, **spent}, arrays
                )
        except OSError as error:
            # The run itself is still sound, and its result is worth more than the file.
            message = f"could not save the checkpoint; the last good one is kept: {error}"
            warnings.warn(message, stacklevel=2)
        now = self._clock.tick()
        self._due = now + max(SECONDS_BETWEEN_SAVES, (now - before) / MOST_TIME_SAVING)

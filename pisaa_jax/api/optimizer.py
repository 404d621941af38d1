"""`Optimizer`: ask for points, evaluate them anywhere, and tell their values."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import filelock
import numpy as np

from pisaa_jax.api import batches
from pisaa_jax.api.result import Result
from pisaa_jax.api.summary import named_values
from pisaa_jax.files import checkpoints
from pisaa_jax.files.atomic import FilePath
from pisaa_jax.objective.parameters import read_parameters
from pisaa_jax.objective.tables import read_results
from pisaa_jax.optimize.batches import plan
from pisaa_jax.optimize.batches.strategy import Strategy, Trials
from pisaa_jax.optimize.local import cma
from pisaa_jax.runtime import resuming
from pisaa_jax.runtime.options import Options

MOST_COORDINATES, MOST_POINTS = 1000, 100_000  # the latter in one batch
MOST_BYTES = 2**32  # of a checkpoint
NEAR = 0.02  # of the box's scale: a point that was rounded by less still answers the one asked for


class Progress(NamedTuple):
    trials: Trials
    waiting: np.ndarray  # the points that have been asked for and not told
    asked: int  # in all


class Optimizer:
    """Minimise a function that runs elsewhere, such as a job on a queue or an experiment.

    It is the search that `minimize` uses for few evaluations in wide batches. It compiles nothing
    and holds no thread.

    Args:
        bounds: As for `minimize`.
        batch: The points that `ask` returns. By default about 10, and more in more dimensions.
        max_evaluations: The most points to ask for. Others that you tell do not count.
        seed: As for `minimize`.
        checkpoint: A file that every `ask` and `tell` reads and writes. They may then happen in
            different processes, even at the same time.
        x0: A start, or rows of them. The first batch holds them.
        integrality: Which coordinates are integers, as for `minimize`.
        target: The search is done once a value is at or below this.

    Raises:
        ValueError: If an argument is out of range, or the checkpoint is damaged or another run's.

    Examples:
        >>> import pisaa_jax as pj
        >>> optimizer = pj.Optimizer([(-5, 5)] * 2, batch=8, max_evaluations=80)
        >>> while not optimizer.done:
        ...     points = optimizer.ask()
        ...     optimizer.tell(points, ((points - 1.5) ** 2).sum(1))
        >>> optimizer.result.x.round(2).tolist()
        [1.5, 1.5]
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        batch: int | None = None,
        max_evaluations: int | None = None,
        seed: Any = 0,
        checkpoint: FilePath | None = None,
        x0: Any = None,
        integrality: Any = None,
        target: float | None = None,
    ) -> None:
        self._options = options = resuming.settled(Options.among(locals()))
        box, start, layout = read_parameters(bounds, x0, integrality)
        size = box.scale.size
        self._strategy = Strategy(box, layout, start)
        self._batch = options.batch or cma.usual_samples(size)
        if size > MOST_COORDINATES or self._batch > MOST_POINTS:
            raise ValueError(
                f"Optimizer takes at most {MOST_COORDINATES:,} coordinates and a batch of "
                f"{MOST_POINTS:,}, got {size:,} and {self._batch:,}"
            )
        self._path = None if checkpoint is None else os.path.abspath(checkpoint)
        self._settings = {
            "task": "Optimizer",
            "names": resuming.digest(sorted(dict(named_values(layout.unflatten(box.lower))))),
            "bounds": resuming.digest((box.lower, box.upper, box.periodic)),
            "integrality": resuming.digest(layout.integers),
            "x0": resuming.digest(start),
            "seed": list(options.seed),
        }
        self._progress = Progress(self._strategy.init(options.seed), np.zeros((0, size)), 0)
        self._load()

    def ask(self) -> Any:
        """Return the next batch of points. Until all have been told, it returns those not yet told.

        Returns:
            A `(batch, d)` array, or a dict of arrays for named bounds.

        Raises:
            RuntimeError: If the search is done.
        """
        with self._locked() as (trials, waiting, asked):
            if not len(waiting):
                if self._outcome() != "running":
                    raise RuntimeError("the search is done: read result, or allow more evaluations")
                count = int(min(self._batch, self._options.budget.evaluations - asked))
                trials, waiting = self._strategy.proposed(trials, count)
                self._save(Progress(trials, waiting, asked + count))
        return self._strategy.layout.decode(waiting.copy())

    def tell(self, points: Any, values: Any) -> None:
        """Report results, in any order and in any number of parts.

        Args:
            points: Laid out as `ask` gives them, or one point alone. They need not have been asked
                for, but must lie within the bounds.
            values: One for each point, with NaN for a run that failed.

        Raises:
            ValueError: If the shapes or names do not match, or a point lies outside the bounds.
                Nothing is then taken.
        """
        box, layout, _ = self._strategy
        rows, values = read_results(box, layout, points, values)
        x = self._strategy.snapped((layout.log_box or box).to_log(rows))
        values = np.where(values > -np.inf, values, np.inf)
        with self._locked() as (trials, waiting, asked):
            # A result that is sent twice, as by a job that was retried, counts once.
            known = {row.tobytes() for row in np.column_stack([trials.x, trials.values])}
            for earlier in (trials.x, waiting):  # a logarithm does not come back exactly
                own = layout.rounded(layout.from_log(earlier))
                exact = {row.tobytes(): point for row, point in zip(own, earlier, strict=True)}
                for index, row in enumerate(rows):
                    x[index] = exact.get(row.tobytes(), x[index])
            is_new = np.array([row.tobytes() not in known for row in np.c_[x, values]], bool)
            answers, answered = self._matched(x, is_new, waiting)
            is_new[answers], left = True, np.delete(waiting, answered, 0)
            if len(x) and not is_new.any():
                still = f"{len(left)} points are still waiting for a value or NaN."
                warnings.warn(f"These results had all been told already. {still}", stacklevel=2)
            self._save(Progress(trials.with_results(x[is_new], values[is_new]), left, asked))

    @property
    def done(self) -> bool:
        """Whether the target is reached, or `max_evaluations` have been asked for and told."""
        self._load()
        return self._outcome() != "running"

    @property
    def result(self) -> Result:
        """The best point so far, as `minimize` returns it. Under noise it is an estimate."""
        self._load()
        trials, target = self._progress.trials, self._options.target
        given = self._outcome(), target, len(trials.x), self._batch
        return batches.result(self._strategy, trials, *given)

    def _outcome(self) -> str:
        (trials, waiting, asked), target = self._progress, self._options.target
        if target is not None and trials.values.min(initial=math.inf) <= target:
            return "target"
        is_spent = asked >= self._options.budget.evaluations and not len(waiting)
        return "max_evaluations" if is_spent else "running"

    def _matched(
        self, x: np.ndarray, is_new: np.ndarray, waiting: np.ndarray
    ) -> tuple[list[int], list[int]]:
        """Pair told points with waiting ones, the closest first, and return the rows of each.

        A result that is known already can only answer a point that was asked for a second time.
        """
        box, pairs = self._strategy.box, []
        for column, point in enumerate(waiting):
            gaps = np.abs(box.displacement(x, point, np)).max(1)
            is_near = gaps <= NEAR * is_new
            pairs += [(gaps[row], int(row), column) for row in np.flatnonzero(is_near)]
        rows: dict[int, None] = {}
        columns: dict[int, None] = {}
        for _, row, column in sorted(pairs):
            if row not in rows and column not in columns:
                rows[row] = columns[column] = None
        return list(rows), list(columns)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[Progress]:
        """Yield the latest state, while no other process can change it."""
        lock = filelock.FileLock(f"{self._path}.lock") if self._path else contextlib.nullcontext()
        with lock:
            self._load()
            yield self._progress

    def _load(self) -> None:
        if self._path is None or not os.path.exists(self._path):
            return
        header, arrays = checkpoints.read_checkpoint(self._path, MOST_BYTES)
        resuming.require_same(self._path, header, self._settings)
        with resuming.refusing_damage(self._path):
            trials = plan.restored(self._strategy.init(self._options.seed), arrays)
            waiting = arrays["waiting"].reshape(-1, trials.x.shape[1])
            self._progress = Progress(trials, waiting, int(header["asked"]))

    def _save(self, progress: Progress) -> None:
        if self._path is not None:
            header = {"settings": self._settings, "asked": progress.asked}
            arrays = plan.stored(progress.trials) | {"waiting": progress.waiting}
            checkpoints.write_checkpoint(self._path, header, arrays)
        self._progress = progress

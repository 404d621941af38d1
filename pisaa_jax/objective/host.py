"""Objectives that run in Python, evaluated a batch of points at a time.

The user's function runs where and how it would without us: on the caller's thread, with the
caller's JAX settings, and its exceptions come through unchanged.
"""

import dataclasses
import itertools
import math
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from pisaa_jax.core.problem import require_scalar
from pisaa_jax.core.pytree import Closure, Constant
from pisaa_jax.objective.bridge import Bridge, ask
from pisaa_jax.objective.calls import WithArgs, unmasked
from pisaa_jax.objective.journal import Journal
from pisaa_jax.objective.parameters import Layout
from pisaa_jax.objective.pools import Workers

T = TypeVar("T")


class Abandoned(Exception):
    """The run had to stop in the middle of a step, which is then dropped."""


@dataclasses.dataclass(eq=False)
class Host:
    call: WithArgs
    layout: Layout
    sign: float
    vectorized: bool
    workers: Workers | None
    warning: str | None
    x64: bool  # the caller's own setting, restored around each call
    shape: tuple[int, ...] = ()  # of the function's value: a number, or a vector
    batch: int | None = None  # the points to evaluate at once, if the user has said
    energies_of: Callable[[np.ndarray], np.ndarray] = np.asarray  # ranks rows of vector values
    must_stop: Callable[[], bool] = bool
    evaluations: int = 0
    best_x: np.ndarray | None = None
    best_energy: float = np.inf
    journal: Journal | None = None  # for a run with a checkpoint

    def __post_init__(self) -> None:
        self._bridge = Bridge()
        self._plain = self.layout == Layout()

    @property
    def parallelism(self) -> int:
        """How many points are evaluated at once: 1 unless the user or the pool says."""
        return self.batch or (self.workers and self.workers.count) or 1

    @property
    def energy(self) -> Closure:
        """The function, for programs that `run` starts."""
        return Closure(Constant(ask), (self._bridge.ticket, Constant(self.shape)))

    def run(self, call: Callable[[], T]) -> T:
        """Run a compiled program in float64 on the CPU, and serve it until it ends or we raise."""
        with jax.enable_x64(self.x64):
            return self._bridge.run(call, self._where_wanted)

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The values at the rows of `points`. A row that starts with NaN is skipped, at no cost."""
        with jax.enable_x64(self.x64):
            return self._where_wanted(points)

    def gives(self, point: np.ndarray, value: np.ndarray) -> bool:
        """Whether a call, which is not counted, gives this value of the journal again."""
        read = self._vector if self.shape else _scalar
        with jax.enable_x64(self.x64):
            ((_, again),) = self._values(point[None].copy())
        return np.array_equal(self.sign * read(again), value, equal_nan=True)

    def _where_wanted(self, points: np.ndarray) -> np.ndarray:
        if not any(map(math.isnan, points[:, 0].tolist())):
            return self._evaluate(points)
        values, wanted = np.full((len(points), *self.shape), np.nan), ~np.isnan(points[:, 0])
        if wanted.any():
            values[wanted] = self._evaluate(points[wanted])
        return values

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        count, sign, must_stop = len(points), self.sign, self.must_stop
        read = self._vector if self.shape else _scalar
        found: dict[int, Any] = self.journal.replay(points) if self.journal else {}
        new = [index for index in range(count) if index not in found] if found else range(count)
        try:
            for place, value in self._values(points[new] if found else points.copy()):
                if place >= len(new):
                    raise ValueError(f"workers gave more than {count} values for {count} points")
                found[new[place]] = sign * read(value)
                if len(found) < count and must_stop() and not self.vectorized:
                    raise Abandoned
        finally:
            order = sorted(found)
            values = [found[index] for index in order]
            self._keep_count(points if len(order) == count else points[order], values)
        if len(values) != count and not must_stop():
            raise ValueError(f"workers gave {len(values)} values for {count} points")
        if self.warning:
            warning, self.warning = self.warning, None
            warnings.warn(warning, stacklevel=_frames_in_package())
        if must_stop():
            raise Abandoned
        return np.array(values, np.float64)

    def _values(self, points: np.ndarray) -> Iterable[tuple[int, object]]:
        """With their indices, in the order in which they finish."""
        if not len(points):
            return ()
        if self.vectorized:
            size = self.batch or len(points)
            batches = np.split(points, range(size, len(points), size))
            return enumerate(itertools.chain.from_iterable(map(self._in_one_call, batches)))
        rows = list(points if self._plain else map(self.layout.decode, points))
        if self.workers is None:
            return enumerate(map(self.call, rows))
        self.workers.must_stop = self.must_stop
        return self.workers.evaluate(self.call, rows)

    def _in_one_call(self, points: np.ndarray) -> Iterable[object]:
        values, count = unmasked(self.call(self.layout.decode(points))), len(points)
        if self.shape and values.shape[:1] == (count,):
            return values
        if values.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"a vectorized objective must return one {'row' if self.shape else 'number'} for "
                f"each of its {count} rows, got shape {values.shape}"
            )
        return values.ravel().tolist()

    def _vector(self, value: object) -> np.ndarray:
        array = unmasked(value)
        if array.shape != self.shape or array.dtype.kind not in "biuf":
            raise ValueError(
                f"the function must return {self.shape[0]} real numbers at every point, "
                f"got {array.dtype} of shape {array.shape}"
            )
        return array.astype(np.float64)

    def _keep_count(self, points: np.ndarray, values: list[Any]) -> None:
        self.evaluations += len(values)
        if self.journal and values:
            self.journal.record(points.astype(float), np.array(values))
        if self.shape and values:
            values = self.energies_of(np.array(values)).tolist()
        for energy, index in zip(values, range(len(points)), strict=False):
            if -math.inf < energy < self.best_energy:
                self.best_x, self.best_energy = points[index].copy(), energy


def _frames_in_package() -> int:
    """The stack level of the user's own call."""
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    ours = itertools.takewhile(lambda name: name.startswith("pisaa_jax."), names)
    return 1 + len(list(ours))


def _scalar(value: object) -> float:
    if isinstance(value, float):
        return float(value)
    if value is None:
        raise TypeError("the objective must return a real number, got None: is `return` missing?")
    array = unmasked(value)
    require_scalar(array)
    return float(array.item())

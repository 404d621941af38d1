"""Objectives that JAX cannot trace, evaluated a population at a time.

The compiled loop runs on a worker thread and posts its points to the caller's thread. The user's
function thus runs where it would without us, and its exceptions come through unchanged.
"""

import dataclasses
import itertools
import queue
import sys
import traceback
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core.plan import Abandoned
from pisaa_jax.core.problem import require_scalar
from pisaa_jax.core.pytree import Closure, close
from pisaa_jax.intake.calls import WithArgs
from pisaa_jax.intake.parameters import Layout

# The loop finds its host by a traced number, so every Python objective shares one compilation.
_hosts: "weakref.WeakValueDictionary[int, Host]" = weakref.WeakValueDictionary()
_tickets = itertools.count()


@dataclasses.dataclass(eq=False)
class Host:
    call: WithArgs
    layout: Layout
    sign: float
    vectorized: bool
    workers: Callable[..., Any] | None
    warning: str | None
    x64: bool  # the caller's own setting, restored around each call
    must_stop: Callable[[], bool] = bool
    evaluations: int = 0
    best_x: np.ndarray | None = None
    best_energy: float = np.inf

    def __post_init__(self) -> None:
        self._requests: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[np.ndarray] = queue.SimpleQueue()
        self._closed = False
        self._ticket = next(_tickets)
        _hosts[self._ticket] = self

    @property
    def energy(self) -> Closure:
        return close(_energy, np.int32(self._ticket))

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The energies of the rows of `points`."""
        energies: list[float] = []
        try:
            with jax.enable_x64(self.x64):
                for value in self._values(np.array(points)):
                    energies.append(self.sign * (value if type(value) is float else _scalar(value)))
                    if len(energies) < len(points) and self.must_stop() and not self.vectorized:
                        raise Abandoned
        finally:
            self._keep_count(points, np.array(energies))
        if len(energies) != len(points):
            raise ValueError(f"workers gave {len(energies)} values for {len(points)} points")
        if self.warning:
            warnings.warn(self.warning, stacklevel=_frames_in_package())
            self.warning = None
        if self.must_stop():
            raise Abandoned
        return np.array(energies)

    def run(self, call: Callable[[], Any]) -> Any:
        with ThreadPoolExecutor(1) as thread:
            self.serve(running := thread.submit(call))
        return running.result()

    def serve(self, running: Future[Any]) -> None:
        """Answer a compiled program's requests until it ends."""
        running.add_done_callback(lambda _: self._requests.put(None))
        try:
            while (points := self._requests.get()) is not None:
                self._answers.put(self.evaluate(points))
        except BaseException:
            # A compiled program cannot be cancelled, so let it run out on NaN.
            self._closed = True
            self._answers.put(np.array(np.nan))
            running.exception()
            raise

    def ask(self, points: np.ndarray) -> np.ndarray:
        if self._closed:
            return np.full(len(points), np.nan)
        self._requests.put(points)
        return np.broadcast_to(self._answers.get(), len(points))

    def _values(self, points: np.ndarray) -> Any:
        if not self.vectorized:
            plain = self.layout == Layout()
            rows = list(points) if plain else [self.layout.decode(x) for x in points]
            apply: Callable[..., Any] = self.workers or map
            return apply(self.call, rows)
        values = np.asarray(self.call(self.layout.decode(points)))
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"a vectorized objective must return one number for each of its {len(points)} "
                f"rows, got shape {values.shape}"
            )
        return values.ravel().tolist()

    def _keep_count(self, points: np.ndarray, energies: np.ndarray) -> None:
        self.evaluations += len(energies)
        energies = np.where(np.isfinite(energies), energies, np.inf)
        if len(energies) and energies.min() < self.best_energy:
            self.best_x, self.best_energy = points[energies.argmin()].copy(), energies.min()


def _frames_in_package() -> int:
    """The stack level of the user's own call."""
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    return 1 + len(list(itertools.takewhile(lambda name: name.startswith("pisaa_jax."), names)))


def _scalar(value: Any) -> float:
    if isinstance(value, float):
        return value
    if value is None:
        raise TypeError("the objective must return a real number, got None: is `return` missing?")
    array = np.asarray(value)
    require_scalar(array)
    return float(array.item())


def _energy(x: Array, ticket: Array) -> Array:
    # As pairs of uint32, because JAX rounds a callback's float64 when x64 is not on everywhere;
    # and in one array, because each argument costs as much as several cheap evaluations.
    answer = jax.ShapeDtypeStruct((2,), np.uint32)
    bits = lax.bitcast_convert_type(jnp.append(x, ticket.astype(x.dtype)), np.uint32)
    bits = jax.pure_callback(_answer, answer, bits, vmap_method="expand_dims")
    return lax.bitcast_convert_type(bits, np.float64)


def _answer(bits: Any) -> np.ndarray:
    bits = np.ascontiguousarray(bits)
    rows = bits.view(np.float64).reshape(-1, bits.shape[-2])
    energies = np.array(_hosts[int(rows[0, -1])].ask(rows[:, :-1]), np.float64)
    return energies.view(np.uint32).reshape(*bits.shape[:-2], 2)

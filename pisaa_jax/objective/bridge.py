"""Calls from a compiled program to Python, answered on the thread that started the program.

The program runs on a worker and posts its points to the caller. It cannot run on the caller's own
thread: XLA moves a program between threads as it goes, and flushes subnormal numbers to zero there.
"""

import itertools
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from pisaa_jax.xla.compatibility import NO_TOKEN
from pisaa_jax.xla.platforms import local_cpu

T = TypeVar("T")
Answer = Callable[[np.ndarray], np.ndarray]  # rows of points -> a float64 value or row for each

# A program finds its bridge by a traced number, so every Python objective shares one compilation.
_bridges: "weakref.WeakValueDictionary[int, Bridge]" = weakref.WeakValueDictionary()
_tickets = itertools.count()


class Bridge:
    """Serves the programs that call `ask` with its `ticket`."""

    def __init__(self) -> None:
        self.ticket = np.int32(next(_tickets))
        self.visit: Answer = _unserved
        self._worker = ThreadPoolExecutor(1)  # its thread ends when the bridge is collected
        _bridges[int(self.ticket)] = self

    def run(self, call: Callable[[], T], answer: Answer) -> T:
        """What `call()` gives in float64 on the CPU, unless `answer` raises."""
        requests: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
        answers: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
        one_at_a_time = threading.Lock()

        def visit(points: np.ndarray) -> np.ndarray:
            with one_at_a_time:
                requests.put(points.copy())  # XLA frees its buffer if the program is stopped
                if (values := answers.get()) is None:
                    answers.put(None)
                    raise RuntimeError("the program was stopped")
                return values

        self.visit = visit
        running = self._worker.submit(_finish, call, local_cpu())
        try:
            running.add_done_callback(lambda _: requests.put(None))
            while (points := requests.get()) is not None:
                answers.put(answer(points))
        finally:
            answers.put(None)
            running.exception()
            self.visit = _unserved
        return running.result()


def ask(x: Array, ticket: Array, shape: tuple[int, ...]) -> Array:
    """The values at `x`, in one visit for all the points of any `vmap`."""
    # As pairs of uint32, because JAX rounds a callback's float64 when x64 is not on everywhere.
    return lax.bitcast_convert_type(_callback.bind(x, ticket, shape=shape), np.float64)


def _finish(call: Callable[[], T], device: Any) -> T:
    with jax.enable_x64(True), jax.default_device(device):
        return jax.block_until_ready(call())


def _unserved(points: np.ndarray) -> np.ndarray:
    raise RuntimeError("a program that calls a Python objective must be started by `Host.run`")


def _lower(context: Any, *operands: Any, shape: tuple[int, ...]) -> Any:
    """Unlike `jax.pure_callback`, this passes NumPy arrays, which takes a quarter of the time."""
    size, result = context.avals_in[0].shape[-1], context.avals_out[0].shape

    def visit(points: np.ndarray, ticket: np.ndarray) -> tuple[np.ndarray]:
        values = _bridges[ticket.item(0)].visit(points.reshape(-1, size))
        return (values.view(np.uint32).reshape(result),)

    # The side effect keeps XLA from merging two evaluations of one point, which noise tells apart.
    return mlir.emit_python_callback(
        context,
        visit,
        None,
        operands,
        context.avals_in,
        context.avals_out,
        has_side_effect=True,
        **NO_TOKEN,
    )[0]


def _batch(
    operands: tuple[Array, Array], axes: tuple[int | None, int | None], shape: tuple[int, ...]
) -> tuple[Array, int | None]:
    x, ticket = operands[0], operands[1].ravel()[0]
    if axes[0] is None:
        return _callback.bind(x, ticket, shape=shape), None
    return _callback.bind(jnp.moveaxis(x, axes[0], 0), ticket, shape=shape), 0


_callback = Primitive("python_objective_callback")
_callback.def_abstract_eval(
    lambda x, ticket, shape: jax.core.ShapedArray((*x.shape[:-1], *shape, 2), np.uint32)
)
_callback.def_impl(jax.jit(_callback.bind, static_argnames="shape"))
batching.primitive_batchers[_callback] = _batch
mlir.register_lowering(_callback, _lower, cacheable=False)

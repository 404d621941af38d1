"""Ctrl-C and SIGTERM stop a run in good order, and SIGTERM is never lost.

In the main process, a call that gets SIGTERM returns its best point, and the next call ends the
process. A pool's worker ends at once, after saving its checkpoint if it has one. Handlers that
others installed stay in charge, and a second signal acts as it would without us.
"""

import contextlib
import ctypes
import dataclasses
import functools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import ParamSpec, TypeVar

from pisaa_jax.runtime.clock import Clock

P = ParamSpec("P")
T = TypeVar("T")

USUAL: dict[signal.Signals, Callable[[int, FrameType | None], object] | signal.Handlers] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
WORKER_GRACE = 5.0  # seconds to finish a step and save; after that the last periodic save must do


@dataclasses.dataclass
class _Process:
    calls: int = 0  # under way on the main thread; an objective may make calls of its own
    clocks: list[Clock] = dataclasses.field(default_factory=list)  # of their runs
    caught: set[signal.Signals] = dataclasses.field(default_factory=set)
    is_terminated: bool = False


_process = _Process()


def one_call(function: Callable[P, T]) -> Callable[P, T]:
    """For a public function. However many runs it makes, SIGTERM stops them and lets it return."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if _process.is_terminated and not _process.calls:
            _terminate()
        if not _is_main_thread():
            return function(*args, **keywords)
        _process.calls += 1
        try:
            with _catching([] if _is_worker() else [signal.SIGTERM]):
                return function(*args, **keywords)
        finally:
            _process.calls -= 1

    return call


@contextlib.contextmanager
def stopping(clock: Clock, has_checkpoint: bool) -> Iterator[None]:
    """For one run, which saves its checkpoint inside this block. A signal interrupts `clock`."""
    if not _is_main_thread():
        yield
        return
    saves_first = has_checkpoint and _is_worker()
    _process.clocks.append(clock)
    try:
        with _catching([signal.SIGINT, signal.SIGTERM] if saves_first else [signal.SIGINT]):
            if _process.is_terminated:  # earlier in this call, which must still return a point
                clock.interrupt_when_ready("SIGTERM")
            yield
    finally:
        _process.clocks.remove(clock)
        if saves_first and _process.is_terminated:
            _terminate()


@contextlib.contextmanager
def _catching(numbers: list[signal.Signals]) -> Iterator[None]:
    free = [number for number in numbers if _is_free(number) and not _process.is_terminated]
    try:
        for number in free:
            _process.caught.add(number)
            signal.signal(number, _handle)
        yield
    finally:
        _release(free)


def _handle(number: int, _: FrameType | None) -> None:
    received = signal.Signals(number)
    if received not in _process.caught:  # handed on by a handler in C that replaced ours
        signal.signal(received, USUAL[received])
        signal.raise_signal(received)
        return
    _release(list(_process.caught))
    for clock in _process.clocks:
        clock.interrupt(received.name)
    if received == signal.SIGTERM:
        _process.is_terminated = True
        if _is_worker():
            timer = threading.Timer(WORKER_GRACE, _terminate)
            timer.daemon = True
            timer.start()


def _release(numbers: list[signal.Signals]) -> None:
    for number in _process.caught.intersection(numbers):
        if signal.getsignal(number) is _handle and _in_c(number) == _pythons_own():
            signal.signal(number, USUAL[number])
        _process.caught.discard(number)


def _terminate() -> None:
    """Deliver the SIGTERM that was held back."""
    _process.is_terminated = False
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):  # absent, broken or closed
            stream.flush()
    is_fatal = _in_c(signal.SIGTERM) is None
    signal.raise_signal(signal.SIGTERM)
    if is_fatal:  # the first process of a container is spared by signals that it does not handle
        os._exit(128 + signal.SIGTERM)


def _is_free(number: signal.Signals) -> bool:
    is_usual = signal.getsignal(number) == USUAL[number]
    return is_usual and _in_c(number) in (None, _pythons_own())


def _in_c(number: int) -> int | None:
    """The address of the real handler. `signal.getsignal` only knows those set from Python."""
    getsig = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return getsig(number)


@functools.cache
def _pythons_own() -> int | None:
    """The address behind every handler set from Python, read off a signal that nobody handles."""
    for name in ("SIGURG", "SIGWINCH", "SIGTERM"):
        if (number := getattr(signal, name, None)) and _in_c(number) is None:
            signal.signal(number, lambda *_: None)
            address = _in_c(number)
            signal.signal(number, signal.SIG_DFL)
            return address
    return None


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_worker() -> bool:
    return multiprocessing.parent_process() is not None


def _forget() -> None:
    """A forked child, such as a worker of the user's pool, is not inside its parent's call."""
    _release(list(_process.caught))
    _process.is_terminated = False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)

"""Bound the memory that compiled programs hold.

JAX keeps what it compiled for as long as the function lives. Ours live as long as the process, and
compile anew for each distinct objective, so a loop over many objectives would fill the memory.
"""

import contextlib
import functools
import gc
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

Function = Callable[..., Any]

MOST_TRACES = 32  # of one function. An easy objective's programs take about 8 MB together
# Each compiled kernel takes memory maps, and Linux ends a process at about 65,000 of them. So large
# programs are dropped sooner, though never so soon that one run would compile again and again.
MOST_MAPS, FEWEST_TRACES = 30_000, 4


class _Full(Exception):
    """One more program is needed, and the earlier ones must go first."""


def bounded(compiler: Callable[[Function], Function], function: Function) -> Function:
    """Return `compiler(function)`, which starts afresh when it holds too many programs."""

    def fresh() -> Function:
        traces = itertools.count()

        @functools.wraps(function)
        def counted(*arguments: object) -> object:
            held = next(traces)
            if held >= MOST_TRACES or (held >= FEWEST_TRACES and _memory_maps() > MOST_MAPS):
                raise _Full
            return function(*arguments)

        return compiler(counted)

    compiled = fresh()

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        nonlocal compiled
        with contextlib.suppress(_Full):
            return compiled(*arguments)
        compiled = fresh()
        gc.collect()  # the old programs lie in cycles, which Python seldom looks for by itself
        return compiled(*arguments)

    return call


def _memory_maps() -> int:
    """Count those of this process, on a system that lists them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0

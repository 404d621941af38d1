"""Compile a program while the search goes on without it."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from pisaa_jax.core.problem import working_dtype


def in_background(call: Callable[[], object]) -> Future[object]:
    """A failure is ignored, since the program's first real call will meet it again."""
    x64, device = working_dtype().itemsize == 8, jax.config.values["jax_default_device"]

    def run() -> None:
        with jax.enable_x64(x64), jax.default_device(device):  # these belong to a thread
            call()

    pool = ThreadPoolExecutor(1)
    future: Future[object] = pool.submit(run)
    pool.shutdown(wait=jax.process_count() > 1)  # processes must take their steps in one order
    return future

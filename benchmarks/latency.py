"""How long a user waits: for the first answer, for Ctrl-C, and on top of a Python objective."""

import functools
import json
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import dual_annealing

import pisaa_jax as pj
from benchmarks import common
from benchmarks.common import print_row, timed
from benchmarks.slow_objective import ten_milliseconds


def rugged(x):
    return jnp.sum((x - 1) ** 2 + 3 * jnp.sin(3 * x + jnp.roll(x, 1)))


def cold(name):
    """In a process that has compiled nothing."""
    minimize = pj.minimize
    if name == "python":
        calls, start = [], time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # a call with tracers ends in `hypot`
            minimize(
                lambda x: (math.hypot(*x), calls.append(time.perf_counter()))[0], [(-4, 6)] * 4
            )
        return calls[0] - start
    if name == "one second":
        took, result = timed(lambda: minimize(rugged, [(-5, 5)] * 30, max_time=1))
        return [took, float(np.abs(jax.grad(rugged)(result.x)).max())]
    # Float32 cannot carry this offset.
    return timed(lambda: minimize(lambda x: 1e7 + rugged(x), [(-5, 5)] * 30, max_time=20))[0]


def command(*arguments, **variables):
    line, env = [sys.executable, "-m", "pisaa_jax", *arguments], os.environ | variables
    return timed(lambda: subprocess.run(line, env=env, check=True, capture_output=True))[0]


def ctrl_c(problem, after):
    threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
    return timed(lambda: pj.minimize(problem, max_time=60))[0] - after


def overhead(minimiser):
    """Microseconds per evaluation that are not the objective's own."""
    own, calls = 0.0, 0

    def cheap(x):
        nonlocal own, calls
        start = time.perf_counter()
        value = np.sum(x * x - 10 * np.cos(2 * np.pi * x))
        own, calls = own + time.perf_counter() - start, calls + 1
        return value

    took, _ = timed(lambda: minimiser(cheap, [(-4, 6)] * 10))
    return 1e6 * (took - own) / calls


def overheads():
    for name, budget in (("50,000 evaluations", 50_000), ("no budget", None)):
        ours = functools.partial(pj.minimize, max_evaluations=budget, workers=map)
        limits = {"maxfun": budget, "maxiter": 10**6} if budget else {}
        both = (overhead(f) for f in (ours, functools.partial(dual_annealing, **limits)))
        cell = "; ".join(f"{microseconds:.1f} µs" for microseconds in both)
        print_row(f"overhead per NumPy evaluation, {name}; `dual_annealing`'s", cell)


def main():
    common.print_machine()
    common.print_header("Wait", "Measured")
    took = common.in_new_process("benchmarks.latency", "python")
    print_row("a Python objective's first call", f"{took:.3f} s")
    took, slope = common.in_new_process("benchmarks.latency", "one second")
    print_row("`max_time=1` on a new 30-D function", f"{took:.2f} s, to a gradient of {slope:.0e}")
    took = common.in_new_process("benchmarks.latency", "precision")
    print_row("`max_time=20` with a change to float64", f"{took:.1f} s")
    print_row("`pisaa --help`", f"{min(command('--help') for _ in range(3)):.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        runs = [command("fold", "21", "--iterations", "10", XDG_CACHE_HOME=cache) for _ in range(2)]
    print_row("`pisaa fold 21 --iterations 10`; again", f"{runs[0]:.1f} s; {runs[1]:.1f} s")

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    waits = [ctrl_c(pj.problems.ab_protein(55, 3), after) for after in (1.5, 2.9)]
    print_row("Ctrl-C on the 3-D 55-mer, worse of two", f"{max(waits):.2f} s")

    overheads()

    def slow(workers):
        return pj.minimize(ten_milliseconds, [(-4, 6)] * 10, max_evaluations=800, workers=workers)

    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(ten_milliseconds, np.ones((200, 1)))  # waits for the workers to start
        print_row(
            "a 10 ms objective on two workers",
            f"{timed(lambda: slow(map))[0] / timed(lambda: slow(pool))[0]:.2f}x",
        )


if __name__ == "__main__":
    main() if len(sys.argv) == 1 else print(json.dumps(cold(sys.argv[1])))

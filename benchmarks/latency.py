"""How long a user waits: for the first answer, for Ctrl-C, and on top of a Python objective."""

import functools
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import jax.numpy as jnp
import numpy as np
from scipy.optimize import dual_annealing

import pisaa_jax as pj
from benchmarks import common
from benchmarks.common import print_row, timed
from benchmarks.slow_objective import ten_milliseconds


def rugged(x):
    return jnp.sum((x - 1) ** 2 + 3 * jnp.sin(3 * x + jnp.roll(x, 1)))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def cold(name):
    """Seconds in a process that has compiled nothing."""
    if name == "start":
        start = lambda: pj.minimize(rugged, [(-5, 5)] * 30, callback=lambda p: p.nit)  # noqa: E731
        return [timed(start)[0], timed(start)[0]]
    if name == "small":
        minimize, bounds = pj.minimize, [(-5, 5)] * 2
        ours = [timed(lambda: minimize(himmelblau, bounds))[0] for _ in range(2)]
        return [*ours, common.fastest(lambda: dual_annealing(himmelblau, bounds))]
    if name == "easy":
        took, result = timed(lambda: pj.minimize(rosenbrock, [(-5, 5)] * 5))
        return [took, result.fun]
    build, grid = common.SPEED_CASES[name]
    keywords = common.plain_settings(*grid) | {"population": 30, "replicates": 8}
    return timed(lambda: pj.minimize(build(), iterations=100, **keywords))[0]


def command(*arguments, **variables):
    line, env = [sys.executable, "-m", "pisaa_jax", *arguments], os.environ | variables
    return timed(lambda: subprocess.run(line, env=env, check=True, capture_output=True))[0]


def ctrl_c(problem, after):
    pj.minimize(problem, iterations=10)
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
        overhead(functools.partial(ours, max_evaluations=20_000))  # compiles
        both = (overhead(f) for f in (ours, functools.partial(dual_annealing, **limits)))
        cell = "; ".join(f"{microseconds:.1f} µs" for microseconds in both)
        print_row(f"overhead per NumPy evaluation, {name}; `dual_annealing`'s", cell)


def main():
    common.print_machine()
    common.print_header("Wait", "Measured")
    first, second = common.in_new_process("benchmarks.latency", "start")
    print_row("a new 30-D function starts searching; again", f"{first:.1f} s; {second:.2f} s")
    runs = np.array([common.in_new_process("benchmarks.latency", "small") for _ in range(3)])
    cell = "{:.2f} s; {:.3f} s; {:.3f} s".format(*np.median(runs, axis=0))
    print_row("Himmelblau's function with no budget; again; `dual_annealing`", cell)
    took, value = common.in_new_process("benchmarks.latency", "easy")
    print_row("5-D Rosenbrock with no budget, compiling included", f"{took:.1f} s, to {value:.0e}")
    for name in list(common.SPEED_CASES)[:2]:
        took = common.in_new_process("benchmarks.latency", name)
        print_row(f"first call with the six moves: {name}", f"{took:.1f} s")
    print_row("`pisaa --help`", f"{min(command('--help') for _ in range(3)):.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        runs = [command("fold", "21", "--iterations", "10", XDG_CACHE_HOME=cache) for _ in range(2)]
    print_row("`pisaa fold 21 --iterations 10`; again", f"{runs[0]:.1f} s; {runs[1]:.1f} s")

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    waits = [ctrl_c(pj.problems.ab_protein(55, 3), after) for after in (0.5, 1.1, 1.7, 2.9)]
    print_row("Ctrl-C on the 3-D 55-mer, worst of four", f"{max(waits):.2f} s")

    overheads()

    def slow(workers):
        return pj.minimize(ten_milliseconds, [(-4, 6)] * 10, max_evaluations=3200, workers=workers)

    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(ten_milliseconds, np.ones((200, 1)))  # waits for the workers to start
        print_row(
            "a 10 ms objective on two workers",
            f"{timed(lambda: slow(map))[0] / timed(lambda: slow(pool))[0]:.2f}x",
        )


if __name__ == "__main__":
    main() if len(sys.argv) == 1 else print(json.dumps(cold(sys.argv[1])))

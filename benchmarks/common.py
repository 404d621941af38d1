"""Timing and reporting. Run benchmarks one at a time, on an otherwise idle machine."""

import json
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax

import pisaa_jax as pj
from pisaa_jax.optimize import searching
from pisaa_jax.runtime.device_pool import cores

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("PISAA_DATA", ROOT.parent / "shared" / "data"))


def print_machine():
    device = jax.devices()[0]
    print(
        f"{jax.device_count()} x {device.device_kind}, {cores()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )


def print_header(*columns):
    print("\n| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns), flush=True)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def fastest(call, repeats=3):
    """The seconds of the quickest call after the first, which may compile."""
    return min([timed(call)[0] for _ in range(repeats + 1)][1:])


def on_all_cores(call, jobs):
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(call, range(jobs)))


def in_new_process(module, *arguments):
    """Run a module that prints JSON."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def peak_megabytes():
    # Unlike getrusage, this does not inherit the parent's peak.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def plain_settings(low, high, edges):
    """The paper's algorithm with nothing added, as `plain_loop.run` has it too."""
    return {
        "moves": pj.moves.paper(),
        "temperature": pj.schedules.square_root(),
        "gain": pj.schedules.gain(hold=1000),
        "partition": pj.Partition.uniform(low, high, edges),
        "polish": False,
    }


def optimised():
    """Compile as for a long run, which a short trial stands for."""
    return mock.patch.object(searching, "BRIEF_OPERATIONS", 0)


@optimised()
def nanoseconds_per_proposal(problem, seconds=1.0, **keywords):
    """Through `minimize`, so that everything a user pays for is counted, apart from compiling."""

    def run(iterations):
        took, result = timed(lambda: pj.minimize(problem, iterations=iterations, **keywords))
        return took / result.statistics.proposed.sum(), took

    iterations = 12
    run(iterations)
    while (took := run(iterations)[1]) < seconds / 2:  # well above a call's fixed cost
        iterations *= 4
    iterations = max(12, int(iterations * seconds / took))
    return 1e9 * min(run(iterations)[0] for _ in range(2))


# Each problem with the low edge, high edge and number of edges of its partition.
SPEED_CASES = {
    "rotated Rastrigin, 30-D": (lambda: pj.problems.rastrigin(30), (0, 400, 400)),
    "55-mer, 2-D": (lambda: pj.problems.ab_protein(55), (-19, 0, 101)),
    "55-mer, 3-D": (lambda: pj.problems.ab_protein(55, 3), (-165, 0, 101)),
}

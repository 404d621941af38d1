"""Kernel launches an iteration, and CPU seconds to compile the loop, each in a new process.

`python -m benchmarks.launches FOLDER` compares with the checkout of pisaa_jax in that folder.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import pisaa_jax as pj

ITERATIONS = 600
CASES = {
    "rotated Rastrigin, 30-D": (lambda: pj.problems.rastrigin(30), (0, 400, 400)),
    "55-mer, 2-D": (lambda: pj.problems.ab_protein(55), (-19, 0, 101)),
    "55-mer, 3-D": (lambda: pj.problems.ab_protein(55, 3), (-165, 0, 101)),
    "Rastrigin, the anneal's moves": (lambda: pj.problems.rastrigin(30), None),
}


def algorithm_for(name):
    build, grid = CASES[name]
    if grid is not None:
        return pj.pisaa(build(), 30, partition=pj.Partition.uniform(*grid))
    moves = pj.moves
    cheap = moves.metropolis(), moves.leap(), moves.k_point_crossover(), moves.differential()
    return pj.pisaa(build(), 32, moves=[*cheap, (moves.hamiltonian(), 0.05)])


def measure(name):
    """Launches are counted in the profiler's record. Compiling includes tracing."""
    algorithm = algorithm_for(name)
    states = jax.vmap(algorithm.init)(jax.random.split(jax.random.key(0), 4))
    jax.block_until_ready(states)
    before = time.process_time()
    jax.block_until_ready(pj.run(algorithm, states, 1, 1))
    seconds = time.process_time() - before
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(pj.run(algorithm, states, ITERATIONS, 1))
        with gzip.open(next(Path(folder).rglob("*.trace.json.gz"))) as record:
            events = json.load(record)["traceEvents"]
    names = [event["name"] for event in events if "hlo_op" in event.get("args", {})]
    kernels = [name for name in names if not name.startswith(("while", "cond", "call", "end"))]
    return len(kernels) / ITERATIONS, seconds


def in_checkout(folder, name, form):
    command = [sys.executable, "-P", __file__, name, form]
    variables = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output(command, env=variables))


def main(other=None):
    from benchmarks import common

    common.print_machine()
    columns = ["Problem", "Launches", "Not merged", "Compiling, s"]
    common.print_header(*columns, *["Other: launches", "Compiling, s", "Ratio"] * bool(other))
    for name in CASES:
        launches, seconds = in_checkout(common.ROOT, name, "merged")
        cells = f"{launches:.2f}", f"{in_checkout(common.ROOT, name, 'apart')[0]:.0f}"
        cells += (f"{seconds:.1f}",)
        if other:
            theirs = in_checkout(other, name, "merged")
            cells += f"{theirs[0]:.0f}", f"{theirs[1]:.1f}", f"{seconds / theirs[1]:.2f}"
        common.print_row(name, *cells)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        main(*sys.argv[1:])
    else:
        if sys.argv[2] == "apart":
            from pisaa_jax.xla import kernels

            kernels.IS_TESTED = False
        print(json.dumps(measure(sys.argv[1])))

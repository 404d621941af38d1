"""Many small fits in one `jit(vmap(minimize))`, beside a loop over SciPy's `dual_annealing`."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import dual_annealing

import pisaa_jax as pj
from benchmarks import common

BOUNDS = [(0, 5), (0, 30), (0, 2 * np.pi)]


def curves(count, seed):
    """Forty irregular noisy points of `a sin(ωt + φ)` each, and the true parameters."""
    generator = np.random.default_rng(seed)
    times = np.sort(generator.uniform(0, 10, (count, 40)))
    truth = generator.uniform([0.5, 0.5, 0], [3, 30, 2 * np.pi], (count, 3))
    a, frequency, phase = truth.T[..., None]
    return (
        times,
        a * np.sin(frequency * times + phase) + generator.normal(0, 0.3, times.shape),
        truth,
    )


def loss(p, times, values, xp=jnp):
    return xp.sum((p[0] * xp.sin(p[1] * times + p[2]) - values) ** 2)


@jax.jit
@jax.vmap
def fit(times, values):
    return pj.minimize(loss, BOUNDS, (times, values), max_evaluations=10_000).x


def solved(found, times, values, truth):
    rows = zip(np.asarray(found, float), truth, times, values, strict=False)
    return np.mean([loss(x, t, y, np) <= loss(true, t, y, np) for x, true, t, y in rows])


def measure(count, seed=1):
    """Seconds to compile and for a fit, the share solved, and working and peak megabytes."""
    times, values, truth = curves(count, seed)
    compiling, program = common.timed(lambda: fit.lower(times, values).compile())
    took, found = common.timed(lambda: np.asarray(program(times, values)))
    memory = program.memory_analysis().temp_size_in_bytes / 2**20
    return (
        compiling,
        took / count,
        solved(found, times, values, truth),
        memory,
        common.peak_megabytes(),
    )


def main():
    common.print_machine()
    times, values, truth = curves(40, 1)

    def loop():
        pairs = zip(times, values, strict=True)
        return [dual_annealing(loss, BOUNDS, (t, y, np), seed=0).x for t, y in pairs]

    took, found = common.timed(loop)
    each = took / len(times)
    columns = "Solved", "ms a fit", "Against SciPy", "Compiling, s", "Working MB", "Peak MB"
    common.print_header("Fits", *columns)
    share = f"{solved(found, times, values, truth):.1%}"
    common.print_row("40, `dual_annealing`", share, f"{1e3 * each:.0f}", "1x", "", "", "")
    for count in (500, 5000):
        compiling, ours, share, memory, peak = common.in_new_process("benchmarks.batch", count)
        cells = f"{share:.1%}", f"{1e3 * ours:.2f}", f"{each / ours:.0f}x", f"{compiling:.0f}"
        common.print_row(f"{count:,}", *cells, f"{memory:.0f}", f"{peak:.0f}")


if __name__ == "__main__":
    main() if len(sys.argv) == 1 else print(json.dumps(measure(*map(int, sys.argv[1:]))))

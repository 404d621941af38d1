"""What it costs to read a function and check it against plain calls, beside a one-second run."""

import time

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import common
from pisaa_jax.objective.objective import read_objective

TIMES = np.linspace(0, 10, 1000)
SIGNAL = np.sin(3 * TIMES) + np.random.default_rng(0).normal(0, 0.1, TIMES.shape)
REPEATS = 9


def rastrigin(x):
    return jnp.sum(x * x + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def numpy_bowl(x):
    return ((x - 0.3) ** 2).sum()


def period_fit(p):
    return jnp.sum((p[0] * jnp.sin(p[1] * TIMES + p[2]) - SIGNAL) ** 2)


def relax(state, observed):
    level, rate = state
    return (level + rate * (observed - level), rate), (observed - level) ** 2


def outer_scan(p):
    return jax.lax.scan(relax, (p[0], p[1] / 10), SIGNAL)[1].sum()


def inner_scan(p):
    return jax.lax.scan(lambda *inputs: relax(*inputs), (p[0], p[1] / 10), SIGNAL)[1].sum()


CASES = {
    "Rastrigin, 30-D": (rastrigin, np.zeros(30)),
    "a NumPy bowl, 10-D": (numpy_bowl, np.full(10, 0.3)),
    "a fit to 1,000 points": (period_fit, np.array([1.0, 3.0, 0.0])),
    "a scan": (outer_scan, np.array([0.0, 3.0])),
    "a scan whose body is defined inside": (inner_scan, np.array([0.0, 3.0])),
}


def check(fun, answer):
    """All that a run does around its search. Return the CPU seconds and the evaluations."""
    start = time.process_time()
    objective = read_objective(fun, [(-5, 5)] * len(answer), (), None, None, False, None)
    objective.exacter(answer, objective.plain(answer))
    return time.process_time() - start, objective.checks


def main():
    common.print_machine()
    common.print_header("Function", "Evaluations", "First call", "Later calls", "Of one second")
    check(jnp.sum, np.zeros(1))  # starts the backend
    for name, case in CASES.items():
        first, evaluations = check(*case)
        later = np.median([check(*case)[0] for _ in range(REPEATS)])
        common.print_row(
            name, evaluations, f"{first:.2f} s", f"{1e3 * later:.0f} ms", f"{later:.1%}"
        )


if __name__ == "__main__":
    main()

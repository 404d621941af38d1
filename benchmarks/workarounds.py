"""What each workaround in `pisaa_jax.xla` gains: CPU time without it, over the time with it.

Both programs run in turns in one process, and the median ratio counts.
"""

import functools
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common
from pisaa_jax.core.algorithm import iterate
from pisaa_jax.objective.program import trace
from pisaa_jax.optimize.local import lbfgs
from pisaa_jax.xla import compiling, support
from pisaa_jax.xla.vectorising import map_lanes

TURNS, TURN_SECONDS, LANES = 7, 0.03, 64
PAIRS, TIMES = np.triu_indices(38, 1), np.linspace(0, 4, 256, dtype="f4")


def cluster(x):
    atoms = x.reshape(-1, 3)
    inverse = 1 / (0.5 + jnp.sum((atoms[PAIRS[0]] - atoms[PAIRS[1]]) ** 2, 1)) ** 3
    return jnp.sum(inverse**2 - inverse)


def linkage(angles):
    return jnp.sum(jnp.cumsum(jnp.stack([jnp.cos(angles), jnp.sin(angles)]), 1) ** 2)


def wave(p):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES) - np.cos(TIMES)) ** 2)


def spectrum(p):
    return jnp.sum(jnp.abs(jnp.fft.rfft(p[0] * jnp.exp(-p[1] * TIMES))))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def chains(problem):
    """The paper's loop, with 4 replicates of 30 chains."""
    algorithm = pj.pisaa(problem, 30)
    states = jax.vmap(algorithm.init)(jax.random.split(jax.random.key(0), 4))
    return lambda count, *given: iterate(*given, count[None], lambda _: ()), algorithm, states


def repeated(function, size, transform=jax.grad):
    """A user's function, or its gradient, in a bare loop."""

    def loop(count, x):
        program = trace(lambda _, x: function(x), [], jax.ShapeDtypeStruct((size,), "f4"))
        mapped = map_lanes(transform(lambda x: program(x)), fill=True)
        return jax.lax.fori_loop(0, count, lambda _, x: x - 1e-9 * mapped(x), x)

    return loop, jax.random.uniform(jax.random.key(0), (size, LANES), maxval=5.0)


def descents(problem):
    """The loop of basin hopping's descents."""

    def step(state):
        return lbfgs.step(problem.space, state, *jax.value_and_grad(problem.evaluate)(state.trial))

    def loop(count, states):
        return jax.lax.fori_loop(0, count, lambda _, states: map_lanes(step)(states), states)

    x = np.random.default_rng(0).uniform(0, 1, (problem.space.lower.size, LANES))
    return loop, lbfgs.init(x.astype("f4"))


CASES = {
    "Rastrigin": lambda: chains(pj.problems.rastrigin(30)),
    "55-mer": lambda: chains(pj.problems.ab_protein(55, 3)),
    "descents": lambda: descents(pj.problems.ab_protein(21, 3)),
    "cluster": lambda: repeated(cluster, 114),
    "linkage": lambda: repeated(linkage, 55),
    "wave": lambda: repeated(wave, 3),
    "spectrum": lambda: repeated(spectrum, 2),
    "valley": lambda: repeated(rosenbrock, 100),
    "Rosenbrock": lambda: repeated(rosenbrock, 30, lambda function: function),
}
# Each workaround, by the name that `support.uses` is asked for, with cases that reach it.
WORKAROUNDS = {
    "all": ("Rastrigin", "55-mer", "descents", "cluster", "linkage", "wave", "Rosenbrock"),
    "lanes last": ("55-mer", "cluster"),
    "store": ("55-mer", "cluster"),
    "full registers": ("55-mer",),
    "concatenations": ("55-mer", "linkage"),
    "padding": ("55-mer", "valley"),
    "sines": ("Rastrigin", "wave"),
    "sums": ("Rosenbrock",),
    "cumsum": ("linkage",),
    "fixed indices": ("cluster",),
    "shared gathers": ("cluster",),
    "xla_disable_hlo_passes": ("55-mer", "cluster"),
    "xla_cpu_prefer_vector_width": ("55-mer", "wave"),
    "xla_cpu_experimental_ynn_fusion_type": ("55-mer", "cluster"),
    "xla_cpu_scheduler_type": ("55-mer",),
    "xla_cpu_multi_thread_eigen": ("spectrum",),
}


def cpu_seconds(function, *arguments):
    before = time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.process_time() - before


def compiled(case, without=None, unoptimised=False):
    """Return a function that times so many iterations, and the time to compile it."""
    loop, *arguments = built(case)
    program = compiling.outermost_jit(lambda *given: loop(*given), unoptimised)

    def timed(count):
        return cpu_seconds(program, np.int32(count), *arguments)

    with mock.patch.multiple(support, switched_off={without}, is_plain=without == "all"):
        return timed, timed(1)


@functools.cache
def built(case):
    return CASES[case]()


@functools.cache
def usual(case):
    timed, count = compiled(case)[0], 4
    while timed(count) < TURN_SECONDS:
        count *= 2
    return timed, count


def gain(workaround, case):
    (on, count), (off, _) = usual(case), compiled(case, workaround)
    return np.median([off(count) / on(count) for _ in range(TURNS)])


def main(*names):
    common.print_machine()
    common.print_header("Workaround", "Time without it, over time with it")
    for name in names or WORKAROUNDS:
        cases = WORKAROUNDS[name]
        common.print_row(name, ", ".join(f"{case} {gain(name, case):.2f}" for case in cases))
    ratios = {
        case: compiled(case)[1] / compiled(case, None, True)[1] for case in ("Rastrigin", "wave")
    }
    cells = (f"{case} {ratio:.2f}" for case, ratio in ratios.items())
    common.print_row("xla_backend_optimization_level, time to compile", ", ".join(cells))


if __name__ == "__main__":
    main(*sys.argv[1:])

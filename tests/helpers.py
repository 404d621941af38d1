"""Shared by several test files."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from pisaa_jax.xla import compiling

ROOT = Path(__file__).parent.parent
SEED = int(os.environ.get("PISAA_TEST_SEED", 0))  # statistical tests must pass for any value


def compile_unoptimised():
    known = compiling.compiler_options
    level = {"xla_backend_optimization_level": 0}  # which even `--plain-xla` then leaves in place
    compiling.compiler_options = lambda unoptimised=True: known(unoptimised=True) | level


def bowl(x, centre=0.3):
    return jnp.sum((x - centre) ** 2)


def rugged(x, centre=1.0):
    y = x - centre
    return jnp.sum(y * y + 10 - 10 * jnp.cos(2 * jnp.pi * y))


def environment(**variables):
    return os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"} | variables


def python(*arguments, cwd=None, **variables):
    command = [sys.executable, *map(str, arguments)]
    env = environment(**variables)
    return subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=400)


def evolve(problem, move, start, temperature, partition, theta, iterations):
    """Run `(replicates, population, ...)` individuals under a fixed bias and step size."""
    replicates, population = start.shape[:2]
    algorithm = pj.pisaa(problem, population, temperature, 0.0, partition, [move], adaptation=0.0)
    keys = jax.random.split(jax.random.key(SEED), replicates)
    state = jax.vmap(algorithm.init)(keys, jnp.asarray(start))
    state = state._replace(theta=jnp.tile(jnp.asarray(theta, state.theta.dtype), (replicates, 1)))
    return pj.run(algorithm, state, iterations, records=1)[0]


def subregion(partition, energy):
    return np.searchsorted(np.linspace(partition.low, partition.high, partition.edges), energy)


def assert_same_result(one, other):
    np.testing.assert_array_equal(one.replicate_x, other.replicate_x)
    np.testing.assert_array_equal(one.replicate_fun, other.replicate_fun)
    np.testing.assert_array_equal(one.statistics.theta, other.statistics.theta)
    np.testing.assert_array_equal(one.trace.best_energy, other.trace.best_energy)
    assert (one.nfev, one.nit) == (other.nfev, other.nit)

"""Hints for XLA about loops of many small kernels. They apply to our own programs only."""

import contextlib
import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from pisaa_jax.xla import jaxprs, support
from pisaa_jax.xla.caches import Function, bounded
from pisaa_jax.xla.jaxprs import is_traced
from pisaa_jax.xla.linear_algebra import LAPACK, LAPACK_AND_FFT, unbatched
from pisaa_jax.xla.platforms import elementwise, platform_of

# Replicates already fill the cores, so splitting one small kernel over threads only adds
# hand-overs, and reusing buffers keeps them in the cache.
# Calls into the YNNPACK library cost more than the fused loops they replace. The
# barrier expander would drop every `store` before fusion, and hoisted loops cannot hold one.
# LLVM's levels 1 and 2 compile sooner, but abort the process on some loops with 512-bit vectors.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
    ),
}
# For programs that run seldom and briefly, and so spend their time compiling. The older emitters,
# which JAX 0.12 no longer has, halve that time again.
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# Twice XLA's usual width. JAX 0.10 then returns garbage for arctangents, with no error.
WIDE_VECTORS, WRONG_WHEN_WIDE = {"xla_cpu_prefer_vector_width": 512}, {"atan", "atan2"}
_ONE_AT_A_TIME = threading.Lock()
_refused: set[str] = set()  # options come and go with XLA's versions
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def compiler_options(unoptimised: bool = False) -> dict[str, Any]:
    """Return the options for a program on the CPU, less those that this XLA has refused so far."""
    options = CPU_OPTIONS | (UNOPTIMISED if unoptimised else WIDE_VECTORS)
    return {name: options[name] for name in options if support.uses(name) and name not in _refused}


def store(arrays: Any) -> Any:
    """Compute these arrays once, in a loop of their own, where XLA would fuse them into readers.

    On CPU, a fused hash is repeated by each reader, and a fused gather stops vectorisation.
    """
    return jax.tree.map(_store.bind, arrays) if support.uses("store") else arrays


_store = elementwise("store", jax.lax.optimization_barrier, lambda array: array)
ad.deflinear2(_store, lambda cotangent, _: [store(cotangent)])


def lookup(table: Any, index: Any) -> jax.Array:
    """Return `table[index]`, for indices that are known to be in range."""
    return jnp.asarray(table).at[index].get(**IN_BOUNDS)


def jit(function: Function, unoptimised: bool = False) -> Function:
    """Compile with `compiler_options`, except inside a caller's trace, where JAX forbids them.

    Whatever runs a user's function must be compiled by this or by `outermost_jit`, because they
    also keep batched linear algebra from deadlocking, and bound the programs that are kept.
    """
    nested = bounded(lambda counted: jax.jit(unbatched(jax.jit(counted))), function)
    outermost = outermost_jit(function, unoptimised)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Any operation yields a tracer under `jit`, even when all our arguments are concrete.
        inside = is_traced(arguments, jnp.asarray(0))
        return (nested if inside else outermost)(*arguments)

    return call


def outermost_jit(function: Function, unoptimised: bool = False) -> Function:
    """Act as `jit`, with cheaper calls, for a function that is never called inside a trace."""
    return bounded(functools.partial(_with_options, unoptimised=unoptimised), function)


def _with_options(function: Function, unoptimised: bool) -> Function:
    narrowed: set[Any] = set()  # the structures of the arguments, which hold the user's functions
    inner = jax.jit(function)  # traced once, whichever options it ends up with

    @functools.cache
    def compiled(on_cpu: bool, refusals: int) -> tuple[Function, Function]:
        options = compiler_options(unoptimised) if on_cpu else {}
        is_single_threaded = "xla_cpu_multi_thread_eigen" in options
        safe = unbatched(inner, LAPACK if is_single_threaded else LAPACK_AND_FFT)
        usual = {name: value for name, value in options.items() if name not in WIDE_VECTORS}
        narrow = jax.jit(safe, compiler_options=usual)
        if usual == options:
            return narrow, narrow
        return jax.jit(_if_safe_when_wide(inner, safe), compiler_options=options), narrow

    def call(*arguments: Any) -> Any:
        on_cpu, refusals = platform_of(arguments) == "cpu", len(_refused)
        with _ONE_AT_A_TIME:  # or threads would each make their own, and each compile it
            wide, narrow = compiled(on_cpu, refusals)
        try:
            if not (narrowed and jax.tree.structure(arguments) in narrowed):
                with contextlib.suppress(_WrongWhenWide):
                    return wide(*arguments)
                narrowed.add(jax.tree.structure(arguments))
            return narrow(*arguments)
        except jax.errors.JaxRuntimeError as error:
            every = CPU_OPTIONS | UNOPTIMISED | WIDE_VECTORS
            named = {name for name in every if name in str(error)}
            _refused.update(named)
            if not named or len(_refused) == refusals:
                raise
        return call(*arguments)

    return call


class _WrongWhenWide(Exception):
    """The program must be compiled with XLA's usual width of vectors."""


def _if_safe_when_wide(inner: Any, function: Function) -> Function:
    @functools.wraps(function)
    def checked(*arguments: Any) -> Any:
        steps = jaxprs.equations(inner.trace(*arguments).jaxpr.jaxpr)
        if any(step.primitive.name in WRONG_WHEN_WIDE for step in steps):
            raise _WrongWhenWide
        return function(*arguments)

    return checked

"""Errors for functions that cannot run as they were given."""

import inspect
import sys
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pisaa_jax.objective import float32
from pisaa_jax.objective.function import Function
from pisaa_jax.objective.paths import describe


def require_untraced(is_traced: bool, keyword: str) -> None:
    if is_traced:
        raise TypeError(
            f"{keyword} runs the function in Python, which cannot be done inside jit, vmap or scan"
        )


def require_integers_fit(function: Function) -> None:
    """Inside the caller's trace, there is no wider precision to turn to."""
    for leaf in [] if function.callers_x64 else jax.tree.leaves(function.inputs):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" and not float32.holds(leaf):
            raise ValueError(
                "args hold integers that overflow 32 bits. Inside jit, vmap or scan, pass them as "
                "floats or enable jax_enable_x64"
            )


def explain_failure(function: Function, is_traced: bool) -> None:
    """Raise, unless Python may yet run a function that JAX could not trace."""
    failure = function.failure
    assert failure is not None
    if _is_numpyro_model(function.fun, failure):
        raise TypeError(
            "this is a NumPyro model, but a log density is needed: see the recipe for NumPyro in "
            "docs/sampling.md, which gets one from numpyro.infer.util"
        ) from failure
    if not (function.is_on_box or function.layout.is_whole):
        raise failure
    if is_traced:
        raise TypeError(
            "inside jit, vmap or scan, JAX must be able to trace the objective, and it cannot "
            f"({describe(failure)}). Write it with jax.numpy, or call from plain Python"
        ) from failure


def _is_numpyro_model(fun: Callable[..., Any], failure: Exception) -> bool:
    """A model fails for want of a key, or on being handed a point, or for returning nothing."""
    numpyro = sys.modules.get("numpyro")
    if numpyro is None or isinstance(failure, jax.errors.JAXTypeError):
        return False
    frames = traceback.walk_tb(failure.__traceback__)
    if any(frame.f_code is numpyro.sample.__code__ for frame, _ in frames):
        return True
    fun = inspect.unwrap(getattr(fun, "func", fun))
    if not inspect.isroutine(fun) or not hasattr(fun, "__code__"):
        return False
    read = inspect.getclosurevars(fun)
    values = [*read.globals.values(), *read.nonlocals.values()]
    names_it = "sample" in fun.__code__.co_names
    return any(value is numpyro.sample or (value is numpyro and names_it) for value in values)

"""Parallel and interacting stochastic approximation annealing (PISAA) on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from pisaa_jax import moves, plot, presets, problems
    from pisaa_jax.api.curve_fit import curve_fit
    from pisaa_jax.api.density_of_states import density_of_states
    from pisaa_jax.api.least_squares import least_squares
    from pisaa_jax.api.minimize import minimize
    from pisaa_jax.api.optimizer import Optimizer
    from pisaa_jax.api.profile import Profile
    from pisaa_jax.api.result import Result
    from pisaa_jax.api.sample import sample
    from pisaa_jax.api.samples import Samples
    from pisaa_jax.api.saving import load
    from pisaa_jax.api.scipy_method import scipy_method
    from pisaa_jax.api.states import States
    from pisaa_jax.core import schedules
    from pisaa_jax.core.algorithm import run
    from pisaa_jax.core.move import Move, Proposal
    from pisaa_jax.core.partition import Partition
    from pisaa_jax.core.problem import Problem
    from pisaa_jax.core.spaces import Bits, Box, Discrete, Permutations, Spins
    from pisaa_jax.methods import pisaa

# Names load on first use, so that `pisaa --help` does not wait for JAX.
_HOMES = {
    "Bits": "core.spaces",
    "Box": "core.spaces",
    "Discrete": "core.spaces",
    "Move": "core.move",
    "Optimizer": "api.optimizer",
    "Partition": "core.partition",
    "Permutations": "core.spaces",
    "Problem": "core.problem",
    "Profile": "api.profile",
    "Proposal": "core.move",
    "Result": "api.result",
    "Samples": "api.samples",
    "Spins": "core.spaces",
    "States": "api.states",
    "curve_fit": "api.curve_fit",
    "density_of_states": "api.density_of_states",
    "least_squares": "api.least_squares",
    "load": "api.saving",
    "minimize": "api.minimize",
    "moves": "moves",
    "pisaa": "methods",
    "plot": "plot",
    "presets": "presets",
    "problems": "problems",
    "run": "core.algorithm",
    "sample": "api.sample",
    "schedules": "core.schedules",
    "scipy_method": "api.scipy_method",
}
_MODULES = {"moves", "plot", "presets", "problems", "schedules"}

__all__ = [
    "Bits",
    "Box",
    "Discrete",
    "Move",
    "Optimizer",
    "Partition",
    "Permutations",
    "Problem",
    "Profile",
    "Proposal",
    "Result",
    "Samples",
    "Spins",
    "States",
    "curve_fit",
    "density_of_states",
    "least_squares",
    "load",
    "minimize",
    "moves",
    "pisaa",
    "plot",
    "presets",
    "problems",
    "run",
    "sample",
    "schedules",
    "scipy_method",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return home if name in _MODULES else getattr(home, name)


def __dir__() -> list[str]:
    return __all__

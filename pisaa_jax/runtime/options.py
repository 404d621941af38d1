"""The keywords that `minimize` and `sample` share, checked before anything compiles."""

import copy
import dataclasses
import math
import os
import secrets
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.checks import finite_number, whole_number
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.schedules import as_schedule
from pisaa_jax.methods import METHODS, Method, as_pairs
from pisaa_jax.runtime.plan import Budget
from pisaa_jax.xla.jaxprs import is_traced


@dataclasses.dataclass(frozen=True)
class Options:
    seed: Any = 0  # words of a key, once checked; None until entropy or a checkpoint gives them
    method: str = "pisaa"
    population: int | None = None
    replicates: int | None = None
    iterations: int | None = None
    max_evaluations: int | None = None
    max_time: float | None = None
    target: float | None = None
    moves: Any = None  # (move, rate) pairs, once checked
    temperature: Any = None
    gain: Any = None
    partition: Partition | None = None
    margin: float | None = None
    polish: bool = True
    progress: bool = False
    callback: Callable[..., Any] | None = None
    checkpoint: Any = None
    devices: Any = None
    batch: int | None = None
    errordef: float | None = None  # the rise in a likelihood's objective at one standard error
    absolute_sigma: bool = False  # of a fit: its residuals are in units of their known errors
    is_ceiling: bool = False  # the budget only limits a run that otherwise acts as one with none
    seed_is_fresh: bool = dataclasses.field(init=False)  # the caller gave none

    def __post_init__(self) -> None:
        vars(self)["seed_is_fresh"] = self.seed is None
        self._check("seed", lambda _, seed: seed_words(seed))
        if not isinstance(self.method, str) or self.method.lower() not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {self.method!r}")
        vars(self)["method"] = self.method.lower()
        for name in ("population", "replicates", "iterations", "max_evaluations", "batch"):
            self._check(name, whole_number)
        self._check("max_time", finite_number, above=0)
        self._check("errordef", finite_number, above=0)
        self._check("target", finite_number)
        self._check("margin", finite_number, at_least=0)
        if not self.traits.cooling and callable(self.temperature):
            raise ValueError(f"temperature must be a number: {self.method} does not cool")
        if self.margin is not None and not self.traits.shrinking:
            raise ValueError(f"margin belongs to asamc and aesamc, not to {self.method}")
        self._check("temperature", _schedule, above=0)
        self._check("gain", _schedule, at_least=0)
        self._check("moves", lambda _, moves: as_pairs(moves))
        self._check("partition", _instance, kind=Partition, what="a Partition")
        self._check("callback", _instance, kind=Callable, what="callable")
        self._check("checkpoint", _instance, kind=str | os.PathLike, what="a path")
        for name in ("polish", "progress"):
            self._check(name, _instance, kind=int | np.bool_, what="True or False")
        self._check("devices", _devices)

    @classmethod
    def among(cls, keywords: dict[str, Any]) -> "Options":
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in keywords.items() if name in names})

    def replace(self, **changes: Any) -> "Options":
        """Return a copy with these fields changed. They are not checked again."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def traits(self) -> Method:
        return METHODS[self.method]

    @property
    def has_budget(self) -> bool:
        """Whether there is one to spend."""
        limits = self.iterations, self.max_evaluations, self.max_time
        return limits != (None, None, None) and not self.is_ceiling

    @property
    def budget(self) -> Budget:
        limits = self.iterations, self.max_evaluations, self.max_time
        return Budget(*(limit or math.inf for limit in limits))

    def _check(self, name: str, check: Callable[..., Any], **rules: Any) -> None:
        if getattr(self, name) is not None:
            vars(self)[name] = check(name, getattr(self, name), **rules)


def seed_words(seed: Any) -> tuple[Any, ...]:
    """The words of a key. None takes fresh entropy."""
    if seed is None:
        seed = secrets.randbits(63)
    if is_traced(seed):
        is_number = seed.ndim == 0 and jax.dtypes.issubdtype(seed.dtype, np.integer)
        return tuple(jax.random.key_data(jax.random.key(seed) if is_number else seed))
    if isinstance(seed, np.random.Generator):
        return tuple(seed.integers(2**32, size=2).tolist())
    if isinstance(seed, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.ndim == 0:
            with jax.ensure_compile_time_eval():
                seed = jax.random.key_data(seed)
        if seed.ndim == 1 and seed.dtype == np.uint32:
            return tuple(seed.tolist())
    # The same words as `jax.random.key(seed)`.
    return divmod(whole_number("seed", seed, 0), 2**32)


def seed_of(words: tuple[int, ...]) -> int | np.ndarray:
    """A `seed` that gives these words."""
    return words[0] * 2**32 + words[1] if len(words) == 2 else np.array(words, np.uint32)


def _schedule(name: str, value: Any, **limits: float) -> Any:
    as_schedule(name, value, **limits)
    return value if callable(value) or is_traced(value) else float(value)


def _instance(name: str, value: Any, kind: Any, what: str) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {what}, got {value!r}")
    return value


def _devices(name: str, value: Any) -> list[Any]:
    devices = list(value) if isinstance(value, list | tuple) else [value]
    if devices and all(isinstance(device, jax.Device) for device in devices):
        return devices
    count, available = whole_number(f"{name} (or a list of JAX devices)", value), jax.devices()
    if count > len(available):
        raise ValueError(f"{name} is {count}, but JAX sees only {len(available)}")
    return available[:count]

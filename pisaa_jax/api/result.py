"""What `minimize` returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from pisaa_jax.api.summary import Statistics, Summary, brief, named_values
from pisaa_jax.core.pytree import Constant


class History(NamedTuple):
    """The progress of a minimisation, with a record after each stage."""

    iteration: np.ndarray
    evaluations: np.ndarray
    temperature: np.ndarray
    best_energy: np.ndarray  # (replicates, records)


class Minima(NamedTuple):
    """The distinct minima that a search found, the lowest first."""

    x: Any  # with a first axis over the minima
    fun: np.ndarray
    hits: np.ndarray  # the independent searches that reached each


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Summary):
    """The outcome of `minimize`. From inside `jit` or `vmap`, it is a pytree of arrays."""

    x: Any  # the best point over all replicates
    fun: float
    replicate_x: Any
    replicate_fun: np.ndarray
    nfev: int  # over all replicates, pilot and polish included; a gradient counts as one
    nit: int
    success: bool
    agreeing: int  # independent searches that reached this minimum
    message: str
    trace: History
    settings: dict[str, Any]  # keywords to pass back to `minimize`
    diagnostics: tuple[str, ...]  # what deserves a second look, in plain words
    statistics: Statistics
    minima: Minima
    constraint_violation: float = 0.0  # the largest, in its constraint's own units
    covariance: np.ndarray | None = None  # of the parameters of `least_squares`
    _reduced_chi_square: float | None = None

    def _rows(self) -> dict[str, str]:
        if not isinstance(self.nfev, int):
            names = ("fun", "x", "success", "agreeing", "nfev")
            return {name: brief(getattr(self, name)) for name in names}
        rows = {"fun": f"{self.fun:.10g}"}
        if self.covariance is None:
            rows["x"] = brief(self.x)
        else:
            rows["reduced χ²"] = f"{self._reduced_chi_square:.4g}"
            for (name, value), variance in zip(
                named_values(self.x), np.diag(self.covariance), strict=True
            ):
                rows[f"{name} "] = _with_error(
                    value, math.sqrt(variance)
                )  # a name may be a row's own
        if self.constraint_violation:
            rows["violation"] = f"{self.constraint_violation:.3g}"
        if len(self.minima.fun) > 1:
            rows["minima"] = f"{len(self.minima.fun)} kept, the next at {self.minima.fun[1]:.7g}"
        work = f"{self.nfev:,} evaluations" + f" in {self.nit:,} iterations" * (self.nit > 0)
        return rows | {"success": str(self.success), "work": work}


def _with_error(value: float, error: float) -> str:
    """To the two digits of its error."""
    if not 0 < error < math.inf:
        return f"{value:.7g}" + (" (fixed)" if error == 0 else f" ± {error}")
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(digits, 16)}g} ± {error:#.2g}".replace(". ", " ").removesuffix(".")


_WORDS = ("message", "settings", "diagnostics")
_ARRAYS = tuple(field.name for field in dataclasses.fields(Result) if field.name not in _WORDS)


def _flatten(result: Result) -> tuple[list[Any], tuple[Any, ...]]:
    statistics, arrays = result.statistics, {name: getattr(result, name) for name in _ARRAYS}
    if isinstance(statistics, Statistics):  # JAX also builds results of axes and the like
        arrays["statistics"] = statistics._replace(moves=Constant(statistics.moves))  # type: ignore[arg-type]
    return list(arrays.values()), (
        result.message,
        tuple(result.settings.items()),
        result.diagnostics,
    )


def _unflatten(words: tuple[Any, ...], values: Any) -> Result:
    arrays = dict(zip(_ARRAYS, values, strict=True))
    if isinstance(statistics := arrays["statistics"], Statistics):
        arrays["statistics"] = statistics._replace(moves=statistics.moves.value)  # type: ignore[attr-defined]
    return Result(**arrays, message=words[0], settings=dict(words[1]), diagnostics=words[2])


jax.tree_util.register_pytree_node(Result, _flatten, _unflatten)

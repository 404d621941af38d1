"""What `minimize` returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from pisaa_jax.api.summary import Statistics, Summary, brief, named_values
from pisaa_jax.core.pytree import Constant, in_order, key_orders
from pisaa_jax.objective.layout import Layout
from pisaa_jax.optimize.local.arrays import namespace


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
    """The outcome of `minimize` or `least_squares`. Print it for a summary.

    From inside `jit` or `vmap`, it is a pytree of arrays.

    Attributes:
        x: The best point, shaped like the bounds.
        fun: Its value.
        replicate_x: The best point of each replicate.
        replicate_fun: Their values.
        nfev: All evaluations, checks included. A gradient counts as one.
        nit: The iterations of the chains, or 0 if they were not needed.
        success: False if it was interrupted, missed `target`, or found no finite, feasible point.
        agreeing: How many independent searches reached this minimum.
        message: Why it stopped.
        trace: Records of `iteration`, `evaluations`, `temperature`, and `best_energy` by replicate.
        settings: Keywords for one plain anneal, to change and pass back to `minimize`.
        diagnostics: Notes on what deserves a second look.
        statistics: `theta`, `visits` and `desired` by subregion; `moves`, `proposed` and
            `accepted` by move; and the count of `invalid` values.
        minima: The distinct minima, lowest first: their `x` and `fun`, and the `hits` of
            independent searches. At most 1,000 are kept.
        constraint_violation: The largest, in its constraint's own units.
        covariance: Of the parameters of `least_squares`, in the order written; otherwise None.

    Examples:
        >>> import pisaa_jax as pj
        >>> result = pj.minimize(lambda x: (x[0] ** 2 - 1) ** 2 - 0.1 * x[0], [(-2, 2)])
        >>> result.minima.x.round().tolist()
        [[1.0], [-1.0]]
    """

    x: Any
    fun: float
    replicate_x: Any
    replicate_fun: np.ndarray
    nfev: int
    nit: int
    success: bool
    agreeing: int
    message: str
    trace: History
    settings: dict[str, Any]
    diagnostics: tuple[str, ...]
    statistics: Statistics
    minima: Minima
    constraint_violation: float = 0.0
    covariance: np.ndarray | None = None
    _reduced_chi_square: float | None = None

    @property
    def errors(self) -> Any:
        """The standard errors of a fit's parameters, shaped like `x`; otherwise None."""
        if self.covariance is None:
            return None
        xp, (leaves, structure) = namespace(self.covariance), jax.tree.flatten(self.x)
        errors = xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))
        shapes = tuple(np.shape(leaf)[errors.ndim - 1 :] for leaf in leaves)
        layout = Layout(structure, shapes, orders=key_orders(self.x))
        return layout.unflatten(errors[..., layout.written_order(errors.shape[-1]).argsort()], xp)

    def _rows(self) -> dict[str, str]:
        if not isinstance(self.nfev, int):
            names = ("fun", "x", "errors", "success", "agreeing", "nfev")
            return {
                name: brief(each) for name in names if (each := getattr(self, name)) is not None
            }
        rows = {"fun": f"{self.fun:.10g}"}
        if self.covariance is None:
            rows["x"] = brief(self.x)
        else:
            rows["reduced chi2"] = f"{self._reduced_chi_square:.4g}"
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
        key_orders(result.x),  # JAX sorts a dict's keys, but the covariance keeps its order
    )


def _unflatten(words: tuple[Any, ...], values: Any) -> Result:
    arrays = dict(zip(_ARRAYS, values, strict=True))
    if isinstance(statistics := arrays["statistics"], Statistics):
        arrays["statistics"] = statistics._replace(moves=statistics.moves.value)  # type: ignore[attr-defined]
    arrays["x"] = in_order(arrays["x"], words[3])
    return Result(**arrays, message=words[0], settings=dict(words[1]), diagnostics=words[2])


jax.tree_util.register_pytree_node(Result, _flatten, _unflatten)

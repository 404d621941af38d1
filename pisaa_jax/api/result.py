"""What `minimize` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pisaa_jax.api import members
from pisaa_jax.api.derived import propagated
from pisaa_jax.api.origin import Origin
from pisaa_jax.api.summary import Statistics, Summary, brief, named_values
from pisaa_jax.objective.layout import Layout
from pisaa_jax.optimize.local.arrays import namespace
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.resuming import settled

if TYPE_CHECKING:
    from pisaa_jax.api.profile import Profile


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
        covariance: Of the parameters, in the order written, from `least_squares` or with
            `errordef`; otherwise None.
        residuals: Those of `least_squares` at `x`, with NaN for any that were left out.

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
    residuals: np.ndarray | None = None
    _reduced_chi_square: float | None = None
    _origin: Origin | None = None

    @property
    def errors(self) -> Any:
        """The standard errors of a fit's parameters, shaped like `x`; otherwise None."""
        if self.covariance is None:
            return None
        xp, layout = namespace(self.covariance), Layout.of(self.x, self.covariance.ndim - 2)
        errors = xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return layout.unflatten(errors[..., layout.written_order(errors.shape[-1]).argsort()], xp)

    def derived(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Compute a function of the parameters, and its standard error from the covariance.

        Args:
            function: Takes parameters shaped like `x`. It returns a number, an array or a dict.

        Returns:
            The value.
            Its error, which is infinite if it depends on a parameter that the data leave open.

        Raises:
            ValueError: If the result has no covariance.

        Examples:
            >>> import pisaa_jax as pj
            >>> fit = pj.minimize(lambda x: (x[0] - 3) ** 2 / 2, [(0, 10)], errordef=0.5)
            >>> print("{:.1f} ± {:.1f}".format(*fit.derived(lambda x: x[0] ** 2)))
            9.0 ± 6.0
        """
        if self.covariance is None:
            raise ValueError(
                "derived needs a covariance: use least_squares, or give minimize an errordef, "
                "such as 0.5 for a negative log likelihood"
            )
        return propagated(
            function, self.x, self.covariance, self._origin.box if self._origin else None
        )

    def profile(
        self,
        level: float = 0.95,
        names: Any = None,
        *,
        max_evaluations: int | None = None,
        max_time: float | None = None,
        progress: bool = False,
        seed: Any = 0,
        **function: Any,
    ) -> "Profile":
        """Find profile likelihood intervals, which stay right where the errors are not symmetric.

        Each parameter in turn is held at other values, while the rest are fitted again. Its
        interval holds the values at which the fit is still acceptable, in any valley.

        Args:
            level: The confidence level.
            names: A parameter's name or index, or a list of them. By default, all.
            max_evaluations: The most calls of the function.
            max_time: The most seconds, compiling included.
            progress: Whether to show a progress bar.
            seed: For the random starts that look for other valleys.
            **function: `fun`, with any `args`, `constraints`, `loss`, `vectorized` and `workers`,
                in place of the fit's. A result that was loaded from a file needs them.

        Returns:
            The limits `low` and `high`, shaped like `x`, with the curves and any notes.

        Raises:
            ValueError: If the result is no fit or lacks its function, or a name is unknown.
        """
        from pisaa_jax.api.profile import profiled  # which needs the whole search

        options = Options(
            seed, max_evaluations=max_evaluations, max_time=max_time, progress=progress
        )
        return profiled(self, level, names, settled(options), function)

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
            if self._reduced_chi_square is not None:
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


members.register(Result, words=("message", "settings", "diagnostics"), dropped=("_origin",))

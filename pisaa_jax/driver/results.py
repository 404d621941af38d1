"""What `minimize` and `sample` return."""

import dataclasses
import html
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pisaa_jax.core.checks import whole_number
from pisaa_jax.driver.options import seed_words
from pisaa_jax.intake.rows import map_rows


class History(NamedTuple):
    """The progress of a minimisation, with a record after each stage."""

    iteration: np.ndarray
    evaluations: np.ndarray
    temperature: np.ndarray
    best_energy: np.ndarray  # (replicates, records)


class Statistics(NamedTuple):
    """How the bias and the moves behaved. The first three are `(replicates, subregions)`."""

    theta: np.ndarray  # NaN where a subregion was never proposed
    visits: np.ndarray  # as shares
    desired: np.ndarray  # the shares that visits should tend to
    moves: tuple[str, ...]
    proposed: np.ndarray  # by each move
    accepted: np.ndarray
    invalid: int  # proposals whose energy was NaN or minus infinity


class _Summary:
    message: str
    diagnostics: tuple[str, ...]

    def _rows(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = [*self._rows().items(), *(("note", note) for note in self.diagnostics)]
        return "\n".join([self.message, *(f"{name:>12}: {value}" for name, value in rows)])

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(_Summary):
    """The outcome of `minimize`."""

    x: Any  # the best point over all replicates
    fun: float
    replicate_x: Any
    replicate_fun: np.ndarray
    nfev: int  # over all replicates, pilot and polish included; a gradient counts as one
    nit: int
    success: bool
    message: str
    trace: History
    settings: dict[str, Any]  # keywords to pass back to `minimize`
    diagnostics: tuple[str, ...]  # what deserves a second look, in plain words
    statistics: Statistics

    def _rows(self) -> dict[str, str]:
        return {
            "fun": f"{self.fun:.10g}",
            "x": _brief(self.x),
            "success": str(self.success),
            "replicates": _brief(self.replicate_fun),
            "work": f"{self.nfev:,} evaluations in {self.nit:,} iterations",
        }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Samples(_Summary):
    """The outcome of `sample`. The draws are biased, and their weights undo that."""

    draws: Any  # (n, d), or a pytree of arrays with n rows
    log_weights: np.ndarray  # (n,); the weights sum to 1
    subregion_mass: np.ndarray  # the target's probability of each subregion
    ess: float  # effective sample size of the worst coordinate's mean
    nfev: int
    nit: int
    success: bool
    message: str
    settings: dict[str, Any]  # keywords to pass back to `sample`
    diagnostics: tuple[str, ...]
    statistics: Statistics

    def resample(self, n: int, seed: Any = 0) -> Any:
        """`n` equally weighted draws, in random order."""
        n, generator = whole_number("n", n), np.random.default_rng(seed_words(seed))
        weights = self._weights()
        chosen = generator.choice(len(weights), n, p=weights)
        return jax.tree.map(lambda draws: draws[chosen], self.draws)

    def expectation(self, f: Callable[[Any], Any] = lambda x: x) -> Any:
        """The target's mean of `f`, a function of one draw. By default, the mean draw."""
        weights = self._weights()
        kept = np.flatnonzero(weights)
        values = map_rows(f, jax.tree.map(lambda array: array[kept], self.draws))
        return jax.tree.map(lambda v: np.tensordot(weights[kept], np.asarray(v), 1)[()], values)

    def _weights(self) -> np.ndarray:
        weights = np.exp(self.log_weights)
        if not weights.sum() > 0:
            raise ValueError(f"there are no draws to use. {self.message}")
        return weights / weights.sum()

    def _rows(self) -> dict[str, str]:
        rows = {"draws": f"{len(self.log_weights):,}, worth about {self.ess:,.0f} independent ones"}
        if np.isfinite(self.log_weights).any():
            rows["mean"] = _brief(self.expectation())
        return rows | {"work": f"{self.nfev:,} evaluations in {self.nit:,} iterations"}


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_brief(part)}" for name, part in value.items()) + "}"
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return f"an array of shape {value.shape}"
    with np.printoptions(precision=6, threshold=12, edgeitems=3, linewidth=10**6):
        return np.array2string(np.asarray(value)) if hasattr(value, "shape") else str(value)

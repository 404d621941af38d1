"""What `sample` returns."""

import collections
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from pisaa_jax.api import members, weighted
from pisaa_jax.api.sample_notes import Doubts
from pisaa_jax.api.summary import Statistics, Summary, brief
from pisaa_jax.core.checks import whole_number
from pisaa_jax.core.pytree import in_order, key_orders
from pisaa_jax.objective.rows import map_rows
from pisaa_jax.runtime.options import seed_words
from pisaa_jax.sampling.evidence import Evidence
from pisaa_jax.sampling.precision import precision
from pisaa_jax.xla.jaxprs import is_traced

MOST_ROWS = 20  # of the printed summary
SHOWN_QUANTILES = (0.05, 0.5, 0.95)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Samples(Summary):
    """The outcome of `sample`. The draws are biased, and their weights undo that.

    It is a pytree. From inside `jit` or `vmap` it holds JAX's arrays, and its methods work on a
    traced result and on a whole batch.

    Attributes:
        draws: An `(n, d)` array, or a dict of arrays with `n` rows. Those of chains are ordered by
            record, then replicate, then chain.
        log_weights: One for each draw. The weights sum to 1.
        log_density: The function's value at each draw: with a prior, the log likelihood.
        subregion_mass: The target's probability of each subregion of the chains' partition.
        ess: The effective sample size of the least precise mean.
        nfev: The evaluations of the function.
        nit: The iterations of the chains; 0 if importance sampling was enough.
        success: Whether there are draws, and no signal ended the run. From inside a trace, it is
            also False if there is any note.
        message: Why the run ended.
        settings: Keywords that can be passed back to `sample`.
        statistics: How the chains' bias and moves behaved.

    Examples:
        >>> import pisaa_jax as pj
        >>> samples = pj.sample(lambda x: -((x[0] - 2) ** 2) / 2, [(-10, 10)])
        >>> samples.ess > 1000, samples.diagnostics
        (True, ())
    """

    draws: Any
    log_weights: np.ndarray
    log_density: np.ndarray
    subregion_mass: np.ndarray
    ess: float
    nfev: int
    nit: int
    success: bool
    message: str
    settings: dict[str, Any]
    statistics: Statistics
    _notes: tuple[str, ...]
    _evidence: Evidence
    _are_independent: bool = False  # importance samples, and not the records of chains
    _log_prior: np.ndarray | float = 0.0  # at each draw
    _doubts: Doubts | None = None  # from inside a trace
    _heavy_modes: int = 0

    @property
    def diagnostics(self) -> tuple[str, ...]:  # type: ignore[override]
        """Notes on what may be wrong, each with its remedy. Inside a trace there are none yet."""
        return self._notes if self._doubts is None or is_traced(self) else self._doubts.notes()

    @property
    def log_evidence(self) -> float:
        """The log of the density's integral: with a prior, the log marginal likelihood.

        It is NaN, with a warning that says why, if it could not be estimated.
        """
        return self._known_evidence().log

    @property
    def log_evidence_error(self) -> float:
        """Its standard error. A mode that the notes warn of may add more."""
        return self._known_evidence().error

    def resample(self, n: int, seed: Any = 0) -> Any:
        """Pick equally weighted draws, in random order.

        Args:
            n: How many. Beyond about `ess`, many are repeats.
            seed: As for `sample`.

        Returns:
            Draws laid out as `draws` is, with `n` rows.

        Raises:
            ValueError: If the run kept no draws.

        Examples:
            >>> import pisaa_jax as pj
            >>> samples = pj.sample(lambda x: -((x[0] - 2) ** 2) / 2, [(-10, 10)])
            >>> samples.resample(5).shape
            (5, 1)
        """
        n, words = whole_number("n", n), seed_words(seed)
        if self._needs_jax or is_traced(words):
            return self._for_each(lambda one: weighted.resample(*one._weighted, n, words))
        generator = np.random.default_rng(words)
        weights = self._weights()
        chosen = generator.choice(len(weights), n, p=weights)
        return _each(lambda draws: np.asarray(draws)[chosen], self.draws)

    def expectation(self, f: Callable[[Any], Any] = lambda x: x) -> Any:
        """The target's mean of a function.

        Args:
            f: A function of one draw, to a number, an array or a dict. By default, the draw itself.

        Returns:
            The mean, shaped as `f`'s value is.

        Raises:
            ValueError: If the run kept no draws.

        Examples:
            >>> import pisaa_jax as pj
            >>> samples = pj.sample(lambda x: -((x[0] - 2) ** 2) / 2, [(-10, 10)])
            >>> print(f"{samples.expectation(lambda x: x[0] > 2):.1f}")
            0.5
        """
        if self._needs_jax:
            return self._for_each(lambda one: weighted.expectation(*one._weighted, f))
        weights = self._weights()
        kept = np.flatnonzero(weights)
        values = map_rows(f, _each(lambda array: np.asarray(array)[kept], self.draws))
        return _each(lambda v: np.tensordot(weights[kept], np.asarray(v), 1)[()], values)

    def quantile(self, q: ArrayLike) -> Any:
        """The target's quantiles of each parameter.

        Args:
            q: A level or an array of levels, between 0 and 1.

        Returns:
            Quantiles shaped as one draw is, behind the axes of `q`.

        Raises:
            ValueError: If the run kept no draws, or a level is out of range.

        Examples:
            >>> import pisaa_jax as pj
            >>> samples = pj.sample(lambda x: -((x[0] - 2) ** 2) / 2, [(-10, 10)])
            >>> samples.quantile([0.16, 0.84]).round().tolist()
            [[1.0], [3.0]]
        """
        levels = q if is_traced(q) else np.asarray(q, float)
        if isinstance(levels, np.ndarray) and not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, got {q!r}")
        if self._needs_jax or not isinstance(levels, np.ndarray):
            return self._for_each(lambda one: weighted.quantile(*one._weighted, levels))
        weights = self._weights()
        return _each(lambda draws: _quantile(np.asarray(draws), weights, levels), self.draws)

    def to_arviz(self) -> Any:
        """Hand equally weighted draws to ArviZ.

        Each chain keeps its own draws, in their order. Importance samples are independent, and are
        dealt into four chains. A parameter named `chain` or `draw` gains an underscore. `lp` is
        the log likelihood plus the log prior density, which a transform has on the unit cube.

        Returns:
            ArviZ's `InferenceData` or `DataTree`.

        Raises:
            ImportError: If ArviZ is not installed.
            ValueError: If the run kept no draws.

        Examples:
            >>> import pisaa_jax as pj
            >>> samples = pj.sample(lambda x: -((x[0] - 2) ** 2) / 2, [(-10, 10)])
            >>> list(samples.to_arviz().posterior.data_vars)  # doctest: +SKIP
            ['x']
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        rows = self._rows_by_chain()
        posterior = _arviz_variables([(n, leaf[rows]) for n, leaf in named_leaves(self.draws)])
        log_posterior = np.asarray(self.log_density + self._log_prior)[rows]
        groups: Any = {"posterior": posterior}
        if not np.isnan(log_posterior).all():  # inside a trace, SciPy gives no density
            groups["sample_stats"] = {"lp": log_posterior}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    @property
    def _needs_jax(self) -> bool:
        return is_traced(self.log_weights) or self.log_weights.ndim > 1

    @property
    def _weighted(self) -> tuple[Any, jax.Array]:
        return self.draws, jax.numpy.exp(self.log_weights)

    def _for_each(self, function: Callable[["Samples"], Any]) -> Any:
        return members.for_each(function, self, self.log_weights.ndim - 1)

    def _known_evidence(self) -> Evidence:
        if why := self._evidence.why_not:
            warnings.warn(f"The log evidence could not be estimated: {why}.", stacklevel=3)
        return self._evidence

    def _rows_by_chain(self) -> np.ndarray:
        """`(chains, draws)`: systematic resampling within each chain."""
        chains, weights = self.settings["population"] * self.settings["replicates"], self._weights()
        if self._are_independent:
            generator, count = np.random.default_rng(0), 4 * math.ceil(0.25 / (weights @ weights))
            rows = np.searchsorted(
                weights.cumsum(), (np.arange(count) + generator.random()) / count
            )
            return generator.permutation(np.minimum(rows, len(weights) - 1)).reshape(4, -1)
        log_weights = np.asarray(self.log_weights, float).reshape(-1, chains).T
        alive = np.flatnonzero(np.isfinite(log_weights).any(1))
        weights = softmax(log_weights[alive], axis=1)
        # As many as the weights leave effective, so that few are repeated.
        count = max(1, round(np.median(1 / np.sum(weights**2, axis=1))))
        places = (np.arange(count) + np.random.default_rng(0).random((len(alive), 1))) / count
        records = [
            np.searchsorted(w, p * w[-1]) for w, p in zip(weights.cumsum(1), places, strict=True)
        ]
        return np.array(records) * chains + alive[:, None]

    def _weights(self) -> np.ndarray:
        if self._needs_jax:
            raise ValueError(
                "this needs one result, outside jit and vmap. Take one from a batch with "
                "jax.tree.map(lambda array: array[0], samples)"
            )
        weights = np.exp(np.asarray(self.log_weights, float))
        if not weights.sum() > 0:
            raise ValueError(f"there are no draws to use. {self.message}")
        return weights / weights.sum()

    def _rows(self) -> dict[str, str]:
        if self._needs_jax:
            shown = {"log evidence": self.log_evidence, "ess": self.ess, "success": self.success}
            return {"draws": f"{self.log_weights.shape[-1]:,} each"} | {
                n: brief(v) for n, v in shown.items()
            }
        rows = {"draws": f"{len(self.log_weights):,}, worth about {self.ess:,.0f} independent ones"}
        if not self._evidence.why_not:
            rows["log evidence"] = f"{self._evidence.log:.3f} ± {self._evidence.error:.3f}"
        if self._heavy_modes > 1:
            rows["modes"] = "several, or a curved one, so a mean may lie where the density is low"
        rows["work"] = f"{self.nfev:,} evaluations" + f" in {self.nit:,} iterations" * bool(
            self.nit
        )
        if not np.isfinite(self.log_weights).any():
            return rows
        names, values = columns(self.draws)
        weights, values = self._weights(), values[:, :MOST_ROWS].astype(float)
        mean = weights @ values
        spread = np.sqrt(weights @ (values - mean) ** 2)
        table = np.vstack([mean, spread, _quantile(values, weights, np.array(SHOWN_QUANTILES))]).T
        shape = -1, self.settings["replicates"], self.settings["population"]
        sizes = precision(
            values, weights.reshape((1, 1, -1) if self._are_independent else shape)
        ).ess
        heads = ("mean", "sd", *(f"{q:.0%}" for q in SHOWN_QUANTILES), "ess")
        rows["parameter"] = "".join(f"{head:>13}" for head in heads)
        for name, numbers, size in zip(names, table, sizes, strict=False):
            rows[name + " "] = _cells(numbers) + (f"{size:13,.0f}" if size > 0 else f"{'-':>13}")
        if len(names) > MOST_ROWS:
            rows["..."] = f"and {len(names) - MOST_ROWS:,} more"
        return rows


members.register(
    Samples, words=("message", "settings", "_notes", "_are_independent", "_heavy_modes")
)


def named_leaves(draws: Any) -> list[tuple[str, np.ndarray]]:
    """In the user's order."""
    paths = jax.tree.leaves_with_path(_as_ordered(draws))
    names = (jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths)
    return [(name, np.asarray(leaf)) for name, (_, leaf) in zip(names, paths, strict=True)]


def _arviz_variables(leaves: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """ArviZ drops a variable that has the name of a dimension, so such a name gains a `_`."""
    taken = {"chain", "draw"}
    taken |= {f"{name}_dim_{axis}" for name, leaf in leaves for axis in range(leaf.ndim - 2)}
    given, variables = {name for name, _ in leaves}, {}
    for name, leaf in leaves:
        free = name
        while free in taken or (free != name and free in given):
            free += "_"
        if free != name:
            warnings.warn(
                f"ArviZ reserves the name {name!r}, so it is {free!r} there.", stacklevel=3
            )
        taken.add(free)
        variables[free] = leaf
    return variables


def _as_ordered(tree: Any) -> Any:
    """JAX sorts the keys of a plain dict, and keeps those of an ordered one."""
    if type(tree) is not dict:
        return tree
    return collections.OrderedDict((key, _as_ordered(value)) for key, value in tree.items())


def _each(f: Callable[[np.ndarray], Any], tree: Any) -> Any:
    return in_order(jax.tree.map(f, tree), key_orders(tree))


def columns(draws: Any) -> tuple[list[str], np.ndarray]:
    """A name and a column for each number in a draw."""
    leaves = named_leaves(draws)
    names = [
        name + (str(list(index)) if index else "")
        for name, leaf in leaves
        for index in np.ndindex(leaf.shape[1:])
    ]
    return names, np.hstack([leaf.reshape(len(leaf), -1) for _, leaf in leaves])


def _quantile(draws: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    kept = weights > 0
    values = draws[kept].astype(float) if draws.dtype == bool else draws[kept]
    found = np.quantile(
        values, levels.ravel(), axis=0, weights=weights[kept], method="inverted_cdf"
    )
    return found.reshape(levels.shape + draws.shape[1:])[()]


def _cells(numbers: np.ndarray) -> str:
    """With the digits that the standard deviation, which comes second, makes worth showing."""
    ratio = np.abs(numbers).max() / numbers[1] if numbers[1] > 0 else 1e3
    digits = int(np.clip(np.log10(ratio) + 3, 3, 11))
    return "".join(f" {n:12.{3 if i == 1 else digits}g}" for i, n in enumerate(numbers))

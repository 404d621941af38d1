"""What the results of `minimize` and `sample` share."""

import html
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import Array
from pisaa_jax.core.weights import attainable
from pisaa_jax.files.atomic import FilePath
from pisaa_jax.runtime.options import Options, seed_of

MOST_NAMES = 40  # of a point, in print


class Statistics(NamedTuple):
    """How the bias and the moves behaved. The first three are `(replicates, subregions)`."""

    theta: np.ndarray  # NaN where a subregion was never proposed
    visits: np.ndarray  # as shares
    desired: np.ndarray  # the shares that visits should tend to
    moves: tuple[str, ...]
    proposed: np.ndarray  # by each move
    accepted: np.ndarray
    invalid: int  # proposals whose energy was NaN or minus infinity


def statistics(
    algorithm: Algorithm,
    theta: Array,
    seen: Array,
    visits: Array,
    proposed: Array,
    accepted: Array,
    invalid: Array,
    xp: Any = np,  # outside a trace, each JAX operation here would be compiled for this one use
) -> Statistics:
    exponents = -algorithm.partition.decay * xp.arange(algorithm.partition.subregions)
    desired = xp.exp(exponents - exponents.max())
    return Statistics(
        theta=xp.where(seen, theta, np.nan),
        visits=visits / xp.maximum(visits.sum(1, keepdims=True), 1),
        desired=attainable(desired / desired.sum(), seen, xp),
        moves=tuple(move.name for move in algorithm.moves),
        proposed=proposed,
        accepted=accepted,
        invalid=invalid,
    )


def chosen_settings(
    options: Options, sizes: tuple[int, int], algorithm: Algorithm, step_sizes: np.ndarray
) -> dict[str, Any]:
    """What was chosen, as keywords to pass back. `step_sizes` has a row for each replicate."""
    steps = np.median(step_sizes, axis=0).tolist()
    tuned = zip(algorithm.moves, steps, np.asarray(algorithm.rates).tolist(), strict=True)
    gain = algorithm.gain
    chosen = {
        "method": options.method,
        "population": sizes[0],
        "replicates": sizes[1],
        "moves": [(replace(move, step=step), rate) for move, step, rate in tuned if rate > 0],
        "gain": gain.high if isinstance(gain, PowerLaw) and gain.power == 0 else gain,
        "partition": algorithm.partition,
    }
    if options.seed_is_fresh:  # a given seed stays out, so that another can be passed beside these
        chosen["seed"] = seed_of(options.seed)
    is_shrinking = algorithm.margin is not None and algorithm.margin < np.inf
    return chosen | {"margin": algorithm.margin} if is_shrinking else chosen


def bias_notes(statistics: Statistics) -> list[str]:
    visits = statistics.visits.mean(0)
    for share, side in ((visits[-1], "above the last"), (visits[0], "below the first")):
        if share > 0.8:
            return [
                f"The chains spent {share:.0%} of their time {side} edge of the partition, where "
                "the bias does nothing. Move the partition to cover the energies they reach."
            ]
    distance = np.abs(statistics.visits - statistics.desired).sum(1).mean() / 2
    if visits.sum() > 0 and distance > 0.4:
        return [
            f"{distance:.0%} of the visits fell in other subregions than desired, so the bias had "
            "not settled. Run longer, raise the gain or narrow the partition."
        ]
    return []


class Summary:
    """Prints as its message, some rows and its notes."""

    message: str
    diagnostics: tuple[str, ...]

    def _rows(self) -> dict[str, str]:
        raise NotImplementedError

    def save(self, path: FilePath) -> None:
        """Write it to a file that `load` reads. The file is replaced whole or not at all.

        Args:
            path: The file, such as "fit.npz".

        Raises:
            ValueError: If the file cannot be written.
        """
        from pisaa_jax.api.saving import save  # which imports every kind of result

        save(self, path)

    def __repr__(self) -> str:
        rows = [*self._rows().items(), *(("note", note) for note in self.diagnostics)]
        return "\n".join([self.message, *(f"{name.rstrip():>12}: {value}" for name, value in rows)])

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def named_values(x: Any, name: str = "") -> Iterator[tuple[str, float]]:
    """Each number of a point, with its name, in the order in which the user wrote them."""
    if isinstance(x, dict):
        for key, part in x.items():
            yield from named_values(part, f"{name}.{key}".removeprefix("."))
    elif hasattr(x, "shape"):
        for index in np.ndindex(x.shape):
            yield (name or "x") + (str(list(index)) if index else ""), float(x[index])
    else:
        for path, part in jax.tree.leaves_with_path(x, lambda node: node is not x):
            yield from named_values(
                part, f"{name}.{jax.tree_util.keystr(path, simple=True)}".removeprefix(".")
            )


def brief(value: Any) -> str:
    if isinstance(value, dict):
        shown = [f"{name!r}: {brief(part)}" for name, part in list(value.items())[:MOST_NAMES]]
        return "{" + ", ".join(shown + ["..."] * (len(value) > MOST_NAMES)) + "}"
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return f"an array of shape {value.shape}"
    with np.printoptions(precision=6, threshold=12, edgeitems=3, linewidth=10**6):
        return np.array2string(np.asarray(value)) if hasattr(value, "shape") else str(value)

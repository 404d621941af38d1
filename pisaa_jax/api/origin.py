"""What a fit remembers of its call, so that it can be profiled later."""

import dataclasses
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.problem import Problem
from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.layout import PLAIN_VECTOR, Layout
from pisaa_jax.objective.objective import Objective

CODE = ("fun", "args", "constraints", "loss", "vectorized", "workers")
KEYWORDS = ("loss", "f_scale", "nan_policy", "vectorized")


@dataclasses.dataclass(frozen=True)
class Origin:
    """The arrays are flat, in the user's units, and hold a dict's entries by sorted key."""

    task: str
    lower: np.ndarray
    upper: np.ndarray
    periodic: np.ndarray
    scale: np.ndarray
    log: np.ndarray
    integers: np.ndarray
    unit_rise: float  # in `fun`, at one standard error from the minimum
    freedom: float  # of that, if it was estimated from the residuals; else infinite
    keywords: dict[str, Any]  # the plain values among those of the call
    code: dict[str, Any] | None = None  # the function and its data, which no file holds

    def __getstate__(self) -> dict[str, Any]:
        """A result can be pickled even if its function cannot."""
        return vars(self) | {"code": None}

    def __copy__(self) -> "Origin":
        return self

    def __deepcopy__(self, _: object) -> "Origin":
        return self

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper, self.periodic, self.scale, self.log)

    def space(self, layout: Layout) -> dict[str, Any]:
        """Return the `bounds` and `integrality` of the call."""
        integrality = layout.unflatten(self.integers) if self.integers.any() else None
        if layout.structure == PLAIN_VECTOR:
            return {"bounds": self.box, "integrality": integrality}
        columns = self.lower, self.upper, self.periodic, self.scale, self.log
        boxes = jax.tree.map(
            lambda *parts: Box(*map(np.ravel, parts)), *map(layout.unflatten, columns)
        )
        return {"bounds": boxes, "integrality": integrality}


def origin_of(
    task: str, given: dict[str, Any], objective: Objective, unit_rise: float, freedom: float
) -> Origin:
    box, layout = objective.layout.log_box or objective.box, objective.layout
    assert box is not None
    code = {name: given[name] for name in CODE if name in given}
    if isinstance(problem := code["fun"], Problem):
        code["fun"], code["args"] = problem.energy, ()
    keywords = {name: given[name] for name in KEYWORDS if not callable(given.get(name, bool))}
    log, integers = (
        np.resize(flags or False, box.scale.size) for flags in (box.log, layout.integers)
    )
    columns = map(np.array, (box.lower, box.upper, box.periodic, box.scale, log, integers))
    return Origin(task, *columns, unit_rise, freedom, keywords, code)  # type: ignore[arg-type, call-arg]

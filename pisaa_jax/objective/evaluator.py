"""The user's function on a batch of points, from the host. Every evaluation is counted here."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.composite import Composite, Terms, jacobian
from pisaa_jax.core.lanes import Lanes
from pisaa_jax.core.problem import Problem
from pisaa_jax.objective import widths
from pisaa_jax.objective.objective import Objective
from pisaa_jax.xla import jaxprs
from pisaa_jax.xla.compiling import outermost_jit

T = TypeVar("T")
Program = Callable[[Problem, Array], tuple[Array, ...]]

# A compiled program takes a fixed number of points: as many as make its call's fixed cost small.
CALL_OPERATIONS, MOST_POINTS, MOST_DESCENTS = 2**21, 256, 64
JACOBIAN_OPERATIONS = 2**20  # likewise, for the derivatives of residuals and constraints
FEWEST_POINTS, ROOMY_OPERATIONS = 16, 2**25  # to fill vector registers, if memory allows
# Until a run has done this much, optimising a program would take longer than it saves.
BRIEF_OPERATIONS, LEAST_RUN = 4e8, 3000  # evaluations
MOST_VALUES = 2**16  # of constraints in one batch, so that the penalties are computed in the cache
THREADED_OPERATIONS = 2**22  # calls this long are worth handing to other cores


class Exhausted(Exception):
    """The limit on evaluations was reached. What fitted within it was evaluated."""


class Record(NamedTuple):
    """What is worth keeping of all the points that have been evaluated."""

    x: np.ndarray = np.zeros(0)  # the lowest that is feasible
    energy: float = math.inf
    closest: np.ndarray | None = None  # the one that violates the constraints least
    violation: float = math.inf
    invalid: int = 0  # those whose value was NaN or minus infinity
    unbounded_at: np.ndarray | None = None  # one whose value was minus infinity


class Evaluator:
    """Points are rows, as they are searched. Values are float64, and a gradient counts as one.

    `placed` holds the problem on each device or core that may be used.
    """

    def __init__(
        self, objective: Objective, problem: Problem, placed: Sequence[Problem] = ()
    ) -> None:
        self.problem, self.host = problem, objective.host
        self.terms: Terms | None = problem.terms if isinstance(problem, Composite) else None
        self.spent, self.limit, self.record = 0, math.inf, Record()
        self.surveyed = 0  # of `spent`: a sample that says nothing of how long the run will be
        self.penalties = np.ones(len(self.terms.lower) if self.terms else 0)
        self._one, self._x64, self._errors = individual(problem), objective.x64, np.geterr()
        self._placed = list(placed) or [problem]

        program = objective.program
        self.operations = widths.operations(objective, self._one.size)
        self._wide = None if self.host else widths.wide_batch(objective)
        steps = jaxprs.equations(program.code.jaxpr) if program else ()
        # A callback would see the copies that fill a batch.
        self._is_observed = any(s.effects or "callback" in s.primitive.name for s in steps)
        passes = 1 + min(self._one.size, self.terms.size) if self.terms else 3
        self.derivative_operations = self.operations * passes

    @property
    def side_by_side(self) -> int:
        """The descents that should step together."""
        if self._wide:
            return min(self._descents, MOST_DESCENTS)
        is_threaded = self.derivative_operations * self._descents >= THREADED_OPERATIONS
        # NumPy's overhead on a step with a Jacobian is several calls' worth, so more share it.
        each_step = CALL_OPERATIONS * (1 if self.terms is None else 8)
        count = self._width(self.derivative_operations, MOST_DESCENTS, each_step)
        return count * (min(len(self._placed), 8) if is_threaded else 1)

    def energies(self, points: np.ndarray) -> np.ndarray:
        """Return the objective plus the `penalties` for any violations.

        NaN and minus infinity become infinity.
        """
        if self.terms is None:
            return self.values(points)
        width, terms = self._width(self.operations, MOST_POINTS), self.terms.without_residuals()
        batch = len(points) if self.host else max(width, MOST_VALUES // terms.size)
        batches = np.split(points, range(batch, len(points), max(batch, 1)))
        energies = np.hstack([terms.penalised(self.summaries(b), self.penalties) for b in batches])
        return np.where(energies > -np.inf, energies, np.inf)

    def summaries(self, points: np.ndarray) -> np.ndarray:
        """The objective; or, if it is made of several values, rows of it and the constraints."""
        if self.host is not None:
            values = self.values(points)
            return self.terms.summary(values) if self.terms else values
        return self._counted(points, lambda rows: self._run(summaries, rows), is_summary=True)[0]

    def values(self, points: np.ndarray) -> np.ndarray:
        """What local methods work on: the energy, or rows of the residuals and constraints."""

        def measure(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            if self.host is None:
                return self._run(values if self.terms else summaries, rows)
            found = self.as_the_caller(functools.partial(self.host.evaluate, rows))
            return (self.terms.effective(found) if self.terms else found,)

        return self._usable(self._counted(points, measure)[0])

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `values`, and their exact derivatives along a last axis."""
        values, found = self._counted(points, lambda rows: self._run(derivatives, rows))
        return self._usable(values), found

    def as_the_caller(self, call: Callable[[], T]) -> T:
        """A Python objective meets NumPy's warnings as its author set them, not as we do."""
        with np.errstate(**self._errors):
            return call()

    def offer(self, x: np.ndarray, energy: float) -> None:
        """A feasible point that was evaluated elsewhere."""
        if -math.inf < energy < self.record.energy:
            self.record = self.record._replace(x=np.array(x), energy=float(energy))

    @property
    def _descents(self) -> int:
        """In one call. Fewer than step together, or the last few would pay for a full batch."""
        if self._wide:  # derivatives keep all that the function has computed
            fitting = widths.ACCELERATOR_OPERATIONS / self.derivative_operations
            return int(max(1, min(self._wide, fitting)))
        width = self._width(self.derivative_operations, MOST_DESCENTS, CALL_OPERATIONS / 16)
        if self.terms is None:
            return width
        # A Jacobian fills the vector registers by itself, so a large one needs no company.
        return min(width, 2 ** int(math.log2(1 + JACOBIAN_OPERATIONS / self.derivative_operations)))

    def _width(self, operations: float, most: int, each_call: float = CALL_OPERATIONS) -> int:
        if self._wide:
            return self._wide
        fewest = min(FEWEST_POINTS, ROOMY_OPERATIONS / operations)
        fitting = min(max(each_call / operations, fewest, 1), most)
        return 1 if self._is_observed else 2 ** int(math.log2(fitting))

    def _usable(self, values: np.ndarray) -> np.ndarray:
        return values if self.terms else np.where(values > -np.inf, values, np.inf)

    def _counted(
        self,
        points: np.ndarray,
        measure: Callable[[np.ndarray], tuple[np.ndarray, ...]],
        is_summary: bool = False,
    ) -> tuple[np.ndarray, ...]:
        rows = points[: int(max(0, min(len(points), self.limit - self.spent)))]
        if not len(rows):
            raise Exhausted
        rows = rows.astype(self._one.dtype, copy=False)
        outputs = measure(rows)
        self.spent += len(rows)
        self._keep_best(rows, outputs[0], is_summary)
        if len(rows) < len(points):
            raise Exhausted
        return outputs

    def _keep_best(self, rows: np.ndarray, values: np.ndarray, is_summary: bool) -> None:
        energies = values
        if self.terms is not None:
            terms = self.terms.without_residuals() if is_summary else self.terms
            energies = terms.objective(values)
            if len(terms.lower):
                violations = terms.excess(values).max(1)
                energies = np.where(violations == 0, energies, np.inf)
                if (least := violations.min()) < self.record.violation:
                    closest = rows[violations.argmin()].copy()
                    self.record = self.record._replace(closest=closest, violation=float(least))
        if not energies.min() > -np.inf:
            invalid = self.record.invalid + len(rows) - int(np.count_nonzero(energies > -np.inf))
            self.record = self.record._replace(invalid=invalid)
            for row in rows[energies == -np.inf][:1]:
                self.record = self.record._replace(unbounded_at=row)
            energies = np.where(energies > -np.inf, energies, np.inf)
        self.offer(rows[best := energies.argmin()], energies[best])

    def _run(self, function: Program, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        is_derivative = function is derivatives
        cost = self.derivative_operations if is_derivative else self.operations
        width = self._descents if is_derivative else self._width(cost, MOST_POINTS)
        is_brief = (self.spent - self.surveyed + LEAST_RUN) * cost < BRIEF_OPERATIONS
        program = _compiled(function, is_brief)
        count, calls = len(rows), -(-len(rows) // width)
        rows = rows[np.minimum(np.arange(calls * width), count - 1)]

        def call(index: int) -> list[np.ndarray]:
            with jax.enable_x64(self._x64):  # JAX's settings belong to a thread
                problem = self._placed[index % len(self._placed) if is_threaded else 0]
                outputs = program(problem, rows[index * width : (index + 1) * width])
                return [np.asarray(output, float) for output in outputs]

        is_threaded = calls > 1 and cost * width >= THREADED_OPERATIONS
        if is_threaded:
            with ThreadPoolExecutor(len(self._placed)) as pool:
                parts = list(pool.map(call, range(calls)))
        else:
            parts = list(map(call, range(calls)))
        columns = zip(*parts, strict=True)
        return tuple((c[0] if calls == 1 else np.concatenate(c))[:count] for c in columns)


def summaries(problem: Problem, rows: Array) -> tuple[Array]:
    if isinstance(problem, Composite):
        return (problem.terms.summary(jax.vmap(problem.values)(rows)),)
    if len(rows) == 1:  # under `vmap`, every branch would run
        return (problem.evaluate(rows[0])[None],)
    axis = problem.space.chain_axis
    return (Lanes(axis).map(problem.evaluate)(jnp.moveaxis(rows, 0, axis)),)


def values(problem: Problem, rows: Array) -> tuple[Array]:
    if isinstance(problem, Composite):
        return (jax.vmap(problem.values)(rows),)
    return summaries(problem, rows)


def derivatives(problem: Problem, rows: Array) -> tuple[Array, Array]:
    if isinstance(problem, Composite):
        return jax.vmap(lambda x: jacobian(problem, x))(rows)
    if len(rows) == 1:
        energy, gradient = jax.value_and_grad(problem.evaluate)(rows[0])
        return energy[None], gradient[None]
    energies, gradients = Lanes(-1).map(jax.value_and_grad(problem.evaluate))(rows.T)
    return energies, gradients.T


_compiled = functools.cache(outermost_jit)

"""The end of a fit, examined with the best derivatives that can be had.

Searches that agree may all have stalled alike, and a derivative of zero is no certainty. So the fit
takes any step that the derivatives still promise, and gets its errors from the residuals themselves
where there are no derivatives.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from pisaa_jax.core.composite import Terms
from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.evaluator import Evaluator, Exhausted
from pisaa_jax.objective.scales import measured_scales
from pisaa_jax.optimize import covariance
from pisaa_jax.optimize.local.arrays import epsilon
from pisaa_jax.optimize.local.regions import is_held

SETTLED = 1e-4  # a step that promises a smaller fall in χ² is under 1% of an error
MOST_STEPS = 5  # each converges quadratically, or shows that the descents could not either
LENGTHS = 4.0 ** -np.arange(4)  # to try, as shares of a step
ROUGH = 0.1  # differences that disagree by more than this have met a jump
BISECTIONS = 14  # of the logarithm of a distance, which they find to 0.3%


class EndPoint(NamedTuple):
    x: np.ndarray
    values: np.ndarray
    found: covariance.Uncertainty
    is_flat: np.ndarray  # by coordinate, whether a short step changes nothing
    doubt: float  # how far the errors move with the step for differences, as a share of them
    promised: float  # the fall in χ² that one more step promises, beyond rounding
    has_misfit: bool  # whether residuals are left over, and are more than rounding


@dataclasses.dataclass
class Examiner:
    evaluator: Evaluator  # of the residuals without their loss
    terms: Terms
    is_free: np.ndarray
    is_differentiable: bool
    is_absolute: bool
    rungs: int  # steps to try for differences, which are taken even if they exceed `room`
    room: float  # evaluations

    def finished(self, x: np.ndarray, values: np.ndarray, may_move: bool) -> EndPoint:
        """Take the Gauss-Newton steps that lower the point, and return it with its errors."""
        end, cost = self._examined(x, values), 2 * x.size * self.rungs + len(LENGTHS) + 1
        for _ in range(MOST_STEPS * may_move):
            if not end.promised > SETTLED or self.evaluator.spent + cost > self.room:
                break
            points = self._box.nearest(end.x + LENGTHS[:, None] * end.found.step, np)
            rows = self.evaluator.values(points)
            best = self._energy(rows).argmin()
            if not self._energy(rows[best]) < self._energy(end.values):
                break
            end = self._examined(points[best], rows[best])
        self.evaluator.limit = self.room - 1
        with contextlib.suppress(Exhausted):
            for index in np.flatnonzero(end.is_flat & (end.found.freedom > 1)).tolist():
                end = self._with_interval(end, index, may_move)
        return end

    @property
    def _box(self) -> Box:
        assert isinstance(box := self.evaluator.problem.space, Box)
        return box

    def _energy(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of the residuals' costs, with infinity for NaN."""
        return np.fmin(self.terms.objective(self.terms.effective(values)), np.inf)

    def _variance(self, values: np.ndarray, freedom: int) -> float:
        """Return the rise in the energy that counts as 1 in χ²."""
        return 1.0 if self.is_absolute else float(self._energy(values) / freedom)

    def _examined(self, x: np.ndarray, values: np.ndarray) -> EndPoint:
        box, count = self._box, self.terms.residuals
        jacobian, other, is_flat, least = self._derivatives(x, values)

        def uncertainty(jacobian: np.ndarray, is_free: np.ndarray) -> covariance.Uncertainty:
            given = self.terms, values, jacobian, is_free, least, self.is_absolute
            return covariance.uncertainty(*given)

        found = inside = uncertainty(jacobian, self.is_free)
        check = found if other is jacobian else uncertainty(other, self.is_free)
        ratios = np.sqrt(np.diag(check.covariance) / np.diag(found.covariance))
        # Differences are good to the power 2/3 of the function's precision.
        size = np.nansum(np.linalg.norm(jacobian[:count], axis=0) * abs(x))
        rounding = 10 * max(epsilon(box), least**1.5) * size
        has_misfit = found.freedom > 0 and self._energy(values) > rounding**2
        is_on_bound = (is_held(box, x, -1.0) | is_held(box, x, 1.0)) & self.is_free
        if has_misfit and is_on_bound.any():
            inside = uncertainty(jacobian, self.is_free & ~is_on_bound)
        can_step = has_misfit and inside.fall > rounding**2 and not len(self.terms.lower)
        return EndPoint(
            x,
            values,
            found._replace(step=inside.step),
            is_flat,
            np.nan_to_num(abs(ratios - 1)).max(),
            inside.fall / self._variance(values, found.freedom) if can_step else 0.0,
            bool(has_misfit),
        )

    def _derivatives(
        self, x: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the Jacobian, a second estimate, its flat columns, and its relative error."""
        evaluator, box = self.evaluator, self._box
        least = epsilon(box) ** covariance.EXACT_RANK
        jacobian = np.full((values.size, x.size), np.nan)
        if self.is_differentiable:
            jacobian = evaluator.derivatives(x[None])[1][0]
        # JAX gives NaN for some derivatives that exist, as of a power of zero.
        is_missing = ~np.isfinite(jacobian) & self.is_free
        if not (is_missing.any() and self.rungs):
            return jacobian, jacobian, ~jacobian.any(0) & self.is_free, least
        is_wanted, evaluator.limit = is_missing.any(0), self.room - 2 * x.size * self.rungs
        scales = measured_scales(evaluator.values, box, x, values, is_wanted)
        evaluator.limit = np.inf
        rough = covariance.by_differences(box, x, values, evaluator.values, scales, self.rungs)
        has_none = rough.is_flat & (rough.error > ROUGH)
        jacobian, other = (np.where(is_missing, each * ~has_none, jacobian) for each in rough[:2])
        gaps = np.linalg.norm(jacobian - other, axis=0) / np.linalg.norm(jacobian, axis=0)
        least = max(least, np.nan_to_num(gaps[self.is_free]).max(initial=0.0))
        return jacobian, other, ~jacobian.any(0) & self.is_free, least

    def _with_interval(self, end: EndPoint, index: int, may_move: bool) -> EndPoint:
        """The edge of a step has no derivative, but the data may hold it between two points. Its
        error is half of the interval in which χ² rises by less than 1, if that is closed."""
        box, x, found = self._box, end.x, end.found
        level = self._energy(end.values) + self._variance(end.values, found.freedom - 1)
        axis = np.arange(x.size) == index

        def values_at(shifts: np.ndarray) -> np.ndarray:
            return self.evaluator.values(box.nearest(x + shifts[:, None] * axis, np))

        sides = np.array([-1.0, 1.0])
        far = np.full(2, min(box.upper[index] - box.lower[index], 10 * box.scale[index]))
        if not (self._energy(values_at(sides * far)) > level).all():
            return end
        near = 1e-15 * far
        for _ in range(BISECTIONS):
            middle = np.sqrt(near * far)
            is_above = self._energy(values_at(sides * middle)) > level
            near, far = np.where(is_above, [near, middle], [middle, far])
        shift = np.diff(near) / 2
        if may_move and np.array_equal(values_at(shift)[0], end.values):
            x = box.nearest(x + shift * axis, np)
        freedom = found.freedom - 1  # it has turned out to be one more fitted parameter
        matrix = found.covariance * (1 if self.is_absolute else found.freedom / freedom)
        matrix[index], matrix[:, index] = 0, 0
        matrix[index, index] = far.mean() ** 2
        found = covariance.Uncertainty(matrix, found.is_undetermined & ~axis, freedom, *found[3:])
        return end._replace(x=x, found=found)

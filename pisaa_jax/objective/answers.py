"""After a search: whether its path was exact enough for the answer that it found."""

import contextlib
import dataclasses

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective import float32, paths
from pisaa_jax.objective.function import Function, OutOfChecks
from pisaa_jax.objective.paths import Path
from pisaa_jax.objective.program import Program

MOST_LAST_CHECKS = 16
DRAWS = 3  # that are checked

RELATIVE = 1e-4  # an error below this share of a minimum never matters
ABSOLUTE = 0.01  # otherwise one above this does, even where the minimum is sharp
STEP = 0.01  # a step that any search should notice, as a share of a coordinate's size
SHARE_OF_RISE = 0.01  # of that step; an error above it moves the minimum by a tenth of the step
LOG_DENSITY = 0.05  # an error that would show in a histogram
SPACINGS = 4  # a difference of fewer is mostly rounding

ANSWER = "Float32 cannot resolve the answer"


@dataclasses.dataclass
class Review:
    function: Function
    program: Program
    box: Box

    def of_minimum(self, x: np.ndarray, energy: float) -> Path | None:
        """A better path, or the same with a note, or None if all is well."""
        with contextlib.suppress(OutOfChecks):
            if not np.isfinite(energy):
                return None
            error = self._error(self.program, x, energy)
            if error <= RELATIVE * abs(energy) and self.program.x64:
                return None
            step = STEP * np.minimum(np.maximum(np.abs(x), 1.0), self.box.scale)
            far = self._both_ways(x, np.where(self._is_integer, 1.0, step))
            rise = max(self._changes(self.program, far, energy), default=0.0)
            allowed = max(RELATIVE * abs(energy), min(SHARE_OF_RISE * rise, ABSOLUTE))
            if error > allowed:
                return self._better(x, allowed, paths.DIFFERS)
            if not self.program.x64 and self._hides_minimum(x, energy, far, rise):
                return self._better(x, allowed, ANSWER)
        return None

    def of_draws(self, draws: np.ndarray, energies: np.ndarray, spread: np.ndarray) -> Path | None:
        finite = np.isfinite(energies)
        with contextlib.suppress(OutOfChecks):
            for x, energy in zip(draws[finite][:DRAWS], energies[finite], strict=False):
                if self._error(self.program, x, energy) > LOG_DENSITY:
                    return self._better(x, LOG_DENSITY, paths.DIFFERS)
                if not self.program.x64 and self._coarsens_density(x, energy, spread):
                    return self._better(x, LOG_DENSITY, ANSWER)
        return None

    def _hides_minimum(self, x: np.ndarray, energy: float, far: np.ndarray, rise: float) -> bool:
        near = self._neighbours(x)
        # The lesser change, since a minimum may lie at the edge of a cliff.
        jump = min(self._changes(self.program, near, energy), default=0.0)
        if jump > max(RELATIVE * abs(energy), ABSOLUTE):
            return True
        looks_flat = rise < SPACINGS * float32.spacing(energy)
        wide = self.function.first_program(True) if looks_flat else None
        if wide and any(self._changes(wide, far, float(self.function.compiled(wide, x)))):
            return True
        # A misfit is reported and compared, however small it is. Other minima near zero are zero.
        return any(self._rounding_of_fit(point) > RELATIVE * abs(energy) for point in (x, *near))

    def _coarsens_density(self, x: np.ndarray, energy: float, spread: np.ndarray) -> bool:
        is_continuous = (self.box.scale > 0) & ~self._is_integer
        if (is_continuous & (spread < SPACINGS * float32.spacing(x))).any():
            return True
        jumps = self._changes(self.program, self._neighbours(x)[:1], energy)
        return max(float(float32.spacing(energy)), self._rounding_of_fit(x), *jumps) > LOG_DENSITY

    def _rounding_of_fit(self, x: np.ndarray) -> float:
        """The error of float32, if the function reads more float64 observations than parameters."""

        def observations(program: Program) -> list[np.ndarray]:
            arrays = (a for a in program.data() if a.dtype.kind == "f" and a.ndim)
            return [array for array in arrays if max(array.shape) > len(x)]

        wide = self.function.first_program(True) if observations(self.program) else None
        if wide is None or all(array.dtype != np.float64 for array in observations(wide)):
            return 0.0
        narrow = float(self.function.compiled(self.program, x))
        return max(self._changes(wide, x[None], narrow), default=0.0)

    def _better(self, x: np.ndarray, allowed: float, doubt: str) -> Path:
        function = self.function
        for program in function.programs(True):
            if program is self.program:
                continue
            with contextlib.suppress(OutOfChecks):
                if self._error(program, x, float(function.compiled(program, x))) > allowed:
                    continue
            return paths.in_float64(program, doubt) if function.uses_jax else Path(program)
        if doubt == paths.DIFFERS:
            return paths.differing(doubt)
        return Path(self.program, paths.still_float32(doubt))

    def _error(self, program: Program, x: np.ndarray, energy: float) -> float:
        error = abs(float(self.function.energy(x, program.x64)) - energy)
        return error if np.isfinite(error) else np.inf

    def _changes(self, program: Program, points: np.ndarray, energy: float) -> list[float]:
        changes = (abs(float(self.function.compiled(program, x)) - energy) for x in points)
        return [change for change in changes if np.isfinite(change)]

    def _neighbours(self, x: np.ndarray) -> np.ndarray:
        return self._both_ways(x, np.where(self._is_integer, 0.0, float32.spacing(x)))

    def _both_ways(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self.box.nearest(np.array([x + step, x - step]), np)

    @property
    def _is_integer(self) -> np.ndarray:
        return np.array(self.function.layout.integers or False)

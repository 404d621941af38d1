"""What `density_of_states` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pisaa_jax.api.summary import Summary
from pisaa_jax.sampling.volumes.estimate import Volumes, jackknife_error

ROUNDING = 8  # units in the last place, by which a discrete energy may miss the one asked for


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class States(Summary):
    """The outcome of `density_of_states`. Each question takes a number or an array.

    Attributes:
        nfev: The evaluations of the energy.
        nit: The iterations of the chains.
        success: Whether volumes were measured, and no signal ended the run.
        message: Why the run ended.
        diagnostics: Notes on what may be wrong, each with its remedy.

    Examples:
        >>> import pisaa_jax as pj
        >>> states = pj.density_of_states(lambda x: x.sum(), [(0, 1)] * 2, iterations=10_000)
        >>> round(states.log_fraction_below(0.1)), round(states.log_partition(0.05))
        (-5, -6)
        >>> round(states.heat_capacity(0.05)), states.heat_capacity_error(0.05) < 0.5
        (2, True)
    """

    nfev: int
    nit: int
    success: bool
    message: str
    diagnostics: tuple[str, ...]
    _volumes: Volumes | None
    _forbidden: float  # stands for an infinite energy

    def log_fraction_below(self, energy: ArrayLike) -> Any:
        """The log of the share of the space at or below an energy.

        Args:
            energy: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `energy_range`, or nothing was measured.
        """
        return _each(self._below, energy, _estimate)

    def log_fraction_below_error(self, energy: ArrayLike) -> Any:
        """The standard error of `log_fraction_below`.

        Args:
            energy: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `energy_range`, or nothing was measured.
        """
        return _each(self._below, energy, jackknife_error)

    def log_partition(self, temperature: ArrayLike) -> Any:
        """The log of the mean of `exp(-energy / temperature)` over the space.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return _each(self._partition, temperature, _estimate)

    def log_partition_error(self, temperature: ArrayLike) -> Any:
        """The standard error of `log_partition`.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return _each(self._partition, temperature, jackknife_error)

    def heat_capacity(self, temperature: ArrayLike) -> Any:
        """The variance of the energy at a temperature, over the temperature squared.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return _each(self._capacity, temperature, _estimate)

    def heat_capacity_error(self, temperature: ArrayLike) -> Any:
        """The standard error of `heat_capacity`.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return _each(self._capacity, temperature, jackknife_error)

    @property
    def energy_range(self) -> tuple[float, float]:
        """The lowest energy whose share is known, and the highest finite one that was drawn."""
        energy = self._known.energy
        return self._known.lowest_energy, float(energy[energy < self._forbidden][-1])

    @property
    def lowest_temperature(self) -> float:
        """Below this, too few draws carry the weight. It is 0 if many share the lowest energy."""
        known = self._known
        gaps = known.energy[known.energy < self._forbidden].astype(float) - known.energy[0]
        if not gaps.any() or self._covers(gaps[gaps > 0][0] / 1e4):
            return 0.0
        low, high = gaps[gaps > 0][0] / 1e4, gaps[-1]
        while high > 1.05 * low:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if self._covers(middle) else (middle, high)
        return float(high)

    @property
    def _known(self) -> Volumes:
        if self._volumes is None:
            raise ValueError(f"there are no volumes to use. {self.message}")
        return self._volumes

    def _below(self, energy: float) -> np.ndarray:
        known = self._known
        reach = energy + ROUNDING * float(np.finfo(known.energy.dtype).eps) * abs(energy)
        if not reach >= known.lowest_energy:
            raise ValueError(
                f"the run covered energies down to {known.lowest_energy:.7g}, not {energy:.7g}. "
                "The space may hold none that low; if it does, raise the budget"
            )
        is_below = known.energy.astype(float) <= reach
        if energy < np.inf:
            is_below &= known.energy < self._forbidden
        return np.minimum(known.log_sum(np.where(is_below, 0.0, -np.inf)), 0.0)

    def _exponents(self, temperature: float) -> np.ndarray:
        """Counted from the lowest energy."""
        energy = self._known.energy.astype(float)
        is_allowed = energy < self._forbidden
        exponents = np.where(is_allowed, energy[0] - energy, 0.0) / temperature
        return np.where(is_allowed, exponents, -np.inf)

    def _covers(self, temperature: float) -> bool:
        return self._known.supports(self._exponents(temperature))

    def _checked_exponents(self, temperature: float) -> np.ndarray:
        if not temperature > 0:
            raise ValueError(f"temperature must be above 0, got {temperature:g}")
        if not self._covers(temperature):
            raise ValueError(
                f"the run covered temperatures down to {self.lowest_temperature:.3g}, and not "
                f"{temperature:.3g}, which needs lower energies than it measured. Raise the budget"
            )
        return self._exponents(temperature)

    def _partition(self, temperature: float) -> np.ndarray:
        sums = self._known.log_sum(self._checked_exponents(temperature))
        return sums - float(self._known.energy[0]) / temperature

    def _capacity(self, temperature: float) -> np.ndarray:
        known, exponents = self._known, self._checked_exponents(temperature)
        # One is added, so that every height has a logarithm.
        heights = np.log1p(-np.where(np.isfinite(exponents), exponents, 0.0))
        total, first, second = (known.log_sum(exponents + power * heights) for power in range(3))
        return np.maximum(np.exp(second - total) - np.exp(2 * (first - total)), 0.0)

    def _rows(self) -> dict[str, str]:
        rows = {"work": f"{self.nfev:,} evaluations in {self.nit:,} iterations"}
        if self._volumes is None:
            return rows
        (low, high), error = self.energy_range, self._volumes.lowest_error()
        share = f"log share {self.log_fraction_below(low):.2f} ± {error:.2f}"
        return {"energies": f"{high:.7g} down to {low:.7g}, at {share}"} | rows


def _estimate(rows: np.ndarray) -> float:
    return float(rows[0])


def _each(
    question: Callable[[float], np.ndarray], values: ArrayLike, read: Callable[[np.ndarray], float]
) -> Any:
    values = np.asarray(values, float)
    answers = np.reshape([read(question(value)) for value in values.ravel().tolist()], values.shape)
    return answers if values.ndim else float(answers)

"""What `density_of_states` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from pisaa_jax.api import members
from pisaa_jax.api.summary import Summary, brief
from pisaa_jax.core.state import Array
from pisaa_jax.optimize.local.arrays import finite, namespace, repeat
from pisaa_jax.sampling.volumes.estimate import Volumes, jackknife_error
from pisaa_jax.xla.jaxprs import is_traced

BISECTIONS = 11  # of the logarithm of the lowest temperature, which they find to a few per cent
ROUNDING = 8  # units in the last place, by which a discrete energy may miss the one asked for


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class States(Summary):
    """The outcome of `density_of_states`. Each question takes a number or an array.

    It is a pytree. Its methods work on a traced result and on a whole batch too, and there give NaN
    for a question that the run does not cover.

    Attributes:
        nfev: The evaluations of the energy.
        nit: The iterations of the chains.
        success: Whether volumes were measured, and no signal ended the run. From inside a trace,
            it is also False if the replicates disagree, for which a plain call leaves a note.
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
        return self._ask(States._below, energy, _estimate)

    def log_fraction_below_error(self, energy: ArrayLike) -> Any:
        """The standard error of `log_fraction_below`.

        Args:
            energy: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `energy_range`, or nothing was measured.
        """
        return self._ask(States._below, energy, jackknife_error)

    def log_partition(self, temperature: ArrayLike) -> Any:
        """The log of the mean of `exp(-energy / temperature)` over the space.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return self._ask(States._partition, temperature, _estimate)

    def log_partition_error(self, temperature: ArrayLike) -> Any:
        """The standard error of `log_partition`.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return self._ask(States._partition, temperature, jackknife_error)

    def heat_capacity(self, temperature: ArrayLike) -> Any:
        """The variance of the energy at a temperature, over the temperature squared.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return self._ask(States._capacity, temperature, _estimate)

    def heat_capacity_error(self, temperature: ArrayLike) -> Any:
        """The standard error of `heat_capacity`.

        Args:
            temperature: A number or an array.

        Returns:
            A number or an array, as was given.

        Raises:
            ValueError: If it is below `lowest_temperature`, or nothing was measured.
        """
        return self._ask(States._capacity, temperature, jackknife_error)

    @property
    def energy_range(self) -> tuple[float, float]:
        """The lowest energy whose share is known, and the highest finite one that was drawn."""
        if self._needs_jax:
            return members.for_each(States._range, self, self._axes)
        return tuple(map(float, self._on_host._range()))  # type: ignore[return-value]

    @property
    def lowest_temperature(self) -> float:
        """Below this, too few draws carry the weight. It is 0 if many share the lowest energy."""
        if self._needs_jax:
            return members.for_each(States._coldest, self, self._axes)
        return float(self._on_host._coldest())

    @property
    def _axes(self) -> int:
        return self._known.energy.ndim - 1

    @property
    def _needs_jax(self) -> bool:
        return is_traced(self._volumes) or self._axes > 0

    @property
    def _on_host(self) -> "States":
        return jax.device_get(self)

    def _ask(
        self,
        question: Callable[["States", Any], Array],
        values: ArrayLike,
        read: Callable[[Array], Array],
    ) -> Any:
        """Answer for each of the values, with the estimate or its error."""
        if self._needs_jax or is_traced(values):

            def of_member(one: States) -> Array:
                one, flat = jax.tree.map(jnp.asarray, one), jnp.ravel(jnp.asarray(values, float))
                return jax.lax.map(lambda v: read(question(one, v)), flat).reshape(np.shape(values))

            return members.for_each(of_member, self, self._axes)
        own, values = self._on_host, np.asarray(values, float)
        answers = np.reshape(
            [read(question(own, v)) for v in values.ravel().tolist()], values.shape
        )
        return answers if values.ndim else float(answers)

    def _range(self) -> tuple[Array, Array]:
        energy = self._known.energy
        return self._known.lowest_energy, namespace(energy).where(
            energy < self._forbidden, energy, energy[0]
        ).max()

    def _coldest(self) -> Array:
        xp, gaps = namespace(self._known.energy), -self._exponents(1.0)
        gaps = xp.where(gaps < np.inf, gaps, 0)
        least = xp.where(gaps > 0, gaps, xp.maximum(gaps.max(), 1)).min() / 1e4

        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = xp.sqrt(ends[0]) * xp.sqrt(ends[1])
            is_covered = self._covers(middle)
            return xp.where(is_covered, ends[0], middle), xp.where(is_covered, middle, ends[1])

        high = repeat(xp, BISECTIONS, halved, (least, xp.maximum(gaps.max(), least)))[1]
        return xp.where(~gaps.any() | self._covers(least), 0.0, high)

    @property
    def _known(self) -> Volumes:
        if self._volumes is None:
            raise ValueError(f"there are no volumes to use. {self.message}")
        return self._volumes

    def _below(self, energy: Any) -> Array:
        known, xp = self._known, namespace(self._known.energy)
        reach = energy + ROUNDING * float(np.finfo(known.energy.dtype).eps) * abs(energy)
        if xp is np and not reach >= float(known.lowest_energy):
            raise ValueError(
                f"the run covered energies down to {known.lowest_energy:.7g}, not {energy:.7g}. "
                "The space may hold none that low; if it does, raise the budget"
            )
        is_allowed = (known.energy < self._forbidden) | (energy == np.inf)
        is_below = (known.energy.astype(float) <= reach) & is_allowed
        shares = xp.minimum(known.log_sum(xp.where(is_below, 0.0, -np.inf)), 0.0)
        return xp.where(reach >= known.lowest_energy.astype(float), shares, np.nan)

    def _exponents(self, temperature: Any) -> Array:
        """Counted from the lowest energy."""
        xp, energy = namespace(self._known.energy), self._known.energy.astype(float)
        is_allowed = energy < self._forbidden
        exponents = xp.where(is_allowed, energy[0] - energy, 0.0) / temperature
        return xp.where(is_allowed, exponents, -np.inf)

    def _covers(self, temperature: Any) -> Array:
        return self._known.supports(self._exponents(temperature))

    def _checked_exponents(self, temperature: Any) -> Array:
        if namespace(self._known.energy) is not np:
            is_covered = (temperature > 0) & self._covers(temperature)
            return jnp.where(is_covered, self._exponents(temperature), np.nan)
        if not temperature > 0:
            raise ValueError(f"temperature must be above 0, got {temperature:g}")
        if not self._covers(temperature):
            raise ValueError(
                f"the run covered temperatures down to {self.lowest_temperature:.3g}, and not "
                f"{temperature:.3g}, which needs lower energies than it measured. Raise the budget"
            )
        return self._exponents(temperature)

    def _partition(self, temperature: Any) -> Array:
        sums = self._known.log_sum(self._checked_exponents(temperature))
        return sums - self._known.energy[0].astype(float) / temperature

    def _capacity(self, temperature: Any) -> Array:
        known, exponents = self._known, self._checked_exponents(temperature)
        xp, total = namespace(exponents), known.log_sum(exponents)
        # Heights count from the mean, since a difference of two large moments would lose digits.
        heights = -finite(exponents)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = xp.exp(known.log_sum(exponents + xp.log1p(heights)) - total) - 1
            squares = xp.exp(known.log_sum(exponents + xp.log1p((heights - means[0]) ** 2)) - total)
        return xp.maximum(squares - 1 - (means - means[0]) ** 2, 0.0)

    def _rows(self) -> dict[str, str]:
        if self._volumes is not None and self._needs_jax:
            return {"success": brief(self.success), "nfev": brief(self.nfev)}
        rows = {"work": f"{self.nfev:,} evaluations in {self.nit:,} iterations"}
        if self._volumes is None:
            return rows
        (low, high), error = self.energy_range, self._on_host._known.lowest_error()
        share = f"{self.log_fraction_below(low):.2f} ± {error:.2f}"
        lowest = f"{share} is the log share of the space at or below {low:.7g}"
        return {"energies": f"from {low:.7g} to {high:.7g}", "rarest": lowest} | rows


members.register(States, words=("message", "diagnostics", "_forbidden"))


def _estimate(rows: Array) -> Array:
    return rows[0]

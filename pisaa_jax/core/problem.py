"""A problem: an energy, the space it is defined on, and whatever else it knows about itself."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.pytree import Closure, close, host_only, pytree
from pisaa_jax.core.spaces import Box, Discrete


@pytree
class Problem:
    """Minimise `energy(x, *args)`, or sample `exp(-energy)`, over `space`.

    Attributes:
        energy: A JAX function of one individual. Afterwards `problem.energy(x)` has `args` bound.
        space: Where individuals live.
        args: Further arguments. They are traced, so new data does not recompile. A move can read
            them as `context.problem.args`.
        moves: They replace the default moves. A problem on a `Discrete` space must bring its own.

    Raises:
        TypeError: If `energy` is not callable, or `space` is neither a `Box` nor a `Discrete`.

    Examples:
        >>> problem = Problem(lambda x, centre: jnp.sum((x - centre) ** 2), Box([0], [1]), (0.5,))
        >>> float(problem.energy(jnp.zeros(1)))
        0.25
    """

    energy: Callable[..., Array]
    space: Box | Discrete
    args: tuple[Any, ...] = host_only(default=())
    moves: Sequence[Any] | None = None

    # Whether its moves are sweeps, which need a temperature and do much in each iteration.
    has_sweeps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not callable(self.energy):
            raise TypeError(f"energy must be callable, got {self.energy!r}")
        if not isinstance(self.space, Box | Discrete):
            raise TypeError(f"space must be a Box or a Discrete, got {self.space!r}")
        energy, args = self.energy, tuple(vars(self).pop("args"))
        if args and isinstance(energy, Closure):  # another problem's energy, with new arguments
            energy = energy.opened()[0]
        vars(self).update(energy=close(energy, *args))

    def evaluate(self, x: Any) -> Array:
        """The energy as a scalar of the working precision."""
        # Accelerators would otherwise multiply float32 matrices at reduced precision.
        with jax.default_matmul_precision("highest"):
            energy = jnp.asarray(self.energy(x))
        require_scalar(energy)
        return energy.reshape(()).astype(working_dtype())

    def exact_energy(self, x: np.ndarray) -> float | None:
        """Override to recompute an energy in float64, on the host, for the final report."""
        return None

    def refine(self, individuals: np.ndarray) -> Iterator[np.ndarray]:
        """Override to yield ever better individuals built from many, best first, on the host."""
        return iter(())

    def ladder(self) -> tuple[float, float, int] | None:
        """Override to replace the pilot: a first anneal's `(high, low, iterations)`."""
        return None


class _BoundArguments:
    """Reads `problem.args` from the energy, so that the pytree holds each argument only once."""

    def __get__(self, problem: Problem | None, owner: type) -> tuple[Any, ...]:
        return () if problem is None else close(problem.energy).opened()[1]


Problem.args = _BoundArguments()  # type: ignore[assignment, misc]


def working_dtype() -> np.dtype:
    """float64 where JAX has x64 enabled, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def require_scalar(energy: Any) -> None:
    if energy.size != 1:
        raise ValueError(f"the objective must return one number, got shape {energy.shape}")
    if energy.dtype.kind in "cOSU":
        raise TypeError(f"the objective must return a real number, got {energy.dtype}")

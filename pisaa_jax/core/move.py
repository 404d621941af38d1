"""What a move is: a function from one individual to a proposal."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

from jax import Array

from pisaa_jax.core.checks import finite_number, whole_number
from pisaa_jax.core.pytree import close, pytree, static

# A "population" move vectorises itself, as `propose(context, chains)`. That kind is private.
Kind = Literal["mutation", "crossover", "exchange", "population"]


class Proposal(NamedTuple):
    """What a move returns. A plain `(x, log_correction)` pair will do.

    Attributes:
        x: The proposed individual.
        log_correction: `log q(old | new) - log q(new | old)`.
        change: From a `local` move: the new energy less the old.
        where: With `change`: `x` holds only the new values of `old[where]`.
        noise: For `by_subregion`: the standard normals that the step multiplied.

    Examples:
        >>> def flip(random, spins, context):  # for the energy `spins.sum()`
        ...     i = random.integer(len(spins))
        ...     return Proposal(-spins[i], change=-2 * spins[i], where=i)
    """

    x: Array
    log_correction: Any = 0.0
    change: Array | None = None
    where: Any = None
    noise: Array | None = None


class Context(NamedTuple):
    """What a move may read besides its own individual."""

    problem: Any
    step: Array  # the adapted step size, in units of `problem.space.scale`
    temperature: Array
    partners: tuple[Array, ...]  # other individuals, which stand still meanwhile
    log_ratio: Callable[[Array], Array]  # the biased log density ratio, given an energy change


@pytree
class Move:
    """A Metropolis-Hastings move.

    Attributes:
        propose: `propose(random, x, context)` returns a `Proposal`.
        kind: A "mutation" acts alone. A "crossover" reads `partners` distinct individuals from
            the frozen half of the population. In an "exchange", two chains with the same random
            numbers each read the other, and are accepted together.
        partners: How many individuals a crossover reads.
        step: The first step size.
        acceptance: The rate that the step size adapts towards; None keeps it fixed.
        local: The proposal carries its own energy `change`, so the energy is not called.
        by_subregion: Multiply the step by `j / (m + 1)` in subregion `j` of `m`.
        one_pair: Move one chain, or pair, an iteration, with partners weighted by energy.
        cost: The energy or gradient evaluations that one proposal counts as.
        name: For statistics and checkpoints. By default, the function's.

    Raises:
        ValueError: If `kind` is unknown, or `partners` or `one_pair` does not suit it.

    Examples:
        >>> def uniform_step(random, x, context):
        ...     jump = random.uniform(x.shape) - 0.5
        ...     return x + context.step * context.problem.space.scale * jump, 0.0
        >>> Move(uniform_step)
        uniform_step(step=0.1)
    """

    propose: Callable[..., Any]
    kind: Kind = static(default="mutation")
    partners: int = static(default=1)
    step: Any = 0.1
    acceptance: float | None = static(default=0.234)
    local: bool = static(default=False)
    by_subregion: bool = static(default=False)
    one_pair: bool = static(default=False)
    cost: Any = 1
    name: str = static(default="")

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise ValueError(f"kind must be mutation, crossover or exchange, got {self.kind!r}")
        partners = {"crossover": whole_number("partners", self.partners), "exchange": 1}
        if self.kind != "crossover" and self.partners > 1:
            raise ValueError(f"partners={self.partners} needs kind='crossover', got {self.kind!r}")
        vars(self).update(
            name=self.name or getattr(self.propose, "__name__", "move").lstrip("_"),
            propose=close(self.propose),
            partners=partners.get(self.kind, 0),
            step=finite_number("step", self.step, above=0),
        )
        if self.one_pair and self.partners != 1:
            raise ValueError("one_pair needs a crossover or exchange with one partner")

    @property
    def least_population(self) -> int:
        return max(1, 2 * self.partners)

    def evaluations(self, population: int) -> Any:
        """The evaluations that one iteration costs one replicate."""
        moved = (2 if self.kind == "exchange" else 1) if self.one_pair else population
        return self.cost * moved

    def __repr__(self) -> str:
        adapts = self.acceptance is not None and isinstance(self.step, float)
        return f"{self.name}(step={self.step:.3g})" if adapts else f"{self.name}()"

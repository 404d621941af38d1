"""Moves for boxes. Each works with no argument; `step` is in units of the box's scale."""

from pisaa_jax.core.move import Move
from pisaa_jax.moves.crossovers import differential, k_point_crossover, linear, snooker
from pisaa_jax.moves.dynamics import hamiltonian
from pisaa_jax.moves.mutations import hit_and_run, ingber, k_point_mutation, leap, metropolis

__all__ = [
    "differential",
    "hamiltonian",
    "hit_and_run",
    "ingber",
    "k_point_crossover",
    "k_point_mutation",
    "leap",
    "linear",
    "metropolis",
    "paper",
    "snooker",
]


def paper(by_subregion: bool = False, one_pair: bool = False) -> list[Move]:
    """The paper's six moves, at equal rates.

    Args:
        by_subregion: Take smaller steps in lower subregions, as the paper does for proteins.
        one_pair: Let each crossover change one individual or pair, as the paper prints it.

    Returns:
        A list to pass as `moves=`.

    Examples:
        >>> len(paper())
        6
    """
    return [
        metropolis(by_subregion=by_subregion),
        hit_and_run(by_subregion=by_subregion),
        k_point_mutation(by_subregion=by_subregion),
        k_point_crossover(one_pair=one_pair),
        snooker(by_subregion=by_subregion, one_pair=one_pair),
        linear(one_pair=one_pair),
    ]

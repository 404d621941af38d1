"""The off-lattice AB protein, in the plane and in space."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.checks import whole_number
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import close, pytree, static
from pisaa_jax.core.spaces import Box
from pisaa_jax.problems.chain_energy import Pairs, pair_energy, ring_pairs
from pisaa_jax.xla.compiling import store
from pisaa_jax.xla.trigonometry import sin_turns

MAX_MONOMERS = 1000


@pytree
class Protein(Problem):
    """An individual holds each bond's azimuth from the second bond on, then in 3-D each bond's
    polar angle from the third on. The first bond lies along x, the second in the xy-plane."""

    sequence: str = static(default="")
    dim: int = static(default=2)
    model: str = static(default="stillinger")

    def coordinates(self, x: Any) -> np.ndarray:
        """The `(monomers, dim)` positions."""
        return np.vstack([np.zeros(self.dim), np.cumsum(self._exact_bonds(x), axis=1).T])

    def angles(self, coordinates: Any) -> np.ndarray:
        """The individual that has the shape of these coordinates."""
        bonds = np.diff(np.asarray(coordinates, float), axis=0)
        frame, triangle = np.linalg.qr(bonds[:2].T, mode="complete")
        bonds = bonds @ frame * np.sign(triangle[0, 0])
        azimuths = np.arctan2(bonds[1:, 1], bonds[1:, 0]) % (2 * np.pi)
        if self.dim == 2:
            return azimuths
        polar = np.arctan2(np.hypot(bonds[2:, 0], bonds[2:, 1]), bonds[2:, 2])
        return np.concatenate([azimuths, polar])

    def exact_energy(self, x: np.ndarray) -> float:
        points = self.coordinates(x)
        first, second = np.triu_indices(len(points), 2)
        sixth = np.sum((points[first] - points[second]) ** 2, axis=1) ** -3.0
        repulsion, attraction = (c[first, second] for c in coefficients(self.sequence, self.model))
        pairs = np.sum(sixth * (repulsion * sixth - attraction))
        return float(pairs + np.concatenate(backbone_terms(self._exact_bonds(x), self.model)).sum())

    def _exact_bonds(self, x: Any) -> np.ndarray:
        return _bonds(np.asarray(x, float), self.dim, np, lambda turns: np.sin(2 * np.pi * turns))


def ab_protein(
    sequence_or_fibonacci_length: str | int, dim: int = 2, model: str | None = None
) -> Protein:
    """A chain of hydrophobic (A) and hydrophilic (B) monomers, joined by bonds of length 1.

    Args:
        sequence_or_fibonacci_length: The letters, or the length of a Fibonacci sequence.
        dim: 2 or 3.
        model: "stillinger", the only one in 2-D, or "irback", the default in 3-D.

    Raises:
        ValueError: For another letter or length, or fewer than 3 or over 1,000 monomers.

    Examples:
        >>> ab_protein(13).sequence
        'ABBABBABABBAB'
    """
    sequence = _sequence(sequence_or_fibonacci_length)
    if dim not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, got {dim!r}")
    models = ("stillinger",) if dim == 2 else ("irback", "stillinger")
    model = models[0] if model is None else model
    if model not in models:
        raise ValueError(f"model must be {' or '.join(models)} in {dim}-D, got {model!r}")
    size = len(sequence) - 2 if dim == 2 else 2 * len(sequence) - 5
    # Polar angles go all the way round too, so that the poles are not bounds.
    box = Box(np.zeros(size), np.full(size, 2 * np.pi), periodic=True)
    pairs = ring_pairs(*coefficients(sequence, model))
    energy = close(_energy, pairs, dim, model, trace_integers=False)
    return Protein(energy, box, sequence=sequence, dim=dim, model=model)


def _sequence(given: str | int) -> str:
    if isinstance(given, str):
        sequence = "".join(given.split()).upper()
        if strangers := sorted(set(sequence) - {"A", "B"}):
            raise ValueError(f"a sequence holds only the letters A and B, got {strangers[0]!r}")
        length = len(sequence)
    else:
        length = whole_number("the length", given)
        previous, sequence = "A", "B"
        while len(sequence) < min(length, MAX_MONOMERS):
            previous, sequence = sequence, previous + sequence
    if not 3 <= length <= MAX_MONOMERS:
        raise ValueError(f"a protein needs 3 to {MAX_MONOMERS} monomers, got {length}")
    if len(sequence) != length:
        raise ValueError(
            f"{length} is not a Fibonacci length (..., 13, 21, 34, 55, 89, ...); "
            "for other lengths give the sequence itself, such as ABBAB"
        )
    return sequence


def coefficients(sequence: str, model: str) -> tuple[np.ndarray, np.ndarray]:
    is_a = np.array([letter == "A" for letter in sequence])
    both, either = np.outer(is_a, is_a), np.logical_or.outer(is_a, is_a)
    if model == "irback":
        return (np.where(both, 4.0, 2.0),) * 2
    return np.full(both.shape, 4.0), np.select([both, either], [4.0, -2.0], 2.0)


def _energy(x: Array, pairs: Pairs, dim: int, model: str) -> Array:
    bonds = store(_bonds(jnp.asarray(x), dim, jnp, lambda turns: store(sin_turns(turns))))
    return pair_energy(bonds, pairs) + sum(map(jnp.sum, store(backbone_terms(bonds, model))))


def _bonds(x: Any, dim: int, xp: Any, sine: Any) -> Any:
    """Unit vectors, as `(dim, bonds)`; with NumPy or with JAX."""
    turns = x * (1 / (2 * np.pi))
    quarter = np.array([[0.25], [0.0]], x.dtype)  # rows of cosines and sines
    if dim == 2:
        return sine(xp.pad(turns, (1, 0))[None] + quarter)
    free = (x.size + 1) // 2
    azimuth = xp.pad(turns[:free], (1, 0))
    polar = xp.pad(turns[free:], (2, 0), constant_values=0.25)
    flat = sine(azimuth[None] + quarter) * sine(polar)[None]
    return xp.concatenate([flat, sine(polar + 0.25)[None]])


def backbone_terms(bonds: Any, model: str) -> list[Any]:
    def alignment(apart: int) -> Any:
        return (bonds[:, apart:] * bonds[:, :-apart]).sum(0)

    return [alignment(1), -alignment(2) / 2] if model == "irback" else [(1 - alignment(1)) / 4]

"""Write the coordinates of an AB chain."""

import numpy as np
from numpy.typing import ArrayLike

from pisaa_jax.files.atomic import FilePath, write_text

# Viewers want chemical elements: carbon stands for hydrophobic A and oxygen for polar B.
_ELEMENTS = {"A": "C", "B": "O"}


def write_xyz(path: FilePath, sequence: str, coordinates: ArrayLike, energy: float) -> None:
    """Write a fold as XYZ, with A as carbon and B as oxygen. A 2-D fold gets z = 0."""
    points = np.asarray(coordinates, dtype=float)
    if not sequence or set(sequence) - set(_ELEMENTS):
        raise ValueError(f"sequence must be made of the letters A and B, got {sequence!r}")
    count = len(sequence)
    if points.shape not in ((count, 2), (count, 3)):
        raise ValueError(
            f"coordinates must have shape ({count}, 2) or ({count}, 3), got {points.shape}"
        )
    if not np.isfinite(points).all():
        raise ValueError("coordinates must be finite")
    dim = points.shape[1]
    lines = [str(count), f"sequence={sequence} dim={dim} energy={float(energy)!r}"]
    for monomer, point in zip(sequence, np.pad(points, ((0, 0), (0, 3 - dim))), strict=True):
        lines.append(_ELEMENTS[monomer] + "".join(f" {value:20.15f}" for value in point))
    write_text(path, "\n".join(lines) + "\n")

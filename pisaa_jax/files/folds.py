"""Read and write the coordinates of AB chains."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pisaa_jax.files.atomic import FilePath, write_text

MAX_BYTES = 64_000_000

# Viewers want chemical elements: carbon stands for hydrophobic A and oxygen for polar B.
_ELEMENTS = {"A": "C", "B": "O"}
_MONOMERS = {"A": "A", "C": "A", "0": "A", "B": "B", "O": "B", "1": "B"}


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


def read_fold(path: FilePath) -> tuple[str, np.ndarray]:
    """Return the sequence and the (n, 2) or (n, 3) coordinates of a fold.

    The file is either XYZ or has one `x y [z] type` line a monomer, with type 0 for A and 1 for B.
    """
    lines = _read_lines(path)
    is_xyz = bool(lines) and lines[0].strip().isdecimal()
    layout = "'element x y z', with C or O" if is_xyz else "'x y [z] type', with 0 or 1"
    start = 2 if is_xyz else 0
    sequence: list[str] = []
    points: list[list[float]] = []
    for number, line in enumerate(lines[start:], start + 1):
        if not (fields := line.partition("#")[0].split()):
            continue
        monomer = _MONOMERS.get(fields.pop(0 if is_xyz else -1).upper())
        point = [_coordinate(field) for field in fields]
        dims = (3,) if is_xyz else (len(points[0]),) if points else (2, 3)
        if monomer is None or len(point) not in dims or not all(map(math.isfinite, point)):
            raise ValueError(f"{path}, line {number}: expected {layout}, got {line[:80]!r}")
        sequence.append(monomer)
        points.append(point)

    if not points:
        raise ValueError(f"{path} holds no monomers")
    if is_xyz and int(lines[0]) != len(points):
        raise ValueError(f"{path} announces {int(lines[0])} monomers but holds {len(points)}")
    coordinates = np.array(points)
    if is_xyz and "dim=2" in lines[1].split() and not coordinates[:, 2].any():
        coordinates = coordinates[:, :2]
    return "".join(sequence), coordinates


def _read_lines(path: FilePath) -> list[str]:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is too large for a fold: the limit is {MAX_BYTES:,} bytes")
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    # Only comments can hold letters outside ASCII, so a wrong guess loses nothing.
    return data.decode(encoding, errors="replace").splitlines()


def _coordinate(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        return math.nan

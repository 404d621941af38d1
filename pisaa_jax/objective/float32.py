"""What float32 can tell apart."""

import numpy as np

from pisaa_jax.core.spaces import Box

EPSILON = float(np.finfo(np.float32).eps)
LARGEST = float(np.finfo(np.float32).max)
SMALLEST = 1e-30  # below this, differences are flushed to zero before all digits are used
LARGEST_INTEGER = 2**22  # above this, the edges of an integer's cell cannot be written
LEVELS = 10_000  # that a coordinate or an array of data needs, to count as continuous


def resolves_box(box: Box, integers: tuple[bool, ...], x0: np.ndarray | None) -> bool:
    ends = np.vstack([box.lower, box.upper, *([] if x0 is None else [x0])])
    size = np.where(np.isfinite(ends), np.abs(ends), 0.0).max(0)
    width = np.where(np.isfinite(box.upper - box.lower), box.upper - box.lower, box.scale)
    is_fine = (width >= np.maximum(LEVELS * EPSILON * size, SMALLEST)) | (width == 0)
    is_fine = np.where(integers or False, size <= LARGEST_INTEGER, is_fine)
    return bool(is_fine.all() and (size + width).max() <= LARGEST)


def holds(data: np.ndarray) -> bool:
    """Whether an array survives in 32 bits, with the differences between its entries."""
    if data.dtype.kind != "f":
        return data.itemsize < 8 or bool((data.astype(f"{data.dtype.kind}4") == data).all())
    finite = data[np.isfinite(data)].astype(float)
    size, spread = np.abs(finite).max(initial=0), np.ptp(finite) if finite.size else 0.0
    is_constant = (
        spread <= 16 * np.finfo(data.dtype).eps * size if data.itemsize == 8 else not spread
    )
    in_range = size == 0 or SMALLEST <= size <= LARGEST
    return bool(in_range and (is_constant or spread >= LEVELS * EPSILON * size))


def tells_apart(values: np.ndarray) -> bool:
    """Whether the values at some points differ by much more than their rounding."""
    finite = values[np.isfinite(values)]
    if len(finite) < 2:
        return False
    return bool(np.ptp(finite) > max(LEVELS / 10 * EPSILON * np.abs(finite).max(), SMALLEST))


def spacing(x: np.ndarray | float) -> np.ndarray:
    """The gap to the next number."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.spacing(np.abs(x).astype(np.float32)).astype(float)

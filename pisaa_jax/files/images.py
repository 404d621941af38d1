"""Read and write black-and-white images."""

import io
import numbers
import os
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from pisaa_jax.files.atomic import FilePath, check_writable, replacing
from pisaa_jax.files.pixels import Pixels, decode, from_samples

_WRITABLE = {  # suffix: (format, mode)
    ".png": ("PNG", "1"),
    ".tif": ("TIFF", "1"),
    ".tiff": ("TIFF", "1"),
    ".pbm": ("PPM", "1"),
    ".pgm": ("PPM", "L"),
    ".bmp": ("BMP", "1"),
    ".jpg": ("JPEG", "L"),
    ".jpeg": ("JPEG", "L"),
}
_ROUNDING = 1e-6  # Above float32's error in a brightness, below one step of 16 bits.
_STRAY = 0.01  # Hot pixels and dust are a smaller share of a picture than this.
_OVERLAY = 0.25  # A scale bar, a caption or a saturated patch covers less than this.
_NARROW = 0.25  # Of full scale: what 14-bit data reach in a 16-bit file.


def read_image(
    source: FilePath | Image.Image | ArrayLike, *, threshold: float | None = None
) -> np.ndarray:
    """Return a path, a PIL image or an array as (height, width) uint8, 1 for light and 0 for dark.

    A pixel is light if its brightness is at least `threshold`, a fraction of full scale. The
    default is 0.5, except that an image with just two shades is split between them.
    """
    if threshold is not None and not (isinstance(threshold, numbers.Real) and 0 <= threshold <= 1):
        raise ValueError(
            f"threshold (--threshold) is a fraction of full scale from 0 to 1, got {threshold!r}"
        )
    if isinstance(source, str | os.PathLike | Image.Image):
        pixels = decode(source)
    else:
        pixels = from_samples(np.asarray(source))

    grey = _on_backdrop(pixels, threshold)
    light = _is_light(grey, _default_threshold(grey) if threshold is None else threshold)
    if threshold is None:
        _warn_if_erased(grey, light)
    return light.astype(np.uint8)


def write_image(path: FilePath, pixels: ArrayLike) -> None:
    """Write a (height, width) array of 0 and 1 atomically, in the format that the suffix names."""
    format, mode = _format(path)
    values = np.asarray(pixels)
    if values.ndim != 2 or not values.size or not ((values == 0) | (values == 1)).all():
        raise ValueError("pixels must be a (height, width) array of 0 and 1")
    encoded = io.BytesIO()  # Some encoders seek, which a pipe cannot.
    options = {"quality": 95} if format == "JPEG" else {}
    Image.fromarray(values == 1).convert(mode).save(encoded, format, **options)
    with replacing(path) as file:
        file.write(encoded.getbuffer())


def check_image_path(path: FilePath) -> None:
    """Raise ValueError if `write_image` does not know the suffix or could not write there."""
    _format(path)
    check_writable(path)


def _format(path: FilePath) -> tuple[str, str]:
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITABLE:
        raise ValueError(f"cannot write {path}: the name must end in one of {', '.join(_WRITABLE)}")
    return _WRITABLE[suffix]


def _on_backdrop(pixels: Pixels, threshold: float | None) -> np.ndarray:
    """Lay transparent pixels on white, unless the artwork would be lost on it."""
    grey, opacity = pixels
    if opacity is None:
        return grey
    on_white = 1 - (1 - grey) * opacity
    drawn = opacity > opacity.max() / 2
    cut = _default_threshold(on_white) if threshold is None else threshold
    ink = np.count_nonzero(drawn & ~_is_light(on_white, cut))
    # The ink shows on white. The outline of the rest of the artwork shows only on black.
    if ink >= min(drawn.sum() - ink, (~drawn).sum()):
        return on_white
    on_black = grey * opacity
    if not _is_light(on_black, _default_threshold(on_black)).any():
        return on_white
    warnings.warn(
        "the artwork is light and its background transparent, so it was laid on black; "
        "flatten the image to choose another background",
        stacklevel=3,
    )
    return on_black


def _is_light(grey: np.ndarray, threshold: float) -> np.ndarray:
    return grey >= threshold - _ROUNDING


def _default_threshold(grey: np.ndarray) -> float:
    darkest, lightest = float(grey.min()), float(grey.max())
    if lightest - darkest >= 4 * _ROUNDING and ((grey == darkest) | (grey == lightest)).all():
        return (darkest + lightest) / 2
    return 0.5


def _warn_if_erased(grey: np.ndarray, light: np.ndarray) -> None:
    """Doubt a threshold that leaves the shades on one side, and only stray pixels on the other."""
    most = light if light.mean() > 0.5 else ~light
    bulk, rest = grey[most], grey[~most]
    share = rest.size / grey.size
    low, high = np.quantile(bulk, [_STRAY, 1 - _STRAY])
    if high - low < 4 * _ROUNDING:
        low, high = bulk.min(), bulk.max()
        if rest.size or high - low < 4 * _ROUNDING:
            return
    # Saturated pixels, or a scale bar, beside data that use few of the file's bits.
    is_overlay = share < _OVERLAY and high - low < _NARROW and np.unique(rest).size == 1
    if share < _STRAY or is_overlay:
        which = f"all but {rest.size:,} of the pixels are" if rest.size else "every pixel is"
        warnings.warn(
            f"brightness runs mostly from {low:.3g} to {high:.3g}, so {which} on one side of 0.5; "
            "if the picture lies in that range, set threshold (--threshold) between those values",
            stacklevel=3,
        )

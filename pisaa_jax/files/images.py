"""Read and write black-and-white images."""

import io
import numbers
import os
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageOps, UnidentifiedImageError

from pisaa_jax.files.atomic import FilePath, check_writable, replacing

MAX_PIXELS = 8192 * 8192

# A fixed list, since some of Pillow's other readers start outside programs.
_READABLE = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "GIF")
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
_LUMA = (0.299, 0.587, 0.114)
_ROUNDING = 1e-6  # Above float32's error in a brightness, below one step of 16 bits.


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
        grey = _brightness(*_decode(source))
    else:
        grey = _brightness(np.asarray(source), None)

    if threshold is None:
        threshold = _default_threshold(grey)
    return (grey >= threshold - _ROUNDING).astype(np.uint8)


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


def _decode(source: FilePath | Image.Image) -> tuple[np.ndarray, int | None]:
    """Return an image's samples and their full scale, where its mode fixes one."""
    name = "the image" if isinstance(source, Image.Image) else os.fspath(source)
    try:
        if isinstance(source, Image.Image):
            return _samples(source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Our limit is lower.
            # Given a name, Pillow maps the file into memory and garbles a rotated TIFF.
            with open(source, "rb") as file, Image.open(file, formats=_READABLE) as image:
                # The further frames of a camera's JPEG (MPO) are only previews.
                if getattr(image, "is_animated", False) and image.format != "MPO":
                    raise ValueError("it holds several frames; save the one you want on its own")
                return _samples(image)
    except UnidentifiedImageError:
        reason = "it is damaged, or not a PNG, JPEG, TIFF, PBM, BMP or GIF image"
    except Image.DecompressionBombError:
        reason = f"it is over the limit of {MAX_PIXELS:,} pixels; crop it or scale it down"
    except OSError as error:
        reason = error.strerror or f"it is damaged or truncated ({error})"
    except ValueError as error:
        reason = str(error)
    except (SyntaxError, EOFError, TypeError, LookupError, OverflowError) as error:
        reason = f"it is damaged ({error})"  # Pillow's parsers raise all of these on bad bytes.
    raise ValueError(f"cannot read {name}: {reason}")


def _samples(image: Image.Image) -> tuple[np.ndarray, int | None]:
    _check_size(image.height, image.width)
    image = ImageOps.exif_transpose(image) or image
    if image.mode.startswith("I;16"):
        return np.asarray(image), 65535
    if image.mode in ("I", "F"):
        return np.asarray(image), None
    if image.has_transparency_data:
        return np.asarray(image.convert("RGBA")), 255
    return np.asarray(image.convert("L" if image.mode in ("1", "L") else "RGB")), 255


def _check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{width} x {height} is over the limit of {MAX_PIXELS:,} pixels; "
            "crop the image or scale it down"
        )


def _brightness(samples: np.ndarray, full_scale: int | None) -> np.ndarray:
    """Return each pixel's brightness from 0 to 1, as seen on a white background."""
    if samples.dtype.kind not in "biuf":
        raise ValueError(f"an image must hold real numbers, got dtype {samples.dtype}")
    if samples.ndim not in (2, 3) or not samples.size or np.atleast_3d(samples).shape[2] > 4:
        raise ValueError(
            "an image must have shape (height, width) or (height, width, 1 to 4 channels) "
            f"and at least one pixel, got {samples.shape}"
        )
    _check_size(*samples.shape[:2])
    black, white = (0, full_scale) if full_scale else _value_range(samples)
    samples = np.atleast_3d(samples)

    def channel(index: int) -> np.ndarray:
        return (samples[..., index].astype(np.float32) - black) / (white - black)

    channels = samples.shape[2]
    grey = channel(0)
    if channels >= 3:
        grey = _LUMA[0] * grey + _LUMA[1] * channel(1) + _LUMA[2] * channel(2)
    if channels in (2, 4):
        grey = 1 - (1 - grey) * channel(-1)
    return grey


def _value_range(samples: np.ndarray) -> tuple[int, int]:
    low, high = float(samples.min()), float(samples.max())
    # Floats just past 1 are an overshoot or noise, not a nearly black 8-bit image.
    for black, white in ((0, 1), (-1, 1)) if high < 2 else ((0, 255), (0, 65535)):
        if black <= low and high <= white:
            return black, white
    raise ValueError(
        "pixel values must be finite and lie in 0..1, -1..1, 0..255 or 0..65535, "
        f"got {low:g} to {high:g}; clip or rescale them"
    )


def _default_threshold(grey: np.ndarray) -> float:
    darkest, lightest = float(grey.min()), float(grey.max())
    if lightest - darkest < 4 * _ROUNDING:
        return 0.5
    if ((grey == darkest) | (grey == lightest)).all():
        return (darkest + lightest) / 2
    if not darkest < 0.5 <= lightest:
        warnings.warn(
            f"brightness runs only from {darkest:.3g} to {lightest:.3g}, so every pixel is on one "
            "side of 0.5; set threshold (--threshold) between those values",
            stacklevel=3,
        )
    return 0.5

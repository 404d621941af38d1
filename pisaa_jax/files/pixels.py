"""From an image file, a Pillow image or an array to each pixel's brightness and opacity."""

import io
import os
import re
import warnings
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.TiffImagePlugin import BITSPERSAMPLE, PHOTOMETRIC_INTERPRETATION

from pisaa_jax.files.atomic import FilePath

MAX_PIXELS = 8192 * 8192

# A fixed list, since some of Pillow's other readers start outside programs.
_READABLE = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "GIF")
_LUMA = (0.299, 0.587, 0.114)
_WHITE_IS_ZERO = 0


class Pixels(NamedTuple):
    """Both run from 0 to 1."""

    grey: np.ndarray
    opacity: np.ndarray | None


def decode(source: FilePath | Image.Image) -> Pixels:
    name = "the image" if isinstance(source, Image.Image) else os.fspath(source)
    try:
        if isinstance(source, Image.Image):
            return _from_image(_unmapped(source))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Our limit is lower.
            # Given a name, Pillow maps the file into memory and garbles a rotated TIFF.
            with open(source, "rb") as file, Image.open(file, formats=_READABLE) as image:
                # The further frames of a camera's JPEG (MPO) are only previews.
                if getattr(image, "is_animated", False) and image.format != "MPO":
                    raise ValueError("it holds several frames; save the one you want on its own")
                return _from_image(image)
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


def _unmapped(image: Image.Image) -> Image.Image:
    """Decode a TIFF anew if Pillow maps it into memory, and its owner has not changed it."""
    if image.format != "TIFF":
        return image
    _check_size(image.height, image.width)
    image.load()
    mapped = getattr(image, "map", None)
    if mapped is None or not image.readonly:
        return image
    fresh = Image.open(io.BytesIO(mapped), formats=["TIFF"])
    fresh.seek(image.tell())
    return fresh if (fresh.mode, sorted(fresh.size)) == (image.mode, sorted(image.size)) else image


def _from_image(image: Image.Image) -> Pixels:
    _check_size(image.height, image.width)
    # Read first: loading forgets the depth, and a turned copy has neither format nor tags.
    clear, tags, format = _transparent_value(image), getattr(image, "tag_v2", {}), image.format
    image = ImageOps.exif_transpose(image) or image
    if not image.mode.startswith(("I", "F")):
        if clear is not None:
            image.info["transparency"] = clear
        mode = "RGBA" if image.has_transparency_data else "L" if image.mode in ("1", "L") else "RGB"
        samples = np.asarray(image.convert(mode))
        if format in ("PNG", "TIFF", "PPM") and mode == "RGB" and not samples.any():
            warnings.warn(
                "the image is all black; if it has 16 bits a colour, only the top 8 were read, "
                "so save it as grey",
                stacklevel=4,
            )
        return from_samples(samples, 255)

    # Pillow leaves deeper samples as they are stored.
    samples, full_scale = np.asarray(image), None
    if image.mode.startswith("I;16") or (image.mode == "I" and format in ("PNG", "PPM")):
        full_scale = 4095 if tags.get(BITSPERSAMPLE) == (12,) else 65535
    grey = from_samples(samples, full_scale).grey
    if tags.get(PHOTOMETRIC_INTERPRETATION) == _WHITE_IS_ZERO:
        grey = 1 - grey
    return Pixels(grey, None if clear is None else (samples != clear).astype(np.float32))


def _transparent_value(image: Image.Image) -> int | tuple[int, ...] | None:
    """A PNG's transparent value, which Pillow does not rescale along with the pixels."""
    clear = image.info.get("transparency")
    stored = re.search(r";(\d+)", "".join(str(tile[3]) for tile in getattr(image, "tile", ())))
    bits = int(stored[1]) if stored else 8
    if image.mode == "RGB" and isinstance(clear, tuple) and (bits == 16 or max(clear) > 255):
        return tuple(channel >> 8 for channel in clear)
    if image.mode == "L" and isinstance(clear, int) and clear < 2**bits:
        return clear * 255 // (2**bits - 1)
    return clear


def _check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{width} x {height} is over the limit of {MAX_PIXELS:,} pixels; "
            "crop the image or scale it down"
        )


def from_samples(samples: np.ndarray, full_scale: int | None = None) -> Pixels:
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
    return Pixels(grey, channel(-1) if channels in (2, 4) else None)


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

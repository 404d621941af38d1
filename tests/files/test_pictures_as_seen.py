"""A picture is read as its owner sees it, or a warning names the doubt."""

import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageOps

from pisaa_jax.files.images import read_image
from tests.files.test_images import GREY, PIXELS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DEEP = GREY.astype(np.uint16) * 257
TWELVE_BITS = GREY.astype(np.uint16) * 16


def write_tiff(path, data, bits, photometric, floats=False):
    height, width = PIXELS.shape
    tags = {256: width, 257: height, 258: bits, 262: photometric, 273: 8, 279: len(data)}
    tags[339] = 3 if floats else 1
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    directory = struct.pack("<H", len(tags)) + entries + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + directory)
    return path


def write_png(path, rows, bits, colour, clear):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = struct.pack(">IIBBBBB", *PIXELS.shape[::-1], bits, 2 * colour, 0, 0, 0)
    chunks = [(b"IHDR", header), (b"tRNS", struct.pack(">H", clear) * (3 if colour else 1))]
    chunks += [(b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)))]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*c) for c in [*chunks, (b"IEND", b"")]))
    return path


def assert_reads_as(path, expected):
    np.testing.assert_array_equal(read_image(path), expected)
    with Image.open(path) as image:
        np.testing.assert_array_equal(read_image(image), expected)


@pytest.mark.parametrize("stored", [GREY, DEEP, np.float32(GREY / 255)], ids=["8", "16", "float"])
@pytest.mark.parametrize("photometric", [0, 1])
def test_a_tiff_says_whether_zero_is_white(tmp_path, stored, photometric):
    form = 8 * stored.itemsize, photometric, stored.dtype.kind == "f"
    path = write_tiff(tmp_path / "a.tif", stored.tobytes(), *form)
    assert_reads_as(path, PIXELS if photometric else 1 - PIXELS)


def test_a_tiff_of_twelve_bits_has_that_scale(tmp_path):
    packed = bytes.fromhex("".join(f"{value:03x}" for value in TWELVE_BITS.ravel()))
    assert_reads_as(write_tiff(tmp_path / "a.tif", packed, 12, 1), PIXELS)


@pytest.mark.parametrize("hot", [np.s_[0, 0], np.s_[:2]], ids=["pixel", "scale bar"])
@pytest.mark.parametrize("negative", [False, True])
def test_outliers_do_not_hide_that_the_picture_is_erased(hot, negative):
    samples, expected = TWELVE_BITS.copy(), PIXELS.copy()
    samples[hot], expected[hot] = 65535, 1
    image = Image.fromarray(65535 - samples if negative else samples)
    with pytest.warns(UserWarning, match="all but .* pixels.*--threshold") as caught:
        read_image(image)
    low, _, high = str(caught[0].message).partition("from ")[2].partition(",")[0].split()
    mended = read_image(image, threshold=(float(low) + float(high)) / 2)
    np.testing.assert_array_equal(mended, expected ^ negative)


def test_a_few_marks_on_a_clean_page_are_no_doubt():
    page = np.full((40, 40), 255)
    page[3, 3:6] = 0, 30, 200
    assert read_image(page).sum() == page.size - 2


@pytest.mark.parametrize("shade", [255, GREY | 192], ids=["white", "light"])
def test_light_artwork_on_a_transparent_background(tmp_path, shade):
    samples = np.dstack([np.broadcast_to(shade, PIXELS.shape)] * 3 + [PIXELS * 255]).astype("u1")
    Image.fromarray(samples).save(path := tmp_path / "a.png")
    for source in (path, samples):
        with pytest.warns(UserWarning, match="laid on black"):
            np.testing.assert_array_equal(read_image(source), PIXELS)


def test_dark_artwork_and_clipped_corners_stay_on_white():
    np.testing.assert_array_equal(read_image(np.dstack([0 * PIXELS, PIXELS])), 1 - PIXELS)
    opacity = np.full_like(GREY, 255)
    opacity[0, 0] = 0
    np.testing.assert_array_equal(read_image(np.dstack([255 - GREY, opacity]))[1:], 1 - PIXELS[1:])
    assert read_image(np.dstack([255 - GREY, opacity]))[0, 0] == 1


@pytest.mark.parametrize(("bits", "colour"), [(4, 0), (8, 0), (8, 1), (16, 0), (16, 1)])
def test_a_transparent_value_is_honoured_at_any_depth(tmp_path, bits, colour):
    clear = 2**bits // 5
    values = np.where(PIXELS, clear, 0).astype(">u2" if bits == 16 else "u1")
    values[0, 0] = 2**bits - 1  # a third shade, so that the two dark ones are not split
    rows = values[:, ::2] * 16 + values[:, 1::2] if bits == 4 else values.repeat(1 + 2 * colour, 1)
    assert_reads_as(write_png(tmp_path / "a.png", rows, bits, colour, clear), PIXELS)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("stored", [GREY, DEEP], ids=["8", "16"])
def test_an_open_tiff_is_turned_like_its_file(tmp_path, orientation, stored):
    seen = Image.fromarray(PIXELS)
    seen.getexif()[0x0112] = orientation
    Image.fromarray(stored).save(path := tmp_path / "a.tif", exif=seen.getexif())
    expected = np.asarray(ImageOps.exif_transpose(seen))
    assert_reads_as(path, expected)
    with Image.open(path) as image:
        image.load()
        np.testing.assert_array_equal(read_image(image), expected)


def test_changes_to_an_open_tiff_are_kept(tmp_path):
    Image.fromarray(GREY).save(path := tmp_path / "a.tif")
    with Image.open(path) as image:
        image.putpixel((0, 0), 0)
        assert read_image(image).sum() == PIXELS.sum() - 1
    with Image.open(path) as image:
        image.thumbnail((12, 8))
        assert read_image(image).shape == (8, 12)


@pytest.mark.parametrize("suffix", ["pgm", "png", "tif"])
def test_sixteen_bits_have_one_scale_in_every_format(tmp_path, suffix):
    Image.fromarray(GREY.astype(np.uint16)).save(path := tmp_path / f"a.{suffix}")
    with pytest.warns(UserWarning, match="every pixel is on one side"):
        assert not read_image(path).any()
    np.testing.assert_array_equal(read_image(path, threshold=128 / 65535), PIXELS)


def test_deep_colour_that_is_lost_in_decoding_is_doubted(tmp_path):
    (path := tmp_path / "a.ppm").write_bytes(
        b"P6 24 16 65535\n" + PIXELS.repeat(3).astype(">u2").tobytes()
    )
    with pytest.warns(UserWarning, match="all black.*16 bits"):
        read_image(path)

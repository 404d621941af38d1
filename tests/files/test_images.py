import io
import random

import numpy as np
import pytest
from PIL import Image

from pisaa_jax.files.images import check_image_path, read_image, write_image

PIXELS = np.kron([[1, 0, 0], [1, 1, 0]], np.ones((8, 8), int)).astype(np.uint8)
GREY = np.where(PIXELS, 200, 40).astype(np.uint8) + np.arange(24, dtype=np.uint8)


@pytest.mark.parametrize(
    "mode, suffix",
    [(mode, "png") for mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")]
    + [(mode, "tif") for mode in ("1", "CMYK", "I;16", "I", "F")]
    + [("1", "pbm"), ("L", "pgm"), ("L", "jpg"), ("RGB", "jpg"), ("P", "gif"), ("RGB", "bmp")],
)
def test_every_mode_reads_alike(tmp_path, mode, suffix):
    if mode == "I;16":
        image = Image.fromarray(GREY.astype(np.uint16) * 257)
    else:
        image = Image.fromarray(GREY).convert(mode, dither=Image.Dither.NONE)
    image.save(path := tmp_path / f"image.{suffix}")
    for source in (path, str(path), image):
        np.testing.assert_array_equal(read_image(source), PIXELS, strict=True)


@pytest.mark.parametrize(
    "array",
    [PIXELS, PIXELS > 0, PIXELS * 2.0 - 1, PIXELS.tolist(), GREY, GREY / 255, GREY[..., None]]
    + [GREY.astype(np.uint16) * 257, np.dstack([GREY] * 3)]
    + [np.dstack([GREY / 255] * 3 + [np.ones(GREY.shape)])],
)
def test_every_array_reads_alike(array):
    np.testing.assert_array_equal(read_image(array), PIXELS, strict=True)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_orientation_is_applied(tmp_path, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(path := tmp_path / f"turned.{suffix}", exif=exif)
    np.testing.assert_array_equal(read_image(path), PIXELS)


def test_threshold_rule():
    ramp = [[0, 127, 128, 255]]
    assert read_image(ramp).tolist() == [[0, 0, 1, 1]]
    assert read_image(ramp, threshold=0.25).tolist() == [[0, 1, 1, 1]]
    assert read_image(np.dstack([ramp] * 3), threshold=1).tolist() == [[0, 0, 0, 1]]
    np.testing.assert_array_equal(read_image(Image.fromarray(PIXELS)), PIXELS)  # A 0/1 mask.
    assert read_image(Image.new("RGBA", (1, 1), (0, 0, 0, 0))).tolist() == [[1]]
    assert read_image(Image.new("L", (1, 1), 0)).tolist() == [[0]]
    assert read_image(np.ones((2, 1))).tolist() == [[1], [1]]
    with pytest.warns(UserWarning, match="--threshold"):
        assert not read_image([[10, 20, 30]]).any()
    with pytest.raises(ValueError, match="from 0 to 1, got 128"):
        read_image(ramp, threshold=128)


@pytest.mark.parametrize(
    "array, message",
    [
        ([0, 1], "shape"),
        (np.zeros((0, 3)), "shape"),
        (np.zeros((3, 8, 8)), "shape"),
        ([["a"]], "real numbers"),
        ([[0, np.nan]], "finite"),
        ([[0, 0.4, 1.2]], "rescale"),
        (np.broadcast_to(0, (9000, 9000)), "limit"),
    ],
)
def test_bad_arrays(array, message):
    with pytest.raises(ValueError, match=message):
        read_image(array)


def encoded(format, **options):
    Image.fromarray(GREY).save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def test_bad_files(tmp_path):
    path = tmp_path / "image.png"
    with pytest.raises(ValueError, match="image.png: No such file"):
        read_image(path)
    for content, message in [
        (b"a,b\n0,1\n", "not a PNG"),
        (encoded("PNG")[:60], "truncated"),
        (b"P4 10000 10000\n", "limit"),
        (b"P4 100000 100000\n", "limit"),
        (encoded("TIFF", save_all=True, append_images=[Image.new("L", (2, 2))]), "several frames"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"image.png: .*{message}"):
            read_image(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format", ["PNG", "JPEG", "TIFF", "PPM", "GIF", "BMP"])
def test_damaged_files_give_an_image_or_a_value_error(tmp_path, monkeypatch, format):
    monkeypatch.setattr("pisaa_jax.files.pixels.MAX_PIXELS", 10_000)
    generator, path = random.Random(0), tmp_path / "damaged"
    for _ in range(100):
        content = bytearray(encoded(format))
        content[generator.randrange(min(len(content), 200))] = generator.randrange(256)
        path.write_bytes(content[: generator.choice([None, generator.randrange(len(content))])])
        try:
            assert read_image(path).ndim == 2
        except ValueError as error:
            assert "cannot read" in str(error)


@pytest.mark.parametrize("suffix", ["png", "PNG", "tif", "pbm", "pgm", "bmp", "jpg"])
def test_written_images_read_back(tmp_path, suffix):
    pixels = np.random.default_rng(0).integers(0, 2, (13, 21))
    check_image_path(path := tmp_path / f"out.{suffix}")
    write_image(path, pixels)
    np.testing.assert_array_equal(read_image(path), pixels)


def test_bad_output(tmp_path):
    with pytest.raises(ValueError, match="must end in one of .png"):
        check_image_path(tmp_path / "out.svg")
    with pytest.raises(ValueError, match="0 and 1"):
        write_image(tmp_path / "out.png", GREY)


def test_public_micrograph(data_folder):
    pixels = read_image(data_folder / "images" / "ferrite.png")
    assert pixels.shape == (240, 320) and pixels.sum() == 42572
    assert (read_image(data_folder / "images" / "ferrite-grey.jpg") == pixels).mean() > 0.9

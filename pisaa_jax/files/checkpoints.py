"""The checkpoint file: a NumPy `.npz` archive of plain arrays with a JSON header. No pickle."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from pisaa_jax.files.atomic import FilePath, replacing

FORMAT = "pisaa-checkpoint"
VERSION = 3
MAX_HEADER_BYTES = 2**20


def write_checkpoint(path: FilePath, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": FORMAT, "version": VERSION, **header})
        )
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_checkpoint(
    path: FilePath, most_bytes: float = math.inf
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, or raise a ValueError that names the file.

    Arrays that would take more than `most_bytes` are refused before any is unpacked.
    """
    header = read_header(path)
    with _opened(path) as archive:
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        size = sum(entry.file_size for entry in entries)
        if size <= most_bytes:
            return header, {entry.filename[:-4]: _array(archive, entry) for entry in entries}
    raise ValueError(
        f"checkpoint {os.fspath(path)} is damaged or not from this run: its arrays unpack to "
        f"{size:,} bytes, and this run saves at most {most_bytes:,.0f}"
    )


def read_header(path: FilePath) -> dict[str, Any]:
    with _opened(path) as archive, archive.open("header.json") as member:
        header = json.loads(member.read(MAX_HEADER_BYTES))
        if header["format"] != FORMAT or not isinstance(header["version"], int):
            raise KeyError("format")
    if header["version"] > VERSION:
        raise ValueError(
            f"checkpoint {os.fspath(path)} has format version {header['version']}, newer than this "
            f"release's {VERSION}: upgrade pisaa-jax"
        )
    return header


@contextlib.contextmanager
def _opened(path: FilePath) -> Iterator[zipfile.ZipFile]:
    name = f"checkpoint {os.fspath(path)}"
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except OSError as error:
        raise ValueError(f"{name} cannot be read: {error.strerror or error}") from None
    except Exception:  # damage surfaces as a dozen kinds of error from zipfile, json and NumPy
        raise ValueError(f"{name} is truncated, damaged or not a PISAA checkpoint") from None


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    # NumPy allocates what an array's own header claims, so that must fit the member first.
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError("the shape does not fit the size")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)

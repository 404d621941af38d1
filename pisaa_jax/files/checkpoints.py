"""Checkpoints and saved results: `.npz` archives of plain arrays with a JSON header. No pickle."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pisaa_jax.files.atomic import FilePath, replacing

MAX_HEADER_BYTES = 2**20


class Format(NamedTuple):
    noun: str
    version: int

    @property
    def name(self) -> str:
        return f"pisaa-{self.noun}"


CHECKPOINT, RESULT = Format("checkpoint", 3), Format("result", 1)


def write_checkpoint(
    path: FilePath, header: dict[str, Any], arrays: dict[str, np.ndarray], kind: Format = CHECKPOINT
) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": kind.name, "version": kind.version, **header})
        )
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_checkpoint(
    path: FilePath, most_bytes: float = math.inf, kind: Format = CHECKPOINT
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, or raise a ValueError that names the file.

    Arrays that would take more than `most_bytes` are refused before any is unpacked.
    """
    header = read_header(path, kind)
    with _opened(path, kind) as archive:
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        size = sum(entry.file_size for entry in entries)
        if size <= most_bytes:
            return header, {entry.filename[:-4]: _array(archive, entry) for entry in entries}
    raise ValueError(
        f"{kind.noun} {os.fspath(path)} is damaged or not from this run: its arrays unpack to "
        f"{size:,} bytes, and this run saves at most {most_bytes:,.0f}"
    )


def read_header(path: FilePath, kind: Format = CHECKPOINT) -> dict[str, Any]:
    name, other = f"{kind.noun} {os.fspath(path)}", RESULT if kind == CHECKPOINT else CHECKPOINT
    with _opened(path, kind) as archive, archive.open("header.json") as member:
        header = json.loads(member.read(MAX_HEADER_BYTES))
        if header["format"] not in (kind.name, other.name) or type(header["version"]) is not int:
            raise KeyError("format")
    if header["format"] == other.name:
        raise ValueError(
            f"{os.fspath(path)} is a {other.noun}, not a {kind.noun}. load() reads what save() "
            "wrote, and checkpoint= resumes a run"
        )
    if header["version"] > kind.version:
        raise ValueError(
            f"{name} has format version {header['version']}, newer than this release's "
            f"{kind.version}: upgrade pisaa-jax"
        )
    return header


@contextlib.contextmanager
def _opened(path: FilePath, kind: Format) -> Iterator[zipfile.ZipFile]:
    name = f"{kind.noun} {os.fspath(path)}"
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except OSError as error:
        raise ValueError(f"{name} cannot be read: {error.strerror or error}") from None
    except Exception:  # damage surfaces as a dozen kinds of error from zipfile, json and NumPy
        raise ValueError(f"{name} is truncated, damaged or not a PISAA {kind.noun}") from None


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    # NumPy allocates what an array's own header claims, so that must fit the member first.
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError("the shape does not fit the size")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)

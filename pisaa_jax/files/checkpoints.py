"""The checkpoint file: a NumPy `.npz` archive of plain arrays with a JSON header. No pickle."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from pisaa_jax.files.atomic import FilePath, replacing

FORMAT = "pisaa-checkpoint"
VERSION = 1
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
    path: FilePath, header_only: bool = False
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, or raise a ValueError that names the file."""
    name, arrays = f"checkpoint {os.fspath(path)}", {}
    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open("header.json") as member:
                header = json.loads(member.read(MAX_HEADER_BYTES))
            if header["format"] != FORMAT or not isinstance(header["version"], int):
                raise KeyError("format")
            for entry in [] if header_only or header["version"] > VERSION else archive.namelist():
                if entry.endswith(".npy"):
                    with archive.open(entry) as member:
                        arrays[entry[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    except OSError as error:
        raise ValueError(f"{name} cannot be read: {error.strerror or error}") from None
    except Exception:  # damage surfaces as a dozen kinds of error from zipfile, json and NumPy
        raise ValueError(f"{name} is truncated, damaged or not a PISAA checkpoint") from None
    if header["version"] > VERSION:
        raise ValueError(
            f"{name} has format version {header['version']}, newer than this release's {VERSION}: "
            "upgrade pisaa-jax"
        )
    return header, arrays

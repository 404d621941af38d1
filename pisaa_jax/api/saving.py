"""`save` and `load` for every kind of result. docs/formats.md states the format."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from pisaa_jax.api.origin import Origin
from pisaa_jax.api.profile import Profile
from pisaa_jax.api.result import History, Minima, Result
from pisaa_jax.api.sample_notes import Doubts
from pisaa_jax.api.samples import Samples
from pisaa_jax.api.states import States
from pisaa_jax.api.summary import Statistics, Summary
from pisaa_jax.core import schedules
from pisaa_jax.core.partition import Partition
from pisaa_jax.files import checkpoints
from pisaa_jax.files.atomic import FilePath, check_writable
from pisaa_jax.runtime.codec import MISMATCH, Codec
from pisaa_jax.sampling.evidence import Evidence
from pisaa_jax.sampling.volumes.estimate import Volumes
from pisaa_jax.xla.jaxprs import is_traced

MOST_BYTES = 2**34
# These names and those of the records' fields are the format. A new field needs a default.
RECORDS: dict[str, type] = {
    "Result": Result,
    "Samples": Samples,
    "States": States,
    "Profile": Profile,
    "History": History,
    "Minima": Minima,
    "Statistics": Statistics,
    "Origin": Origin,
    "Doubts": Doubts,
    "Evidence": Evidence,
    "Volumes": Volumes,
    "Partition": Partition,
    "PowerLaw": schedules.PowerLaw,
    "Geometric": schedules.Geometric,
    "StretchedExponential": schedules.StretchedExponential,
}
CODEC = Codec(revision=1, records=RECORDS)


def save(result: Summary, path: FilePath) -> None:
    if is_traced(vars(result)):
        raise TypeError("a result cannot be saved inside jit or vmap: return it, and save it then")
    check_writable(path)
    changes: dict[str, Any] = {}
    if settings := getattr(result, "settings", None):  # moves and users' schedules are code
        kept = {name: value for name, value in settings.items() if name != "moves"}
        changes["settings"] = {
            name: value
            for name, value in kept.items()
            if type(value) in RECORDS.values() or not callable(value)
        }
    if origin := getattr(result, "_origin", None):
        changes["_origin"] = dataclasses.replace(origin, code=None)
    plain = _plain(dataclasses.replace(result, **changes))  # type: ignore[type-var]
    header = {"kind": type(result).__name__}
    checkpoints.write_checkpoint(path, header, CODEC.pack(plain), checkpoints.RESULT)


def load(path: FilePath) -> Any:
    """Read a result that its `save` method wrote. Nothing in the file is run as code.

    Args:
        path: The file.

    Returns:
        The `Result`, `Samples`, `States` or `Profile` that was saved. It prints and plots.

    Raises:
        ValueError: If the file is missing, damaged, not a result, or from a newer release.

    Examples:
        >>> import pathlib, tempfile, pisaa_jax as pj
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "best.npz"
        >>> pj.minimize(lambda x: (x[0] - 3) ** 2, [(0, 10)]).save(path)
        >>> pj.load(path).x.round(3).tolist()
        [3.0]
    """
    arrays = checkpoints.read_checkpoint(path, MOST_BYTES, checkpoints.RESULT)[1]
    try:
        result = CODEC.unpack_any(arrays)
    except (*MISMATCH, RecursionError):
        result = None
    if not isinstance(result, Summary):
        raise ValueError(f"result {os.fspath(path)} is damaged: its contents cannot be read")
    return result


def _plain(value: Any) -> Any:
    """Return it with NumPy's arrays for JAX's, and dicts for the user's own classes."""
    if value is None or isinstance(value, str | bool | int | float | np.ndarray | np.generic):
        return value
    if isinstance(value, jax.Array):
        return np.asarray(value)
    if type(value) in RECORDS.values():
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return type(value)(**{name: _plain(part) for name, part in fields.items()})
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    parts = jax.tree.leaves_with_path(value, lambda node: node is not value)
    if any(part is value for _, part in parts):
        raise TypeError(f"a result that holds {value!r} cannot be saved")
    return {jax.tree_util.keystr(path, simple=True): _plain(part) for path, part in parts}

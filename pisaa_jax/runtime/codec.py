"""A plan's private state as two members of a checkpoint: `work` and `work_layout`.

`work` holds the bytes of every array. `work_layout` is JSON: a revision, and then the state, in
which each record stands under a name that is part of the format, wherever its class may move.
"""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from pisaa_jax.runtime.plan import Arrays

S = TypeVar("S")
Layout = Any  # JSON
MISMATCH = (KeyError, TypeError, ValueError)  # what a layout of another release can raise


class Codec:
    """Stores numbers, strings, arrays, tuples, lists, dicts, generators, and the named `records`,
    which are dataclasses or named tuples. Raise `revision` when a field keeps its name and changes
    its meaning."""

    def __init__(self, revision: int, records: Mapping[str, type]) -> None:
        self._revision, self._records = revision, records
        self._names = {record: name for name, record in records.items()}

    def pack(self, state: object) -> Arrays:
        data = bytearray()
        layout = json.dumps([self._revision, self._encoded(state, data)]).encode()
        return {"work": np.frombuffer(data, "u1"), "work_layout": np.frombuffer(layout, "u1")}

    def unpack(self, arrays: Arrays) -> object | None:
        """Return the whole state, or None if another release laid it out differently."""
        try:
            revision, layout = json.loads(arrays["work_layout"].tobytes())
            return self._decoded(layout, arrays["work"]) if revision == self._revision else None
        except MISMATCH:
            return None

    def unpack_any(self, arrays: Arrays) -> object:
        """Return the state, of any revision. Fields that are newer take their defaults."""
        layout = json.loads(arrays["work_layout"].tobytes())[1]
        return self._decoded(layout, arrays["work"], is_strict=False)

    def unpack_field(self, arrays: Arrays, name: str) -> Any:
        """Return one field of the state, of any revision, or None if it cannot be read. Fields that
        its records have gained since then take their defaults."""
        try:
            (fields,) = json.loads(arrays["work_layout"].tobytes())[1].values()
            return self._decoded(fields[name], arrays["work"], is_strict=False)
        except (*MISMATCH, AttributeError):
            return None

    def _encoded(self, value: Any, data: bytearray) -> Layout:
        if isinstance(value, np.ndarray | np.generic):
            start = len(data)
            data += value.tobytes()
            return {"array": [value.dtype.str, value.shape, start, isinstance(value, np.generic)]}
        if isinstance(value, np.random.Generator):
            return {"generator": value.bit_generator.state}
        if type(value) in self._names:
            kind, fields = self._names[type(value)], _fields(value)
        elif isinstance(value, list):
            return {"list": self._encoded(tuple(value), data)}
        elif isinstance(value, dict) and not all(isinstance(key, str) for key in value):
            return {"pairs": self._encoded(tuple(value.items()), data)}
        elif isinstance(value, dict):
            kind, fields = "dict", value
        elif isinstance(value, tuple):
            return [self._encoded(part, data) for part in value]
        else:
            return value
        return {kind: {name: self._encoded(part, data) for name, part in fields.items()}}

    def _decoded(self, layout: Layout, data: np.ndarray, is_strict: bool = True) -> Any:
        if isinstance(layout, list):
            return tuple(self._decoded(part, data, is_strict) for part in layout)
        if not isinstance(layout, dict):
            return layout
        ((kind, content),) = layout.items()
        if kind == "array":
            dtype, shape, start, is_scalar = content
            array = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape).copy()
            return array[()] if is_scalar else array
        if kind in ("list", "pairs"):
            return (list if kind == "list" else dict)(self._decoded(content, data, is_strict))
        if kind == "generator":
            generator = np.random.default_rng(0)
            generator.bit_generator.state = content
            return generator
        fields = {name: self._decoded(part, data, is_strict) for name, part in content.items()}
        if kind == "dict":
            return fields
        record = self._records[kind](**fields)
        if is_strict and set(fields) != set(_fields(record)):
            raise KeyError(kind)
        return record


def members(state: object, paths: Mapping[str, str]) -> dict[str, Any]:
    """Return what lies at each dotted path of a state, by name. What is None is left out."""
    found = dict.fromkeys(paths, state)
    for name, path in paths.items():
        for field in path.split("."):
            found[name] = None if found[name] is None else getattr(found[name], field)
    return {name: value for name, value in found.items() if value is not None}


def with_members(state: S, paths: Mapping[str, str], values: Mapping[str, Any]) -> S:
    """Put such members back into nested named tuples, each with the type of what it replaces."""

    def put(old: Any, path: list[str], new: Any) -> Any:
        if path:
            return old and old._replace(**{path[0]: put(getattr(old, path[0]), path[1:], new)})
        if not isinstance(old, np.ndarray):
            return type(old)(new) if isinstance(old, int | float) else new
        if new.shape[1:] != old.shape[1:]:
            raise ValueError(f"an array has shape {new.shape}, where {old.shape} was expected")
        return new.astype(old.dtype)

    for name in paths.keys() & values.keys():
        state = put(state, paths[name].split("."), values[name])
    return state


def _fields(record: Any) -> dict[str, Any]:
    return vars(record) if dataclasses.is_dataclass(record) else record._asdict()

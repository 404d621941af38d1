"""Notice when the values that a function reads from outside have changed.

Tracing freezes globals, closed-over variables and attributes. SciPy's users expect them to be read
on each call, so a function gets a new edition, and compiles again, when any of them differs.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.pytree import Closure, Constant

MOST_VALUES = 20_000  # to look at; the nearest to the function come first
MOST_PARTS = 500  # of one value; a longer list or dict is compared whole
MOST_ELEMENTS = 2**25  # a larger array may live on a disk, and is compared by identity
INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

Snapshot = dict[tuple[Any, ...], Any]  # from the path to a value, to something comparable
_editions = itertools.count()


@dataclasses.dataclass
class Record:
    edition: str = ""
    captured: Snapshot | None = None


@functools.lru_cache(maxsize=64)
def _record(structure: Any) -> Record:
    return Record()


@contextlib.contextmanager
def edition(function: Closure) -> Iterator[str]:
    """Yield a name for the function as it is now. Trace it within the block."""
    record, before = _record(jax.tree.structure(function)), _snapshot(function)
    if record.captured is not None and record.captured.items() <= before.items():
        yield record.edition
        return
    record.edition, record.captured = f"edition {next(_editions)}", None
    yield record.edition
    # What the function changes itself, such as a count of its calls, is not an input.
    record.captured = dict(before.items() & _snapshot(function).items())


def _snapshot(function: Closure) -> Snapshot:
    leaves = jax.tree.leaves(function, is_leaf=lambda node: isinstance(node, Constant))
    queue: list[tuple[tuple[Any, ...], Any, set[str]]] = [
        ((i,), leaf.value, set()) for i, leaf in enumerate(leaves) if isinstance(leaf, Constant)
    ]
    snapshot, opened = {}, set()
    for path, value, names in itertools.islice(queue, MOST_VALUES):
        snapshot[path] = _token(value)
        if id(value) not in opened or isinstance(value, types.ModuleType):
            opened.add(id(value))
            names = _names(value.__code__) if isinstance(value, types.FunctionType) else names
            parts = itertools.islice(_parts(value, names), MOST_PARTS)
            queue += [((*path, key), part, names) for key, part in parts]
    return snapshot


def _token(value: Any) -> Any:
    """Equal for as long as the value itself, apart from its parts, stays the same."""
    if isinstance(value, list | tuple | dict):
        with contextlib.suppress(Exception):  # not everything can be pickled
            if len(value) > MOST_PARTS:
                return hashlib.sha1(pickle.dumps(value)).digest()
        return len(value)
    if isinstance(value, float | np.floating):
        return repr(value)  # so that NaN equals itself
    if hasattr(type(value), "__array__") and not isinstance(value, jax.Array):
        with contextlib.suppress(Exception):  # an array on another library's device, say
            if np.size(value) <= MOST_ELEMENTS:
                array = np.ascontiguousarray(value)
                return array.shape, hashlib.sha1(array.view(np.uint8).data).digest()
    return Constant(value)


def _parts(value: Any, names: set[str]) -> Iterator[tuple[Any, Any]]:
    """What a value leads to, leaving installed libraries closed."""
    if isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, types.FunctionType):
        if not value.__code__.co_filename.startswith(INSTALLED):
            yield from ((name, value.__globals__.get(name)) for name in sorted(names))
            yield from enumerate((value.__defaults__, value.__kwdefaults__, *_cells(value)))
    elif isinstance(value, types.ModuleType):
        if _is_users(value.__name__):
            yield from ((name, vars(value).get(name)) for name in sorted(names))
    elif isinstance(value, type):
        if _is_users(value.__module__):
            yield from (*vars(value).items(), *enumerate(value.__bases__))
    elif _is_users(type(value).__module__) or type(value).__name__.endswith("Namespace"):
        yield from (*getattr(value, "__dict__", {}).items(), (type, type(value)))


def _cells(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            yield cell.cell_contents


def _names(code: types.CodeType) -> set[str]:
    """The globals and attributes that some code, or code nested in it, mentions."""
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module not in sys.builtin_module_names and not file.startswith(INSTALLED)

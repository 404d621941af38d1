"""Keep JAX from handing out a NumPy array in the precision of an earlier trace.

JAX 0.10 remembers its conversion of each array, whatever `jax.enable_x64` says, for as long
as a jitted function or a failed trace holds it. A function that closes over the array then fails
in the other precision, or silently has rounded data. No public setting reaches that cache, so where
the fault shows, it is replaced for the process by one that tells precisions apart.
"""

import functools
import weakref

import jax
import numpy as np

from pisaa_jax.xla import support

Key = tuple[int, np.dtype]
# One conversion for all uses of an array, so that a program holds it once.
_conversions: weakref.WeakValueDictionary[Key, np.ndarray] = weakref.WeakValueDictionary()
_sources: weakref.WeakValueDictionary[Key, np.ndarray] = weakref.WeakValueDictionary()


def refresh() -> None:
    """From now on, each array is converted anew, with the numbers that it holds now."""
    if support.IS_TESTED:
        _replace_faulty_cache()
    _conversions.clear()


@functools.cache
def _replace_faulty_cache() -> None:
    dtypes, array = jax._src.dtypes, np.zeros(2)
    if not hasattr(dtypes, "register_canonicalize_value_handler"):  # older than the cache
        return
    with jax.enable_x64(False):
        narrow = dtypes.canonicalize_value(array)
    with jax.enable_x64(True):
        if dtypes.canonicalize_value(array) is narrow:
            dtypes.register_canonicalize_value_handler(
                np.ndarray, functools.partial(_converted, type(narrow))
            )


def _converted(kind: type, array: np.ndarray) -> np.ndarray:
    key = id(array), jax.dtypes.canonicalize_dtype(array.dtype)
    converted = _conversions.get(key)
    if converted is None or _sources.get(key) is not array:  # an address may be used again
        converted = kind(np.asarray(array, key[1]))
        _conversions[key], _sources[key] = converted, array
    return converted

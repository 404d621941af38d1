"""What some of the supported releases of JAX lack, or keep private."""

import contextlib
import inspect

import jax
import numpy as np
from jax.interpreters import mlir

from pisaa_jax.xla import support

if not hasattr(jax, "enable_x64"):  # JAX 0.7 has the setting, but not yet under this name
    jax.enable_x64 = jax._src.config.enable_x64

# The types that a trace gives to a NumPy array. JAX 0.7 has a wrapper that is not a subclass.
HOST_ARRAYS: tuple[type[np.ndarray], ...] = (np.ndarray,)
if jax.__version_info__ < (0, 8):
    HOST_ARRAYS += (jax._src.literals.LiteralArray,)  # type: ignore[attr-defined]

# For `emit_python_callback`. JAX 0.7 has no such keyword, and returns no token unless given one.
_HAS_TOKEN = "returns_token" in inspect.signature(mlir.emit_python_callback).parameters
NO_TOKEN = {"returns_token": False} if _HAS_TOKEN else {}


def checking_indices() -> contextlib.AbstractContextManager[object]:
    """Make a fixed index that is out of range raise while tracing, where JAX would clip it.

    The setting is private, so on an untested JAX, or one that lacks it, this does nothing.
    """
    if support.IS_TESTED and hasattr(jax._src.config, "check_static_indices"):
        return jax._src.config.check_static_indices(True)
    return contextlib.nullcontext()

"""What some of the supported versions of JAX lack. Importing this supplies it."""

import inspect

import jax
import numpy as np
from jax.interpreters import mlir

if not hasattr(jax, "enable_x64"):  # JAX 0.7 has the setting, but not yet under this name
    jax.enable_x64 = jax._src.config.enable_x64

# What a trace makes of a NumPy array. In JAX 0.7 that is a wrapper, and not a subclass.
HOST_ARRAYS = (np.ndarray, getattr(getattr(jax._src, "literals", None), "LiteralArray", np.ndarray))

# For `emit_python_callback`. JAX 0.7 has no such keyword, and returns no token unless given one.
_HAS_TOKEN = "returns_token" in inspect.signature(mlir.emit_python_callback).parameters
NO_TOKEN = {"returns_token": False} if _HAS_TOKEN else {}

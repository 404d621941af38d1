"""What some of the supported versions of JAX lack. Importing this supplies it."""

import jax

if not hasattr(jax, "enable_x64"):  # JAX 0.7 has the setting, but not yet under this name
    jax.enable_x64 = jax._src.config.enable_x64

"""Every lever and workaround for JAX and XLA. Nothing here knows about PISAA."""

from pisaa_jax.xla import compatibility  # noqa: F401

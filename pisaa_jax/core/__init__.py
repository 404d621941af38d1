"""The pure layer: nothing here touches a clock, a file or the screen."""

from pisaa_jax.xla import compatibility  # noqa: F401

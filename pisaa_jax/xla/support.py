"""Which workarounds and private interfaces may be used with the JAX that is installed."""

import os

import jax

# XLA changes with every release, and has returned wrong numbers under one of our options. So a JAX
# newer than this one gets plain `jit` and `vmap`.
NEWEST_TESTED = (0, 12, 2)
IS_TESTED = jax.__version_info__ <= NEWEST_TESTED

is_plain = not IS_TESTED or os.environ.get("PISAA_PLAIN_XLA") == "1"
switched_off: set[str] = set()  # by `benchmarks.workarounds`, which times each in turn


def uses(workaround: str) -> bool:
    """Whether to apply this workaround, which serves only speed."""
    return not is_plain and workaround not in switched_off

"""Which levers and private interfaces may be used with the JAX that is installed."""

import jax

# The tests have passed on JAX 0.7.2, 0.10.2, 0.11.1 and this release. XLA changes with every
# release, and has returned wrong numbers under one of our options, so a newer JAX gets no lever.
NEWEST_TESTED = (0, 12, 1)
IS_TESTED = jax.__version_info__ <= NEWEST_TESTED

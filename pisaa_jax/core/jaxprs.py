"""Walk through a traced program."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of its inner programs too."""
    for equation in jaxpr.eqns:
        yield equation
        for part in parts(equation):
            yield from equations(getattr(part, "jaxpr", part))


def parts(equation: JaxprEqn) -> list[Any]:
    return [p for p in jax.tree.leaves(equation.params) if isinstance(p, Jaxpr | ClosedJaxpr)]

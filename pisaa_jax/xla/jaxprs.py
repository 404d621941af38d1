"""Walk through a traced program."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

J = TypeVar("J", Jaxpr, ClosedJaxpr)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations of a program, and those of its inner programs."""
    for equation in jaxpr.eqns:
        yield equation
        for part in parts(equation):
            yield from equations(getattr(part, "jaxpr", part))


def parts(equation: JaxprEqn) -> list[Any]:
    return [p for p in jax.tree.leaves(equation.params) if isinstance(p, Jaxpr | ClosedJaxpr)]


def rewritten(program: J, rule: Callable[[JaxprEqn], JaxprEqn]) -> J:
    """Apply `rule` to every equation. What it leaves alone stays the same object."""
    done: dict[int, Any] = {}  # shared parts stay shared, and so are lowered once

    def of_part(part: Any) -> Any:
        if not isinstance(part, Jaxpr | ClosedJaxpr):
            return part
        if id(part) not in done:
            if isinstance(part, Jaxpr):
                new = list(map(of_equation, part.eqns))
                is_same = all(map(operator.is_, new, part.eqns))
                done[id(part)] = part if is_same else part.replace(eqns=new)
            else:
                inner = of_part(part.jaxpr)
                done[id(part)] = part if inner is part.jaxpr else part.replace(jaxpr=inner)
        return done[id(part)]

    def of_equation(equation: JaxprEqn) -> JaxprEqn:
        changed = {
            name: jax.tree.map(of_part, value)
            for name, value in equation.params.items()
            if any(of_part(leaf) is not leaf for leaf in jax.tree.leaves(value))
        }
        return rule(equation.replace(params=equation.params | changed) if changed else equation)

    return of_part(program)


def bind(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """Apply the equation's operation to other operands."""
    primitive = equation.primitive
    params: Any = primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # an older JAX's pair
    with equation.ctx.manager:
        result = primitive.bind(*functions, *operands, **params)
    return result if primitive.multiple_results else [result]


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))

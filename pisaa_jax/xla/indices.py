"""Write a function's fixed index arrays into its program, so that its gradient can rely on them."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from pisaa_jax.xla import jaxprs, support
from pisaa_jax.xla.jaxprs import is_traced

FEWEST, MOST = 64, 2**18  # indices; fewer gain nothing, and more would slow the compiler


def with_fixed_indices(traced: ClosedJaxpr) -> Jaxpr:
    """Indices among the function's arguments stay operands, so new data does not compile anew."""
    jaxpr: Jaxpr = traced.jaxpr
    if not support.uses("fixed indices"):
        return jaxpr
    pairs = zip(jaxpr.constvars, traced.consts, strict=True)
    known = {var: value for var, value in pairs if not is_traced(value)}
    sources: dict[Any, JaxprEqn] = {}  # of the values that no argument changes

    def is_fixed(var: Any) -> bool:
        return isinstance(var, Literal) or var in known or var in sources

    def value_of(var: Any) -> Any:
        if isinstance(var, Literal):
            return var.val
        if var not in known:
            source = sources[var]
            operands = list(map(value_of, source.invars))
            with jax.ensure_compile_time_eval():
                results = jaxprs.bind(source, *operands)
            known.update(zip(source.outvars, results, strict=True))
        return known[var]

    equations = []
    for equation in jaxpr.eqns:
        if all(map(is_fixed, equation.invars)) and not equation.effects:
            sources.update(dict.fromkeys(equation.outvars, equation))
        elif equation.primitive.name == "gather" and is_fixed(equation.invars[1]):
            array, indices = equation.invars
            aval: Any = indices.aval
            if FEWEST <= aval.size <= MOST:
                literal = Literal(np.array(value_of(indices), aval.dtype), aval)
                equation = equation.replace(invars=[array, literal])
        equations.append(equation)
    return jaxpr.replace(eqns=equations)

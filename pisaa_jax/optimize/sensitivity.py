"""Derivatives of a minimum by what its problem holds, from the implicit function theorem.

The search itself is not differentiated. Where the minimum is not smooth and isolated, the
derivative is NaN.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.composite import Composite
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.spaces import Box
from pisaa_jax.optimize.local.arrays import epsilon
from pisaa_jax.optimize.local.differences import magnitude
from pisaa_jax.optimize.local.linear_algebra import conjugate_axes, times

T = TypeVar("T")

SMOOTH = 0.1  # how far differences of the gradient may be from the Hessian, as a share of it


def differentiable(
    problem: Problem, x: Array, fun: Array, is_integer: Array
) -> tuple[Array, Array]:
    """The same `x` and `fun`, with their derivatives."""

    @jax.custom_jvp
    def minimum(problem: Problem, x: Array, fun: Array) -> tuple[Array, Array]:
        return x, fun

    @minimum.defjvp
    def _(
        primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (problem, x, fun), change = primals, tangents[0]
        if isinstance(problem, Composite) and len(problem.terms.lower):
            raise NotImplementedError(
                "a minimum with constraints has no derivatives here; bounds do"
            )
        # Derivatives of these derivatives see the minimum move too.
        x, fun = minimum(problem, x, fun)
        if not isinstance(problem.space, Box):
            return (x, fun), (
                tangents[1],
                jax.jvp(lambda p: p.evaluate(x), (problem,), (change,))[1],
            )
        return (x, fun), _changes(problem, change, x, is_integer)

    return minimum(problem, x, fun)


def undifferentiable(problem: Problem, values: T) -> T:
    """The same values, with NaN for their derivatives in place of a silent 0."""

    @jax.custom_jvp
    def same(problem: Problem, values: T) -> T:
        return values

    @same.defjvp
    def _(primals: tuple[Problem, T], tangents: tuple[Problem, T]) -> tuple[T, T]:
        moved = sum(
            jnp.sum(leaf).real
            for leaf in jax.tree.leaves(tangents[0])
            if jnp.result_type(leaf).kind in "fc"
        )
        return primals[1], jax.tree.map(
            lambda t: t + jnp.asarray(jnp.nan * moved, t.dtype) if t.dtype.kind == "f" else t,
            tangents[1],
        )

    return same(problem, values)


def _changes(problem: Problem, change: Problem, x: Array, is_integer: Array) -> tuple[Array, Array]:
    box, bounds = problem.space, change.space
    assert isinstance(box, Box) and isinstance(bounds, Box)

    def measured(problem: Problem, x: Array) -> tuple[Array, Array]:
        # Forwards, a residual that was left out cannot spread its NaN.
        differentiate = jax.jacfwd if isinstance(problem, Composite) else jax.grad
        return problem.evaluate(x), differentiate(problem.evaluate)(x)

    def gradient(x: Array) -> Array:
        return measured(problem, x)[1]

    slope, hessian = gradient(x), jax.jacfwd(gradient)(x)
    is_low = (x <= box.lower) & ~box.periodic & (slope >= 0)
    is_high = (x >= box.upper) & ~box.periodic & (slope <= 0)
    is_free = ~(is_low | is_high | is_integer) & (box.scale > 0)
    held = jnp.where(
        is_integer, 0.0, jnp.where(is_low, bounds.lower, jnp.where(is_high, bounds.upper, 0.0))
    )

    both, sizes = is_free[:, None] & is_free[None], jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    sizes = jnp.where(is_free & (sizes > 0), sizes, 1.0)
    scaled = jnp.where(
        both, hessian / sizes[:, None] / sizes[None], jnp.diag(~is_free).astype(x.dtype)
    )
    axes = conjugate_axes(scaled[None])[0]
    is_isolated = jnp.abs(axes).max() ** 2 < 0.01 / epsilon(box)
    axes = jnp.where(is_isolated & both, axes, 0.0) / sizes[None]

    def solved(vector: Array) -> Array:
        return times(axes.T, times(axes, jnp.where(is_free, vector, 0.0)))

    # Newton's step comes to rest at a smooth minimum. At a kink it overshoots, and the gradient
    # jumps where the Hessian says that it should not.
    near, newton = epsilon(box) ** 0.5 * magnitude(box, x), solved(slope)
    is_at_rest = jnp.abs(solved(gradient(box.nearest(x - newton)))) <= jnp.maximum(
        jnp.abs(newton) / 4, near
    )
    is_at_rest &= jnp.abs(newton) <= 100 * near

    def agrees(step: Array) -> Array:
        ends = [
            jnp.where(
                jnp.eye(x.size, dtype=bool), jnp.clip(x + side * step, box.lower, box.upper), x
            )
            for side in (1, -1)
        ]
        rise = jnp.diag(jax.vmap(gradient)(ends[0]) - jax.vmap(gradient)(ends[1]))
        expected = jnp.diag(hessian) * jnp.diag(ends[0] - ends[1])
        return jnp.abs(rise - expected) <= SMOOTH * jnp.abs(expected)

    is_smooth = (~is_free | (is_at_rest & (agrees(10 * near) | agrees(near / 3)))).all()
    fun_change, slope_change = jax.jvp(measured, (problem, x), (change, held.astype(x.dtype)))[1]
    x_change = (held - solved(slope_change)) * jnp.where(is_smooth & is_isolated, 1.0, jnp.nan)
    is_level = (
        is_isolated | (jnp.abs(jnp.where(is_free, slope, 0.0)) <= 100 * near * sizes**2).all()
    )
    return x_change.astype(x.dtype), fun_change * jnp.where(
        is_smooth & is_level, 1.0, jnp.nan
    ).astype(fun_change.dtype)

"""The local method that suits the problem, and the measurements that it needs on all lanes."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.composite import Composite, jacobian
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.vectorising import map_lanes
from pisaa_jax.descent import differences, gauss_newton, quasi_newton, regions, sqp
from pisaa_jax.search.recipe import Recipe
from pisaa_jax.search.state import Lanes

T = TypeVar("T")

BOLDNESS = 1e4  # of BFGS, where slopes are by differences


def method(recipe: Recipe) -> ModuleType:
    if recipe.terms is None:
        return quasi_newton
    return sqp if recipe.is_constrained else gauss_newton


def begun(recipe: Recipe, x: Array) -> Lanes:
    """A descent from each row."""
    boldness = BOLDNESS if recipe.slopes == "differences" else 1.0
    setting = boldness if recipe.terms is None else recipe.terms
    return jax.vmap(lambda x: method(recipe).init(recipe.box, x, setting), out_axes=-1)(x)


def stepped(recipe: Recipe, algorithm: Algorithm, lanes: Lanes) -> tuple[Lanes, Array | int]:
    """The lanes after one step, and the sides to which it took differences."""
    measure = _by_gradient if recipe.slopes == "gradient" else _by_differences
    values, slopes, sides = measure(recipe, algorithm, lanes)
    return _each(recipe, method(recipe).step)(lanes, values, slopes), sides


def _each(recipe: Recipe, function: Callable[..., T]) -> Callable[..., T]:
    def one(*arguments: object) -> T:
        return function(recipe.box, *arguments)

    # Matrices are factorised lane by lane, so they gain nothing from lanes that lie side by side.
    return map_lanes(one) if recipe.terms is None else jax.vmap(one, -1, -1)


def _by_gradient(recipe: Recipe, algorithm: Algorithm, lanes: Lanes) -> tuple[Array, Array, int]:
    problem, scale = algorithm.problem, recipe.box.scale[:, None]
    if isinstance(problem, Composite):
        values, slopes = algorithm.lanes.map(lambda x: jacobian(problem, x))(lanes.trial)
        return values, slopes * scale[None], 0
    energy, slope = algorithm.lanes.map(jax.value_and_grad(problem.evaluate))(lanes.trial)
    return finite_or_infinite(energy), slope * scale, 0


def _by_differences(
    recipe: Recipe, algorithm: Algorithm, lanes: Lanes
) -> tuple[Array, Array, Array]:
    """A rejected trial needs no slope, and a far one needs no precise slope."""
    problem, (size, count), trial = algorithm.problem, lanes.trial.shape, lanes.trial
    evaluate = algorithm.lanes.map(
        problem.values if isinstance(problem, Composite) else problem.evaluate
    )
    here = evaluate(trial) if recipe.terms else finite_or_infinite(evaluate(trial))
    is_central, sides = jnp.array(True), jnp.int32(2)
    if not recipe.in_lockstep:
        is_wanted = _each(recipe, method(recipe).accepts)(lanes, here)
        is_central = (is_wanted & method(recipe).wants_precision(lanes)).any()
        sides = is_wanted.any().astype("i4") + is_central

    def neighbours(box: Box, lane: Lanes) -> tuple[Array, Array]:
        if isinstance(lane, gauss_newton.Fit):
            box = regions.narrowed(box, lane.x, lane.residuals, lane.slopes)
        return differences.neighbours(box, lane.trial, is_central)

    places = jnp.stack(_each(recipe, neighbours)(lanes))

    def measure(side: Array, values: Array) -> Array:
        points = jnp.where(jnp.eye(size, dtype=bool)[..., None], places[side][None], trial[:, None])
        return values.at[side].set(evaluate(points.reshape(size, -1)).reshape(values.shape[1:]))

    unmeasured = jnp.full((2, *here.shape[:-1], size, count), jnp.nan, here.dtype)
    values = lax.fori_loop(0, sides, measure, unmeasured)
    return here, _each(recipe, differences.slope)(trial, here, tuple(places), tuple(values)), sides

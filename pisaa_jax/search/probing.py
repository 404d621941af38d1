"""The phases that need no slope: CMA-ES, wide or narrow, and sweeps along the coordinates.

They only offer points to the search, and never move a chain.
"""

import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.acceptance import finite_or_infinite
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import either
from pisaa_jax.descent import cma, coordinates, differences, quasi_newton
from pisaa_jax.search import finds
from pisaa_jax.search.counts import minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Descents, Probe, Search, Sweep, budgeted

WIDE_SPREAD = 0.2  # of the box's scale
NARROW_SPREAD = 1e-3  # of the best point's magnitude
NOISY_SPREAD = 1e-2  # of the box's scale


def generations(recipe: Recipe) -> Array:
    """About how many a Gaussian needs to contract."""
    return 100 + 4 * recipe.dimension


def run_probe(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    box, probe, batch = recipe.box, state.probe, recipe.batch
    room = budgeted(state.room(limits))
    pause = budgeted(minus(limits.pause, state.place.evaluations))

    def has_room(loop: tuple[cma.Gaussian, Array]) -> Array:
        fits = loop[1] + batch <= room
        return fits if recipe.in_lockstep else fits & ~loop[0].done

    def update(gaussian: cma.Gaussian) -> cma.Gaussian:
        return cma.update(box, gaussian, probe.to_beat, probe.noise)

    def step(loop: tuple[cma.Gaussian, Array]) -> tuple[cma.Gaussian, Array]:
        gaussian, spent = loop
        stream = gaussian.generation * recipe.most_samples + gaussian.filled
        normals = state.random(stream).normal((batch, box.lower.size))
        points = cma.ask(box, gaussian, normals)
        gaussian = cma.tell(gaussian, normals, points, _energies(algorithm, points))
        if recipe.most_samples == batch:
            return update(gaussian), spent + batch
        is_full = gaussian.filled >= gaussian.samples
        return lax.cond(is_full, update, lambda same: same, gaussian), spent + batch

    start = probe.gaussian, jnp.int32(0)
    end = lax.while_loop(lambda loop: has_room(loop) & (loop[1] < pause), step, start)
    state = state._replace(probe=probe._replace(gaussian=end[0]))
    return state.having_spent(end[1]), ~has_room(end)


def probed(probe: Probe) -> finds.Finds:
    depth = jnp.where(
        probe.is_narrow, jnp.where(probe.gaussian.done, finds.SETTLED, finds.STALLED), finds.RAW
    )
    return finds.found(probe.gaussian.x, probe.gaussian.energy, probe.origin, depth)


def open_wide(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Go on with the last wide Gaussian; or start a new search, with twice the samples."""
    old, box, place = state.probe, recipe.box, state.place
    left = jnp.minimum(
        *(minus(end, place.evaluations) for end in (limits.evaluations, limits.horizon))
    )
    share = 0.7 if recipe.is_frugal else 0.2
    samples = jnp.minimum(2 * old.gaussian.samples, share * left / generations(recipe))
    if not recipe.is_frugal:
        samples = jnp.maximum(samples, state.room(limits) / generations(recipe))
    mean = recipe.draw(state.random())
    middle = jnp.where(jnp.isfinite(box.upper - box.lower), (box.lower + box.upper) / 2, mean)
    gaussian = _gaussian(recipe, middle + 0.8 * (mean - middle), WIDE_SPREAD, samples)
    new = old._replace(gaussian=gaussian, origin=state.findings.origins)
    probe = either(old.gaussian.done, new, old)._replace(to_beat=state.best_energy)
    return state._replace(probe=probe).knowing(origins=state.findings.origins + old.gaussian.done)


def close_wide(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    return state, state.room(limits) >= recipe.batch


def open_narrow(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """From the best point, for the kinks and steps that stop BFGS; or go on, if it is there."""
    best, box = state.findings.finds.row(0), recipe.box
    spread = NARROW_SPREAD * differences.magnitude(box, best.x) / jnp.maximum(box.scale, 1e-37)
    gaussian = _gaussian(recipe, best.x, spread, 0)._replace(energy=best.energy)
    if (
        recipe.slopes == "differences"
        and recipe.terms is None
        and best.x.size <= quasi_newton.MOST_DENSE
    ):
        gaussian = _shaped(gaussian, state.descents, best.origin)
    old = state.parked
    new = Probe(gaussian, best.origin, best.energy, jnp.zeros_like(best.energy), jnp.array(True))
    goes_on = ~old.gaussian.done & (old.gaussian.energy <= best.energy)
    return state._replace(probe=either(goes_on, old, new), parked=state.probe)


def close_narrow(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    return state._replace(probe=state.parked, parked=state.probe), jnp.array(False)


def open_average(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """From the best point of a noisy energy, with generations large enough to average it."""
    best = state.findings.finds.row(0)
    gaussian = _gaussian(recipe, best.x, NOISY_SPREAD, state.room(limits) / generations(recipe))
    probe = Probe(gaussian, best.origin, best.energy, state.noise.size, jnp.array(False))
    return state._replace(probe=probe)


def run_sweep(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    room = budgeted(state.room(limits))
    pause = budgeted(minus(limits.pause, state.place.evaluations))

    def has_room(loop: tuple[coordinates.Line, Array]) -> Array:
        return (loop[1] + coordinates.BATCH <= room) & (loop[0].patience > 0)

    def step(loop: tuple[coordinates.Line, Array]) -> tuple[coordinates.Line, Array]:
        line, spent = loop
        points = coordinates.ask(recipe.box, line, state.random(line.number).uniform())
        line = coordinates.tell(recipe.box, line, points, _energies(algorithm, points))
        return line, spent + coordinates.BATCH

    start = state.sweep.line, jnp.int32(0)
    end = lax.while_loop(lambda loop: has_room(loop) & (loop[1] < pause), step, start)
    state = state._replace(sweep=state.sweep._replace(line=end[0]))
    return state.having_spent(end[1]), ~has_room(end)


def open_sweep(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """From the best point, at the coordinate where the last sweep ended."""
    best = state.findings.finds.row(0)
    old = state.sweep.line
    line = coordinates.init(best.x, best.energy, old.number, old.gains)
    return state._replace(sweep=Sweep(line, best.origin))


def _shaped(gaussian: cma.Gaussian, descents: Descents, origin: Array) -> cma.Gaussian:
    """Start with the shape that BFGS has learned there, which would take long to learn again."""
    inverse = descents.lanes.curvature[..., 0]  # type: ignore[union-attr]
    factor = jnp.linalg.cholesky(inverse / jnp.trace(inverse))
    factor *= jnp.abs(gaussian.factor).max()
    is_known = (descents.origin[0] == origin) & jnp.isfinite(factor).all()
    return gaussian._replace(factor=jnp.where(is_known, factor, gaussian.factor))


def _gaussian(
    recipe: Recipe, mean: Array, spread: Array | float, samples: Array | int
) -> cma.Gaussian:
    batches = jnp.clip(samples // recipe.batch, 1, recipe.most_samples // recipe.batch)
    return cma.init(mean, jnp.asarray(spread), batches * recipe.batch, recipe.most_samples)


def _energies(algorithm: Algorithm, points: Array) -> Array:
    return finite_or_infinite(algorithm.lanes.map(algorithm.problem.evaluate)(points.T))

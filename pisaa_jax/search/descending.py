"""The phases that descend: from the best chains, the best finds, or random points."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.search import finds, ladder, local, pricing
from pisaa_jax.search.batches import draw_many
from pisaa_jax.search.counts import minus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Descents, Lanes, Search, budgeted

QUENCH_BATCHES = 3  # more chains, less finely: the spread of their minima sets the ladder
SHORTEST_HOP = 0.01  # of the way to a random point; half of all hops go the whole way
# Of the typical slope; a descent that ends with more has met a kink. Rounding leaves some too.
SMOOTH = {"float32": 2e-2, "float64": 3e-3}
# A descent is given up if a window of steps gains less than these:
HOPELESS = 1e-2  # of the gap to the best energy
CRAWL = 1e-3  # of the tolerance


def lane_count(recipe: Recipe) -> int:
    return recipe.replicates * recipe.descents


def step_cost(recipe: Recipe, sides: Array | int = 1) -> Array | int:
    """The evaluations of one step of all lanes, with differences to one side or to both."""
    each = 1 if recipe.slopes == "gradient" else 1 + sides * recipe.box.lower.size
    return lane_count(recipe) * each


def ample_steps(recipe: Recipe) -> Array:
    return jnp.minimum(200 + 10 * recipe.dimension, 2000)


def run(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    room = budgeted(state.room(limits))
    pause = budgeted(minus(limits.pause, state.place.evaluations))
    window, crawl = recipe.box.lower.size + 10, 0.0
    if recipe.slopes == "differences":  # rough slopes can crawl on for ever, at great cost
        crawl = CRAWL * ladder.tolerance(recipe, state)  # type: ignore[assignment]

    def has_room(loop: tuple[Descents, Array]) -> Array:
        descents, spent = loop
        fits = (descents.steps < descents.most_steps) & (spent + step_cost(recipe, 2) <= room)
        return fits if recipe.in_lockstep else fits & ~descents.lanes.done.all()

    def step(loop: tuple[Descents, Array]) -> tuple[Descents, Array]:
        descents, spent = loop
        lanes, sides = local.stepped(recipe, algorithm, descents.lanes)
        # SQP's energy stands still while it moves just outside the constraints.
        is_due = (descents.steps % window == 0) & (not recipe.is_constrained)
        gap = jnp.maximum(lanes.energy - descents.to_beat, 0)
        gives_up = is_due & (descents.earlier - lanes.energy < HOPELESS * gap + crawl) & ~lanes.done
        return descents._replace(
            lanes=lanes._replace(done=lanes.done | gives_up),
            gave_up=descents.gave_up | gives_up,
            steps=descents.steps + 1,
            earlier=jnp.where(is_due, lanes.energy, descents.earlier),
            first_slope=jnp.where(descents.steps == 0, _steepest(lanes), descents.first_slope),
        ), spent + step_cost(recipe, sides)

    start = state.descents, jnp.int32(0)
    end = lax.while_loop(lambda loop: has_room(loop) & (loop[1] < pause), step, start)
    return state._replace(descents=end[0]).having_spent(end[1]), ~has_room(end)


def reached(descents: Descents) -> finds.Finds:
    lanes = descents.lanes
    is_smooth = _steepest(lanes) < SMOOTH[lanes.x.dtype.name] * descents.steepness
    is_smooth &= (descents.first_slope > 0) & ~descents.gave_up
    depth = jnp.where(lanes.done, jnp.where(is_smooth, finds.SETTLED, finds.STALLED), finds.RAW)
    return finds.found(lanes.x.T, lanes.energy, descents.origin, depth)


def open_chains(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """From each replicate's best chains, with no point twice."""
    chains, count = state.annealing.chains, recipe.descents

    def best(points: Array, energy: Array) -> Array:
        is_repeat = jnp.tril(energy[:, None] == energy[None], -1).any(1)
        order = jnp.argsort(jnp.where(is_repeat, jnp.inf, energy))
        return points[order[(state.place.repeats * count + jnp.arange(count)) % len(order)]]

    x = jax.vmap(best)(chains.chain_best_x, chains.chain_best_energy)
    steps = state.room(limits) / step_cost(recipe) / (_batches(recipe, state) - state.place.repeats)
    origin = jnp.repeat(state.annealing.origin, count)
    return _begun(recipe, state, x.reshape(-1, x.shape[-1]), origin, steps, recipe.is_frugal)


def close_chains(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    descents, repeats = state.descents, state.place.repeats
    minima = descents.minima.at[repeats].set(descents.lanes.energy)
    state = _with_steepness(recipe, state._replace(descents=descents._replace(minima=minima)))
    return state, repeats + 1 < _batches(recipe, state)


def open_best(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Go on from the lowest finds that no descent has finished."""
    known = state.findings.finds
    order = jnp.argsort((known.depth > finds.RAW) | (known.energy == jnp.inf))
    return _from_finds(recipe, state, order, gives_up=True)


def open_rivals(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Go on from the next best finds, which may lie further up the best one's valley."""
    places = jnp.arange(1, len(state.findings.finds.energy))
    return _from_finds(recipe, state, places, gives_up=False)


def close_best(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    return _with_steepness(recipe, state), jnp.array(False)


def open_probes(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """From a probe's point, which may break constraints."""
    points, lanes = pricing.unmended(state), jnp.zeros(lane_count(recipe), "i4")
    energies = jnp.stack([state.probe.gaussian.energy, state.parked.gaussian.energy])
    chosen = points.row(lanes + points.energy.argmin())
    state = state._replace(pricing=state.pricing._replace(mended=energies))
    return _begun(recipe, state, chosen.x, chosen.origin, jnp.inf, gives_up=True)


def open_random(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """New searches, from random points. The first of the run starts at `x0`, if there is one."""
    count, place = lane_count(recipe), state.place
    x, origin = draw_many(recipe, state, count), state.findings.origins + jnp.arange(count)
    if recipe.x0 is not None:
        is_first = (place.round == 0) & (place.repeats == 0)
        x = x.at[0].set(jnp.where(is_first, recipe.x0.reshape(-1, x.shape[1])[0], x[0]))
        origin = origin.at[0].set(jnp.where(is_first, 0, origin[0]))
    # In lockstep no lane can stop early, so all are short, and the best are finished later.
    steps = 10 + 5 * recipe.dimension if recipe.in_lockstep else ample_steps(recipe)
    state = state.knowing(origins=state.findings.origins + count)
    return _begun(recipe, state, x, origin, steps, gives_up=True)


def open_hops(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """From the best point, with a few coordinates drawn again, or moved part of the way there."""
    best, count, random = state.findings.finds.row(0), lane_count(recipe), state.random(1)
    drawn, luck = draw_many(recipe, state, count), random.uniform((count, best.x.size))
    moves = luck <= jnp.maximum(1 / recipe.dimension, luck.min(1, keepdims=True))
    way = jnp.minimum(SHORTEST_HOP ** (1 - 2 * random.uniform((count, 1))), 1.0)
    x = jax.vmap(recipe.box.nearest)(best.x[None] + moves * way * (drawn - best.x[None]))
    return _begun(
        recipe, state, x, jnp.full(count, best.origin), ample_steps(recipe), gives_up=True
    )


def close_random(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    worthwhile = step_cost(recipe) * (5 + recipe.dimension)
    return _with_steepness(recipe, state), state.room(limits) >= worthwhile


def _from_finds(recipe: Recipe, state: Search, order: Array, gives_up: bool) -> Search:
    known, places = state.findings.finds, order[jnp.arange(lane_count(recipe)) % len(order)]
    chosen = known.row(jnp.where(known.energy[places] < jnp.inf, places, 0))
    return _begun(recipe, state, chosen.x, chosen.origin, jnp.inf, gives_up)


def _begun(
    recipe: Recipe, state: Search, x: Array, origin: Array, steps: Array | float, gives_up: bool
) -> Search:
    old = state.descents
    descents = old._replace(
        lanes=local.begun(recipe, x),
        origin=origin.astype("i4"),
        steps=jnp.int32(0),
        most_steps=budgeted(jnp.asarray(steps)),
        to_beat=state.best_energy if gives_up else jnp.full_like(old.to_beat, jnp.inf),
        earlier=jnp.full_like(old.earlier, jnp.inf),
        gave_up=jnp.zeros_like(old.gave_up),
    )
    return state._replace(descents=descents)


def _batches(recipe: Recipe, state: Search) -> Array:
    most = min(QUENCH_BATCHES, recipe.population // recipe.descents) if recipe.quenches else 1
    return jnp.where(state.place.round == 0, most, 1)


def _with_steepness(recipe: Recipe, state: Search) -> Search:
    """Keep the first slopes that are not zero. Until there are any, no move follows a gradient."""
    descents = state.descents
    is_known, slopes = descents.steepness > 0, descents.first_slope
    typical = jnp.exp(jnp.where(slopes > 0, jnp.log(slopes), 0.0).sum() / (slopes > 0).sum())
    steepness = jnp.where(is_known | ~(slopes > 0).any(), descents.steepness, typical)
    state = state._replace(descents=descents._replace(steepness=steepness))
    if recipe.is_constrained:
        state = pricing.after_descents(recipe, state, descents)
    if not recipe.adapts_rates:
        return state
    is_useless = (steepness == 0) & jnp.isfinite(descents.lanes.energy).any()
    rates = state.annealing.rates * ~(is_useless & recipe.needs_gradient)
    return state.with_annealing(rates=rates / rates.sum())


def _steepest(lanes: Lanes) -> Array:
    return jnp.abs(lanes.slope).max(0)

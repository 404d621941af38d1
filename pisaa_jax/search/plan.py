"""The plan of a search: a first state, and the turn from each phase to the next.

`run` drives it inside a trace. `team.py` hands the same phases and turns to the runtime.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pisaa_jax.core import algorithm as core
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.descent import cma, coordinates
from pisaa_jax.search import descending, finds, ladder, local, pricing, probing, rounds, walking
from pisaa_jax.search import state as parts
from pisaa_jax.search.counts import ENDLESS, count, minus, plus
from pisaa_jax.search.phases import SWEEP, allowances, phases
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Records, Search

MOST_RECORDS, MOST_RECORDS_IN_LOCKSTEP = 512, 32
KEPT_FINDS, KEPT_DISCRETE_FINDS = 16, 4
KEPT_ROUNDS = 8


def init(recipe: Recipe, algorithm: Algorithm, key: Any, rates: np.ndarray) -> Search:
    """The state before any evaluation. It is NumPy, so that making it compiles nothing."""
    one, replicates = core.individual(algorithm.problem), recipe.replicates
    real, is_box = rates.dtype, recipe.is_box

    def full(value: Any, *shape: int) -> Any:
        return np.full(shape, value, {bool: bool, int: "i4", float: real}[type(value)])

    def points(*shape: int) -> Any:
        return np.zeros((*shape, *one.shape), one.dtype)

    def unfound(rows: int) -> finds.Finds:
        return finds.Finds(
            points(rows), full(np.inf, rows), np.arange(rows, dtype="i4"), full(0, rows)
        )

    def blank(function: Callable[..., Any], *arguments: Any) -> Any:
        shapes = jax.eval_shape(function, *arguments)
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return state._replace(energy=np.full_like(state.energy, np.inf))

    shape, moves, zero = (replicates, recipe.population), len(rates), full(0, 2)
    chains = core.begin(
        algorithm, np.zeros((replicates, 2), "u4"), points(*shape), full(np.inf, *shape)
    )
    tally = parts.Tally._make([*[full(0, moves, 2)] * 4, full(0, *chains.visits.shape, 2)])
    rows = MOST_RECORDS_IN_LOCKSTEP if recipe.in_lockstep else MOST_RECORDS
    descents = probe = sweep = walkers = noise = None
    if recipe.slopes is not None:
        lanes = descending.lane_count(recipe)
        descents = parts.Descents(
            blank(local.begun, recipe, points(lanes)),
            *(
                full(0, lanes),
                full(0),
                full(0),
                full(0.0),
                full(0.0, lanes),
                full(False, lanes),
                full(0.0, lanes),
            ),
            *(full(0.0), full(np.inf, descending.QUENCH_BATCHES, lanes)),
        )
    if recipe.batch:
        gaussian = blank(_gaussian(recipe.most_samples), points())._replace(done=full(True))
        probe = parts.Probe(gaussian, full(0), full(0.0), full(0.0), full(False))
    if SWEEP in phases(recipe):
        sweep = parts.Sweep(blank(coordinates.init, points(), full(0.0), full(0), full(0)), full(0))
    if recipe.walkers:
        walkers = blank(walking.init, points(recipe.walkers))
    if recipe.may_be_noisy:
        noise = parts.Noise(full(0.0), points(), *[full(0.0)] * 3)
    return Search(
        key,
        parts.Place._make([full(-1), *[full(0)] * 3, *[full(False)] * 3, full(0.0), *[zero] * 4]),
        parts.Findings(
            *(unfound(KEPT_FINDS if is_box else KEPT_DISCRETE_FINDS), unfound(replicates)),
            *(full(0), full(0.0), full(np.inf, KEPT_ROUNDS), full(0)),
            *(full(0, len(phases(recipe))), full(np.inf)),
        ),
        Records(full(0), full(0, rows, 2, 2), full(np.inf, rows, 1 + replicates)),
        parts.Annealing(
            *(chains, np.arange(replicates, dtype="i4"), tally, rates),
            *(full(1.0), full(1.0), zero, full(1)),
        ),
        parts.Batch(points(*shape), full(np.inf, *shape), full(0)),
        *(descents, probe, probe, sweep, walkers, noise),  # type: ignore[arg-type]
        pricing.init(recipe, real) if recipe.is_constrained else None,  # type: ignore[arg-type]
    )


def turn(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Close the phase that has ended, and open it again or open the next that has an allowance."""
    order, place = phases(recipe), state.place
    state, again = _switch(place.phase, [phase.close for phase in order], recipe, state, limits)
    state = _recorded(collected(recipe, state))

    findings, tolerance = state.findings, ladder.tolerance(recipe, state)
    # Where walkers refine every find, a slightly lower minimum does not show who searches best.
    tolerance += place.walks * state.annealing.scale / 2
    has_won = state.best_energy < findings.before_phase - tolerance
    losses = jnp.where(has_won, 0, findings.losses[place.phase] + 1)
    state = state.knowing(
        losses=jnp.where(again, findings.losses, findings.losses.at[place.phase].set(losses)),
        before_phase=jnp.where(again, findings.before_phase, state.best_energy),
    )
    given = allowances(recipe, state, limits)
    following = jnp.argmax((given > 0) & (jnp.arange(len(order)) > place.phase)).astype("i4")
    state = state.at(
        phase=jnp.where(again, place.phase, following),
        repeats=jnp.where(again, place.repeats + 1, 0),
        turns=place.turns + 1,
        phase_end=jnp.where(again, place.phase_end, plus(place.evaluations, given[following])),
    )
    return _switch(state.place.phase, [phase.open for phase in order], recipe, state, limits)


def in_hand(recipe: Recipe, state: Search) -> list[finds.Finds]:
    """The best points of all that is running or has run."""
    if recipe.is_constrained:  # only points that are known to be feasible
        descended = [] if state.descents is None else [descending.reached(state.descents)]
        return [*descended, pricing.feasible(recipe, state)]
    chains, origin = state.annealing.chains, state.annealing.origin
    lowest = jnp.minimum(chains.chain_best_energy, chains.energy).min(1)
    points = [finds.found(chains.best_x, lowest, origin)]
    if state.descents is not None:
        points.append(descending.reached(state.descents))
    if state.probe is not None:
        points += [probing.probed(state.probe), probing.probed(state.parked)]
    if state.sweep is not None:
        points.append(finds.found(state.sweep.line.x, state.sweep.line.energy, state.sweep.origin))
    if state.walkers is not None:
        points.append(walking.reached(state.walkers))
    return points


def collected(recipe: Recipe, state: Search, *others: finds.Finds) -> Search:
    """Enter what is in hand among the finds. Only turns do, or pauses would break ties."""
    findings, new = state.findings, finds.joined(*in_hand(recipe, state), *others)
    return state.knowing(
        finds=finds.lowest(finds.joined(findings.finds, new), len(findings.finds.energy)),
        best=finds.by_replicate(finds.joined(findings.best, new), recipe.replicates),
    )


def run(
    recipe: Recipe, algorithm: Algorithm, state: Search, iterations: Any, evaluations: Any
) -> Search:
    """The whole search as one program, given counts of iterations and evaluations."""
    programs, endless = [phase.run for phase in phases(recipe)], jnp.asarray(count(ENDLESS))

    def limits(state: Search) -> Limits:
        spent = state.place.iterations, state.place.evaluations
        return Limits(iterations, evaluations, endless, plus(spent[1], 2**29), *spent, endless)

    def step(loop: tuple[Search, Array]) -> tuple[Search, Array]:
        state, has_ended = loop
        state = lax.cond(has_ended, lambda: turn(recipe, state, limits(state)), lambda: state)
        priced = pricing.priced(algorithm, state)
        return _switch(state.place.phase, programs, recipe, priced, state, limits(state))

    def goes_on(loop: tuple[Search, Array]) -> Array:
        return ~rounds.is_spent(recipe, loop[0], limits(loop[0]))

    return lax.while_loop(goes_on, step, (state, jnp.array(True)))[0]


def _switch(index: Array, functions: Sequence[Callable[..., Any]], *arguments: Any) -> Any:
    """Phases that share a function share its compiled copy."""
    distinct = list(dict.fromkeys(functions))
    branch = jnp.array([distinct.index(function) for function in functions])[index]
    return lax.switch(branch, [functools.partial(function, *arguments) for function in distinct])


def _recorded(state: Search) -> Search:
    """Add a row if anything was evaluated since the last. Thin the rows when they are full."""
    place, (rows, *columns) = state.place, state.records
    most = len(columns[0])
    is_new = minus(place.evaluations, columns[0][jnp.maximum(rows - 1, 0), 1]) > 0
    kept = jnp.where(rows == most, jnp.minimum(2 * jnp.arange(most), most - 1), jnp.arange(most))
    rows = jnp.where(rows == most, most // 2, rows)
    spent = jnp.stack([place.iterations, place.evaluations])
    values = jnp.append(state.annealing.temperature, state.findings.best.energy)
    written = (
        old[kept].at[rows].set(row) for old, row in zip(columns, (spent, values), strict=True)
    )
    return state._replace(records=Records(rows + is_new, *written))


@functools.cache
def _gaussian(most_samples: int) -> Callable[[Array], cma.Gaussian]:
    return lambda x: cma.init(x, x, 0, most_samples)

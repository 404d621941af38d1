"""The phase in which the chains run: a quench in the first round, and an anneal in the others.

Both cool in stages. Between stages the lowest chains replace the highest, and rates shift towards
the moves that pay. With the user's own temperature there is one anneal and no selection.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import either, replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.state import State, iterations_done
from pisaa_jax.core.step import advance, choose_move, pack, unpack
from pisaa_jax.search import ladder
from pisaa_jax.search.counts import ENDLESS, minus, plus
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search, Tally, budgeted

QUENCH_STAGES, STAGES = 12, 40
SHORTEST_STAGE, SHORTEST_FRUGAL_STAGE = 8, 40  # iterations; a short anneal has fewer stages
LEAST_SHARE = 0.03  # of the evaluations, so that a move can still prove itself later
REPLACED = 0.2  # of the chains, after each stage


def run(
    recipe: Recipe, algorithm: Algorithm, state: Search, limits: Limits
) -> tuple[Search, Array]:
    """Iterate until the stage ends or the step pauses. Also return whether the stage has ended."""
    annealing, place = state.annealing, state.place
    algorithm = tuned(recipe, algorithm, state)
    ends = annealing.stage_end, limits.iterations
    most = budgeted(jnp.minimum(*(minus(end, place.iterations) for end in ends)))
    affordable = budgeted(room(recipe, state, limits))
    pause = budgeted(minus(limits.pause, place.evaluations))
    costs, first_turn = recipe.costs.astype("i4"), annealing.chains.iteration[0]

    def cost_of(done: Array) -> Array:
        return costs[choose_move(annealing.rates, (first_turn + done) % 2**30)]

    def has_room(loop: tuple[State, Array, Array]) -> Array:
        return (loop[1] < most) & (loop[2] + cost_of(loop[1]) <= affordable)

    def iterate(loop: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        chains, done, spent = loop
        return advance(algorithm, chains)[0], done + 1, spent + cost_of(done)

    start = pack(algorithm.lanes, annealing.chains), jnp.int32(0), jnp.int32(0)
    end = lax.while_loop(lambda loop: has_room(loop) & (loop[2] < pause), iterate, start)
    chains, tally = _drain(unpack(algorithm.lanes, end[0]), annealing.tally)
    temperature = algorithm.temperature(jnp.maximum(iterations_done(chains)[0], 1))
    state = state.with_annealing(
        chains=chains, tally=tally, temperature=jnp.asarray(temperature, chains.energy.dtype)
    )
    return state.having_spent(end[2]).at(iterations=plus(place.iterations, end[1])), ~has_room(end)


def tuned(recipe: Recipe, algorithm: Algorithm, state: Search) -> Algorithm:
    """The algorithm with this stage's settings."""
    annealing, is_quench = state.annealing, _is_quench(recipe, state)
    algorithm = replace(algorithm, rates=annealing.rates)
    if not recipe.has_own_temperature:
        algorithm = replace(algorithm, temperature=PowerLaw(annealing.temperature))  # type: ignore[arg-type]
    if not recipe.has_own_gain:
        gain = replace(algorithm.gain, high=jnp.where(is_quench, 0.0, algorithm.gain.high))  # type: ignore[attr-defined]
        algorithm = replace(algorithm, gain=gain)
    if recipe.chooses_margin:
        # The quench, which measures the spread between basins, does not shrink.
        algorithm = replace(algorithm, margin=jnp.where(is_quench, jnp.inf, margin(recipe, state)))
    return algorithm


def margin(recipe: Recipe, state: Search) -> Array:
    """Twice the spread between basins."""
    return 2 * state.annealing.scale * recipe.dimension**0.5


def iteration_cost(recipe: Recipe, state: Search) -> Array:
    return jnp.sum(state.annealing.rates * recipe.costs)


def dearest_iteration(recipe: Recipe, state: Search) -> Array:
    return jnp.where(state.annealing.rates > 0, recipe.costs, 0).max()


def held_back(recipe: Recipe, evaluations: Array) -> Array:
    """What a last round keeps of its `evaluations`, to finish with."""
    if recipe.slopes is None and not recipe.batch:
        # For a discrete problem's own refinement, or to see which chains are feasible.
        return jnp.asarray(float(recipe.chains if recipe.is_constrained else recipe.polishes))
    ample = 100 * recipe.replicates * recipe.descents * (recipe.dimension + 20)
    ample *= recipe.dimension if recipe.slopes == "differences" else 1
    if recipe.in_lockstep:  # whatever is held back is spent
        return jnp.minimum(evaluations / 8, ample)
    return jnp.minimum(evaluations / (12 if recipe.is_frugal else 4), ample)


def open_stage(recipe: Recipe, state: Search, limits: Limits) -> Search:
    """Set the temperature and the length of the next stage."""
    annealing, place = state.annealing, state.place
    if recipe.has_own_temperature:
        length = jnp.maximum(20, minus(place.iterations, 0) // 4)
        return state.with_annealing(stage_end=plus(place.iterations, length))
    is_quench = _is_quench(recipe, state)
    stages = jnp.where(is_quench, QUENCH_STAGES, STAGES)
    iterations = jnp.minimum(
        jnp.minimum(_own_room(state, limits), room(recipe, state, limits))
        / iteration_cost(recipe, state),
        minus(limits.iterations, place.iterations),
    )
    # Stages that would be too short are run as one, at the last of their temperatures.
    shortest = SHORTEST_FRUGAL_STAGE if recipe.is_frugal else SHORTEST_STAGE
    merged = jnp.ceil((stages - place.repeats) * shortest / jnp.maximum(iterations, 1))
    stage = jnp.minimum(place.repeats + merged.astype("i4"), stages).astype("i4") - 1
    stage = jnp.where(place.is_tail, stages - 1, stage).astype("i4")
    length = iterations * (stage - place.repeats + 1) / (stages - place.repeats)

    felt = ladder.felt(recipe, annealing.chains.energy)
    # Well below the temperature that would explain the chains' spread, so they keep falling.
    quenching = jnp.minimum(
        annealing.temperature, jnp.where(felt > 0, 0.3 * felt, annealing.temperature / 4)
    )
    scale = annealing.scale
    if recipe.chains >= 16 and recipe.is_box:
        # Hot chains whose energies differ far less than the temperature feel nothing.
        is_too_hot = (place.repeats > 0) & (stage < STAGES // 4) & (felt > 0) & (scale > 4 * felt)
        # Copies that selection made in the last round also differ little, until they have melted.
        is_too_hot &= ~(place.walks & (place.round > 1) & (state.findings.stalls == 0))
        scale = jnp.where(is_too_hot & ~is_quench, felt, scale)
    ends_the_run = place.is_last & (minus(limits.iterations, 0) < ENDLESS / 2)
    high, low = ladder.ends(recipe, scale, state.findings.stalls, place.walks & ~ends_the_run)
    cooling = high * (low / high) ** (stage.astype(scale.dtype) / (STAGES - 1))
    temperature = jnp.where(is_quench, quenching, cooling)
    return state.at(repeats=stage).with_annealing(
        scale=scale,
        temperature=jnp.where(place.is_tail, annealing.temperature, temperature),
        stage_end=plus(place.iterations, jnp.where(place.is_tail, jnp.inf, length + 1e-3)),
    )


def close_stage(recipe: Recipe, state: Search, limits: Limits) -> tuple[Search, Array]:
    """Learn from the stage. Also return whether another follows."""
    annealing, place = state.annealing, state.place
    chains, tally, rates = annealing.chains, annealing.tally, annealing.rates
    proposed, travel = minus(tally.proposed, tally.proposed_before_stage), chains.counts.travel
    if recipe.adapts_rates:
        rates = _rates_that_pay(rates, recipe.costs, travel.sum(0) / proposed)
    is_quench = _is_quench(recipe, state)
    if recipe.chains_interact and not recipe.has_own_temperature:
        chains = _select(chains, ~is_quench)
    has_ended = minus(annealing.stage_end, place.iterations) <= 0
    goes_on = has_ended & (minus(limits.iterations, place.iterations) > 0)
    if not recipe.has_own_temperature:
        goes_on &= place.repeats + 1 < jnp.where(is_quench, QUENCH_STAGES, STAGES)
    return state.with_annealing(
        chains=chains._replace(counts=chains.counts._replace(travel=jnp.zeros_like(travel))),
        tally=tally._replace(proposed_before_stage=tally.proposed),
        rates=rates,
        longest=jnp.maximum(annealing.longest, chains.iteration[0]),
    ), goes_on


def _is_quench(recipe: Recipe, state: Search) -> Array:
    return (state.place.round == 0) & recipe.quenches


def _own_room(state: Search, limits: Limits) -> Array:
    """Of its allowance; before the last walk, a share of what the clock turns out to allow."""
    place = state.place
    allowance, spent, by_clock = (
        minus(count, place.round_start)
        for count in (place.phase_end, place.evaluations, limits.horizon)
    )
    is_timed = place.is_last & place.walks & (minus(limits.horizon, limits.evaluations) < 0)
    return jnp.where(is_timed, allowance * (by_clock / place.effort) - spent, state.room(limits))


def room(recipe: Recipe, state: Search, limits: Limits) -> Array:
    """The evaluations that the budget and the clock allow, with enough held back to finish."""
    place = state.place
    held = held_back(recipe, minus(limits.evaluations, place.round_start))
    by_budget = minus(limits.evaluations, place.evaluations)
    by_clock = minus(limits.horizon, place.evaluations)
    return jnp.where(place.is_tail, by_budget, jnp.minimum(by_budget - jnp.ceil(held), by_clock))


def _drain(chains: State, tally: Tally) -> tuple[State, Tally]:
    """Move the loop's counts to the tally. Its sum of distances stays, or pauses would round it."""
    counts, zeros = chains.counts, jnp.zeros_like(chains.counts.proposed)
    by_move = (
        plus(old, new.sum(0, dtype="u4")) for old, new in zip(tally, counts[:3], strict=False)
    )
    tally = Tally(*by_move, tally.proposed_before_stage, plus(tally.visits, chains.visits))  # type: ignore[call-arg]
    emptied = counts._replace(proposed=zeros, accepted=zeros, invalid=zeros)
    return chains._replace(visits=jnp.zeros_like(chains.visits), counts=emptied), tally


def _rates_that_pay(rates: Array, costs: Array, jumps: Array) -> Array:
    """Shift evaluations towards the moves whose mean squared `jumps` are longest for their cost."""
    tried, shares = jnp.isfinite(jumps) & (rates > 0), rates * costs / jnp.sum(rates * costs)
    payoff = jnp.where(tried, jnp.sqrt(jumps / costs), 0.0)
    earned = jnp.sum(shares * tried) * payoff / payoff.sum()
    shifted = shares + 0.3 * (jnp.maximum(earned, LEAST_SHARE) - shares)
    rates = jnp.where(tried & (payoff.sum() > 0), shifted, shares) / costs
    return rates / rates.sum()


def _select(chains: State, is_wanted: Array) -> State:
    """Replace the highest chains of each replicate with copies of its lowest."""
    population = chains.energy.shape[1]
    count = int(population * REPLACED)

    def sources(energy: Array) -> Array:
        order, own = jnp.argsort(energy), jnp.arange(population)
        return either(is_wanted, own.at[order[::-1][:count]].set(order[:count]), own)

    source, take = jax.vmap(sources)(chains.energy), jax.vmap(lambda rows, index: rows[index])
    names = ("population", "energy", "energy_residual")
    return chains._replace(**{name: take(getattr(chains, name), source) for name in names})

"""The parts of the plan, each compiled by itself when it is first needed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.compiling import jit, outermost_jit
from pisaa_jax.search import batches, finds, plan, pricing, rounds, verdict
from pisaa_jax.search.counts import total
from pisaa_jax.search.recipe import Limits, Recipe
from pisaa_jax.search.state import Search

SMALL = 2**14  # elements in all chains; with no more, programs may be compiled hastily


_programs: dict[tuple[Callable[..., Any], bool], Callable[..., Any]] = {}


class Status(NamedTuple):
    """All that crosses from a block to the host after a step."""

    round: int
    phase: int
    has_ended: bool  # the phase, which now waits for its turn
    is_spent: bool
    is_tail: bool
    iterations: int
    evaluations: int
    best_energy: float

    @classmethod
    def from_row(cls, row: np.ndarray) -> "Status":
        kinds = cls.__annotations__.values()
        return cls._make(kind(value) for kind, value in zip(kinds, row.tolist(), strict=True))


def turn(recipe: Recipe, algorithm: None, state: Search, limits: Limits) -> tuple[Search, Array]:
    state = plan.turn(recipe, state, limits)
    return state, state.place.phase == 0


def call(
    run: Callable[..., tuple[Search, Array]],
    recipe: Recipe,
    algorithm: Algorithm,
    state: Search,
    limits: np.ndarray,
) -> tuple[Search, Status]:
    """Call a phase's `run`, or `turn`."""
    is_blind = run in (turn, rounds.wait)
    is_light = recipe.is_brief or is_blind or run in (batches.run, batches.run_start)
    key = run, is_light and state.batch.x.size <= SMALL
    program = _programs.get(key) or _programs.setdefault(key, _compiled(*key))
    changes, whole, best = program(recipe, None if is_blind else algorithm, state, limits)
    leaves, structure = jax.tree.flatten(state)
    leaves = [old if new is None else new for old, new in zip(leaves, changes, strict=True)]
    whole = np.asarray(whole)
    row = np.array([*whole[:5], *total(whole[5:].reshape(2, 2)), best], float)
    return jax.tree.unflatten(structure, leaves), Status.from_row(row)


def _compiled(run: Callable[..., tuple[Search, Array]], hasty: bool) -> Callable[..., Any]:
    def program(recipe: Recipe, algorithm: Algorithm, old: Search, rows: Array) -> Any:
        state, has_ended = run(recipe, pricing.priced(algorithm, old), old, limits := Limits(*rows))
        place, is_spent = state.place, rounds.is_spent(recipe, state, limits)
        flags = place.round, place.phase, has_ended, is_spent, place.is_tail
        whole = [
            jnp.stack([flag.astype("i4") for flag in flags]),
            place.iterations,
            place.evaluations,
        ]
        energies = [
            state.findings.finds.energy,
            *(found.energy for found in plan.in_hand(recipe, state)),
        ]
        # Every output costs an allocation and a copy, so only those that changed are returned.
        pairs = zip(jax.tree.leaves(old), jax.tree.leaves(state), strict=True)
        changes = [None if a is b else jnp.asarray(b, a.dtype) for a, b in pairs]
        return changes, jnp.concatenate(whole), jnp.concatenate(energies).min()

    program.__name__ = run.__module__.rpartition(".")[2] + "_" + run.__name__  # for profilers
    return outermost_jit(program, hasty)


@functools.partial(jit, hasty=True)
def ending(recipe: Recipe, state: Search) -> verdict.Ending:
    return verdict.ending(recipe, plan.collected(recipe, state))


@jit
def individuals(recipe: Recipe, state: Search) -> tuple[Array, Array]:
    chains, best = state.annealing.chains, state.findings.best
    points = (chains.chain_best_x, chains.population)
    rows = [best.x, *(x.reshape(-1, *x.shape[2:]) for x in points)]
    energies = [best.energy, chains.chain_best_energy.ravel(), chains.energy.ravel()]
    return jnp.concatenate(rows), jnp.concatenate(energies)


@functools.partial(jit, hasty=True)
def offer(recipe: Recipe, state: Search, x: Array, energy: Array) -> Search:
    best = state.findings.finds.row(0)
    better = finds.found(x.astype(best.x.dtype), energy.astype(best.energy.dtype), best.origin)
    return plan.collected(recipe, state, better).having_spent(1)

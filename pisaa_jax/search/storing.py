"""A search as the members of a checkpoint. docs/long-runs.md states them.

The stated members are enough to go on from. With `work`, laid out as it is now, a run goes on
exactly.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.plan import Arrays, packed_work, unpacked_work
from pisaa_jax.search import annealing, finds
from pisaa_jax.search.counts import ENDLESS, count, total
from pisaa_jax.search.phases import ANNEAL, phases
from pisaa_jax.search.recipe import Recipe
from pisaa_jax.search.state import Records, Search

REVISION = 1  # raise it when a field of `Search` changes its meaning and keeps its name

# From each stated member to its field of the loop's state, which format 1 named it after.
CHAINS = {
    "population": "population",
    "energy": "energy",
    "chain_best_x": "chain_best_x",
    "chain_best_energy": "chain_best_energy",
    "theta": "theta",
    "seen": "seen",
    "keys": "key",
    "step_sizes": "step_sizes",
}


def stored(
    algorithm: Algorithm, states: Sequence[Search], best_x: np.ndarray, best_energy: np.ndarray
) -> Arrays:
    chains = [state.annealing.chains for state in states]
    pricing = states[0].pricing
    measured = {} if pricing is None else {"checked_x": pricing.x, "checked_values": pricing.values}
    return {
        **measured,
        **{name: np.concatenate([getattr(c, f) for c in chains]) for name, f in CHAINS.items()},
        "best_x": best_x,
        "best_energy": best_energy,
        "moves": np.array([move.name for move in algorithm.moves]),
        "records": history(states),
        "round": np.asarray(states[0].place.round),
        "scale": np.asarray(states[0].annealing.scale),
        **packed_work(tuple(states), REVISION),
    }


def from_format_1(arrays: Arrays, moves: Sequence[str]) -> Arrays:
    """Its moves had no names: they were the given ones, or the defaults of that release."""
    renamed = {name: arrays[f"state.{field}"] for name, field in CHAINS.items()}
    kept = {name: arrays[name] for name in ("best_x", "best_energy", "records", "round", "scale")}
    return {**renamed, **kept, "moves": np.array(moves)}


def history(states: Sequence[Search]) -> np.ndarray:
    """Rows of iterations, evaluations, temperature, then each replicate's best energy."""
    tables = []
    for rows, spent, values in (state.records for state in states):
        tables.append(np.hstack([total(spent[:rows]), values[:rows]]))
    if not all(map(len, tables)):
        return np.zeros((0, 3 + sum(table.shape[1] - 3 for table in tables)))
    # Each block at about the evaluations of the first.
    at = [t[np.maximum(np.searchsorted(t[:, 1], tables[0][:, 1], "right") - 1, 0)] for t in tables]
    evaluations = sum(table[:, 1:2] for table in at)
    return np.hstack([at[0][:, :1], evaluations, at[0][:, 2:3], *(table[:, 3:] for table in at)])


def restored(
    recipe: Recipe,
    algorithm: Algorithm,
    firsts: tuple[Search, ...],
    arrays: Arrays,
    iterations: int,
    evaluations: int,
) -> tuple[Search, ...]:
    """`firsts` are the blocks before any evaluation."""
    if exact := unpacked_work(arrays, firsts, REVISION):
        return exact
    names, blocks = [move.name for move in algorithm.moves], len(firsts)
    states = []
    for index, first in enumerate(firsts):
        rows = slice(index * recipe.replicates, (index + 1) * recipe.replicates)
        spent = count(iterations), count((evaluations + index) // blocks)
        state = _with_chains(first, {name: arrays[name][rows] for name in CHAINS}, arrays, names)
        state = _with_finds(state, arrays["best_x"][rows], arrays["best_energy"][rows])
        state = state._replace(records=_records(first.records, arrays["records"], rows, blocks))
        states.append(_annealing(recipe, state, int(arrays["round"]), arrays["scale"], *spent))
    like = jax.tree.map(
        lambda new, old: np.asarray(new, old.dtype).reshape(old.shape), states, list(firsts)
    )
    return tuple(like)


def _with_chains(state: Search, saved: Arrays, arrays: Arrays, moves: list[str]) -> Search:
    """A move that is new starts at its first step, and a partition that is new with no bias."""
    chains, old_moves = state.annealing.chains, arrays["moves"].tolist()
    steps = np.array(chains.step_sizes)
    for place, name in enumerate(moves):
        if name in old_moves[: saved["step_sizes"].shape[1]]:
            old = place if old_moves == moves else old_moves.index(name)
            steps[:, place] = saved["step_sizes"][:, old]
    fields: dict[str, Any] = {CHAINS[name]: value for name, value in saved.items()} | {
        "step_sizes": steps
    }
    if saved["theta"].shape != chains.theta.shape:
        del fields["theta"], fields["seen"]
    return state.with_annealing(chains=chains._replace(**fields, anchor=saved["energy"].min(1)))


def _with_finds(state: Search, x: np.ndarray, energy: np.ndarray) -> Search:
    best = state.findings.best._replace(x=x, energy=energy)
    known = finds.Finds(*(np.array(column) for column in state.findings.finds))
    order = np.argsort(energy)[: len(known.energy)]
    for column, values in zip(known, best, strict=True):
        column[: len(order)] = values[order]
    return state.knowing(finds=known, best=best, origins=len(energy))


def _records(empty: Records, table: np.ndarray, rows: slice, blocks: int) -> Records:
    most = len(empty.values)
    table = table[:: max(1, -(-len(table) // (most - 1)))]
    spent = count(table[:, :2] / [1, blocks])
    values = np.hstack([table[:, 2:3], table[:, 3:][:, rows]])
    columns = zip((spent, values), empty[1:], strict=True)
    return Records(len(table), *(np.concatenate([new, old[len(new) :]]) for new, old in columns))


def _annealing(
    recipe: Recipe,
    state: Search,
    number: int,
    scale: np.ndarray,
    iterations: np.ndarray,
    evaluations: np.ndarray,
) -> Search:
    """The user's anneal goes on. One of ours ends here, and a new round follows its polish."""
    laps, iteration = divmod(int(total(iterations)), 2**30)
    chains = state.annealing.chains
    chains = chains._replace(iteration=chains.iteration + iteration, laps=chains.laps + laps)
    state = state.with_annealing(
        chains=chains, scale=scale, temperature=scale, stage_end=iterations
    )
    place = state.place._replace(
        round=0 if recipe.has_own_temperature else max(number, 0),
        phase=phases(recipe).index(ANNEAL),
        repeats=annealing.STAGES,
        is_last=recipe.has_own_temperature,
        effort=total(evaluations),
        iterations=iterations,
        evaluations=evaluations,
        phase_end=count(ENDLESS),
    )
    return state._replace(place=place)

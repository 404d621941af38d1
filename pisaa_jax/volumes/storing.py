"""A survey as the members of a checkpoint. docs/volumes.md states them."""

from typing import Any

import numpy as np

from pisaa_jax.core.plan import Arrays
from pisaa_jax.core.state import LAP, State
from pisaa_jax.volumes import chains, pacing
from pisaa_jax.volumes.levels import Levels
from pisaa_jax.volumes.state import STAGES, Recipe, Survey

CHAINS = ("population", "energy", "energy_residual", "step_sizes", "key")
ARRAYS = ("seat_x", "seat_energy", "counts")
NUMBERS = ("done", "thinning", "stage", "best_energy")


def stored(run: Survey, state: State) -> Arrays:
    members = {name: getattr(state, name) for name in CHAINS} | run.levels._asdict()
    members |= {name: np.asarray(getattr(run, name)) for name in (*ARRAYS, *NUMBERS, "records")}
    return members | {"energy": np.where(state.energy < chains.forbidden(), state.energy, np.inf)}


def restored(fresh: Survey, first: State, arrays: Arrays) -> tuple[Survey, State]:
    def shaped(name: str, like: np.ndarray) -> Any:
        return arrays[name].reshape(like.shape).astype(like.dtype)

    state = first._replace(**{name: shaped(name, getattr(first, name)) for name in CHAINS})
    state = state._replace(
        energy=np.minimum(state.energy, chains.forbidden()),
        iteration=first.iteration + fresh.iterations % LAP,
    )
    run = fresh._replace(
        **{name: shaped(name, getattr(fresh, name)) for name in ARRAYS},
        **{name: arrays[name].item() for name in NUMBERS},
        levels=Levels(*(arrays[name] for name in Levels._fields)),
        records=arrays["records"].reshape(-1, first.energy.size),
    )
    if not 0 < run.stage < len(STAGES) or run.thinning < 1:
        raise ValueError("its stage is unknown")
    return run, state


def most_bytes(recipe: Recipe) -> int:
    """More than any checkpoint of this run holds."""
    by_chain = pacing.most_records(recipe) + 3 * recipe.size + 8
    by_level = 3 * len(recipe.algorithm.moves) + 2
    return 8 * (recipe.chains * by_chain + recipe.room * by_level) + 2**20

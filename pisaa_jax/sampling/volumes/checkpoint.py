"""A run as the members of a checkpoint. docs/formats.md states them."""

from typing import Any

import numpy as np

from pisaa_jax.core.state import LAP, State
from pisaa_jax.runtime.plan import Arrays
from pisaa_jax.sampling.volumes import chains, schedule
from pisaa_jax.sampling.volumes.levels import Levels
from pisaa_jax.sampling.volumes.state import STAGES, Configuration, Run

CHAINS = ("population", "energy", "energy_residual", "step_sizes", "key")
ARRAYS = {"seat_x": "return_x", "seat_energy": "return_energy", "counts": "counts"}  # their fields
NUMBERS = ("done", "thinning", "stage", "best_energy")


def stored(run: Run, state: State) -> Arrays:
    members = {name: getattr(state, name) for name in CHAINS} | run.levels._asdict()
    members |= {
        name: np.asarray(getattr(run, name)) for name in (*NUMBERS, "searched_energy", "records")
    }
    members |= {name: getattr(run, field) for name, field in ARRAYS.items()}
    return members | {"energy": np.where(state.energy < chains.forbidden(), state.energy, np.inf)}


def restored(fresh: Run, first: State, arrays: Arrays) -> tuple[Run, State]:
    def shaped(name: str, like: np.ndarray) -> Any:
        return arrays[name].reshape(like.shape).astype(like.dtype)

    state = first._replace(**{name: shaped(name, getattr(first, name)) for name in CHAINS})
    state = state._replace(
        energy=np.minimum(state.energy, chains.forbidden()),
        iteration=first.iteration + fresh.iterations % LAP,
    )
    run = fresh._replace(
        **{field: shaped(name, getattr(fresh, field)) for name, field in ARRAYS.items()},
        **{name: arrays[name].item() for name in NUMBERS},
        searched_energy=float(arrays.get("searched_energy", np.inf)),
        levels=Levels(*(arrays[name] for name in Levels._fields)),
        records=arrays["records"].reshape(-1, first.energy.size),
    )
    if not 0 < run.stage < len(STAGES) or run.thinning < 1:
        raise ValueError("its stage is unknown")
    return run, state


def most_bytes(config: Configuration) -> int:
    """More than any checkpoint of this run holds."""
    by_chain = schedule.most_records(config) + 3 * config.size + 8
    by_level = 3 * len(config.algorithm.moves) + 2
    return 8 * (config.chains * by_chain + config.room * by_level) + 2**20

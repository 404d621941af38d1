"""A measurement of volumes as the members of a checkpoint. docs/formats.md states them."""

import numpy as np

from pisaa_jax.core.state import LAP, State
from pisaa_jax.runtime.codec import members, with_members
from pisaa_jax.runtime.plan import Arrays
from pisaa_jax.sampling.volumes import chains, schedule
from pisaa_jax.sampling.volumes.levels import Levels
from pisaa_jax.sampling.volumes.state import STAGES, Measurement, VolumeSetup

CHAINS = {name: name for name in ("population", "energy", "energy_residual", "step_sizes", "key")}
RUN = {name: name for name in ("done", "thinning", "stage", "best_energy", "searched_energy")}
RUN |= {
    "records": "records",
    "counts": "counts",
    "seat_x": "return_x",
    "seat_energy": "return_energy",
}


def stored(run: Measurement, state: State) -> Arrays:
    state = state._replace(energy=np.where(state.energy < chains.forbidden(), state.energy, np.inf))
    stated = members(state, CHAINS) | members(run, RUN) | run.levels._asdict()
    return {name: np.asarray(value) for name, value in stated.items()}


def restored(fresh: Measurement, first: State, arrays: Arrays) -> tuple[Measurement, State]:
    run, state = with_members(fresh, RUN, arrays), with_members(first, CHAINS, arrays)
    if not 0 < run.stage < len(STAGES) or run.thinning < 1:
        raise ValueError("its stage is unknown")
    energy, iteration = np.minimum(state.energy, chains.forbidden()), run.iterations % LAP
    state = state._replace(energy=energy, iteration=first.iteration + iteration)
    return run._replace(levels=Levels(*(arrays[name] for name in Levels._fields))), state


def most_bytes(setup: VolumeSetup) -> int:
    """Return more than any checkpoint of this run holds."""
    by_chain = schedule.most_records(setup) + 3 * setup.size + 8
    by_level = 3 * len(setup.algorithm.moves) + 2
    return 8 * (setup.chains * by_chain + setup.room * by_level) + 2**20

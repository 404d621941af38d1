"""A search as the members of a checkpoint. docs/formats.md states them.

The stated members are enough to go on from. With `work`, laid out as it is now, a run goes on
exactly.
"""

import dataclasses
import json
from collections.abc import Sequence

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.state import LAP, Array, Counts, State
from pisaa_jax.optimize import chains, descents, evolution, gaussians, schedule, walkers
from pisaa_jax.optimize.archive import Archive, Minimum
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.local import bfgs, cma, lbfgs, levenberg_marquardt, sqp, sqp_model
from pisaa_jax.optimize.state import Chains, Noise, Search
from pisaa_jax.runtime.plan import Arrays, Budget

REVISION = 1  # raise it when a field changes its meaning and keeps its name

# From each stated member to its field of the loop's state, which format 1 named it after.
CHAINS = {
    name: name
    for name in (
        "population",
        "energy",
        "chain_best_x",
        "chain_best_energy",
        "theta",
        "seen",
        "step_sizes",
    )
} | {"keys": "key"}
_CLASSES: dict[str, type] = {
    f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}": kind
    for kind in (
        *(Search, Archive, Minimum, Budget, Noise, Chains, State, Counts, *schedule.KINDS.values()),
        *(descents.Tags, bfgs.Descent, levenberg_marquardt.Fit, sqp.Descent, sqp_model.Point),
        *(gaussians.Run, cma.Gaussian, walkers.Walkers, walkers.Walker, lbfgs.Descent, lbfgs.Pair),
        evolution.Population,
    )
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def stored(configuration: Configuration, search: Search) -> Arrays:
    assert search.checked is not None
    (best_x, best_energy), minima = search.bests(), search.archive.minima
    members = {
        "best_x": best_x,
        "best_energy": best_energy,
        "minima_x": np.reshape([minimum.x for minimum in minima], (-1, *best_x.shape[1:])),
        "minima_energy": np.array([minimum.energy for minimum in minima]),
        "records": np.reshape(search.records, (-1, 3 + len(best_energy))),
        "round": np.asarray(search.round),
        "checked_x": search.checked[0],
        "checked_values": search.checked[1].astype(configuration.algorithm.rates.dtype),
    }
    if search.chains is not None:
        members |= {name: getattr(search.chains.state, field) for name, field in CHAINS.items()}
        members["moves"] = np.array([move.name for move in configuration.algorithm.moves])
        members["scale"] = np.asarray(search.scale or 0.0)
    data = bytearray()
    layout = json.dumps([REVISION, _encoded(dataclasses.replace(search, outcome=None), data)])
    return members | {
        "work": np.frombuffer(data, "u1"),
        "work_layout": np.frombuffer(layout.encode(), "u1"),
    }


def most_bytes(configuration: Configuration) -> int:
    """More than any checkpoint of this run holds, in any format."""
    algorithm, size = configuration.algorithm, individual(configuration.algorithm.problem).size
    values = configuration.terms.size if configuration.terms else 1
    by_chain = 40 * size + values + 8 * algorithm.partition.subregions + 1000
    descents = 64 * (min(size, 300) + 40 + values) * (size + 2) + 4096 * min(size, 300)
    return 8 * (configuration.chains * by_chain + 4 * descents) + 2**21


def exactly(arrays: Arrays) -> Search | None:
    """The search that was saved, unless another release laid it out differently."""
    try:
        revision, layout = json.loads(arrays["work_layout"].tobytes())
        search = _decoded(layout, arrays["work"]) if revision == REVISION else None
    except (KeyError, TypeError, ValueError):
        return None
    return search if isinstance(search, Search) else None


def from_format_1(arrays: Arrays, moves: Sequence[str]) -> Arrays:
    """Its moves had no names: they were the given ones, or the defaults of that release."""
    renamed = {name: arrays[f"state.{field}"] for name, field in CHAINS.items()}
    kept = {name: arrays[name] for name in ("best_x", "best_energy", "records", "round", "scale")}
    return {**renamed, **kept, "moves": np.array(moves)}


def as_stated(configuration: Configuration, search: Search, arrays: Arrays) -> Search:
    """Fill a fresh search, whose counts are set. It polishes the saved points, and goes on."""
    replicates = configuration.replicates
    # Chains that share nothing were saved as replicates of their own.
    owners = np.arange(len(arrays["best_energy"])) * replicates // len(arrays["best_energy"])
    origins = search.new_origins(replicates)[owners] if configuration.x0 is None else owners
    for x, energy, origin in zip(arrays["best_x"], arrays["best_energy"], origins, strict=True):
        search.credit(x, energy, int(origin))
        search.candidates += (Minimum(x, float(energy), (int(origin),)),) * bool(energy < np.inf)
    for x, energy in zip(arrays.get("minima_x", ()), arrays.get("minima_energy", ()), strict=True):
        search.candidates += (Minimum(x, float(energy), (0,)),)
    table = arrays["records"].astype(float)
    by_replicate = table[:, 3:].reshape(len(table), replicates, len(owners) // replicates).min(2)
    search.records = tuple(np.hstack([table[:, :3], by_replicate]))
    if "population" in arrays:
        search.chains, search.scale = (
            _stated_chains(configuration, search, arrays),
            float(arrays["scale"]) or None,
        )
    if not configuration.has_own_temperature:
        search.queue = tuple(
            (kind.name, 0.0)
            for kind in (schedule.Start,) * configuration.is_box + (schedule.Polish,)
        )
        search.round = max(int(arrays["round"]), 0)
    return search


def _stated_chains(configuration: Configuration, search: Search, arrays: Arrays) -> Chains:
    """A move that is new starts at its first step, and a partition that is new with no bias."""
    first = chains.first(configuration, np.inf)
    old = first.state
    saved_moves = arrays["moves"].tolist()
    steps = np.array(first.state.step_sizes)
    moves = [move.name for move in configuration.algorithm.moves]
    for place, name in enumerate(moves):
        if name in saved_moves[: arrays["step_sizes"].shape[1]]:
            steps[:, place] = arrays["step_sizes"][
                :, place if saved_moves == moves else saved_moves.index(name)
            ]
    fields = {field: arrays[name] for name, field in CHAINS.items()} | {
        "step_sizes": steps,
        "anchor": arrays["energy"].min(1),
    }
    if fields["theta"].shape != old.theta.shape:
        del fields["theta"], fields["seen"]
    like: dict[str, Array] = {
        name: np.asarray(value, getattr(old, name).dtype).reshape(getattr(old, name).shape)
        for name, value in fields.items()
    }
    laps, iteration = divmod(search.iterations, LAP)
    state = old._replace(**like, iteration=old.iteration + iteration, laps=old.laps + laps)
    return first._replace(
        state=state, origins=first.origins * configuration.replicates // len(first.origins)
    )


def _encoded(value: object, data: bytearray) -> object:
    """As JSON, with the bytes of any array appended to `data`."""
    if isinstance(value, np.ndarray | np.generic):
        data += value.tobytes()
        return {
            "array": [
                value.dtype.str,
                value.shape,
                len(data) - value.nbytes,
                isinstance(value, np.generic),
            ]
        }
    if isinstance(value, np.random.Generator):
        return {"generator": value.bit_generator.state}
    if type(value) in _NAMES:
        fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
        return {_NAMES[type(value)]: {name: _encoded(part, data) for name, part in fields.items()}}
    if isinstance(value, dict):
        return {"dict": {name: _encoded(part, data) for name, part in value.items()}}
    return [_encoded(part, data) for part in value] if isinstance(value, tuple) else value


def _decoded(layout: object, data: np.ndarray) -> object:
    if not isinstance(layout, dict):
        return (
            tuple(_decoded(part, data) for part in layout) if isinstance(layout, list) else layout
        )
    ((kind, content),) = layout.items()
    if kind == "array":
        dtype, shape, start, is_scalar = content
        array = np.frombuffer(data, dtype, int(np.prod(shape)), start).reshape(shape).copy()
        return array[()] if is_scalar else array
    if kind == "generator":
        generator = np.random.default_rng(0)
        generator.bit_generator.state = content
        return generator
    fields = {name: _decoded(part, data) for name, part in content.items()}
    if kind == "dict":
        return fields
    made = _CLASSES[kind](**fields)
    if set(fields) != set(getattr(made, "_fields", None) or vars(made)):
        raise KeyError(kind)
    return made

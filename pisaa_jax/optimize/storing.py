"""A search as the members of a checkpoint. docs/formats.md states them.

The stated members are enough to go on from. With `work`, laid out as it is now, a run goes on
exactly. From another release's `work` it takes what that search had found, and begins a new round.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.state import LAP, Array, Counts, State
from pisaa_jax.objective.evaluator import Record
from pisaa_jax.optimize import archive, chains, hopping, schedule
from pisaa_jax.optimize.archive import Archive, Minimum
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.local import bfgs, cma, lbfgs, levenberg_marquardt, sqp, sqp_model
from pisaa_jax.optimize.phases import cma_es, descents, evolution, topography
from pisaa_jax.optimize.state import Chains, Noise, Search
from pisaa_jax.runtime.codec import Codec
from pisaa_jax.runtime.plan import Arrays, Budget

# These names are part of the format, and stay as they are when a class moves or is renamed.
CODEC = Codec(
    revision=2,
    records={
        "state.Search": Search,
        "archive.Archive": Archive,
        "archive.Minimum": Minimum,
        "evaluator.Record": Record,
        "plan.Budget": Budget,
        "state.Noise": Noise,
        "state.Chains": Chains,
        "state.State": State,
        "state.Counts": Counts,
        "descents.Tags": descents.Tags,
        "bfgs.Descent": bfgs.Descent,
        "levenberg_marquardt.Fit": levenberg_marquardt.Fit,
        "sqp.Descent": sqp.Descent,
        "sqp_model.Point": sqp_model.Point,
        "cma.Gaussian": cma.Gaussian,
        "cma.Run": cma_es.Run,
        "evolution.Population": evolution.Population,
        "hopping.Population": hopping.Population,
        "hopping.Chain": hopping.Chain,
        "lbfgs.Descent": lbfgs.Descent,
        "lbfgs.Pair": lbfgs.Pair,
        **schedule.PHASES,
    },
)
# The fields of a search that hold what it has found, whatever its phases and schedule were.
FINDINGS = (
    *("archive", "origins", "record", "surveyed", "found_at", "first_effort", "candidates"),
    *("descents", "uniform_descents", "ends", "steepness", "scale", "chains", "noise"),
    *("penalties", "multipliers", "checked", "generator"),
)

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


def stored(configuration: Configuration, search: Search) -> Arrays:
    assert search.checked is not None
    (best_x, best_energy), minima = search.bests(), search.archive.minima
    members = {
        "best_x": best_x,
        "best_energy": best_energy,
        "minima_x": np.reshape([minimum.x for minimum in minima], (-1, *best_x.shape[1:])),
        "minima_energy": np.array([minimum.energy for minimum in minima]),
        "records": np.reshape(search.trace, (-1, 3 + len(best_energy))),
        "round": np.asarray(search.round),
        "checked_x": search.checked[0],
        "checked_values": search.checked[1].astype(configuration.algorithm.rates.dtype),
    }
    if search.chains is not None:
        members |= {name: getattr(search.chains.state, field) for name, field in CHAINS.items()}
        members["moves"] = np.array([move.name for move in configuration.algorithm.moves])
        members["scale"] = np.asarray(search.scale or 0.0)
    return members | CODEC.pack(dataclasses.replace(search, outcome=None))


def most_bytes(configuration: Configuration) -> int:
    """More than any checkpoint of this run holds, in any format."""
    algorithm, size = configuration.algorithm, individual(configuration.algorithm.problem).size
    values = configuration.terms.size if configuration.terms else 1
    by_chain = 40 * size + values + 8 * algorithm.partition.subregions + 1000
    descents = 64 * (min(size, 300) + 40 + values) * (size + 2) + 4096 * min(size, 300)
    minima = 2 * archive.MOST_ELEMENTS + 100 * archive.MOST_MINIMA
    minima = min(minima, archive.MOST_MINIMA * (2 * size + 100))
    sample = topography.MOST_POINTS
    return 8 * (configuration.chains * by_chain + 4 * descents + minima + sample) + 2**21


def exactly(arrays: Arrays) -> Search | None:
    """Return the search that was saved, unless another release laid it out differently."""
    search = CODEC.unpack(arrays)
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
    table = arrays["records"].astype(float)
    by_replicate = table[:, 3:].reshape(len(table), replicates, len(owners) // replicates).min(2)
    search.trace = tuple(np.hstack([table[:, :3], by_replicate]))
    if "population" in arrays:
        search.chains, search.scale = (
            _stated_chains(configuration, search, arrays),
            float(arrays["scale"]) or None,
        )
    bests, search.candidates = search.candidates, ()
    _keep_findings(search, arrays)
    if not search.archive.minima:
        minima = zip(arrays.get("minima_x", ()), arrays.get("minima_energy", ()), strict=True)
        bests += tuple(Minimum(x, float(energy), (0,)) for x, energy in minima)
    search.candidates += bests
    if not configuration.has_own_temperature:
        opening = (schedule.Start, schedule.NoiseTest) if configuration.is_box else ()
        phases = () if search.noise else (*opening, schedule.Polish)
        search.queue = tuple((phase.name, 0.0) for phase in phases)
        search.round = max(int(arrays["round"]), 0)
    return search


def _keep_findings(search: Search, arrays: Arrays) -> None:
    for name in FINDINGS:
        if (found := CODEC.unpack_field(arrays, name)) is not None:
            setattr(search, name, found)
    # The first revision had these in place of the evaluator's record.
    closest, violation = CODEC.unpack_field(arrays, "closest") or search.record[2:4]
    invalid = CODEC.unpack_field(arrays, "invalid") or search.record.invalid
    search.record = search.record._replace(closest=closest, violation=violation, invalid=invalid)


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

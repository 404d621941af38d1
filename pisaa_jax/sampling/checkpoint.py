"""A sampling run as the members of a checkpoint. docs/formats.md states their schema."""

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.state import LAP, Counts, State
from pisaa_jax.moves.dilations import Funnels
from pisaa_jax.moves.jumps import Marginals
from pisaa_jax.objective.evaluator import Record
from pisaa_jax.runtime.codec import Codec, members, with_members
from pisaa_jax.runtime.plan import Arrays
from pisaa_jax.sampling import adaptation, chains, schedule
from pisaa_jax.sampling.chains import Draws, Tally
from pisaa_jax.sampling.funnels import find_funnels
from pisaa_jax.sampling.importance import LARGEST_ROUND, Importance, Rounds
from pisaa_jax.sampling.mixture import Mixture
from pisaa_jax.sampling.modes import capacity, served
from pisaa_jax.sampling.state import DRAWING, SEARCHING, STAGES, WEIGHTING, SamplerSetup, Sampling
from pisaa_jax.sampling.symmetries import Symmetries
from pisaa_jax.sampling.weighting import MOST_ELEMENTS

# The stated members, and where the chains and the run hold them.
CHAINS = {name: name for name in ("population", "energy", "key", "anchor", "theta")}
RUN = {
    "stage_iterations": "stage_done",
    "thinning": "thinning",
    "search_evaluations": "searched",
    **{f"draws_{name}": f"draws.{name}" for name in Draws._fields},
    "partition": "tuning.partition",
    "step_scale": "tuning.scale",
    "mixture_means": "tuning.mixture.shapes.means",
    "mixture_factors": "tuning.mixture.shapes.factors",
    "mixture_weights": "tuning.mixture.mass",
    "mixture_log_ratios": "bridge",
    "mode_x": "search.modes.shapes.means",
    "mode_factors": "search.modes.shapes.factors",
    "mode_energy": "search.modes.energy",
    "mode_hits": "search.modes.hits",
    "search_is_rugged": "search.is_rugged",
    "periodic": "search.symmetries.periodic",
    "blocks": "search.symmetries.blocks",
    "proposal_means": "importance.proposal.shapes.means",
    "proposal_factors": "importance.proposal.shapes.factors",
    "proposal_mass": "importance.proposal.mass",
    **{f"round_{name}": f"importance.rounds.{name}" for name in Rounds._fields},
    **{
        f"weighted_{name}": f"importance.{name}"
        for name in ("x", "log_proposal", "round", "energy")
    },
}
# What else an exact continuation needs.
WORK = ["tally", "record", "ess", "tuning.marginals", "tuning.funnels", "search.effort"]
WORK += ["search.effort_at_find", "search.explained", "search.is_exhausted"]
RECORDS = {"chains": State, "counts": Counts, "tally": Tally, "record": Record}
CODEC = Codec(2, RECORDS | {"marginals": Marginals, "funnels": Funnels})
FORMAT_1_ENDS = (0.02, 0.05, 0.09, 0.14, 0.2, 0.25, 0.3, 0.35, 0.4, 1.0)


def stored(setup: SamplerSetup, run: Sampling, state: State) -> Arrays:
    stated = members(state, CHAINS) | members(run, RUN)
    stated["theta"], stated["stage_end"] = (
        np.where(state.seen, state.theta, np.nan),
        STAGES[run.stage].end,
    )
    stated["move_names"], stated["step_sizes"] = _move_names(setup), state.step_sizes
    if run.search is not None:
        stated["search_counts"] = run.search.rounds, run.search.candidates
    if run.tuning.mixture is not None and setup.box is not None:
        stated["mixture_modes"] = len(served(setup.box, run.search.modes)[0]) if run.search else 0
    work = CODEC.pack({"chains": state} | members(run, {path: path for path in WORK}))
    return {name: np.asarray(value) for name, value in stated.items()} | work


def most_bytes(setup: SamplerSetup) -> int:
    """Return more than any checkpoint of this run holds."""
    algorithm, size = setup.algorithm, individual(setup.algorithm.problem).size
    draws = (schedule.most_records(setup, DRAWING) + 8) * setup.chains * (size + 3)
    gaussians = 4 * capacity(setup.box) * (min(size, 256) + 2) ** 2 if setup.box else 0
    bias = 8 * setup.replicates * (algorithm.partition.subregions + len(algorithm.moves))
    weighted = 4 * (MOST_ELEMENTS + 16 * LARGEST_ROUND * size) + 64 * min(size, 256) ** 2
    return 8 * (draws + gaussians + bias + weighted) + 2**20


def restored(
    setup: SamplerSetup, fresh: Sampling, first: State, arrays: Arrays
) -> tuple[Sampling, State]:
    """Return the run exactly as it was if the private members fit; else as the stated ones tell."""
    run = with_members(_with_room(setup, fresh, arrays), RUN, arrays)
    setup = setup.given(run.search)
    state, work = _stated_chains(setup, first, arrays, run.iterations), CODEC.unpack(arrays)
    is_ours = isinstance(work, dict) and work["chains"].step_sizes.shape == first.step_sizes.shape
    if isinstance(work, dict) and is_ours and work["chains"].energy.dtype == first.energy.dtype:
        return with_members(run, {path: path for path in WORK}, work), work["chains"]
    if (box := setup.box) is not None and run.tuning.mixture is not None:
        x = np.concatenate([run.draws.x, state.population[None]])
        x, energy = x.reshape(len(x), setup.chains, -1), np.append(run.draws.energy, state.energy)
        fitted = adaptation.marginals(box, x, x[0]), find_funnels(box, x, energy)
        run = run._replace(tuning=run.tuning._replace(marginals=fitted[0], funnels=fitted[1]))
    return run._replace(record=Record(*chains.lowest(state.population, state.energy))), state


def _with_room(setup: SamplerSetup, run: Sampling, arrays: Arrays) -> Sampling:
    """Put a fresh run in the file's stage, with a placeholder for each part that the file has."""
    end, box, search = arrays["stage_end"] - 1e-9, setup.box, run.search
    run = run._replace(stage=next(i for i in range(SEARCHING, len(STAGES)) if STAGES[i].end >= end))
    if box is None or search is None or "mode_x" not in arrays:
        return run
    rounds, candidates = arrays["search_counts"].tolist()
    found = Symmetries(box.periodic, arrays["blocks"]) if "periodic" in arrays else None
    run = run._replace(
        search=search._replace(rounds=rounds, candidates=candidates, symmetries=found)
    )
    if "weighted_x" not in arrays:
        return run
    first = Importance.first(box, Mixture(search.modes.shapes, np.zeros(0)), arrays["blocks"])
    return run._replace(stage=WEIGHTING, importance=first)


def from_format_1(setup: SamplerSetup, old: Arrays) -> Arrays:
    """Return the stated members for those of the first release, which kept no list of modes."""
    names = ("population", "energy", "key", "anchor", "step_sizes")
    new = {name: old[f"state.{name}"] for name in names}
    new |= {f"draws_{name}": old[f"draws.{name}"] for name in Draws._fields}
    new |= {
        "theta": np.where(old["state.seen"], old["state.theta"], np.nan),
        "move_names": np.array(_move_names(setup)[: new["step_sizes"].shape[1]]),
        "partition": np.array([old["low"], old["high"]]),
        "stage_end": np.array(FORMAT_1_ENDS[int(old["stage"])]),
        "stage_iterations": old["stage_done"],
        "thinning": old["thinning"],
        "step_scale": old["scale"],
    }
    if setup.box is not None and old["fit.weights"].size:
        free = np.flatnonzero(setup.box.scale)
        covariances, identity = old["fit.covariances"][:, free[:, None], free], np.eye(len(free))
        factors = np.linalg.cholesky(covariances * (1 + 1e-9 * identity) + 1e-30 * identity)
        new |= {"mixture_means": old["fit.means"], "mixture_factors": factors}
        new["mixture_weights"] = old["fit.weights"]
    return new


def _move_names(setup: SamplerSetup) -> list[str]:
    algorithm = adaptation.algorithm_at(setup, adaptation.first_tuning(setup, None), None, 0)
    return [move.name for move in algorithm.moves]


def _stated_chains(setup: SamplerSetup, first: State, arrays: Arrays, iterations: int) -> State:
    state = with_members(first, CHAINS, arrays)
    if setup.box is not None:  # bounds are rounded inwards, which differs by precision
        state = state._replace(population=setup.box.nearest(state.population, np))
    seen, steps = ~np.isnan(state.theta), first.step_sizes.copy()
    saved = arrays["move_names"].tolist()
    for column, name in enumerate(_move_names(setup)):
        if name in saved:
            steps[:, column] = arrays["step_sizes"][:, saved.index(name)]
            saved[saved.index(name)] = None
    highest = np.fmax.reduce(state.theta, axis=1, keepdims=True)
    return state._replace(
        theta=np.where(seen, state.theta, np.nan_to_num(highest)),
        seen=seen,
        step_sizes=steps,
        iteration=first.iteration + iterations % LAP,
        laps=first.laps + iterations // LAP,
    )

"""A sampling run as the members of a checkpoint. docs/formats.md states their schema."""

import numpy as np

from pisaa_jax.core.algorithm import individual
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import LAP, State
from pisaa_jax.runtime.plan import Arrays, packed_work, unpacked_work
from pisaa_jax.sampling import adaptation, mixture, schedule
from pisaa_jax.sampling.chains import Draws
from pisaa_jax.sampling.gaussians import Gaussians
from pisaa_jax.sampling.importance import LARGEST_ROUND, Importance, Rounds
from pisaa_jax.sampling.mixture import Fit
from pisaa_jax.sampling.modes import Modes, capacity
from pisaa_jax.sampling.proposal import Proposal
from pisaa_jax.sampling.state import (
    DRAWING,
    SEARCHING,
    STAGES,
    WEIGHTING,
    Configuration,
    Sampling,
    Tuning,
)
from pisaa_jax.sampling.symmetries import Symmetries
from pisaa_jax.sampling.weighting import MOST_ELEMENTS

REVISION = (
    1  # of the private members: raise it when a field keeps its shape and changes its meaning
)
DRAWS = ("draws_x", "draws_energy", "draws_log_weight", "draws_subregion")
MODES = ("mode_x", "mode_factors", "mode_energy", "mode_hits")
MIXTURE = ("mixture_means", "mixture_factors", "mixture_weights", "mixture_modes")
PROPOSAL = ("proposal_means", "proposal_factors", "proposal_mass")
ROUNDS = ("round_drawn", "round_inside", "round_share", "round_ess")
WEIGHTED = ("weighted_x", "weighted_log_proposal", "weighted_round", "weighted_energy")
FORMAT_1_ENDS = (0.02, 0.05, 0.09, 0.14, 0.2, 0.25, 0.3, 0.35, 0.4, 1.0)


def stored(config: Configuration, run: Sampling, state: State) -> Arrays:
    tuned, search = run.tuning, run.search
    members = {
        "population": state.population,
        "energy": state.energy,
        "key": state.key,
        "theta": np.where(state.seen, state.theta, np.nan),
        "anchor": state.anchor,
        "move_names": _move_names(config),
        "step_sizes": state.step_sizes,
        "partition": [tuned.low, tuned.high],
        "stage_end": STAGES[run.stage].end,
        "stage_iterations": run.stage_done,
        "thinning": run.thinning,
        "search_evaluations": run.searched,
        **dict(zip(DRAWS, run.draws, strict=True)),
    }
    if run.probes is not None:
        members["mixture_log_ratios"] = run.probes
    if tuned.scale is not None:
        members["step_scale"] = tuned.scale
    if tuned.fit is not None:
        members |= zip(MIXTURE, (*tuned.fit.shapes, *tuned.fit[1:]), strict=True)
    if search is not None:
        members |= zip(MODES, (*search.modes.shapes, *search.modes[1:]), strict=True)
        members["search_counts"] = [search.rounds, search.candidates]
        members["search_is_rugged"] = search.is_rugged
    if search is not None and search.symmetries is not None:
        members |= zip(("periodic", "blocks"), search.symmetries, strict=True)
    if (weighted := run.importance) is not None:
        parts = *weighted.proposal.shapes, weighted.proposal.mass, *weighted.rounds, *weighted[3:]
        members |= zip(PROPOSAL + ROUNDS + WEIGHTED, parts, strict=True)
    arrays = {name: np.asarray(value) for name, value in members.items()}
    return arrays | packed_work(_work(run, state), REVISION)


def most_bytes(config: Configuration) -> int:
    """More than any checkpoint of this run holds."""
    algorithm, size = config.algorithm, individual(config.algorithm.problem).size
    draws = (schedule.most_records(config, DRAWING) + 8) * config.chains * (size + 3)
    gaussians = 4 * capacity(config.box) * (min(size, 256) + 2) ** 2 if config.box else 0
    bias = 8 * config.replicates * (algorithm.partition.subregions + len(algorithm.moves))
    weighted = 4 * (MOST_ELEMENTS + 16 * LARGEST_ROUND * size) + 64 * min(size, 256) ** 2
    return 8 * (draws + gaussians + bias + weighted) + 2**20


def restored(
    config: Configuration, fresh: Sampling, first: State, arrays: Arrays
) -> tuple[Sampling, State]:
    """Exactly as it was if the private members fit; else as far as the stated ones tell."""
    real = first.energy.dtype
    stage = next(
        i for i in range(SEARCHING, DRAWING + 1) if STAGES[i].end >= arrays["stage_end"] - 1e-9
    )
    draws = Draws(
        *(_like(arrays[name], like, 1) for name, like in zip(DRAWS, fresh.draws, strict=True))
    )
    state = _stated_chains(config, first, arrays, fresh.iterations)
    search = fresh.search
    if search is not None and "mode_x" in arrays:
        x, factors, *rest = (
            _like(arrays[name], like, 1)
            for name, like in zip(MODES, (*search.modes.shapes, *search.modes[1:]), strict=True)
        )
        rounds, candidates = arrays["search_counts"].tolist()
        search = search._replace(
            modes=Modes(Gaussians(x, factors), *rest), rounds=rounds, candidates=candidates
        )
        search = search._replace(is_rugged=bool(arrays.get("search_is_rugged", False)))
        if "periodic" in arrays:
            flags = _like(arrays["periodic"], np.zeros(x.shape[1], bool))
            search = search._replace(symmetries=Symmetries(flags, arrays["blocks"].astype(int)))
    config, weighted = config.given(search), None
    if "weighted_x" in arrays:
        stage, weighted = WEIGHTING, _stated_importance(arrays)
    tuned = fresh.tuning._replace(
        low=float(arrays["partition"][0]), high=float(arrays["partition"][1])
    )
    if config.box is not None:
        tuned = _stated_moves(
            config.box, tuned, arrays, np.concatenate([draws.x, state.population[None]])
        )
    best = np.unravel_index(state.energy.argmin(), state.energy.shape)
    run = fresh._replace(
        tuning=tuned,
        search=search,
        draws=draws,
        best_x=state.population[best],
        best_energy=float(state.energy.astype(real)[best]),
        stage=stage,
        stage_done=int(arrays["stage_iterations"]),
        thinning=max(1, int(arrays["thinning"])),
        searched=int(arrays["search_evaluations"]),
        probes=arrays.get("mixture_log_ratios"),
        importance=weighted,
    )
    if (work := unpacked_work(arrays, _work(run, state), REVISION)) is None:
        return run, state
    state, tally, marginals, funnels, best_x, numbers = work
    best_energy, ess, *progress = numbers.tolist()
    if search is not None:
        effort, at_find, explained, is_exhausted = progress
        search = search._replace(
            effort=effort,
            effort_at_find=at_find,
            explained=bool(explained),
            is_exhausted=bool(is_exhausted),
        )
    tuned = tuned._replace(marginals=marginals, funnels=funnels)
    return run._replace(
        tuning=tuned, search=search, tally=tally, best_x=best_x, best_energy=best_energy, ess=ess
    ), state


def from_format_1(config: Configuration, old: Arrays) -> Arrays:
    """The stated members, from those of the first release. It kept no list of modes."""
    names = ("population", "energy", "key", "anchor", "step_sizes")
    new = {name: old[f"state.{name}"] for name in names}
    new |= {name: old[name.replace("_", ".", 1)] for name in DRAWS}
    new |= {
        "theta": np.where(old["state.seen"], old["state.theta"], np.nan),
        "move_names": np.array(_move_names(config)[: new["step_sizes"].shape[1]]),
        "partition": np.array([old["low"], old["high"]]),
        "stage_end": np.array(FORMAT_1_ENDS[int(old["stage"])]),
        "stage_iterations": old["stage_done"],
        "thinning": old["thinning"],
        "search_evaluations": np.array(0),
        "step_scale": old["scale"],
    }
    if config.box is not None and (count := old["fit.weights"].size):
        free = np.flatnonzero(config.box.scale)
        covariances = old["fit.covariances"][:, free[:, None], free]
        factors = np.linalg.cholesky(
            covariances * (1 + 1e-9 * np.eye(len(free))) + 1e-30 * np.eye(len(free))
        )
        # Components that have not been measured yet are spares.
        parts = old["fit.means"], factors, old["fit.weights"], np.array(count * (old["stage"] > 2))
        new |= zip(MIXTURE, parts, strict=True)
    return new


def _work(run: Sampling, state: State) -> tuple:  # type: ignore[type-arg]
    search = run.search
    progress = (
        (search.effort, search.effort_at_find, search.explained, search.is_exhausted)
        if search
        else ()
    )
    numbers = np.array([run.best_energy, run.ess, *progress], float)
    return state, run.tally, run.tuning.marginals, run.tuning.funnels, run.best_x, numbers


def _move_names(config: Configuration) -> list[str]:
    algorithm = adaptation.algorithm_at(config, adaptation.first_tuning(config, None), None, 0)
    return [move.name for move in algorithm.moves]


def _stated_chains(config: Configuration, first: State, arrays: Arrays, iterations: int) -> State:
    names = ("population", "energy", "key", "anchor", "theta")
    state = State._make(
        _like(arrays[name], like) if name in names else like
        for name, like in first._asdict().items()
    )
    if config.box is not None:  # bounds are rounded inwards, which differs by precision
        state = state._replace(population=config.box.nearest(state.population, np))
    seen, steps = ~np.isnan(state.theta), first.step_sizes.copy()
    saved = arrays["move_names"].tolist()
    for column, name in enumerate(_move_names(config)):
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


def _stated_importance(arrays: Arrays) -> Importance:
    means, factors, mass = (arrays[name] for name in PROPOSAL)
    rounds, draws = Rounds(*(arrays[name] for name in ROUNDS)), [arrays[name] for name in WEIGHTED]
    if len({len(part) for part in draws[:3]}) > 1 or len(draws[3]) > len(draws[0]):
        raise ValueError("its weighted draws differ in number")
    return Importance(Proposal(Gaussians(means, factors), mass), arrays["blocks"], rounds, *draws)


def _stated_moves(box: Box, tuned: Tuning, arrays: Arrays, x: np.ndarray) -> Tuning:
    tuned = tuned._replace(scale=_like(arrays["step_scale"], box.scale))
    if (fit := tuned.fit) is None:
        return tuned
    if "mixture_means" in arrays:
        means, factors, weights = (
            _like(arrays[name], like, 1)
            for name, like in zip(MIXTURE, (*fit.shapes, fit.weights), strict=False)
        )
        fit = Fit(Gaussians(means, factors), weights, int(arrays["mixture_modes"]))
    x = x.reshape(len(x), -1, box.scale.size)
    return tuned._replace(fit=fit, marginals=mixture.marginals(box, x, x[0]))


def _like(array: np.ndarray, like: np.ndarray, free_axes: int = 0) -> np.ndarray:
    if array.shape[free_axes:] != like.shape[free_axes:]:
        raise ValueError(f"an array has shape {array.shape}, where {like.shape} was expected")
    return array.astype(like.dtype)

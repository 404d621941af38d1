"""`sample`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pisaa_jax import moves as box_moves
from pisaa_jax.api import sample_notes, settings, summary
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.options import Options
from pisaa_jax.api.resuming import Header, saved_settings
from pisaa_jax.api.running import Call, running
from pisaa_jax.api.samples import Samples
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.checks import finite_number, is_traced
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.plan import Arrays
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.intake.objective import Objective, read_objective
from pisaa_jax.runtime.signals import one_call
from pisaa_jax.sampling import adaptation, chains, checkpoint, evidence
from pisaa_jax.sampling.descending import Surface
from pisaa_jax.sampling.plan import Sampler
from pisaa_jax.sampling.precision import normalised
from pisaa_jax.sampling.state import DEFAULT_ITERATIONS, DRAWING, Configuration, Sampling
from pisaa_jax.sampling.verdict import assess

MOST_ITERATIONS = 25 * DEFAULT_ITERATIONS  # towards a `target_ess`, without another budget
MOST_COORDINATES = 256  # for modes and jumps, whose cost grows as its square
MOST_DIFFERENCES = 100  # likewise, without a gradient


@one_call
def sample(
    logdensity: Callable[..., Any] | Problem,
    bounds: Any = None,
    args: Any = (),
    *,
    x0: Any = None,
    seed: Any = 0,
    method: str = "pisaa",
    population: int | None = None,
    replicates: int | None = None,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    target_ess: float | None = None,
    moves: Any = None,
    temperature: Any = None,
    gain: Any = None,
    partition: Partition | None = None,
    polish: bool = True,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    checkpoint: Any = None,
    devices: Any = None,
    integrality: Any = None,
    vectorized: bool = False,
    workers: Any = None,
) -> Samples:
    """Draw weighted samples from `exp(logdensity(x, *args))`, or from a problem's `exp(-energy)`.

    The keywords are those of `minimize`. A search for modes comes first, unless `polish` is False,
    and 40% of the rest of the budget is a warm-up. Then the moves, the partition and the default
    bias stand still, and draws are kept until the budget ends or `ess` reaches `target_ess`.
    A `temperature` changes where chains go, never the target.

    >>> import pisaa_jax as pj
    >>> samples = pj.sample(lambda x: -((x - 2) ** 2).sum() / 2, [(-10, 10)], iterations=4000)
    >>> samples.expectation().round(1).tolist(), samples.resample(5).shape
    ([2.0], (5, 1))
    """
    started, options = time.monotonic(), Options.among(locals())
    if options.traits.shrinking:
        raise ValueError(f"method {method} cuts off part of the space, so it cannot sample")
    if target_ess is not None:
        target_ess = finite_number("target_ess", target_ess, above=0)
    if not options.has_budget:
        options.iterations = MOST_ITERATIONS if target_ess else DEFAULT_ITERATIONS
    # A run that had moved to a more exact path resumes on it.
    saved = saved_settings(options.checkpoint)
    if saved.get("path") == "python" and not vectorized:
        workers = workers or map
    objective = read_objective(
        logdensity,
        bounds,
        args,
        x0,
        integrality,
        vectorized,
        workers,
        -1.0,
        most_checks=options.budget.evaluations / 20,
        float64=saved.get("path") == "float64",
        traced=is_traced(options.seed),
    )
    if objective.is_traced:
        raise TypeError("sample cannot run inside jit or vmap: its warm-up is fitted on the host")
    remarks = {
        "path": saved.get("path"),
        "earlier_evaluations": saved.get("earlier_evaluations", objective.checks),
    }
    call = Call("sample", logdensity, args, -1.0, remarks)
    return _run(objective, options, target_ess, call, started)


def _run(
    objective: Objective, options: Options, target_ess: float | None, call: Call, started: float
) -> Samples:
    """Sample; and begin again on a more exact path if the warm-up shows that it is needed."""
    earlier, exacter = int((call.remarks or {})["earlier_evaluations"]), list[Objective]()

    def review(x: np.ndarray, energy: np.ndarray, most: float) -> tuple[bool, int]:
        before = objective.checks
        exacter.extend(filter(None, [objective.exacter(x, energy, x.std(0, dtype=float), most)]))
        return not exacter, objective.checks - before

    with running(objective, options, started) as run:
        run.set_aside(earlier)
        algorithm = replace(_algorithm(objective, options, run.sizes[0]), mesh=run.fleet.mesh)
        config = _recipe(objective, options, algorithm, run.sizes)._replace(target_ess=target_ess)
        sampler = Sampler(config, run.fleet, review if objective.program else None)

        def restore(header: Header, arrays: Arrays) -> Sampling:
            if header["version"] == 1:
                arrays = checkpoint.from_format_1(config, arrays)
            return sampler.restored(arrays, header["iterations"], header["evaluations"])

        last, reason = run.drive(sampler, call, checkpoint.most_bytes(config), restore)
        spent = earlier + (objective.host.evaluations if objective.host else last.evaluations)
        if not exacter:
            return _samples(
                objective, options, run.sizes, sampler, last._replace(evaluations=spent), reason
            )
    remarks = {"path": "python" if exacter[0].host else "float64", "earlier_evaluations": spent}
    return _run(
        exacter[0], options, target_ess, call._replace(remarks=remarks, starts_anew=True), started
    )


def _algorithm(objective: Objective, options: Options, population: int) -> Algorithm:
    moves = [
        (box_moves.metropolis(), 1.0),
        (box_moves.leap(), 0.5),
        (box_moves.differential(), 1.0),
    ]
    if objective.differentiable:
        moves.append((box_moves.hamiltonian(16), min(2.0, objective.dimension / 20)))
    partition = Partition.uniform(0.0, 1.0, edges=15, decay=0.25)  # placed during the warm-up
    return settings.build(
        objective, options, population, moves=moves, temperature=1.0, gain=0.0, partition=partition
    )


def _recipe(
    objective: Objective, options: Options, algorithm: Algorithm, sizes: tuple[int, int]
) -> Configuration:
    space = algorithm.problem.space
    size = space.scale.size if isinstance(space, Box) and space.scale.any() else np.inf
    adapts = settings.rates_adapt(objective, options) and size < np.inf
    chains_interact = options.traits.crossover and algorithm.population > 1
    most_searched = MOST_COORDINATES if objective.differentiable else MOST_DIFFERENCES
    return Configuration(
        algorithm,
        Surface(algorithm.problem, objective.differentiable, objective.host is not None),
        replicates=sizes[0] * sizes[1] // algorithm.population,
        seed=options.seed,
        x0=objective.x0,
        searches=bool(options.polish) and size <= most_searched,
        fits_steps=adapts,
        fits_jumps=adapts and chains_interact and size <= MOST_COORDINATES,
        places_partition=options.partition is None,
        sets_gain=options.gain is None and options.traits.bias,
    )


def _samples(
    objective: Objective,
    options: Options,
    sizes: tuple[int, int],
    sampler: Sampler,
    run: Sampling,
    reason: str,
) -> Samples:
    config, tally = sampler.config, run.tally
    if run.stage < DRAWING:
        run = run._replace(draws=run.draws.take(slice(0)))
    state, draws = chains.fetch(sampler.spread, run.blocks), run.draws
    algorithm = adaptation.algorithm_at(config, run.tuning, run.search, run.stage)
    counts = tally.proposed.sum(0), tally.accepted.sum(0), int(tally.invalid.sum())
    statistics = summary.statistics(algorithm, state.theta, state.seen, tally.visits, *counts)
    weights, verdict = normalised(draws.log_weight).ravel(), assess(config, run)

    message, notes = MESSAGES[reason], []
    if weights.any():
        if options.polish and objective.box is not None and objective.box.scale.any():
            notes += sample_notes.of_search(verdict, run.search, config)
        notes += sample_notes.of_chains(verdict, statistics, state.energy.size)
        # The default bias leaves the weights exact however it has settled.
        if options.traits.bias and options.gain != 0 and (options.gain or options.partition):
            notes += summary.bias_notes(statistics)
        if verdict.ess < (config.target_ess or 0):
            notes.append(
                f"The budget ended at an ess of {verdict.ess:,.0f}, short of target_ess. Raise it."
            )
    else:
        cause = "no point had a finite density" if len(draws.x) else "the warm-up had not ended"
        message = f"No draws were kept, because {cause}. {message}"
    chosen = summary.chosen_settings(options, sizes, algorithm, state.step_sizes)
    x = draws.x.reshape(-1, *draws.x.shape[3:])
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    return Samples(
        draws=objective.decode(x),
        log_weights=log_weights,
        log_density=objective.log_density(x, draws.energy.ravel().astype(float)),
        subregion_mass=np.bincount(draws.subregion.ravel(), weights, state.theta.shape[1]),
        ess=verdict.ess,
        nfev=run.evaluations,
        nit=run.iterations,
        success=reason not in ("SIGINT", "SIGTERM") and bool(weights.any()),
        message=message,
        settings=chosen | {"gain": options.gain, "temperature": options.temperature},
        diagnostics=(*notes, *objective.notes),
        statistics=statistics,
        _evidence=evidence.estimate(config, run, verdict),
    )

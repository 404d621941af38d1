"""`sample`."""

import copy
import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pisaa_jax import moves as box_moves
from pisaa_jax.api import sample_notes, summary
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.samples import Samples
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.checks import finite_number
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.objective import Objective, read_objective
from pisaa_jax.objective.priors import FULL_REACH, USUAL_REACH, Posterior, Prior, read_prior
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import Arrays
from pisaa_jax.runtime.resuming import Header, saved_settings, settle_options
from pisaa_jax.runtime.running import Call, Run, running
from pisaa_jax.runtime.signals import one_call
from pisaa_jax.sampling import adaptation, chains, checkpoint, evidence
from pisaa_jax.sampling.mode_search import host_searcher
from pisaa_jax.sampling.plan import Sampler
from pisaa_jax.sampling.precision import normalised
from pisaa_jax.sampling.state import DEFAULT_ITERATIONS, Configuration, Sampling
from pisaa_jax.sampling.verdict import assess, kept_draws
from pisaa_jax.xla.jaxprs import is_traced

MOST_ITERATIONS = 25 * DEFAULT_ITERATIONS  # towards a `target_ess`, without another budget
# With no budget. Compiled draws are cheap, so there are enough for quantiles and contours.
USUAL_ESS, USUAL_ESS_IN_PYTHON = 20_000, 2000
MOST_WEIGHED = 64  # coordinates; beyond them no mixture can be fitted well enough to weigh
CHAIN_KEYWORDS = (
    "iterations",
    "population",
    "replicates",
    "moves",
    "temperature",
    "gain",
    "partition",
)
OWN_MESSAGES = {
    "target_ess": "Reached target_ess.",
    "enough": "Drew enough: the means and the evidence are precise.",
    "effort": "Used up the default effort; give a budget to go on.",
}
MOST_COORDINATES = 256  # for modes and jumps, whose cost grows as its square
MOST_DIFFERENCES = 100  # likewise, without a gradient


@one_call
def sample(
    logdensity: Callable[..., Any] | Problem,
    bounds: Any = None,
    args: Any = (),
    *,
    prior: Any = None,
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
    """Draw weighted samples from a density, and estimate its integral.

    Two independent searches find the modes. Importance sampling from a mixture over them follows,
    and chains take over where that works badly. With no budget, the run stops once the means and
    the evidence are precise. To run chains at once, give any of `iterations`, `method`,
    `population`, `replicates`, `moves`, `temperature`, `gain` and `partition`.

    Args:
        logdensity: `logdensity(x, *args)`, up to a constant; with `prior`, the log likelihood.
            NaN counts as zero density. For a `Problem`, the density is `exp(-energy)`.
        bounds: A `(low, high)` pair for each coordinate, a dict of them by name, or a `Box`.
        args: Further arguments of the function, such as the data.
        prior: A dict or a list of SciPy distributions, with no `bounds`. Or a transform from the
            unit cube to the parameters, with `bounds=[(0, 1)] * size`.
        x0: A point to search from, or a row for each chain. With a transform, it is in the cube.
        seed: An integer, a key or a NumPy generator. None takes fresh entropy.
        method: The chains' algorithm, as for `minimize`.
        population: The chains in each replicate.
        replicates: The number of independent populations.
        iterations: The most iterations of the chains.
        max_evaluations: The most calls of the function. A gradient counts as one.
        max_time: The most seconds, compiling included.
        target_ess: Stop when `ess` reaches this.
        moves: The chains' moves, in place of those that are fitted.
        temperature: It changes where chains go, and never the target.
        gain: The schedule by which the bias learns.
        partition: The subregions of energy that the bias works on.
        polish: Whether to search for modes.
        progress: Whether to show a progress bar.
        callback: Called now and then with the progress so far. It returns True to stop.
        checkpoint: A file to save the run in, and to resume from if it exists.
        devices: The JAX devices to use, or their number.
        integrality: A flag for each coordinate that must be an integer.
        vectorized: Whether the function is in Python and takes many rows at once.
        workers: A pool or a `map` for a function in Python.

    Returns:
        The draws and their weights, in the user's units, with the evidence and any notes.

    Raises:
        TypeError: If `prior` is neither distributions nor a transform, or the call is inside `jit`.
        ValueError: If an argument is out of range, or the checkpoint is another run's.

    Examples:
        >>> import pisaa_jax as pj
        >>> from scipy import stats
        >>> samples = pj.sample(lambda p: -((p["a"] - 2) ** 2) / 2, prior={"a": stats.norm(0, 1)})
        >>> print(f"{samples.expectation()['a']:.1f}, {samples.log_evidence:.1f}")
        1.0, -1.3
    """
    started, options = time.monotonic(), Options.among(locals())
    if options.traits.shrinking:
        raise ValueError(f"method {method} cuts off part of the space, so it cannot sample")
    if target_ess is not None:
        target_ess = finite_number("target_ess", target_ess, above=0)
    if prior is not None and (isinstance(logdensity, Problem) or integrality is not None):
        raise ValueError(
            "prior goes with a log likelihood function and no integrality: for an integer, give a "
            "discrete distribution such as scipy.stats.randint"
        )
    asks_for_chains = any(getattr(options, name) is not None for name in CHAIN_KEYWORDS)
    given = Given(
        options,
        (logdensity, bounds, args, x0, integrality, vectorized, workers),
        prior,
        target_ess,
        stops_by_itself=not options.has_budget and target_ess is None,
        asks_for_chains=asks_for_chains or options.method != "pisaa",
        started=started,
    )
    if not options.has_budget:
        options.iterations = MOST_ITERATIONS if target_ess else DEFAULT_ITERATIONS
    # A run that had moved to a more exact path resumes on it.
    saved = saved_settings(options.checkpoint)
    objective, prior = _read(given, saved.get("path"), saved.get("prior_reach", USUAL_REACH))
    remarks = {
        "path": saved.get("path"),
        "earlier_evaluations": saved.get("earlier_evaluations", objective.checks),
        "prior_reach": saved.get("prior_reach", USUAL_REACH),
    }
    return _run(given, objective, prior, Call("sample", logdensity, args, -1.0, remarks))


class Given(NamedTuple):
    """The call, as far as a run that begins again needs it."""

    options: Options
    function: tuple[Any, ...]  # the first arguments of `read_objective`
    prior: object
    target_ess: float | None
    stops_by_itself: bool
    asks_for_chains: bool
    started: float


def _read(given: Given, path: str | None, reach: float) -> tuple[Objective, Prior | None]:
    function, bounds, args, x0, integrality, vectorized, workers = given.function
    prior = None
    if given.prior is not None and callable(function):
        prior = read_prior(given.prior, bounds, vectorized, reach)
        function, bounds = Posterior(function, prior), prior.bounds
        x0 = None if x0 is None else prior.coordinates(x0)
    if path == "python" and not vectorized:
        workers = workers or map
    objective = read_objective(
        function,
        bounds,
        args,
        x0,
        integrality,
        vectorized,
        workers,
        -1.0,
        most_checks=given.options.budget.evaluations / 20,
        float64=path == "float64" or (prior is not None and prior.needs_float64),
        traced=is_traced(given.options.seed),
    )
    if objective.is_traced:
        raise TypeError("sample cannot run inside jit or vmap: its warm-up is fitted on the host")
    return objective, prior


def _run(given: Given, objective: Objective, prior: Prior | None, call: Call) -> Samples:
    """Sample; and begin again if the warm-up needs a more exact path, or a prior's far tail."""
    options, remarks = given.options, dict(call.remarks or {})
    earlier, successors = remarks["earlier_evaluations"], list[tuple[Objective, Prior | None]]()

    def review(x: np.ndarray, energy: np.ndarray, most: float) -> tuple[bool, int]:
        if prior is not None and prior.reach < FULL_REACH and prior.is_far_out(x).mean() > 0.01:
            remarks["prior_reach"] = FULL_REACH
            successors.append(_read(given, remarks["path"], FULL_REACH))
            return False, successors[0][0].checks
        before = objective.checks
        if exacter := objective.exacter(x, energy, x.std(0, dtype=float), most):
            remarks["path"] = "python" if exacter.host else "float64"
            successors.append((exacter, prior))
        return not successors, objective.checks - before

    with running(objective, _in_users_units(options, prior), given.started) as run:
        run.set_aside(earlier)
        algorithm = replace(_algorithm(objective, options, run.sizes[0]), mesh=run.device_pool.mesh)
        config = _configuration(given, objective, algorithm, run)
        sampler = Sampler(config, run.device_pool, review if objective.box is not None else None)

        def restore(header: Header, arrays: Arrays) -> Sampling:
            if header["version"] == 1:
                arrays = checkpoint.from_format_1(config, arrays)
            return sampler.restored(arrays, header["iterations"], header["evaluations"])

        last, reason = run.drive(sampler, call, checkpoint.most_bytes(config), restore)
        spent = earlier + (objective.host.evaluations if objective.host else last.evaluations)
        if not successors:
            last = last._replace(evaluations=spent)
            samples = _samples(objective, options, run.sizes, sampler, last, reason)
    if not successors:
        return samples if prior is None else _transformed(samples, prior)
    remarks["earlier_evaluations"] = spent
    return _run(given, *successors[0], call._replace(remarks=remarks, starts_anew=True))


def _in_users_units(options: Options, prior: Prior | None) -> Options:
    """With a callback that sees parameters, and not the prior's coordinates."""
    settle_options(options)
    if prior is None or (callback := options.callback) is None:
        return options
    options = copy.copy(options)
    options.callback = lambda now: callback(now._replace(x=prior.point(now.x)))
    return options


def _transformed(samples: Samples, prior: Prior) -> Samples:
    z, notes = samples.draws, samples.diagnostics
    if np.exp(samples.log_weights) @ prior.is_far_out(z) > 0.01:
        notes += (
            f"The data pull a parameter {prior.reach:.0f} standard deviations into its prior's "
            "tail, where the draws were cut off. Widen that prior.",
        )
    return dataclasses.replace(
        samples,
        draws=prior.rows(z),
        log_density=samples.log_density - prior.log_density(z),
        diagnostics=notes,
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


def _configuration(
    given: Given, objective: Objective, algorithm: Algorithm, run: Run
) -> Configuration:
    space, options, x0 = algorithm.problem.space, given.options, objective.x0
    size = space.scale.size if isinstance(space, Box) and space.scale.any() else np.inf
    adapts = settings.rates_adapt(objective, options) and size < np.inf
    chains_interact = options.traits.crossover and algorithm.population > 1
    most_searched = MOST_COORDINATES if objective.differentiable else MOST_DIFFERENCES
    places_chains = x0 is not None and x0.ndim > 1
    usual_ess = USUAL_ESS_IN_PYTHON if objective.host else USUAL_ESS
    return Configuration(
        algorithm,
        host_searcher(objective, algorithm, run),
        replicates=run.sizes[0] * run.sizes[1] // algorithm.population,
        seed=options.seed,
        x0=objective.x0,
        searches=bool(options.polish) and size <= most_searched,
        fits_steps=adapts,
        fits_jumps=adapts and chains_interact and size <= MOST_COORDINATES,
        places_partition=options.partition is None,
        sets_gain=options.gain is None and options.traits.bias,
        weighs=adapts and size <= MOST_WEIGHED and not (given.asks_for_chains or places_chains),
        target_ess=usual_ess if given.stops_by_itself else given.target_ess,
        chooses_ess=given.stops_by_itself,
        parallelism=objective.host.parallelism if objective.host else 1,
    )


def _samples(
    objective: Objective,
    options: Options,
    sizes: tuple[int, int],
    sampler: Sampler,
    run: Sampling,
    reason: str,
) -> Samples:
    config, tally = sampler.config.given(run.search), run.tally
    state, draws = chains.fetch(sampler.executor, run.blocks), kept_draws(run)
    algorithm = adaptation.algorithm_at(config, run.tuning, run.search, run.stage)
    counts = tally.proposed.sum(0), tally.accepted.sum(0), int(tally.invalid.sum())
    statistics = summary.statistics(algorithm, state.theta, state.seen, tally.visits, *counts)
    weights, verdict = normalised(draws.log_weight).ravel(), assess(config, run)

    if config.chooses_ess and reason in ("target_ess", "iterations"):
        reason = "enough" if verdict.ess >= (config.target_ess or 0) else "effort"
    message, notes = (MESSAGES | OWN_MESSAGES)[reason], []
    if weights.any():
        if options.polish and objective.box is not None and objective.box.scale.any():
            notes += sample_notes.of_search(verdict, run.search, config)
        if run.importance is None:
            notes += sample_notes.of_chains(verdict, statistics, state.energy.size)
        else:
            notes += sample_notes.of_weights(verdict)
        # The default bias leaves the weights exact however it has settled.
        if options.traits.bias and options.gain != 0 and (options.gain or options.partition):
            notes += summary.bias_notes(statistics)
        if verdict.ess < (config.target_ess or 0) and not config.chooses_ess:
            notes.append(
                f"The budget ended at an ess of {verdict.ess:,.0f}, short of target_ess. Raise it."
            )
    else:
        cause = (
            "no point had a finite density" if draws.energy.size else "the warm-up had not ended"
        )
        message = f"No draws were kept, because {cause}. {message}"
    chosen = summary.chosen_settings(options, sizes, algorithm, state.step_sizes)
    if run.importance is not None:  # no chain ran, so nothing was tuned
        chosen |= {"moves": None, "partition": None}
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
        _are_independent=run.importance is not None,
    )

"""`sample`."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pisaa_jax.api import sample_notes, summary
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.samples import Samples
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.checks import finite_number
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.spaces import Box
from pisaa_jax.objective import widths
from pisaa_jax.objective.host import Host
from pisaa_jax.objective.objective import Objective, read_objective
from pisaa_jax.objective.priors import Chart, Posterior, Prior, better_chart, read_prior
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.clock import INTERRUPTIONS
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import Arrays
from pisaa_jax.runtime.resuming import Header, saved_settings, settled
from pisaa_jax.runtime.running import Call, Run, running
from pisaa_jax.runtime.signals import one_call
from pisaa_jax.sampling import adaptation, chains, checkpoint, evidence
from pisaa_jax.sampling.landscape import host_searcher
from pisaa_jax.sampling.plan import Sampler
from pisaa_jax.sampling.precision import normalised
from pisaa_jax.sampling.state import DEFAULT_ITERATIONS, SamplerSetup, Sampling
from pisaa_jax.sampling.verdict import assess, kept_draws
from pisaa_jax.sampling.weighting import MOST_WEIGHED
from pisaa_jax.xla.jaxprs import is_traced

MOST_ITERATIONS = 25 * DEFAULT_ITERATIONS  # towards a `target_ess`, without another budget
# With no budget. Compiled draws are cheap, so there are enough for quantiles and contours.
USUAL_ESS, USUAL_ESS_IN_PYTHON = 20_000, 2000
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
REVIEWED_DRAWS = 2000  # enough to tell whether 1% of the posterior presses on a prior's end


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
    batch: int | None = None,
) -> Samples:
    """Draw weighted samples from a density, and estimate its integral.

    Two independent searches find the modes. Importance sampling from a mixture over them follows,
    and chains take over where that works badly. With no budget, the run stops once the means and
    the evidence are precise. To run chains at once, give any of `iterations`, `method`,
    `population`, `replicates`, `moves`, `temperature`, `gain` and `partition`.
    It also works inside `jit`, `vmap` and `scan`, given `max_evaluations` or `iterations`.

    Args:
        logdensity: `logdensity(x, *args)`, up to a constant; with `prior`, the log likelihood.
            NaN counts as zero density. For a `Problem`, the density is `exp(-energy)`.
        bounds: A `(low, high)` pair for each coordinate, a dict of them by name, or a `Box`.
        args: Further arguments of the function, such as the data.
        prior: A dict or a list of SciPy's or NumPyro's distributions, with no `bounds`. Or a
            transform from the unit cube to the parameters, with `bounds=[(0, 1)] * size`.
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
        batch: How many points to evaluate at once. By default it follows the device or the pool.

    Returns:
        The draws and their weights, in the user's units, with the evidence and any notes.

    Raises:
        TypeError: If `prior` is neither distributions nor a transform.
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
        (logdensity, bounds, args, x0, integrality, vectorized, workers),
        prior,
        target_ess,
        has_budget=options.has_budget,
        asks_for_chains=asks_for_chains or options.method != "pisaa",
        started=started,
    )
    as_given = options
    if not options.has_budget:
        options = options.replace(iterations=MOST_ITERATIONS if target_ess else DEFAULT_ITERATIONS)
    options = settled(options)
    # A run that had begun again, more exactly or further into a prior's tails, resumes there.
    saved, chart = saved_settings(options.checkpoint), Chart()
    if saved:
        chart = Chart(saved.get("prior_reach", chart.reach), saved.get("prior_revision", 1))
    attempt = _read(given, options, saved.get("path"), chart)
    if attempt.objective.is_traced:
        from pisaa_jax.api.traced_sample import sample_traced  # an ordinary call need not load it

        return sample_traced(*attempt[:2], as_given, given.asks_for_chains, target_ess)
    earlier = saved.get("earlier_evaluations", attempt.objective.checks)
    outcome, earlier = _run(given, options, attempt, earlier, starts_anew=False)
    while isinstance(outcome, Attempt):
        outcome, earlier = _run(given, options, outcome, earlier, starts_anew=True)
    return outcome


class Given(NamedTuple):
    """What the call holds besides its options."""

    function: tuple[Any, ...]  # the first arguments of `read_objective`
    prior: object
    target_ess: float | None
    has_budget: bool
    asks_for_chains: bool
    started: float


class Attempt(NamedTuple):
    """The density in one precision and in one choice of the prior's coordinates."""

    objective: Objective
    prior: Prior | None
    path: str | None  # "float64" or "python", if a faster path was not exact enough
    chart: Chart


def _read(given: Given, options: Options, path: str | None, chart: Chart) -> Attempt:
    function, bounds, args, x0, integrality, vectorized, workers = given.function
    prior = None
    if given.prior is not None and callable(function):
        prior = read_prior(given.prior, bounds, vectorized, chart)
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
        most_checks=options.budget.evaluations / 20,
        float64=path == "float64" or (prior is not None and prior.needs_float64),
        traced=is_traced(options.seed, options.temperature, options.gain),
        batch=options.batch,
    )
    return Attempt(objective, prior, path, chart)


def _run(
    given: Given, options: Options, attempt: Attempt, earlier: int, starts_anew: bool
) -> tuple[Samples | Attempt, int]:
    """Return the samples or a better attempt, and the evaluations with the `earlier` ones."""
    (objective, prior, path, chart), better = attempt, list[Attempt]()

    def review(x: np.ndarray, energy: np.ndarray, most: float) -> tuple[bool, int]:
        if prior is not None and (wider := better_chart(prior, x.astype(float))):
            better.append(_read(given, options, path, wider))
            return False, better[0].objective.checks
        before = objective.checks
        if exacter := objective.exacter(x, energy, x.std(0, dtype=float), most):
            better.append(Attempt(exacter, prior, "python" if exacter.host else "float64", chart))
        return not better, objective.checks - before

    remarks: Header = {"path": path, "earlier_evaluations": earlier}
    remarks |= {"prior_reach": chart.reach, "prior_revision": chart.revision}
    call = Call("sample", given.function[0], given.function[2], -1.0, remarks, starts_anew)
    with running(objective, _in_users_units(options, prior), given.started) as run:
        run.set_aside(earlier)
        algorithm = replace(
            adaptation.first_algorithm(objective, options, run.sizes[0]), mesh=run.device_pool.mesh
        )
        setup = _setup(given, options, objective, algorithm, run)
        sampler = Sampler(setup, run.device_pool, review if objective.box is not None else None)

        def restore(header: Header, arrays: Arrays) -> Sampling:
            if header["version"] == 1:
                arrays = checkpoint.from_format_1(setup, arrays)
            return sampler.restored(arrays, header["iterations"], header["evaluations"])

        last, reason = run.drive(sampler, call, checkpoint.most_bytes(setup), restore)
        spent = earlier + (objective.host.evaluations if objective.host else last.evaluations)
        if better:
            return better[0], spent
        last = last._replace(evaluations=spent)
        samples = _samples(objective, options, run.sizes, sampler, last, reason)
    notes = samples.diagnostics
    if (pole := last.record.unbounded_at) is not None:
        notes += (sample_notes.of_pole(prior.point(pole) if prior else objective.decode(pole)),)
    if prior is None:
        return dataclasses.replace(samples, _notes=notes), spent
    if np.isfinite(samples.log_weights).any():
        z = samples.resample(REVIEWED_DRAWS)
        may_go_on = not given.has_budget and reason not in INTERRUPTIONS
        if may_go_on and (wider := better_chart(prior, z)):
            again = _read(given, options, path, wider)
            return again, spent + again.objective.checks
        notes += tuple(sample_notes.of_prior(prior, z))
    z = samples.draws
    return dataclasses.replace(
        samples,
        draws=prior.rows(z),
        log_density=samples.log_density - prior.log_density(z),
        _notes=notes,
        _log_prior=prior.log_prior(z),
    ), spent


def _in_users_units(options: Options, prior: Prior | None) -> Options:
    """Return options whose callback sees parameters, and not the prior's coordinates."""
    if prior is None or (callback := options.callback) is None:
        return options
    return options.replace(callback=lambda now: callback(now._replace(x=prior.point(now.x))))


def _setup(
    given: Given, options: Options, objective: Objective, algorithm: Algorithm, run: Run
) -> SamplerSetup:
    space, x0 = algorithm.problem.space, objective.x0
    stops_by_itself = not given.has_budget and given.target_ess is None
    size = space.scale.size if isinstance(space, Box) and space.scale.any() else np.inf
    adapts = settings.rates_adapt(objective, options) and size < np.inf
    chains_interact = options.traits.crossover and algorithm.population > 1
    most_searched = MOST_COORDINATES if objective.differentiable else MOST_DIFFERENCES
    places_chains = x0 is not None and x0.ndim > 1
    usual_ess = USUAL_ESS_IN_PYTHON if objective.host else USUAL_ESS
    return SamplerSetup(
        algorithm,
        searcher=host_searcher(objective, algorithm, run.device_pool),
        replicates=run.sizes[0] * run.sizes[1] // algorithm.population,
        seed=options.seed,
        x0=objective.x0,
        searches=bool(options.polish) and size <= most_searched,
        fits_steps=adapts,
        fits_jumps=adapts and chains_interact and size <= MOST_COORDINATES,
        places_partition=options.partition is None,
        sets_gain=options.gain is None and options.traits.bias,
        weighs=adapts and size <= MOST_WEIGHED and not (given.asks_for_chains or places_chains),
        target_ess=usual_ess if stops_by_itself else given.target_ess,
        chooses_ess=stops_by_itself,
        batch=max(_batch(objective.host), widths.wide_batch(objective) or 1),
    )


def _batch(host: Host | None) -> int:
    """Return the draws to evaluate at once. The number is fixed, as rounding may depend on it."""
    return 2048 if host is None else 256 if host.vectorized else min(16 * host.parallelism, 2048)


def _samples(
    objective: Objective,
    options: Options,
    sizes: tuple[int, int],
    sampler: Sampler,
    run: Sampling,
    reason: str,
) -> Samples:
    setup, tally = sampler.setup.given(run.search), run.tally
    state, draws = chains.fetch(sampler.executor, run.blocks), kept_draws(run)
    algorithm = adaptation.algorithm_at(setup, run.tuning, run.search, run.stage)
    counts = tally.proposed.sum(0), tally.accepted.sum(0), int(tally.invalid.sum())
    statistics = summary.statistics(algorithm, state.theta, state.seen, tally.visits, *counts)
    weights, verdict = normalised(draws.log_weight).ravel(), assess(setup, run)

    if setup.chooses_ess and reason in ("target_ess", "iterations"):
        reason = "enough" if verdict.ess >= (setup.target_ess or 0) else "effort"
    message, notes = (MESSAGES | OWN_MESSAGES)[reason], []
    if weights.any():
        if options.polish and objective.box is not None and objective.box.scale.any():
            notes += sample_notes.of_search(verdict, run.search, setup)
        if run.importance is None:
            notes += sample_notes.of_chains(verdict, statistics, state.energy.size)
        else:
            notes += sample_notes.of_weights(verdict)
        # The default bias leaves the weights exact however it has settled.
        if options.traits.bias and options.gain != 0 and (options.gain or options.partition):
            notes += summary.bias_notes(statistics)
        if verdict.ess < (setup.target_ess or 0) and not setup.chooses_ess:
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
        _notes=(*notes, *objective.notes),
        statistics=statistics,
        _evidence=evidence.estimate(setup, run, verdict),
        _are_independent=run.importance is not None,
        _heavy_modes=verdict.heavy_modes,
    )

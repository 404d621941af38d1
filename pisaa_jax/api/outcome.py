"""From a finished search to its `Result`."""

import math
from typing import Any, NamedTuple

import numpy as np

from pisaa_jax.api import notes, summary
from pisaa_jax.api.origin import origin_of
from pisaa_jax.api.result import History, Minima, Result
from pisaa_jax.core import schedules
from pisaa_jax.core.pytree import replace
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize import chains, ladder, verdict
from pisaa_jax.optimize.archive import Archive, Finish, Minimum
from pisaa_jax.optimize.configuration import Configuration
from pisaa_jax.optimize.phases.annealing import useful_rates
from pisaa_jax.optimize.state import Search
from pisaa_jax.runtime.clock import INTERRUPTIONS
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.running import Call

UNTRIED_ITERATIONS = 1000  # of the anneal that `settings` offers, where no chain has run


class Ending(NamedTuple):
    """A search that is over. Points are flat, and as they were searched."""

    x: np.ndarray
    fun: float
    replicate_x: np.ndarray
    replicate_fun: np.ndarray
    minima: tuple[Minimum, ...]
    agreeing: int
    iterations: int
    evaluations: int
    records: np.ndarray
    reason: str
    message: str
    success: bool
    notes: tuple[str, ...]
    settings: dict[str, Any]
    statistics: summary.Statistics
    violation: float = 0.0
    covariance: np.ndarray | None = None
    reduced_chi_square: float | None = None
    residuals: np.ndarray | None = None
    noise: tuple[float, float] | None = None  # the rise in `fun` at one error, and its freedom

    @property
    def is_checkable(self) -> bool:
        return self.reason not in INTERRUPTIONS and self.fun < math.inf


def ending(
    objective: Objective,
    options: Options,
    configuration: Configuration,
    search: Search,
    reason: str,
    was_late: bool,
) -> Ending:
    (points, energies), host, noise = search.bests(), objective.host, search.noise
    # The host also saw any step that was dropped.
    if host is not None and host.best_energy < energies.min():
        points[energies.argmin()], energies[energies.argmin()] = host.best_x, host.best_energy
    for row, x in enumerate(points):
        exact = objective.problem.exact_energy(x) if np.isfinite(energies[row]) else None
        energies[row] = energies[row] if exact is None else exact
    evidence, statistics = verdict.evidence(search), _statistics(configuration, search)
    if noise is not None:
        evidence = verdict.Evidence()
        if noise.values.size:
            points[:], energies[:] = noise.x, noise.values.mean()
    minima = [*search.archive.minima]
    if minima and noise is None:
        minima, points[energies.argmin()] = _answer_first(
            configuration, search.archive, points[energies.argmin()], energies.min()
        )
    x = points[energies.argmin()]
    fun = float(energies.min())
    evaluations = host.evaluations if host else search.evaluations
    closest = search.record.closest if fun == math.inf and configuration.is_constrained else None
    has_begun = (
        search.iterations > 0
        or bool(search.archive.minima)
        or search.steepness is not None  # a descent has stepped
        or evaluations > max(configuration.chains, 20)
    )
    message, success = notes.message(
        reason, evidence, fun, options.target, evaluations > 0, has_begun, closest is not None
    )
    found = (
        notes.of_noise(noise)
        if noise
        else notes.of_doubt(evidence, energies, search.archive.tolerance(fun), reason)
    )
    # The default bias is a gentle push that is not meant to flatten the visits.
    if options.partition is not None and options.gain != 0 and options.traits.bias:
        found = summary.bias_notes(statistics) + found
    found += notes.of_hindrances(objective, search, statistics, evidence)
    now = [
        search.iterations,
        search.evaluations,
        search.chains.temperature if search.chains else 0.0,
        *energies,
    ]
    finished = [m for m in minima[1:] if m.finish > Finish.ABANDONED] if noise is None else []
    return Ending(
        x if closest is None else closest,
        fun,
        points,
        energies,
        (*minima[:1], *finished),
        evidence.agreeing or int(fun < math.inf and noise is None),
        search.iterations,
        evaluations,
        np.vstack([*(row for row in search.trace if row[1] < search.evaluations), now]),
        reason,
        message,
        success,
        (*found, *[notes.SLOW_START] * (was_late and evidence.agreeing < 2)),
        _chosen(options, configuration, search),
        statistics,
    )


def after(first: Ending, second: Ending) -> Ending:
    """The second, with the first's iterations and records before its own."""
    records = second.records + np.append(
        [first.iterations, first.evaluations], 0 * second.records[0, 2:]
    )
    if records.shape[1] == first.records.shape[1]:
        records = np.vstack([first.records, records])
    return second._replace(iterations=first.iterations + second.iterations, records=records)


def result(objective: Objective, ending: Ending, call: Call) -> Result:
    """No other value lies below `fun`, which is the user's function's own."""
    fun = ending.fun
    points = ending.replicate_x.astype(ending.x.dtype)
    energies = ending.replicate_fun
    progress, leader = ending.records[:, 3:].T, energies.argmin()
    if energies[leader] < math.inf:
        energies, progress = np.maximum(energies, fun), np.maximum(progress, fun)
        points[leader], energies[leader], progress[leader, -1] = ending.x, fun, fun
    iteration, evaluations, temperature = ending.records[:, :3].T
    # The best point stands for the lowest minimum, which it is or has just improved on.
    minima = [
        Minimum(ending.x, fun, (), hits=ending.minima[0].hits if ending.minima else 1),
        *ending.minima[1:],
    ]
    minima = minima if energies[leader] < math.inf else []
    exact = [objective.problem.exact_energy(minimum.x) for minimum in minima]
    depths = np.maximum(
        [m.energy if own is None else own for m, own in zip(minima, exact, strict=True)], fun
    )
    order = np.argsort(depths, kind="stable")
    return Result(
        x=objective.decode(ending.x),
        fun=fun,
        replicate_x=objective.decode(points),
        replicate_fun=energies,
        nfev=ending.evaluations,
        nit=ending.iterations,
        success=ending.success,
        agreeing=ending.agreeing,
        message=ending.message,
        trace=History(iteration.astype(int), evaluations.astype(int), temperature, progress),
        settings=ending.settings,
        diagnostics=(*ending.notes, *objective.notes),
        statistics=ending.statistics,
        minima=Minima(
            objective.decode(
                np.array([minimum.x for minimum in minima], ending.x.dtype).reshape(
                    -1, *ending.x.shape
                )[order]
            ),
            depths[order],
            np.array([minimum.hits for minimum in minima], int)[order],
        ),
        constraint_violation=ending.violation,
        covariance=ending.covariance,
        residuals=ending.residuals,
        _reduced_chi_square=ending.reduced_chi_square,
        _origin=ending.noise and origin_of(call.task, call.given or {}, objective, *ending.noise),
    )


def _answer_first(
    configuration: Configuration, archive: Archive, x: np.ndarray, energy: float
) -> tuple[list[Minimum], np.ndarray]:
    """Return the minima with the answer's first, and the answer. Of minima that are equally deep,
    that is the one nearest to `x0`, or else the one at the best point `x`."""
    equal = archive.levels()[0]

    def nearest(point: np.ndarray) -> Minimum:
        points = np.array([minimum.x for minimum in equal])
        gaps = configuration.box.displacement(points, point, np) if is_box else points != point
        return equal[np.abs(gaps).reshape(len(equal), -1).sum(1).argmin()]

    is_box = configuration.is_box
    first = found = nearest(x)
    is_level = archive.best_energy <= energy + archive.tolerance(energy)
    if configuration.x0 is not None and is_box and is_level:
        first = nearest(np.atleast_2d(configuration.x0)[0])
    minima = sorted(archive.minima, key=lambda minimum: minimum is not first)
    return minima, x if first is found else first.x


def _statistics(configuration: Configuration, search: Search) -> summary.Statistics:
    now = search.chains or chains.first(configuration, math.inf)
    seen = now.state.seen | (search.chains is None)
    counts = now.counts[0], now.counts[1], int(now.counts[2].sum()) + search.record.invalid
    return summary.statistics(configuration.algorithm, now.state.theta, seen, now.visits, *counts)


def _chosen(options: Options, configuration: Configuration, search: Search) -> dict[str, Any]:
    """One anneal like the longest, as keywords for `minimize`. First guesses, if none has run."""
    now = search.chains or chains.first(configuration, math.inf)._replace(
        longest=UNTRIED_ITERATIONS
    )
    with np.errstate(all="ignore"):
        scale = search.scale or ladder.scale_of_minima(configuration, search)
    scale = scale or search.archive.fall(search.lowest) / configuration.dimension / 10
    scale = scale if 0 < scale < math.inf else 1.0
    algorithm = replace(
        configuration.algorithm, rates=useful_rates(configuration, search, now.rates)
    )
    if configuration.traits.shrinking and not configuration.has_own_margin:
        algorithm = replace(algorithm, margin=chains.margin(configuration, scale))
    high, low = map(float, ladder.ends(configuration, scale))
    cooling = schedules.geometric(high, low, now.longest) if high > low else high
    chosen = summary.chosen_settings(
        options,
        (configuration.population, configuration.replicates),
        algorithm,
        now.state.step_sizes,
    )
    return chosen | {"temperature": cooling if options.temperature is None else options.temperature}

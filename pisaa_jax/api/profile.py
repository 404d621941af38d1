"""Profile likelihood intervals of a fit, and the object that holds them."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.minimize import read
from pisaa_jax.api.origin import CODE, Origin
from pisaa_jax.api.result import Result
from pisaa_jax.api.solving import searcher_for
from pisaa_jax.api.summary import Summary, brief, named_values
from pisaa_jax.core.checks import finite_number
from pisaa_jax.objective.layout import Layout
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize import profiles, starts
from pisaa_jax.optimize.profiles import Point, Profiler
from pisaa_jax.optimize.state import NOTHING, Context
from pisaa_jax.optimize.tasks import Tasks
from pisaa_jax.runtime.drive import drive
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import Budget, Executor
from pisaa_jax.runtime.running import running, unhurried
from pisaa_jax.runtime.signals import one_call

SAME_FUNCTION = 0.05  # of the threshold, by which `fun` may differ from what the fit found


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Summary):
    """The outcome of `Result.profile`. Print it for a table.

    Attributes:
        low: The lower limits, shaped like `x`. A limit is infinite on a side that the data leave
            open, and NaN if it was not asked for or not reached.
        high: The upper limits.
        x: The best point: the fit's, unless the profile met a lower minimum.
        fun: Its value.
        level: The confidence level.
        threshold: The rise in chi-square at which the intervals end.
        pieces: For each name, a row of limits for each separate piece of its interval.
        curves: For each name, rows of the values that were tried and the rise in chi-square there.
        nfev: The evaluations of the function.
        success: Whether every limit was found.
        message: Why it stopped.
        diagnostics: Notes on open sides, separate pieces and lower minima.

    Examples:
        >>> import pisaa_jax as pj
        >>> fit = pj.minimize(lambda x: (x[0] - 3) ** 2 / 2, [(0, 10)], errordef=0.5)
        >>> limits = fit.profile(0.95)
        >>> limits.low.round(2).tolist(), limits.high.round(2).tolist()
        ([1.04], [4.96])
    """

    low: Any
    high: Any
    x: Any
    fun: float
    level: float
    threshold: float
    pieces: dict[str, np.ndarray]
    curves: dict[str, np.ndarray]
    nfev: int
    success: bool
    message: str
    diagnostics: tuple[str, ...]
    _logarithmic: tuple[str, ...] = ()

    def _rows(self) -> dict[str, str]:
        best = dict(named_values(self.x))
        rows = {"level": f"{100 * self.level:.4g}%"}
        for name, pieces in self.pieces.items():
            intervals = " and ".join(f"[{low:.6g}, {high:.6g}]" for low, high in pieces)
            rows[f"{name} "] = f"{best[name]:.6g} in {intervals}"
        return rows | {"work": f"{self.nfev:,} evaluations"}


@one_call
def profiled(
    fit: Result, level: float, names: Any, options: Options, code: dict[str, Any]
) -> Profile:
    started, level = time.monotonic(), finite_number("level", level, above=0)
    if level >= 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level:g}")
    origin = _usable_origin(fit, code)
    threshold = float(special.stdtrit(origin.freedom, (1 + level) / 2) ** 2)
    rise, chosen = threshold * origin.unit_rise, _chosen(fit.x, names)
    objective = _objective(fit, origin, options, code)
    minima, covariance = _as_searched(fit, objective)
    options = options.replace(population=1, replicates=1)
    with running(objective, options, started) as run:
        run.set_aside(objective.checks)
        searcher = searcher_for(objective, options, run)
        search, configuration = searcher.init(), searcher.configuration
        with unhurried(objective):
            energy = float(np.ravel(searcher.evaluator.summaries(minima[0].x[None]))[0])
        if not abs(energy - fit.fun) <= SAME_FUNCTION * rise:
            raise ValueError(
                f"the function gives {energy:.10g} at the fit's x, and not {fit.fun:.10g}: it or "
                "its data have changed. Give the same fun and args, or fit again"
            )
        given = configuration, searcher.evaluator, Executor(), search, Budget()
        context = Context(*given, math.inf, math.inf, NOTHING)

        def draw(count: int) -> np.ndarray:
            return starts.uniform(configuration, search.generator, count)

        profiler = Profiler(configuration.box, minima, covariance, rise, draw)
        plan = Tasks(context, profiler, profiler.all(list(chosen.values())))
        reason = drive(plan, None, run.clock, run.watcher)[1]
    spent = objective.checks + (
        objective.host.evaluations if objective.host else context.evaluator.spent
    )
    return _profile(fit, objective.layout, profiler, chosen, level, threshold, reason, spent)


def _usable_origin(fit: Result, code: dict[str, Any]) -> Origin:
    if unknown := set(code) - set(CODE):
        raise TypeError(f"profile() got an unexpected keyword argument {min(unknown)!r}")
    if (origin := fit._origin) is None:
        raise ValueError(
            "profile needs a fit from outside jit or vmap: the result of least_squares, or of "
            "minimize with errordef, such as errordef=0.5 for a negative log likelihood"
        )
    if origin.code is None and "fun" not in code:
        raise ValueError(
            "a result that was saved or pickled holds no function. Give it again, with any args "
            "and constraints: fit.profile(0.95, fun=residuals, args=(x, y))"
        )
    if not 0 < origin.unit_rise < math.inf:
        raise ValueError(
            "profile needs the size of the noise, and this fit leaves no residuals to measure it "
            "by. Divide the residuals by their known errors, and pass absolute_sigma=True"
        )
    return origin


def _objective(fit: Result, origin: Origin, options: Options, code: dict[str, Any]) -> Objective:
    given = {
        "args": (),
        "constraints": None,
        "loss": "linear",
        "vectorized": False,
        "workers": None,
    }
    given |= origin.keywords | (origin.code or {}) | code | origin.space(Layout.of(fit.x))
    return read(
        origin.task, given | {"x0": fit.x, "is_quiet": True}, options.replace(errordef=1.0)
    )[0]


def _chosen(x: Any, names: Any) -> dict[str, int]:
    """Return the flat coordinate of each number that is named, alone or with its whole array."""
    every = [name for name, _ in named_values(x)]
    places = dict(zip(every, Layout.of(x).written_order(len(every)).tolist(), strict=True))
    if names is None:
        return places
    chosen: dict[str, int] = {}
    for name in [names] if isinstance(names, str) or not np.iterable(names) else names:
        own = f"x[{name}]" if hasattr(x, "shape") and not isinstance(name, str) else str(name)
        found = {
            n: i for n, i in places.items() if n == own or n.startswith((own + "[", own + "."))
        }
        if not found:
            raise ValueError(
                f"names: the fit has no parameter {name!r}, only {', '.join(every[:12])}"
            )
        chosen |= found
    if not chosen:
        raise ValueError("names is empty: leave it out to profile every parameter")
    return chosen


def _as_searched(fit: Result, objective: Objective) -> tuple[list[Point], np.ndarray]:
    """Return the fit's minima and its covariance, in the coordinates that are searched."""
    layout, box = objective.layout, objective.box
    assert box is not None and fit.covariance is not None
    rows = layout.flatten(fit.minima.x)
    places = layout.written_order(rows.shape[1]).argsort()
    slopes = np.where(np.array(layout.log_box.log), rows[0], 1.0) if layout.log_box else 1.0
    searched = box.nearest((layout.log_box or box).to_log(rows), np)
    minima = [Point(*each) for each in zip(searched, fit.minima.fun.tolist(), strict=True)]
    return minima, fit.covariance[places][:, places] / np.outer(slopes, slopes)


def _profile(
    fit: Result,
    layout: Layout,
    profiler: Profiler,
    chosen: dict[str, int],
    level: float,
    threshold: float,
    reason: str,
    evaluations: int,
) -> Profile:
    assert fit._origin is not None
    origin, best, unit = fit._origin, profiler.best, fit._origin.unit_rise

    def in_users_units(index: int, places: np.ndarray) -> np.ndarray:
        values = np.where(np.isinf(places), places, np.exp(places)) if origin.log[index] else places
        return values.round() if origin.integers[index] else values

    limits, pieces, curves = np.full((2, origin.lower.size), np.nan), {}, {}
    for name, index in chosen.items():
        pieces[name] = in_users_units(index, profiles.merged(profiler.pieces.get(index, ())))
        limits[:, index] = pieces[name][0, 0], pieces[name][-1, 1]
        places, energies = np.reshape(sorted(profiler.curves.get(index, ())), (-1, 2)).T
        curves[name] = np.c_[in_users_units(index, places), (energies - best.energy) / unit]
    notes, lowest = _notes(pieces, profiler), profiler.lowest
    if lowest.energy < fit.fun - profiles.MARGIN * profiler.threshold:
        notes.insert(
            0,
            f"The profile met a lower minimum than the fit's: {lowest.energy:.10g} at "
            f"{brief(layout.decode(lowest.x))}. The intervals belong to {best.energy:.10g}. Fit "
            "again with that point as x0, since the fit's errors describe the other minimum.",
        )
    return Profile(
        low=layout.unflatten(limits[0]),
        high=layout.unflatten(limits[1]),
        x=fit.x if best.energy == fit.fun else layout.decode(best.x),
        fun=best.energy,
        level=level,
        threshold=threshold,
        pieces=pieces,
        curves=curves,
        nfev=evaluations,
        success=reason == "profiled" and not any(np.isnan(p).any() for p in pieces.values()),
        message=MESSAGES[reason],
        diagnostics=tuple(notes),
        _logarithmic=tuple(name for name, index in chosen.items() if origin.log[index]),
    )


def _notes(pieces: dict[str, np.ndarray], profiler: Profiler) -> list[str]:
    def listed(names: Sequence[str]) -> str:
        return ", ".join(names[:12]) + f" and {len(names) - 12} more" * (len(names) > 12)

    notes = []
    sides = [
        (name, side) for name, rows in pieces.items() for side in np.unique(rows[np.isinf(rows)])
    ]
    if sides:
        named = [f"{name} ({'above' if side > 0 else 'below'})" for name, side in sides]
        notes.append(
            f"The data leave these sides open: {listed(named)}. The fit stays acceptable all the "
            "way to the bound, so report the other limit alone."
        )
    if split := [name for name, rows in pieces.items() if len(rows) > 1]:
        notes.append(
            f"The interval is in separate pieces for {listed(split)}, because other minima fit "
            "about as well. low and high span them all, and pieces lists them."
            + " There are more pieces between those listed."
            * profiler.is_truncated
        )
    if profiler.has_copies:
        notes.append(
            "The same fit exists with its parameters in another order. The intervals keep the "
            "order of the fit."
        )
    if missing := [name for name, rows in pieces.items() if np.isnan(rows).any()]:
        notes.append(
            f"A limit of {listed(missing)} was not found, and is NaN. Raise the budget; if there "
            "was none, the function may be too rough to profile."
        )
    return notes

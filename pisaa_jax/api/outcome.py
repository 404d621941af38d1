"""From a finished search to its `Result` and its notes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pisaa_jax.api import summary
from pisaa_jax.api.messages import MESSAGES, NOT_BEGUN, NOT_FOUND
from pisaa_jax.api.options import Options
from pisaa_jax.api.result import History, Result
from pisaa_jax.core import schedules
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.intake.objective import Objective
from pisaa_jax.search import annealing, ladder, storing, verdict
from pisaa_jax.search.counts import total
from pisaa_jax.search.recipe import Recipe
from pisaa_jax.search.state import Noise, Search
from pisaa_jax.search.team import Blocks, Team

HAMPERING = 0.5  # of the chains' proposals: fewer NaNs than this are just a boundary


def search_result(
    objective: Objective,
    options: Options,
    sizes: tuple[int, int],
    algorithm: Algorithm,
    team: Team,
    blocks: Blocks,
    reason: str,
) -> tuple[Result, np.ndarray]:
    """Also return the best point as it was searched."""
    states, report, (points, energies) = (
        team.on_host(blocks),
        team.report(blocks),
        team.bests(blocks),
    )
    now: Any = [report.iterations, report.evaluations, states[0].annealing.temperature, *energies]
    records = storing.history(states)
    records = np.vstack([records[records[:, 1] < report.evaluations], now])
    # Chains that share nothing ran as replicates of their own.
    groups = np.arange(len(energies)).reshape(sizes[1], -1)
    leaders = groups[np.arange(len(groups)), energies[groups].argmin(1)]
    points, energies = points[leaders], energies[leaders].astype(float)
    for row, x in enumerate(points):
        exact = objective.problem.exact_energy(x) if np.isfinite(energies[row]) else None
        energies[row] = energies[row] if exact is None else exact
    best, evidence = energies.argmin(), verdict.evidence(team.recipe, team.ending(blocks))
    statistics, noise = _statistics(algorithm, states), states[0].noise
    if is_noisy := noise is not None and noise.size > 0:
        if noise.repeats > 0:
            points[:], energies[:] = noise.x, noise.mean
        notes = [_noise_note(noise)]
    else:
        notes = _doubts(evidence, energies) if reason not in ("target", "converged") else []
    # The default bias is a gentle push that is not meant to flatten the visits.
    if options.partition is not None and options.gain != 0 and options.traits.bias:
        notes = summary.bias_notes(statistics) + notes
    notes += _hindrances(objective, states, statistics)

    message, success = MESSAGES[reason], reason not in ("SIGINT", "SIGTERM")
    if not np.isfinite(energies[best]):
        message, success = f"{NOT_FOUND if report.evaluations else NOT_BEGUN} {message}", False
    elif options.target is not None and reason != "target":
        message, success = f"The target was not reached. {message}", False
    elif report.evaluations <= sizes[0] * sizes[1] and reason != "target":
        message, success = f"The search had not begun: x is the best start. {message}", False
    iteration, evaluations, temperatures = records[:, :3].T
    progress = records[:, 3:].T[groups].min(1)
    result = Result(
        x=objective.decode(points[best]),
        fun=float(energies[best]),
        replicate_x=objective.decode(points),
        replicate_fun=energies,
        nfev=objective.host.evaluations if objective.host else report.evaluations,
        nit=report.iterations,
        success=success,
        agreeing=0 if is_noisy else int(evidence.agreeing),
        message=message,
        trace=History(iteration.astype(int), evaluations.astype(int), temperatures, progress),
        settings=_chosen(options, sizes, algorithm, team.recipe, states),
        diagnostics=tuple(notes),
        statistics=statistics,
    )
    return result, points[best]


def _doubts(evidence: verdict.Evidence, energies: np.ndarray) -> list[str]:
    best = energies.min()
    if evidence.is_mere_tie:
        return [
            f"{evidence.agreeing} searches reached {best:.7g}, but each at a different point. "
            "Unless the function is symmetric or flat, a longer run may find a lower minimum."
        ]
    if evidence.agreeing >= 2 or not np.isfinite(best):
        return []
    if energies.max() > best + evidence.tolerance:
        seen = (
            f"The replicates disagree: one reached {best:.7g}, and the worst {energies.max():.7g}"
        )
    elif evidence.searches < 2:
        seen = f"No second search, independent of the first, has confirmed {best:.7g}"
    else:
        seen = (
            f"Only one independent search reached {best:.7g}; the next got {evidence.runner_up:.7g}"
        )
    return [f"{seen}. A longer run may find a lower minimum."]


def _noise_note(noise: Noise) -> str:
    if noise.repeats < 2:
        return (
            f"The objective is noisy, by about {noise.size:.2g}, and the run ended before "
            "averaging: fun is the luckiest value seen, and too low."
        )
    deviation = np.sqrt(noise.squares / (noise.repeats - 1))
    return (
        f"The objective is noisy, by about {deviation:.2g}. x is an estimate of the best point, "
        f"and fun the mean of {noise.repeats:.0f} new evaluations there, with a standard error "
        f"of {deviation / np.sqrt(noise.repeats):.2g}. A larger budget gives a closer estimate."
    )


def _hindrances(
    objective: Objective, states: Sequence[Search], statistics: summary.Statistics
) -> list[str]:
    notes, descents = [], [state.descents for state in states if state.descents is not None]
    if objective.differentiable and descents:
        was_tried = any(np.isfinite(one.lanes.energy).any() for one in descents)
        if was_tried and not any(one.steepness > 0 or one.first_slope.any() for one in descents):
            notes.append(
                "The gradient was zero or NaN wherever it was tried, so it was not relied on."
            )
    elif objective.box and not (objective.differentiable or objective.host):
        notes.append("JAX cannot differentiate the objective, so no gradient was used.")
    if statistics.invalid > HAMPERING * statistics.proposed.sum():
        notes.append(
            f"{statistics.invalid / statistics.proposed.sum():.0%} of the proposals gave NaN or "
            "minus infinity, which hampered the search. Narrow the bounds to where it is defined."
        )
    return notes


def _statistics(algorithm: Algorithm, states: Sequence[Search]) -> summary.Statistics:
    parts = [state.annealing for state in states]
    proposed, accepted, invalid = (np.sum([total(p.tally[i]) for p in parts], 0) for i in range(3))
    rows = [(part.chains.theta, part.chains.seen, total(part.tally.visits)) for part in parts]
    theta, seen, visits = map(np.concatenate, zip(*rows, strict=True))
    return summary.statistics(
        algorithm, theta, seen, visits, proposed, accepted, int(np.sum(invalid))
    )


def _chosen(
    options: Options,
    sizes: tuple[int, int],
    algorithm: Algorithm,
    recipe: Recipe,
    states: Sequence[Search],
) -> dict[str, Any]:
    """One anneal like the best block's longest, as keywords for `minimize`."""
    state = min(states, key=lambda state: float(state.best_energy))
    algorithm = replace(algorithm, rates=state.annealing.rates)
    if recipe.chooses_margin:
        algorithm = replace(algorithm, margin=float(annealing.margin(recipe, state)))
    steps = np.concatenate([state.annealing.chains.step_sizes for state in states])
    high, low = map(float, ladder.ends(recipe, state.annealing.scale, state.findings.stalls))
    cooling = schedules.geometric(high, low, int(state.annealing.longest)) if high > low else high
    temperature = cooling if options.temperature is None else options.temperature
    return summary.chosen_settings(options, sizes, algorithm, steps) | {"temperature": temperature}

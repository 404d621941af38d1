"""The words of a search's message and notes: what deserves a second look, and the remedy."""

import math

import numpy as np

from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.summary import Statistics, brief
from pisaa_jax.objective.objective import Objective
from pisaa_jax.optimize.state import Noise, Search
from pisaa_jax.optimize.verdict import Evidence

HAMPERING = 0.5  # of the evaluations: fewer NaNs than this are just a boundary
LONGER = "A longer run may find a lower minimum."
SLOW_START = (
    "Most of max_time went by before the search could begin, as it does while a new function is "
    "compiled. Raise max_time, or call again."
)
NO_ROOM_FOR_FLOAT64 = (
    "Float32 did not suffice, and max_evaluations left nothing to go on in float64."
)


def message(
    reason: str,
    evidence: Evidence,
    fun: float,
    target: float | None,
    has_evaluated: bool,
    has_begun: bool,
    is_infeasible: bool,
) -> tuple[str, bool]:
    """Also whether the search succeeded."""
    why = MESSAGES[reason]
    if reason == "converged":
        why = f"Converged: {evidence.agreeing} independent searches reached this minimum."
        if evidence.smallest_basin < 1:
            share = f"{100 * evidence.smallest_basin:.2g}%"
            why += f" A basin under {share} of the box could have been missed."
        else:
            why += " That is evidence and not proof, so give a budget to search longer."
    if is_infeasible:
        return f"No feasible point was found: x is the least violating one. {why}", False
    if fun == math.inf:
        what = (
            "No point with a finite value was found."
            if has_evaluated and has_begun
            else "The search had not begun."
        )
        return f"{what} {why}", False
    if target is not None and reason != "target":
        return f"The target was not reached. {why}", False
    if not has_begun and reason != "target":
        return f"The search had not begun: x is the best start. {why}", False
    return why, reason not in ("SIGINT", "SIGTERM")


def of_doubt(evidence: Evidence, energies: np.ndarray, tolerance: float, reason: str) -> list[str]:
    best = energies.min()
    if reason in ("target", "converged") or not np.isfinite(best):
        return []
    if evidence.is_mere_tie:
        return [
            f"{evidence.agreeing} searches reached {best:.7g}, but each at a different point. "
            "Unless the function is symmetric or flat, a longer run may find a lower minimum."
        ]
    if evidence.agreeing >= 2 and reason != "effort":
        return []
    if evidence.is_on_ridge:
        seen = f"Descents stall on a ridge, each at another point, the lowest at {best:.7g}"
    elif evidence.agreeing >= 2:
        seen = f"The best minimum, {best:.7g}, was found late, and others may be as hard to find"
    elif energies.max() > best + tolerance:
        seen = (
            f"The replicates disagree: one reached {best:.7g}, and the worst {energies.max():.7g}"
        )
    elif evidence.runner_up == math.inf:
        seen = f"No second search, independent of the first, has confirmed {best:.7g}"
    else:
        seen = (
            f"Only one independent search reached {best:.7g}; the next got {evidence.runner_up:.7g}"
        )
    return [f"{seen}. {LONGER}"]


def of_noise(noise: Noise) -> list[str]:
    if noise.values.size < 2:
        return [
            f"The objective is noisy, by about {noise.size:.2g}, and the run ended before "
            "averaging: fun is the luckiest value seen, and too low."
        ]
    deviation, count = noise.values.std(ddof=1), noise.values.size
    return [
        f"The objective is noisy, by about {deviation:.2g}. x is an estimate of the best point, "
        f"and fun the mean of {count} new evaluations there, with a standard error "
        f"of {deviation / math.sqrt(count):.2g}. A larger budget gives a closer estimate."
    ]


def of_noisy_batches(size: float) -> str:
    return (
        f"The objective is noisy, by about {size:.2g}. x is an estimate of the best point, and fun "
        "an estimate of the value there, from a regression. A larger budget gives closer estimates."
    )


def of_hindrances(
    objective: Objective, search: Search, statistics: Statistics, evidence: Evidence
) -> list[str]:
    found = []
    if (place := search.record.unbounded_at) is not None:
        found.append(
            f"The objective was minus infinity at {brief(objective.decode(place))}, so it may have "
            "no minimum. Such points were left out. If that value marks a failure, return NaN."
        )
    if objective.differentiable and search.steepness == 0:
        found.append("The gradient was zero or NaN wherever it was tried, so it was not relied on.")
    elif objective.box and not (objective.differentiable or objective.host):
        found.append("JAX cannot differentiate the objective, so no gradient was used.")
    share = search.record.invalid / max(search.evaluations, 1) * (evidence.agreeing < 2)
    if search.chains is not None:
        share = max(share, search.chains.counts[2].sum() / max(statistics.proposed.sum(), 1))
    if share > HAMPERING:
        found.append(of_failures(share))
    return found


def of_failures(share: float) -> str:
    return (
        f"{share:.0%} of the proposals gave NaN or minus infinity, which hampered the search. "
        "Narrow the bounds to where it is defined."
    )

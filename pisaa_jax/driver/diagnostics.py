"""What deserves a second look, in plain words."""

import numpy as np

from pisaa_jax.driver.results import Statistics
from pisaa_jax.driver.runner import Runner

LOW_ESS = 200


def of_search(
    runner: Runner,
    gradient_helps: bool,
    statistics: Statistics,
    energies: np.ndarray,
    tolerance: float,
) -> tuple[str, ...]:
    options = runner.options
    # The default bias is a gentle push that is not meant to flatten the visits.
    chosen_by_user = options.partition is not None and options.gain != 0
    notes = _of_bias(statistics) if chosen_by_user and options.traits.bias else []
    if np.isfinite(energies).any() and energies.max() - energies.min() > 10 * tolerance:
        agreeing = int(np.sum(energies <= energies.min() + 10 * tolerance))
        notes.append(
            f"The replicates disagree: {agreeing} of {len(energies)} reached {energies.min():.7g}, "
            f"and the worst {energies.max():.7g}. A longer run may find a lower minimum."
        )
    if not gradient_helps:
        notes.append("The gradient was zero or NaN wherever it was tried, so it was not relied on.")
    elif runner.objective.box and not (runner.objective.differentiable or runner.objective.host):
        notes.append("JAX cannot differentiate the objective, so no gradient was used.")
    return (*notes, *_of_invalid(statistics))


def of_samples(
    runner: Runner, statistics: Statistics, ess: float, disagreement: float
) -> tuple[str, ...]:
    """`disagreement` is between the replicates' means, in standard deviations of the target."""
    notes = _of_bias(statistics) if runner.options.traits.bias and runner.options.gain != 0 else []
    if disagreement > max(0.1, 8 / np.sqrt(max(ess, 1))):
        notes.append(
            f"The replicates disagree about the mean, by {disagreement:.2g} standard deviations. "
            "Run longer before trusting the weights of the modes."
        )
    if ess < LOW_ESS:
        notes.append(f"The effective sample size is only about {ess:.0f}. Run longer.")
    return (*notes, *_of_invalid(statistics))


def _of_bias(statistics: Statistics) -> list[str]:
    visits = statistics.visits.mean(0)
    for share, side in ((visits[-1], "above the last"), (visits[0], "below the first")):
        if share > 0.8:
            return [
                f"The chains spent {share:.0%} of their time {side} edge of the partition, where "
                "the bias does nothing. Move the partition to cover the energies they reach."
            ]
    distance = np.abs(statistics.visits - statistics.desired).sum(1).mean() / 2
    if visits.sum() > 0 and distance > 0.4:
        return [
            f"{distance:.0%} of the visits fell in other subregions than desired, so the bias had "
            "not settled. Run longer, raise the gain or narrow the partition."
        ]
    return []


def _of_invalid(statistics: Statistics) -> list[str]:
    if statistics.invalid == 0:
        return []
    return [f"{statistics.invalid:,} proposals gave NaN or minus infinity, and were rejected."]

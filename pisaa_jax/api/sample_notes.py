"""What deserves a second look in a run of `sample`, each with its remedy."""

from typing import NamedTuple

import numpy as np

from pisaa_jax.api.summary import Statistics, brief
from pisaa_jax.core.state import Array
from pisaa_jax.objective.priors import Prior, Transform, presses
from pisaa_jax.sampling.discovery import ModeSearch
from pisaa_jax.sampling.state import SamplerSetup
from pisaa_jax.sampling.verdict import Verdict
from pisaa_jax.sampling.weighting import HEAVY_TAIL

LOW_ESS, LOW_ESS_PER_CHAIN = 200, 10  # with fewer, one stuck chain can go unseen
MUCH_MASS = 0.01
LONGER = "Raise iterations or max_time"
PLACE = "give x0 rows near those that you suspect"


class Doubts(NamedTuple):
    """The notes of a run inside a trace, as a flag for each."""

    has_no_draws: Array
    has_no_modes: Array
    may_lack_modes: Array
    may_hide_modes: Array
    has_low_ess: Array
    has_heavy_tail: Array
    presses_on_prior: Array

    def notes(self) -> tuple[str, ...]:
        """Of a batch, each note says how many members it is about."""
        return tuple(
            f"In {np.sum(flags):,} of {flags.size:,}: {text}" if flags.ndim else text
            for flags, text in zip(map(np.asarray, self), DOUBTS, strict=True)
            if flags.any()
        )


DOUBTS = Doubts(
    "No point had a finite density. Narrow the bounds, or give an x0 of finite density.",
    "The search for modes found none, or the budget did not pay for one. Raise the budget.",
    "Two independent searches found different modes, so some may still be missing. Raise the "
    "budget.",
    "The modes differ in width, and in so many dimensions the search could have missed a much "
    "narrower one.",
    "The effective sample size is low. Raise the budget, or make a plain call for this density.",
    "A few draws have very large weights, so the errors may be too small. Raise the budget.",
    "The posterior presses on the place where a prior's tail is cut off. Widen that prior.",
)


def of_prior(prior: Prior, z: np.ndarray) -> list[str]:
    """`z` holds draws of equal weight, in the prior's coordinates."""
    notes, pressed = [], np.flatnonzero(presses(prior, z)).tolist()
    if pressed and isinstance(prior, Transform):
        notes.append(
            f"The posterior presses on the end of the unit cube in coordinates {pressed}, where "
            "rounding cuts off the prior's tail. Widen that prior, or give it as a distribution."
        )
    elif pressed:
        notes.append(
            f"The data pull coordinates {pressed} so far into their prior's tail that the draws "
            "were cut off. Widen that prior."
        )
    if prior.is_inexact(z):
        notes.append(
            "The prior's density could not be tabulated exactly where the posterior lies, so the "
            "draws and the evidence may be off. Add its logpdf to your function, and give bounds."
        )
    return notes


def of_pole(x: object) -> str:
    return (
        f"The log density was +inf at {brief(x)}. Such points were left out, like those of zero "
        "density. Look there for an overflow or a variance of zero."
    )


def of_weights(verdict: Verdict) -> list[str]:
    if verdict.ess < LOW_ESS:
        return [
            f"The effective sample size is only about {verdict.ess:.0f}. Raise the budget; if it "
            "does not grow, reparametrise the model, or give iterations to run chains instead."
        ]
    if verdict.tail_index > HEAVY_TAIL:
        return [
            "A few draws have very large weights, so part of the density is poorly covered and "
            "the errors may be too small. Raise the budget, or give iterations to run chains."
        ]
    return []


def of_chains(verdict: Verdict, statistics: Statistics, chains: int) -> list[str]:
    notes = []
    if verdict.disagreement > 0.1:
        notes.append(
            f"The replicates disagree about a mean, by {verdict.disagreement:.2g} standard "
            f"deviations. {LONGER} before trusting the weights of the modes."
        )
    if verdict.ess < max(LOW_ESS, LOW_ESS_PER_CHAIN * chains):
        notes.append(
            f"The effective sample size is only about {verdict.ess:.0f}, from {chains:,} "
            f"chains. {LONGER}, or give target_ess; if it does not grow, reparametrise the model."
        )
    # A constraint or a log of zero gives NaN too, and does no harm while the chains mix.
    if notes and statistics.invalid > statistics.proposed.sum() / 10:
        notes.append(
            f"{statistics.invalid / statistics.proposed.sum():.0%} of the proposals gave NaN or "
            "an infinite density, and were rejected. Narrow the bounds to where it is defined."
        )
    return notes


def of_search(verdict: Verdict, search: ModeSearch | None, setup: SamplerSetup) -> list[str]:
    if search is None:
        return [
            "There was no search for modes, as there are too many coordinates, so only those that "
            f"the chains met are sampled. If there may be others, {PLACE}."
        ]
    if not search.rounds and not search.is_exhausted:
        return [
            "The checkpoint's search for modes was an earlier release's, which could miss some in "
            "silence. If there may be several, start again without the file."
        ]
    if not search.modes.energy.size:
        return [
            "The search for modes found none within its share of the budget, so only those that "
            "the chains met are sampled. Raise the budget, or give an x0 of finite density."
        ]
    notes = []
    if verdict.unseen > MUCH_MASS:
        notes.append(
            "Two independent searches found different modes, so some may still be missing: "
            f"about {verdict.unseen:.0%} of the mass. Raise the budget, which lengthens the search."
        )
    if verdict.unvisited > MUCH_MASS:
        remedy = LONGER if setup.fits_jumps else "Use the default moves and method, which jump"
        notes.append(
            f"Modes with about {verdict.unvisited:.0%} of the mass were found, but no chain "
            f"visited them. {remedy}, or sample parts of the box separately."
        )
    if verdict.hidden_width:
        notes.append(
            "The modes differ in width, and the search could have missed one "
            f"under about {verdict.hidden_width:.1g} times as wide as the widest, whatever its "
            f"mass. If there may be such modes, raise the budget, or {PLACE}."
        )
    return notes

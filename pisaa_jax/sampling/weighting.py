"""The stage of importance sampling: when to refit, when to stop, and when chains must take over."""

import contextlib

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.evaluator import Exhausted
from pisaa_jax.runtime.plan import Quota
from pisaa_jax.sampling import discovery, importance, symmetries
from pisaa_jax.sampling import proposal as proposals
from pisaa_jax.sampling.discovery import ModeSearch
from pisaa_jax.sampling.gaussians import dimension
from pisaa_jax.sampling.importance import Importance
from pisaa_jax.sampling.landscape import Landscape
from pisaa_jax.sampling.mixture import Mixture
from pisaa_jax.sampling.modes import Modes, capacity, served
from pisaa_jax.sampling.state import SamplerSetup, Sampling
from pisaa_jax.sampling.verdict import assess

MOST_WEIGHED = 64  # coordinates; beyond them no mixture can be fitted well enough to weigh
FEWEST_ROUNDS = 6  # before a run may end: the tails must have had their chance to show
TRIAL_ROUNDS = 10  # before the efficiency is judged
LARGE_WEIGHT = 2.5  # times the mean: a proposal with none so large is left alone
# Chains cost a long warm-up, and then give about the lower efficiency. Where evaluations are
# plentiful they take over below the higher one, since they also reach what a mixture fits badly.
LEAST_EFFICIENCY, LEAST_IF_PLENTIFUL = 0.003, 0.1
PLENTIFUL = 2_000_000  # evaluations left
LEAST_TIME_RATIO = 20  # of max_time to the first compilation; with less, chains compile too long
PATIENCE = 200  # with no budget: evaluations for each effective draw that is wanted
MOST_ESS, MOST_ELEMENTS = 200_000, 2**25  # more draws would only fill the memory
HEAVY_TAIL = 0.7  # a tail index of the weights from which their mean cannot be trusted


def is_promising(
    setup: SamplerSetup, box: Box, search: ModeSearch, quota: Quota, spent: int
) -> bool:
    """Whether to weigh draws. Chains do better where the modes are too many to list."""
    if not setup.weighs or not search.modes.energy.size:
        return False
    are_countless = len(search.modes.energy) > capacity(box) and search.modes.unseen(box) > 0.05
    return not (are_countless and _is_plentiful(setup, quota, spent))


def first_state(box: Box, search: ModeSearch) -> tuple[ModeSearch, Importance]:
    blocks = search.symmetries.blocks if search.symmetries else symmetries.NO_BLOCKS
    if blocks.size and symmetries.separations(box, blocks, search.modes)[0] < symmetries.APART:
        search, blocks = discovery.unfolded(box, search), symmetries.NO_BLOCKS
    proposal = Mixture(search.modes.shapes, search.modes.mass).take(served(box, search.modes)[0])
    return search, Importance.first(box, proposal, blocks)


def round_size(setup: SamplerSetup, box: Box, state: Importance, left: float) -> int:
    """Return the fewest draws of a round: enough to fit a component, and to visit each."""
    free, least = dimension(box), 512 if setup.is_expensive else 4096
    wanted = np.clip(max(8 * free * (free + 3), 32 * len(state.proposal.mass)), least, 4 * least)
    return int(max(64, min(max(wanted, setup.batch), left / 12)))


def adapted(
    box: Box, modes: Modes, state: Importance, landscape: Landscape, generator: np.random.Generator
) -> Importance:
    """Refit the proposal after a complete round, and add components where it fell short."""
    if (training := importance.training(state, generator)) is None:
        return state
    proposal, last = state.proposal, state.log_ratios[state.round == state.begun - 1]
    if len(last) and np.exp(last - last.max()).mean() < 1 / LARGE_WEIGHT:
        proposal = proposals.refit(box, proposal, training, len(served(box, modes)[0]), generator)
        affordable = min(state.rounds.inside[-1], landscape.left / 8)
        with contextlib.suppress(Exhausted):
            proposal = proposals.with_births(
                box, proposal, training, affordable, landscape.energies, generator
            )
    if _is_spoilt(state, landscape.left):  # the rounds so far will serve the fit alone
        state = state._replace(rounds=state.rounds._replace(share=0 * state.rounds.share))
    return state._replace(proposal=proposal)


def _is_spoilt(state: Importance, left: float) -> bool:
    """Whether a few weights are so large that the next round alone should be worth more."""
    efficiencies = state.rounds.ess[-4:] / np.maximum(state.rounds.inside[-4:], 1)
    expected = np.median(efficiencies) * min(left / 2, state.rounds.inside[-1])
    return bool(expected * np.sum(importance.pooled(state).weights ** 2) > 1)


def settled_ess(setup: SamplerSetup, run: Sampling) -> float:
    """Return the `ess` after a round if the run may end on it, and else 0."""
    assert run.importance is not None
    pool = importance.pooled(run.importance)
    if not setup.target_ess or not is_sound(pool):
        return 0.0
    if 1 / np.sum(pool.weights**2) < setup.target_ess:
        return 0.0
    return assess(setup, run).ess


def outcome(setup: SamplerSetup, state: Importance, quota: Quota) -> str | None:
    """Return why no round should follow although the budget allows one, if there is a reason."""
    target = setup.target_ess or 0
    if state.rounds.ess @ (state.rounds.share > 0) > max(MOST_ESS, 8 * target):
        return "enough"
    has_no_budget = quota.evaluations == np.inf and quota.time_over_startup == np.inf
    is_hopeless = has_no_budget and state.rounds.inside.sum() > max(PATIENCE * target, 100_000)
    return "effort" if is_hopeless or state.x.size > MOST_ELEMENTS else None


def _is_plentiful(setup: SamplerSetup, quota: Quota, spent: int) -> bool:
    left = min(quota.evaluations, quota.horizon) - spent
    return (
        not setup.is_expensive and left >= PLENTIFUL and quota.time_over_startup >= LEAST_TIME_RATIO
    )


def needs_chains(setup: SamplerSetup, state: Importance, quota: Quota, spent: int) -> bool:
    """Whether chains would do better with what is left of the budget."""
    left = min(quota.evaluations, quota.horizon) - spent
    now, before = state.efficiency(slice(-3, None)), state.efficiency(slice(-6, -3))
    has_stalled = state.begun >= TRIAL_ROUNDS and now <= 1.5 * before
    if not _is_plentiful(setup, quota, spent):
        is_tried = state.rounds.inside.sum() > min(left / 2, 50_000) or not now
        return has_stalled and is_tried and now < LEAST_EFFICIENCY
    return has_stalled and (now < LEAST_IF_PLENTIFUL or not is_sound(importance.pooled(state)))


def is_sound(pool: importance.Pool) -> bool:
    return importance.tail_index(pool.log_weight) < HEAVY_TAIL

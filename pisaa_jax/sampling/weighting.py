"""The stage of importance sampling: when to refit, when to stop, and when chains must take over."""

import contextlib

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.evaluator import Exhausted
from pisaa_jax.runtime.plan import Quota
from pisaa_jax.sampling import discovery, importance, mixture, symmetries
from pisaa_jax.sampling import proposal as proposals
from pisaa_jax.sampling.discovery import Search
from pisaa_jax.sampling.funnels import find_funnels
from pisaa_jax.sampling.gaussians import dimension
from pisaa_jax.sampling.importance import Importance
from pisaa_jax.sampling.landscape import Landscape
from pisaa_jax.sampling.modes import capacity
from pisaa_jax.sampling.proposal import Proposal
from pisaa_jax.sampling.state import Configuration, Sampling
from pisaa_jax.sampling.verdict import assess

FEWEST_ROUNDS = 6  # before a run may end: the tails must have had their chance to show
TRIAL_ROUNDS = 10  # before the efficiency is judged
LARGE_WEIGHT = 2.5  # times the mean: a proposal with none so large is left alone
# Chains cost a long warm-up, and then give about the lower efficiency. Where evaluations are
# plentiful they take over below the higher one, since they also reach what a mixture fits badly.
LEAST_EFFICIENCY, LEAST_IF_PLENTIFUL = 0.003, 0.1
PLENTIFUL, LEISURE = 2_000_000, 20  # evaluations left; and first compilations that fit in the time
FUNNEL_FREE = 0.6  # no funnel is fitted this efficiently
PATIENCE = 200  # with no budget: evaluations for each effective draw that is wanted
MOST_ESS, MOST_ELEMENTS = 200_000, 2**25  # more draws would only fill the memory
HEAVY_TAIL = 0.7
STANDS_OUT = 0.03  # of a round's weight in one draw, which may then lie in an unknown mode


def is_promising(config: Configuration, box: Box, search: Search, quota: Quota, spent: int) -> bool:
    """Not if the modes are too many to list, and chains that find their own are affordable."""
    if not config.weighs or not search.modes.energy.size:
        return False
    are_countless = len(search.modes.energy) > capacity(box) and search.modes.unseen(box) > 0.05
    return not (are_countless and _is_plentiful(config, quota, spent))


def first_state(box: Box, search: Search) -> tuple[Search, Importance]:
    blocks = search.symmetries.blocks if search.symmetries else symmetries.NO_BLOCKS
    if blocks.size and symmetries.separations(box, blocks, search.modes)[0] < symmetries.APART:
        search, blocks = discovery.unfolded(box, search), symmetries.NO_BLOCKS
    return search, Importance.first(box, Proposal.of(box, search.modes), blocks)


def round_size(config: Configuration, box: Box, state: Importance, left: float) -> int:
    """The least: enough to fit a component, and to visit each."""
    free, least = dimension(box), 512 if config.is_expensive else 4096
    wanted = np.clip(max(8 * free * (free + 3), 32 * len(state.proposal.mass)), least, 4 * least)
    return int(max(64, min(max(wanted, config.batch), left / 12)))


def adapted(
    box: Box,
    search: Search,
    state: Importance,
    landscape: Landscape,
    generator: np.random.Generator,
) -> tuple[Search, Importance]:
    """After a complete round: take in any mode that it met, and refit the proposal."""
    training = importance.training(state, generator)
    if training is None:
        return search, state
    known = search.modes
    with contextlib.suppress(Exhausted):
        search = discovery.with_strays(search, landscape, box, *_outliers(state))
    is_new = discovery.news(known, search.modes)
    proposal = state.proposal
    last = state.log_ratios[state.round == state.begun - 1]
    if len(last) and np.exp(last - last.max()).mean() < 1 / LARGE_WEIGHT:
        modes = len(mixture.served(box, search.modes))
        proposal = proposals.refit(box, proposal, training, modes, generator)
        affordable = min(state.rounds.inside[-1], (landscape.limit - landscape.spent) / 8)
        with contextlib.suppress(Exhausted):
            proposal = proposals.with_births(
                box, proposal, training, affordable, landscape.energies, generator
            )
    if is_new.any():
        mass = search.modes.mass[is_new]
        proposal = proposal.join(search.modes.shapes.take(is_new), mass / (1.1 - mass.sum()))
    has_news = search.modes.mass[is_new].sum() > 0.02 or importance.is_surprising(state)
    if has_news or _is_spoilt(state, landscape.limit - landscape.spent):
        state = importance.restarted(state)
    return search, state._replace(proposal=proposal)


def _is_spoilt(state: Importance, left: float) -> bool:
    """Whether a few weights are so large that the next round alone should be worth more."""
    efficiencies = state.rounds.ess[-4:] / np.maximum(state.rounds.inside[-4:], 1)
    expected = np.median(efficiencies) * min(left / 2, state.rounds.inside[-1])
    return bool(expected * np.sum(importance.pooled(state).weights ** 2) > 1)


def _outliers(state: Importance) -> tuple[np.ndarray, np.ndarray]:
    """The last round's draw of highest density, and its heaviest if that stands out."""
    rows = np.flatnonzero(state.round == state.begun - 1)
    if len(rows):
        ratios = state.log_ratios[rows]
        stands_out = state.begun > 2 and np.exp(ratios - ratios.max()).sum() < 1 / STANDS_OUT
        rows = rows[[ratios.argmax()] if stands_out else [state.energy[rows].argmin()]]
        if not stands_out and state.energy[rows[0]] > state.energy.min():
            rows = rows[:0]
    return state.x[rows].astype(float), state.energy[rows]


def settled_ess(config: Configuration, run: Sampling, quota: Quota) -> float:
    """The `ess` after a round, if the run may end on it; else 0."""
    state, box = run.importance, config.box
    assert state is not None and box is not None
    pool = importance.pooled(state)
    if not config.target_ess or not is_sound(pool) or importance.is_surprising(state):
        return 0.0
    if 1 / np.sum(pool.weights**2) < config.target_ess:
        return 0.0
    if _is_plentiful(config, quota, run.evaluations) and _has_funnel(config, box, state):
        return 0.0
    return assess(config, run).ess


def outcome(config: Configuration, state: Importance, quota: Quota) -> str | None:
    """Why no round should follow, though the budget allows one."""
    target = config.target_ess or 0
    if state.rounds.ess @ (state.rounds.share > 0) > max(MOST_ESS, 8 * target):
        return "enough"
    has_no_budget = quota.evaluations == np.inf and quota.time_over_startup == np.inf
    is_hopeless = has_no_budget and state.rounds.inside.sum() > max(PATIENCE * target, 100_000)
    return "effort" if is_hopeless or state.x.size > MOST_ELEMENTS else None


def _is_plentiful(config: Configuration, quota: Quota, spent: int) -> bool:
    left = min(quota.evaluations, quota.horizon) - spent
    return not config.is_expensive and left >= PLENTIFUL and quota.time_over_startup >= LEISURE


def needs_chains(
    config: Configuration, box: Box, state: Importance, quota: Quota, spent: int
) -> bool:
    """Whether chains would do better with what is left of the budget."""
    left = min(quota.evaluations, quota.horizon) - spent
    now, before = state.efficiency(slice(-3, None)), state.efficiency(slice(-6, -3))
    has_stalled = state.begun >= TRIAL_ROUNDS and now <= 1.5 * before
    if not _is_plentiful(config, quota, spent):
        is_tried = state.rounds.inside.sum() > min(left / 2, 50_000) or not now
        return has_stalled and is_tried and now < LEAST_EFFICIENCY
    if state.begun < FEWEST_ROUNDS:
        return False
    pool = importance.pooled(state)
    if has_stalled and (now < LEAST_IF_PLENTIFUL or not is_sound(pool)):
        return True
    return _has_funnel(config, box, state)


def is_sound(pool: importance.Pool) -> bool:
    return importance.tail_index(pool.log_weight) < HEAVY_TAIL


def _has_funnel(config: Configuration, box: Box, state: Importance) -> bool:
    """A mixture never reaches the end of a neck, and its weights seldom show that."""
    generator = config.generator(8, state.begun)
    pool = importance.pooled(state)
    if not len(pool.x) or state.efficiency(slice(-4, -1)) > FUNNEL_FREE:
        return False
    rows = generator.choice(len(pool.x), 4000, p=pool.weights)
    x = symmetries.in_order(state.blocks, pool.x[rows])
    return bool(find_funnels(box, x, pool.energy[rows]).powers.any())

"""The algorithm of each stage, and what a stage's draws teach the next."""

import numpy as np

from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.spaces import Box
from pisaa_jax.moves.dilations import dilate
from pisaa_jax.moves.jumps import jump, redraw
from pisaa_jax.sampling import mixture
from pisaa_jax.sampling.chains import Draws
from pisaa_jax.sampling.discovery import Search
from pisaa_jax.sampling.funnels import find_funnels, no_funnels
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.state import STAGES, Configuration, Tuning

ADAPTATION = {"learning": 0.03, "drawing": 0.0}  # of step sizes; before these stages, 0.3
OWN_RATE, JUMP_RATE, DILATION_RATE, REDRAW_RATES = 0.6, 0.3, 0.3, (0.1, 1.2)  # relative
CHEAP_JUMP = 2**16  # multiplications; dearer jumps are made less often
MULTIPLYING = 0.1  # with this much mass found only once, modes are too many to list: redraw more
BARRIER = 12.0  # how far, in log density, the partition reaches above the draws


def first_tuning(config: Configuration, search: Search | None) -> Tuning:
    if (box := config.box) is None or not config.fits_jumps:
        return Tuning(box.scale if box else None)
    fit = mixture.first_fit(box, search.modes if search else Modes.none(box))
    marginals = mixture.marginals(box, fit.shapes.means[None], fit.shapes.means)
    return Tuning(box.scale, fit, marginals, no_funnels(box))


def rates(config: Configuration, tuning: Tuning, search: Search | None, stage: int) -> np.ndarray:
    """Of the config's moves, then of the jump, the redraw and the dilation."""
    own, moves = np.asarray(config.algorithm.rates), config.algorithm.moves
    if tuning.fit is None:
        return own
    components, size = tuning.fit.shapes.means.shape
    jumps = JUMP_RATE * np.clip(CHEAP_JUMP / (components * size**2), 0.1, 1)
    lone = search.modes.mass[(search.modes.hits == 0).any(1)].sum() if search else 0
    are_many = bool(lone > MULTIPLYING) and size > 8
    dilations = DILATION_RATE * bool(tuning.funnels and tuning.funnels.powers.any())
    chosen = np.append(OWN_RATE * own, [jumps, REDRAW_RATES[are_many], dilations])
    if STAGES[stage].activity == "settling":
        chosen *= [move.partners == 0 for move in moves] + [False] * 3
    return (chosen / chosen.sum()).astype(own.dtype)


def algorithm_at(
    config: Configuration, tuning: Tuning, search: Search | None, stage: int
) -> Algorithm:
    algorithm, box, (activity, _, gain) = config.algorithm, config.box, STAGES[stage]
    algorithm = replace(algorithm, adaptation=PowerLaw(ADAPTATION.get(activity, 0.3)))
    if config.sets_gain:
        algorithm = replace(algorithm, gain=PowerLaw(gain))
    if config.places_partition:
        partition = replace(algorithm.partition, low=tuning.low, high=tuning.high)
        algorithm = replace(algorithm, partition=partition)
    if box is None:
        return algorithm
    problem = replace(algorithm.problem, space=replace(box, scale=tuning.scale))
    moves = algorithm.moves
    if tuning.fit and tuning.marginals and tuning.funnels:
        jumps = mixture.as_mixture(box, tuning.fit)
        moves = (*moves, jump(jumps), redraw(tuning.marginals), dilate(tuning.funnels))
    return replace(
        algorithm, problem=problem, moves=moves, rates=rates(config, tuning, search, stage)
    )


def learn(config: Configuration, tuning: Tuning, draws: Draws, stage: int) -> Tuning:
    """From the last two thirds of the stage's draws."""
    late = draws.take(slice(len(draws.x) // 3, None))
    is_unbiased = STAGES[stage].activity in ("settling", "fitting")
    if not is_unbiased or len(late.x) < 4 or not np.isfinite(late.energy).any():
        return tuning
    if config.box is not None and config.fits_steps:
        x = late.x.reshape(len(late.x), -1, late.x.shape[-1])
        tuning = _fit_moves(config.box, tuning, x, late.energy, stage, config.generator(3, stage))
    # The first subregion must hold real mass, or the bias would trap chains in it.
    low, high = np.quantile(late.energy[np.isfinite(late.energy)], [0.2, 0.95]).tolist()
    return tuning._replace(low=low, high=high + BARRIER + 1e-5 * abs(high))


def _fit_moves(
    box: Box,
    tuning: Tuning,
    x: np.ndarray,
    energy: np.ndarray,
    stage: int,
    generator: np.random.Generator,
) -> Tuning:
    fit, is_settling = tuning.fit, STAGES[stage].activity == "settling"
    if fit is None or is_settling:
        tuning = tuning._replace(scale=mixture.step_scale(box, mixture.chain_widths(box, x)))
    if fit is None:
        return tuning
    if is_settling:
        fit = mixture.fit_spares(box, fit, x)
    else:
        fit = mixture.refit(box, fit, x, energy, STAGES[stage + 1].activity == "fitting", generator)
        scale = mixture.step_scale(box, mixture.component_widths(fit))
        tuning = tuning._replace(scale=scale, funnels=find_funnels(box, x, energy))
    peaks = fit.shapes.means[: fit.modes]
    return tuning._replace(fit=fit, marginals=mixture.marginals(box, x, peaks))

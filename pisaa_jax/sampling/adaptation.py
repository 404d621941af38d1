"""The chains' algorithm in each stage, and what a stage's draws teach the next."""

import numpy as np

from pisaa_jax import moves as box_moves
from pisaa_jax.core.algorithm import Algorithm
from pisaa_jax.core.partition import Partition
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import State
from pisaa_jax.moves import jumps
from pisaa_jax.moves.dilations import dilate
from pisaa_jax.objective.objective import Objective
from pisaa_jax.runtime import settings
from pisaa_jax.runtime.options import Options
from pisaa_jax.sampling.discovery import ModeSearch
from pisaa_jax.sampling.funnels import find_funnels, no_funnels
from pisaa_jax.sampling.gaussians import Gaussians, dimension, offsets, shifted
from pisaa_jax.sampling.mixture import Mixture, assigned, refit
from pisaa_jax.sampling.modes import Modes, served
from pisaa_jax.sampling.state import DRAWING, STAGES, SamplerSetup, Sampling, Tuning

ADAPTATION = {"learning": 0.03, "drawing": 0.0}  # of step sizes; before these stages, 0.3
OWN_RATE, JUMP_RATE, DILATION_RATE, REDRAW_RATES = 0.6, 0.3, 0.3, (0.1, 1.2)  # relative
CHEAP_JUMP = 2**16  # multiplications; dearer jumps are made less often
MULTIPLYING = 0.1  # with this much mass found only once, modes are too many to list: redraw more
BARRIER = 12.0  # how far, in log density, the partition reaches above the draws
FITTING_ELEMENTS = 2**23  # draws x components x coordinates, in one refit
MOST_BIRTHS, DESERTED = 4, 0.01  # spares that a refit may move; and the mass below which it may
BINS = 48  # of each coordinate's histogram


def first_algorithm(objective: Objective, options: Options, population: int) -> Algorithm:
    moves = [
        (box_moves.metropolis(), 1.0),
        (box_moves.leap(), 0.5),
        (box_moves.differential(), 1.0),
    ]
    if objective.differentiable:
        moves.append((box_moves.hamiltonian(16), min(2.0, objective.dimension / 20)))
    partition = Partition.uniform(0.0, 1.0, edges=15, decay=0.25)  # placed during the warm-up
    return settings.build(
        objective, options, population, moves=moves, temperature=1.0, gain=0.0, partition=partition
    )


def first_tuning(setup: SamplerSetup, search: ModeSearch | None) -> Tuning:
    if (box := setup.box) is None or not setup.fits_jumps:
        return Tuning(box.scale if box else None)
    modes = search.modes if search else Modes.none(box)
    chosen, size = served(box, modes)
    spares = size - len(chosen)
    centres = box.nearest(np.zeros((spares, box.scale.size)), np)
    blanks = Gaussians(centres, np.tile(0.01 * np.eye(dimension(box)), (spares, 1, 1)))
    mixture = Mixture(modes.shapes.take(chosen), 0.7 * modes.mass[chosen])
    mixture = mixture.join(blanks, np.full(spares, 0.3 / spares))
    means = mixture.shapes.means
    return Tuning(box.scale, mixture, marginals(box, means[None], means), no_funnels(box))


def rates(setup: SamplerSetup, tuning: Tuning, search: ModeSearch | None, stage: int) -> np.ndarray:
    """Return the rates of the setup's own moves, then of the jump, the redraw and the dilation."""
    own, moves = np.asarray(setup.algorithm.rates), setup.algorithm.moves
    if tuning.mixture is None:
        return own
    components, size = tuning.mixture.shapes.means.shape
    jump_rate = JUMP_RATE * np.clip(CHEAP_JUMP / (components * size**2), 0.1, 1)
    lone = search.modes.mass[(search.modes.hits == 0).any(1)].sum() if search else 0
    are_many = bool(lone > MULTIPLYING) and size > 8
    dilations = DILATION_RATE * bool(tuning.funnels and tuning.funnels.powers.any())
    chosen = np.append(OWN_RATE * own, [jump_rate, REDRAW_RATES[are_many], dilations])
    if STAGES[stage].activity == "settling":
        chosen *= [move.partners == 0 for move in moves] + [False] * 3
    return (chosen / chosen.sum()).astype(own.dtype)


def algorithm_at(
    setup: SamplerSetup, tuning: Tuning, search: ModeSearch | None, stage: int
) -> Algorithm:
    algorithm, box, (activity, _, gain) = setup.algorithm, setup.box, STAGES[stage]
    algorithm = replace(algorithm, adaptation=PowerLaw(ADAPTATION.get(activity, 0.3)))
    if setup.sets_gain:
        algorithm = replace(algorithm, gain=PowerLaw(gain))
    if setup.places_partition:
        low, high = tuning.partition.tolist()
        algorithm = replace(algorithm, partition=replace(algorithm.partition, low=low, high=high))
    if box is None:
        return algorithm
    problem = replace(algorithm.problem, space=replace(box, scale=tuning.scale))
    moves, chosen = algorithm.moves, rates(setup, tuning, search, stage)
    if tuning.mixture and tuning.marginals and tuning.funnels:
        jump = jumps.jump(_for_jumps(box, tuning.mixture))
        moves = (*moves, jump, jumps.redraw(tuning.marginals), dilate(tuning.funnels))
    return replace(algorithm, problem=problem, moves=moves, rates=chosen)


def learn(setup: SamplerSetup, run: Sampling) -> Tuning:
    """Fit the moves and the partition to the last two thirds of a stage that had no bias."""
    tuning, late = run.tuning, run.draws.take(slice(len(run.draws.x) // 3, None))
    is_unbiased = run.activity in ("settling", "fitting")
    if not is_unbiased or len(late.x) < 4 or not np.isfinite(late.energy).any():
        return tuning
    if setup.box is not None and setup.fits_steps:
        x = late.x.reshape(len(late.x), -1, late.x.shape[-1])
        tuning = _fit_moves(setup.box, run, x, late.energy, setup.generator(3, run.stage))
    # The first subregion must hold real mass, or the bias would trap chains in it.
    low, high = np.quantile(late.energy[np.isfinite(late.energy)], [0.2, 0.95]).tolist()
    return tuning._replace(partition=np.array([low, high + BARRIER + 1e-5 * abs(high)]))


def rebiased(state: State, stage: int, has_new_partition: bool) -> State:
    """Return the chains with the bias that `stage` begins with."""
    theta, seen = state.theta, state.seen
    if has_new_partition:
        zeros = np.zeros_like(theta)
        return state._replace(theta=zeros, theta_residual=zeros, seen=np.zeros_like(seen))
    if stage != DRAWING:
        return state
    # A subregion first met from now on must not attract chains: its bias cannot adjust.
    highest = np.where(seen, theta, theta.min(1, keepdims=True)).max(1, keepdims=True)
    return state._replace(theta=np.where(seen, theta, highest))


def _fit_moves(
    box: Box, run: Sampling, x: np.ndarray, energy: np.ndarray, generator: np.random.Generator
) -> Tuning:
    """The draws `x` are `(records, chains, coordinates)`."""
    tuning, mixture = run.tuning, run.tuning.mixture
    widths = np.median(offsets(box, x, x[-1]).std(0), axis=0)  # within a typical chain
    if mixture is None:
        return tuning._replace(scale=_step_scale(box, widths))
    modes = len(served(box, run.search.modes)[0]) if run.search else 0
    if run.activity == "settling":
        mixture = _with_spares(box, mixture, modes, x)
    else:
        affordable = max(1000, FITTING_ELEMENTS // mixture.shapes.means.size)
        rows = generator.permutation(np.flatnonzero(np.isfinite(energy)))[:affordable]
        points, half = x.reshape(-1, x.shape[2])[rows].astype(float), rows % x.shape[1] % 2 == 0
        mixture = refit(box, mixture, points, np.ones(len(rows)), half, generator)
        if STAGES[run.stage + 1].activity == "fitting":
            mixture = _with_births(box, mixture, modes, points, energy.ravel()[rows], generator)
        widths = np.exp(mixture.mass @ np.log(mixture.shapes.widths))  # within a typical component
        tuning = tuning._replace(funnels=find_funnels(box, x, energy))
    histograms = marginals(box, x, mixture.shapes.means[:modes])
    return tuning._replace(scale=_step_scale(box, widths), mixture=mixture, marginals=histograms)


def _with_spares(box: Box, mixture: Mixture, modes: int, x: np.ndarray) -> Mixture:
    """Give each component beyond the modes' own the mean and the widths of one chain's draws."""
    own = x[:, np.arange(len(mixture.mass) - modes) % x.shape[1]].astype(float)
    steps = offsets(box, own, own[-1])
    widths = np.where(steps.std(0) > 0, steps.std(0), mixture.shapes.widths[modes:] / 10)
    factors = widths[:, :, None] * np.eye(widths.shape[1])
    spares = Gaussians(shifted(box, own[-1], steps.mean(0)), factors)
    return mixture._replace(shapes=mixture.shapes.take(slice(modes)).join(spares))


def _with_births(
    box: Box,
    mixture: Mixture,
    modes: int,
    x: np.ndarray,
    energy: np.ndarray,
    generator: np.random.Generator,
) -> Mixture:
    """Move deserted spare components to the draws that are covered worst, where chains stick."""
    (means, factors), mass = mixture.shapes.take(np.arange(len(mixture.mass))), mixture.mass.copy()
    worst = np.argsort(energy + mixture.log_density(box, x), kind="stable")[: 1 + len(x) // 50]
    idle = modes + np.argsort(mass[modes:], kind="stable")[: min(MOST_BIRTHS, len(worst))]
    idle = idle[mass[idle] < DESERTED]
    means[idle], mass[idle] = x[generator.permutation(worst)[: len(idle)]], DESERTED
    factors[idle] = factors[assigned(box, mixture, means[idle], generator)]
    return Mixture(Gaussians(means, factors), mass / mass.sum())


def _step_scale(box: Box, widths: np.ndarray) -> np.ndarray:
    """Scale steps relative to the widest coordinate, so that step sizes keep their meaning."""
    scale = box.scale.copy()
    if widths.max(initial=0) > 0:
        scale[box.scale > 0] *= np.maximum(widths / widths.max(), 1e-9)
    return scale


def _for_jumps(box: Box, mixture: Mixture) -> jumps.Mixture:
    """Convert to the coordinates' own units. Every component keeps a share, to win chains back."""
    (shapes, mass), roots = mixture, np.sqrt(mixture.mass)
    weights = 0.75 * mass + 0.15 * roots / roots.sum() + 0.1 / len(roots)
    free, unit = np.flatnonzero(box.scale), box.scale[box.scale > 0].astype(float)
    factors, inverses = np.zeros((2, len(roots), box.scale.size, box.scale.size))
    factors[:, free[:, None], free] = shapes.factors * unit[:, None]
    inverses[:, free[:, None], free] = np.linalg.inv(shapes.factors) / unit
    heights = np.log(weights) - shapes.log_volumes
    parts = shapes.means, factors, inverses, weights, heights - heights.max()
    return jumps.Mixture(*(part.astype(box.scale.dtype) for part in parts))


def marginals(box: Box, draws: np.ndarray, peaks: np.ndarray) -> jumps.Marginals:
    """Return a histogram of each coordinate, with a floor that reaches past draws and peaks."""
    points = draws.reshape(-1, draws.shape[-1]).astype(float)
    points = points[:: 1 + len(points) // 4000]
    low, high = (extreme(np.concatenate([points, peaks]), axis=0) for extreme in (np.min, np.max))
    low, high = (
        np.maximum(1.2 * low - 0.2 * high, box.lower),
        np.minimum(1.2 * high - 0.2 * low, box.upper),
    )
    floor = np.linspace(low, high, 2 + len(points) // 6)
    edges = np.quantile(np.concatenate([points, floor]), np.linspace(0, 1, BINS + 1), axis=0).T
    # Coordinates in which the chains differ most are redrawn most often.
    between = draws.mean(0, dtype=float).var(0) / (points.var(0) + 1e-300)
    chances = np.where(box.scale > 0, np.minimum(between, 1) + 0.02, 0)
    return jumps.Marginals(
        *(part.astype(box.scale.dtype) for part in (edges, chances / chances.sum()))
    )

"""What a minimisation learns from its chains between stages."""

import numpy as np

from pisaa_jax.core.state import State

LEAST_SHARE = 0.03  # of the evaluations, so that a move can still prove itself later
REPLACED = 0.2  # of the chains, after each stage


def rates_that_pay(rates: np.ndarray, costs: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Shift evaluations towards the moves whose mean squared `jumps` are longest for their cost."""
    tried, shares = np.isfinite(jumps) & (rates > 0), rates * costs / (rates @ costs)
    payoff = (jumps / costs)[tried] ** 0.5
    if payoff.sum() > 0:
        earned = shares[tried].sum() * payoff / payoff.sum()
        shares[tried] += 0.3 * (np.maximum(earned, LEAST_SHARE) - shares[tried])
    return shares / costs / np.sum(shares / costs)


def energy_spread(energies: np.ndarray) -> float:
    """A standard deviation from the low side, where no singularity can inflate it."""
    finite = energies[np.isfinite(energies)].astype(float)
    if finite.size == 0:
        return 0.0
    lowest, low, middle = np.quantile(finite, [0, 0.1, 0.5])
    # On a plateau most values tie; then the first step up gives the scale.
    return float((middle - low) / 1.28 or min(finite[finite > lowest] - lowest, default=0.0))


def trapping_spread(quenched: np.ndarray, minima: np.ndarray) -> float:
    """True minima say more than half-quenched chains, unless they are all the same one."""
    spread = energy_spread(minima)
    if spread > 0 and spread > 1e-4 * (quenched.min() - minima.min()):
        return spread
    return energy_spread(quenched)


def select(state: State) -> State:
    """Replace the highest chains of each replicate with copies of its lowest."""
    count = int(state.energy.shape[1] * REPLACED)
    order = np.argsort(state.energy, axis=1, kind="stable")
    rows, source = np.arange(len(order))[:, None], np.sort(order, axis=1)
    source[rows, order[:, ::-1][:, :count]] = order[:, :count]
    names = ("population", "energy", "energy_residual")
    return state._replace(**{name: getattr(state, name)[rows, source] for name in names})

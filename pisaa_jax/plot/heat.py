"""What a density of states says about temperature."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from pisaa_jax.api.states import States
from pisaa_jax.plot.canvas import BLUE, axes_or_new

POINTS = 200


def heat_capacity(
    states: States, temperatures: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The heat capacity against temperature, in a band of two errors.

    Args:
        states: The result of `density_of_states`.
        temperatures: Where to draw it. By default, a range that the energies suggest.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If `states` is another kind of result.
        ValueError: If a temperature is below `states.lowest_temperature`.

    Examples:
        >>> import pisaa_jax as pj
        >>> states = pj.density_of_states(lambda x: x.sum(), [(0, 1)] * 2, iterations=10_000)
        >>> ax = pj.plot.heat_capacity(states, [0.05, 0.1, 0.2, 0.5])
    """
    if not isinstance(states, States):
        raise TypeError(f"heat_capacity draws a result of density_of_states, got {type(states)}")
    is_chosen = temperatures is None
    points = _telling(states) if temperatures is None else np.sort(np.ravel(temperatures))
    values, errors = states.heat_capacity(points), states.heat_capacity_error(points)
    ax, peak = axes_or_new(ax), int(np.argmax(values))
    ax.plot(points, values, color=BLUE, label="estimate")
    band = values - 2 * errors, values + 2 * errors
    ax.fill_between(points, *band, color=BLUE, alpha=0.2, linewidth=0, label="two standard errors")
    # A plateau has a highest point too, by chance.
    is_peak = (band[0][peak] > band[1][[0, -1]]).all()
    title = f"Heat capacity: highest near {points[peak]:.3g}" if is_peak else "Heat capacity"
    ax.set(xlabel="temperature", ylabel="heat capacity", title=title)
    ax.set(xscale="log" if is_chosen else "linear", ylim=(0, 1.2 * max(values[peak], 1e-9)))
    ax.legend()
    return ax


def _telling(states: States) -> np.ndarray:
    """Temperatures around the one at which the upper half of the levels empties."""
    energy = np.asarray(states._known.energy, float)
    energy = energy[energy < states._forbidden]
    upper = np.quantile(energy, [0.5, 0.75])
    depth = np.diff(states.log_fraction_below(upper))[0]
    middle = np.diff(upper)[0] / depth if depth > 0 else max(np.ptp(energy), 1.0)
    low = max(middle / 10, states.lowest_temperature)
    return np.geomspace(low, max(50 * middle, 10 * low), POINTS)

"""What all pictures share."""

from typing import Any

BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#555555"  # told apart with any colour vision


def axes_or_new(ax: Any, size: tuple[float, float] = (6.4, 4.2), **options: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only here, because it chooses a display backend

    return pyplot.figure(figsize=size, layout="constrained").add_subplot(**options)

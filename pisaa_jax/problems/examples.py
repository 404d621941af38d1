"""Generated inputs, to try the discrete problems without a file."""

import numpy as np

# Each variable's parents, and its chance of "yes" for each number of parents that are "yes".
GARDEN = {
    "cloudy": ((), (0.5,)),
    "weekend": ((), (0.3,)),
    "rain": (("cloudy",), (0.05, 0.7)),
    "sprinkler": (("weekend",), (0.15, 0.7)),
    "wet grass": (("rain", "sprinkler"), (0.03, 0.85, 0.99)),
    "muddy shoes": (("wet grass",), (0.05, 0.7)),
    "traffic jam": (("rain",), (0.15, 0.6)),
    "late": (("traffic jam",), (0.1, 0.7)),
}


def example_image(
    height: int = 120, width: int = 160, noise: float = 0.15, seed: int = 0
) -> np.ndarray:
    """A ring, a disc and a wave in 0 and 1, with a share `noise` of the pixels flipped.

    Examples:
        >>> example_image(12, 16).shape
        (12, 16)
    """
    y, x = np.meshgrid(np.linspace(0, 3, height), np.linspace(0, 4, width), indexing="ij")
    ring = np.abs(np.hypot(x - 1.1, y - 1.1) - 0.6) < 0.2
    disc = np.hypot(x - 3, y - 1) < 0.55
    wave = y > 2.45 + 0.25 * np.sin(3.5 * x)
    flipped = np.random.default_rng(seed).random((height, width)) < noise
    return ((ring | disc | wave) ^ flipped).astype(np.uint8)


def example_table(rows: int = 2000, seed: int = 0) -> dict[str, np.ndarray]:
    """Columns of "yes" and "no", drawn from a made-up network of eight variables.

    Examples:
        >>> len(example_table(rows=50)["rain"])
        50
    """
    generator, columns = np.random.default_rng(seed), dict[str, np.ndarray]()
    for name, (parents, chances) in GARDEN.items():
        active = sum((columns[parent] for parent in parents), np.zeros(rows, int))
        columns[name] = generator.random(rows) < np.take(chances, active)
    return {name: np.where(column, "yes", "no") for name, column in columns.items()}

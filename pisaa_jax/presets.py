"""The paper's settings for its five problems, as keywords for `minimize` or `sample`.

Examples:
    >>> import pisaa_jax as pj
    >>> keywords = pj.presets.rastrigin(iterations=500)
    >>> pj.minimize(pj.problems.rastrigin(5), **keywords).nit
    500
"""

import math
from typing import Any

from pisaa_jax import moves
from pisaa_jax.core import schedules
from pisaa_jax.core.partition import Partition
from pisaa_jax.problems.image import Image
from pisaa_jax.problems.network.problem import Network
from pisaa_jax.problems.protein import Protein

__all__ = ["ab_protein", "bayesian_network", "gaussian_mixture", "image_restoration", "rastrigin"]


def gaussian_mixture(iterations: int = 10**6) -> dict[str, Any]:
    """The ladder reaches 1 at the last iteration. The paper does not state λ; this uses 0.

    Args:
        iterations: The run's length. The default is the paper's.

    Returns:
        Keywords for `minimize` or `sample`.

    Examples:
        >>> import pisaa_jax as pj
        >>> pj.presets.gaussian_mixture()["iterations"]
        1000000
    """
    floor = max(0.0, 1 - 5 / math.sqrt(iterations))
    partition = Partition.uniform(0.0, 9.0, edges=19, decay=0.0)
    return _keywords(iterations, partition, (5, 1, floor), 100, moves.paper())


def rastrigin(iterations: int = 10**6) -> dict[str, Any]:
    """In 30-D the chains stay above these edges, where the bias does nothing.

    Args:
        iterations: The run's length. The default is the paper's.

    Returns:
        Keywords for `minimize` or `sample`.

    Examples:
        >>> import pisaa_jax as pj
        >>> pj.presets.rastrigin()["iterations"]
        1000000
    """
    partition = Partition.uniform(-0.01, 40.0, edges=400, decay=0.1)
    return _keywords(iterations, partition, (1, 1, 0.01), 10**5, moves.paper())


def ab_protein(protein: Protein, iterations: int = 2 * 10**7) -> dict[str, Any]:
    """The paper states no range. Its authors' range for 55 monomers is scaled by the length.

    Args:
        protein: From `problems.ab_protein`.
        iterations: The run's length. The default is the paper's.

    Returns:
        Keywords for `minimize` or `sample`.

    Examples:
        >>> import pisaa_jax as pj
        >>> pj.presets.ab_protein(pj.problems.ab_protein(13))["iterations"]
        20000000
    """
    low = (-19 if protein.dim == 2 else -165) * len(protein.sequence) / 55
    partition = Partition.uniform(low, 0.0, edges=101, decay=0.1)
    return _keywords(
        iterations, partition, (10, 10**6, 0.01), 10**3, moves.paper(by_subregion=True)
    )


def image_restoration(image: Image, iterations: int = 5 * 10**5) -> dict[str, Any]:
    """The paper's edges belong to other values of `a` and `b`.

    These keep its proportions: the top edge is 85% of the bottom one, here the energy of perfect
    agreement, which no image can beat.

    Args:
        image: From `problems.image_restoration`.
        iterations: The run's length. The default is the paper's.

    Returns:
        Keywords for `minimize` or `sample`.

    Examples:
        >>> import pisaa_jax as pj
        >>> image = pj.problems.image_restoration(pj.problems.example_image(8, 8))
        >>> pj.presets.image_restoration(image)["iterations"]
        500000
    """
    low = -(image.a + 4 * image.b) * image.observed.size
    partition = Partition.uniform(low, low * 826_315.5 / 971_500.5, edges=200, decay=0.1)
    return _keywords(iterations, partition, (5, 10**3, 0.01), 10**3, image.paper_moves())


def bayesian_network(network: Network, iterations: int = 2 * 10**8) -> dict[str, Any]:
    """The edges suit the SPECT Heart data.

    Args:
        network: From `problems.bayesian_network`.
        iterations: The run's length. The default is the paper's.

    Returns:
        Keywords for `minimize` or `sample`.

    Examples:
        >>> import pisaa_jax as pj
        >>> network = pj.problems.bayesian_network(pj.problems.example_table(100))
        >>> pj.presets.bayesian_network(network)["iterations"]
        200000000
    """
    partition = Partition.uniform(2000.0, 3999.0, edges=2001, decay=0.05)
    return _keywords(iterations, partition, (50, 1, 0.1), 10**6, network.paper_moves())


def _keywords(
    iterations: int, partition: Partition, ladder: tuple[float, ...], hold: int, chosen: list[Any]
) -> dict[str, Any]:
    return {
        "iterations": iterations,
        "population": 30,
        "partition": partition,
        "temperature": schedules.square_root(*ladder),
        "gain": schedules.gain(hold, power=0.55),
        "moves": chosen,
        "polish": False,
    }

"""The importance sampler's proposal: a mixture with heavy tails, which follows weighted draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.sampling import mixture, shapes
from pisaa_jax.sampling.gaussians import Gaussians, dimension, offsets, squared_distances
from pisaa_jax.sampling.mixture import Mixture
from pisaa_jax.sampling.shapes import Energies

# Each component is a Student-t and, for this share, a Cauchy. Those draws reach every distance,
# which bounds the weights and meets mass that has no peak, such as a slab around a spike.
DEFENSIVE = 0.08
LEAST_FREEDOM = 12  # or the dimension: else the radius would vary far more than a Gaussian's does
BLOCK_ELEMENTS = 2**20  # draws x components at once
MOST_SPARES = 48  # components beyond the modes' own
MOST_BIRTHS, NEWBORN = 6, 0.25  # in a round; and their mass, beside the others' 1
SUSPECTS = 512  # draws among which births are placed


class Training(NamedTuple):
    """The draws that a proposal is fitted to."""

    x: np.ndarray
    energy: np.ndarray
    log_ratios: np.ndarray  # of the target to the proposal that each was drawn from
    weights: np.ndarray


def favouring_light(mass: Array) -> Array:
    """Light components get more than their mass, so that a wrong estimate of it shows."""
    return 0.8 * mass + 0.2 * mass**0.5 / (mass**0.5).sum()


def draw(box: Box, proposal: Mixture, count: int, generator: np.random.Generator) -> np.ndarray:
    """Draw `count` points, and return those that fall in the box."""
    free = dimension(box)
    freedom = np.where(generator.random(count) < DEFENSIVE, 1, max(LEAST_FREEDOM, free))
    noise = generator.normal(size=(count, free))
    noise *= np.sqrt(freedom / generator.chisquare(freedom))[:, None]
    x, is_inside = proposal._replace(mass=favouring_light(proposal.mass)).draw(
        box, noise, generator
    )
    return box.nearest(x[is_inside], np)


def log_density(box: Box, proposal: Mixture, x: np.ndarray) -> np.ndarray:
    """Return the log density of such draws over the free coordinates, in their own units."""
    free, rows = dimension(box), max(256, BLOCK_ELEMENTS // len(proposal.mass))
    heights = np.log(favouring_light(proposal.mass)) - proposal.shapes.log_volumes
    heights -= np.log(box.scale[box.scale > 0].astype(float)).sum()
    result, top = np.empty(len(x)), heights.max()
    for first in range(0, len(x), rows):
        squares = squared_distances(box, proposal.shapes, x[first : first + rows]).T
        parts = [
            _log_sum((heights - top)[:, None], squares, free, freedom) + np.log(share)
            for freedom, share in ((max(LEAST_FREEDOM, free), 1 - DEFENSIVE), (1, DEFENSIVE))
        ]
        result[first : first + rows] = top + np.logaddexp(*parts)
    return result


def _log_sum(heights: np.ndarray, squares: np.ndarray, free: int, freedom: int) -> np.ndarray:
    """Add up Student-t densities. Float32 is several times faster, and errs by under 1e-4."""
    terms = np.log(1 + np.minimum(squares / freedom, 1e37).astype("f4"))
    terms = heights.astype("f4") - (freedom + free) / 2 * terms
    highest = terms.max(0)
    constant = gammaln((freedom + free) / 2) - gammaln(freedom / 2)
    total = np.exp(np.maximum(terms - highest, -60)).sum(0)
    return constant - free / 2 * np.log(freedom * np.pi) + highest + np.log(total)


def refit(
    box: Box, proposal: Mixture, training: Training, modes: int, generator: np.random.Generator
) -> Mixture:
    """Follow the draws, and drop the components that they desert."""
    half = generator.random(len(training.x)) < 0.5
    proposal = mixture.refit(box, proposal, training.x, training.weights, half, generator)
    kept = np.argsort(-proposal.mass, kind="stable")[: modes + MOST_SPARES]
    return proposal.take(kept[proposal.mass[kept] > 1e-7])


def with_births(
    box: Box,
    proposal: Mixture,
    training: Training,
    affordable: float,
    energies: Energies,
    generator: np.random.Generator,
) -> Mixture:
    """Add components at the draws that are covered worst, shaped by the curvature there.

    They get many draws in their first round, or they could not follow a curved ridge any further.
    """
    measurable = int(affordable / (2 * (dimension(box) + 2) ** 2))
    rows = np.argsort(-training.log_ratios, kind="stable")[:SUSPECTS]
    shortfall = -training.energy[rows] - log_density(box, proposal, training.x[rows])
    luck = 3 * shortfall + generator.gumbel(size=len(rows))
    rows = rows[np.argsort(-luck, kind="stable")[: np.clip(measurable, 2, MOST_BIRTHS)]]
    x, energy = training.x[rows], training.energy[rows]
    parents = mixture.assigned(box, proposal, x, generator)
    means, factors = proposal.shapes.take(parents)
    # A draw that is far out in all directions belongs to something wider, around the same centre.
    steps = np.linalg.solve(factors, offsets(box, x, means)[..., None])[..., 0]
    spread = np.median(np.abs(steps), axis=1) / 0.675
    is_wide = (spread > 2) & (dimension(box) > 4)
    factors[is_wide] *= spread[is_wide, None, None]
    means[~is_wide] = x[~is_wide]
    if (local := np.flatnonzero(~is_wide)[:measurable]).size:
        factors[local] = shapes.measure(energies, box, x[local], energy[local]).factors
    return proposal.join(Gaussians(means, factors), np.full(len(x), NEWBORN / len(x)))

"""The importance sampler's proposal: a mixture with heavy tails, which follows weighted draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pisaa_jax.core.spaces import Box
from pisaa_jax.sampling import gaussians, mixture, shapes
from pisaa_jax.sampling.gaussians import Gaussians, dimension, offsets, squared_distances
from pisaa_jax.sampling.modes import Modes
from pisaa_jax.sampling.shapes import Energies

# Each component is a Student-t and, for this share, a Cauchy. Those draws reach every distance,
# which bounds the weights and meets mass that has no peak, such as a slab around a spike.
DEFENSIVE = 0.08
LEAST_FREEDOM = 12  # or the dimension: else the radius would vary far more than a Gaussian's does
BLOCK_ELEMENTS = 2**20  # draws x components at once
MOST_SPARES = 48  # components beyond the modes' own
MOST_BIRTHS, NEWBORN = 6, 0.25  # in a round; and their mass, beside the others' 1
SUSPECTS = 512  # draws among which births are placed
PASSES = 2


class Training(NamedTuple):
    """Draws, weighted for a target with heavier tails than the true one."""

    x: np.ndarray
    energy: np.ndarray
    log_target: np.ndarray
    log_proposal: np.ndarray
    weights: np.ndarray  # with the largest cut down, or a few draws would decide the fit


class Proposal(NamedTuple):
    shapes: Gaussians
    mass: np.ndarray  # the target's share in each component

    @classmethod
    def of(cls, box: Box, modes: Modes) -> "Proposal":
        chosen = mixture.served(box, modes)
        return cls(modes.shapes.take(chosen), modes.mass[chosen] / modes.mass[chosen].sum())

    @property
    def weights(self) -> np.ndarray:
        """Light components get more than their mass, so that a wrong estimate of it shows."""
        roots = np.sqrt(self.mass)
        return 0.8 * self.mass + 0.2 * roots / roots.sum()

    def join(self, shapes: Gaussians, mass: np.ndarray) -> "Proposal":
        mass = np.append(self.mass, mass)
        return Proposal(self.shapes.join(shapes), mass / mass.sum())


def draw(box: Box, proposal: Proposal, count: int, generator: np.random.Generator) -> np.ndarray:
    """Those of `count` draws that fall in the box."""
    free, labels = dimension(box), generator.choice(len(proposal.mass), count, p=proposal.weights)
    freedom = np.where(generator.random(count) < DEFENSIVE, 1, max(LEAST_FREEDOM, free))
    noise = generator.normal(size=(count, free))
    noise *= np.sqrt(freedom / generator.chisquare(freedom))[:, None]
    x = gaussians.shaped(box, proposal.shapes, labels, noise)
    # The density counts each component only within half a period of its mean.
    is_near = 2 * np.abs(x - proposal.shapes.means[labels]) < box.upper - box.lower
    is_inside = np.where(box.periodic, is_near, (x >= box.lower) & (x <= box.upper))
    return box.nearest(x[is_inside.all(1)], np)


def log_density(box: Box, proposal: Proposal, x: np.ndarray) -> np.ndarray:
    """Over the free coordinates, in their own units."""
    free, rows = dimension(box), max(256, BLOCK_ELEMENTS // len(proposal.mass))
    heights = np.log(proposal.weights) - proposal.shapes.log_volumes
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
    """Of Student-t densities. Float32 is several times faster, and errs by under 1e-4."""
    terms = np.log(1 + np.minimum(squares / freedom, 1e37).astype("f4"))
    terms = heights.astype("f4") - (freedom + free) / 2 * terms
    highest = terms.max(0)
    constant = gammaln((freedom + free) / 2) - gammaln(freedom / 2)
    total = np.exp(np.maximum(terms - highest, -60)).sum(0)
    return constant - free / 2 * np.log(freedom * np.pi) + highest + np.log(total)


def refit(
    box: Box, proposal: Proposal, training: Training, modes: int, generator: np.random.Generator
) -> Proposal:
    """Follow the draws by expectation-maximisation, and drop the components that they desert."""
    x, weights = training.x, training.weights / training.weights.sum()
    ess, half = 1 / np.sum(weights**2), generator.random(len(x)) < 0.5
    for _ in range(PASSES):
        labels = mixture.assigned(box, proposal.shapes, proposal.mass, x, generator)[0]
        shapes = mixture.followed(box, proposal.shapes, x, weights, labels, half)
        shares = np.bincount(labels, weights, len(proposal.mass))
        mass = ess * shares + len(shares) * proposal.mass  # the old fit counts as some draws
        proposal = Proposal(shapes, mass / mass.sum())
    kept = np.argsort(-proposal.mass, kind="stable")[: modes + MOST_SPARES]
    kept = kept[proposal.mass[kept] > 1e-7]
    return Proposal(proposal.shapes.take(kept), proposal.mass[kept] / proposal.mass[kept].sum())


def with_births(
    box: Box,
    proposal: Proposal,
    training: Training,
    affordable: float,
    energies: Energies,
    generator: np.random.Generator,
) -> Proposal:
    """Add components at the draws that are covered worst, shaped by the curvature there.

    They get many draws in their first round, or they could not follow a curved ridge any further.
    """
    measurable = int(affordable / (2 * (dimension(box) + 2) ** 2))
    rows = np.argsort(training.log_proposal - training.log_target, kind="stable")[:SUSPECTS]
    shortfall = training.log_target[rows] - log_density(box, proposal, training.x[rows])
    luck = 3 * shortfall + generator.gumbel(size=len(rows))
    rows = rows[np.argsort(-luck, kind="stable")[: np.clip(measurable, 2, MOST_BIRTHS)]]
    x, energy = training.x[rows], training.energy[rows]
    parents = mixture.assigned(box, proposal.shapes, proposal.mass, x, generator)[0]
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

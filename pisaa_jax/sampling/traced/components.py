"""A mixture with a fixed number of components, on the device. Points are columns.

It is the plain call's proposal: each component is a Student-t with a share of a Cauchy.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Box
from pisaa_jax.core.state import Array
from pisaa_jax.moves import jumps
from pisaa_jax.optimize.covariance import NORMAL_MEDIAN
from pisaa_jax.optimize.local.linear_algebra import UNROLLED, product
from pisaa_jax.sampling.proposal import DEFENSIVE, LEAST_FREEDOM, favouring_light

T = TypeVar("T")

NEWBORN = 0.05  # the mass of a component that is put where the mixture fell short
DESERTED = 0.002  # a lighter component may be moved there


class Components(NamedTuple):
    means: Array  # (components, d)
    factors: Array  # (components, d, d), in units of the box's scale
    inverses: Array
    log_volumes: Array
    mass: Array  # 0 for a component that is not in use

    @classmethod
    def of(cls, box: Box, means: Array, factors: Array, mass: Array) -> "Components":
        is_free = box.scale > 0
        factors = jnp.where(is_free & is_free[:, None], factors, jnp.eye(len(is_free)))
        factors = factors.astype(means.dtype)
        return cls(means, factors, jnp.linalg.inv(factors), jnp.linalg.slogdet(factors)[1], mass)

    @property
    def widths(self) -> Array:
        return jnp.sqrt(jnp.sum(self.factors**2, axis=2))

    def squares(self, box: Box, x: Array) -> Array:
        """Return the squared distance from each component to each point, in its own units."""
        whitened = _times(self.inverses, _offsets(box, x[None], self.means[..., None]))
        return _summed(whitened**2)

    def for_jumps(self, box: Box) -> jumps.Mixture:
        weights, unit = favouring_light(self.mass), jnp.where(box.scale > 0, box.scale, np.inf)
        heights = jnp.log(weights) - self.log_volumes
        factors, inverses = self.factors * box.scale[:, None], self.inverses / unit
        return jumps.Mixture(self.means, factors, inverses, weights, heights - heights.max())


def in_batches(function: Callable[..., T], width: int, *arrays: Array) -> T:
    """Apply a function to `width` columns at a time, so that a large batch of runs fits in memory.

    The results have a first axis over the batches.
    """
    parts = [jnp.moveaxis(a.reshape(*a.shape[:-1], -1, width), -2, 0) for a in arrays]
    return lax.map(lambda part: function(*part), parts)


def joined(batches: Array) -> Array:
    return jnp.moveaxis(batches, 0, -2).reshape(*batches.shape[1:-1], -1)


def noise(random: Random, size: int, count: int) -> Array:
    """Return columns from a standard component."""
    freedom, normals = _freedom(size), random.normal((size + 1, count))
    chi_squared = -2 * jnp.log(random.uniform((freedom // 2, count))).sum(0) / freedom
    is_cauchy = random.uniform((count,)) < DEFENSIVE
    return normals[1:] / jnp.where(is_cauchy, jnp.abs(normals[0]), jnp.sqrt(chi_squared))


def draw(box: Box, mixture: Components, noise: Array, places: Array) -> tuple[Array, Array]:
    """Turn noise into draws, and also return which of them lie in the box.

    `places` between 0 and 1 choose the components. Evenly spread, they give each its exact share.
    """
    box, shares = _for_columns(box), jnp.cumsum(favouring_light(mixture.mass))
    chosen = _one_hot(jnp.sum(shares[:-1, None] < places * shares[-1], 0), len(shares), places)
    steps = _by_label(mixture.factors, chosen, noise) * box.scale
    x = product(mixture.means.T, chosen) + steps
    # The density counts each component only within half a period of its mean.
    around = 2 * jnp.abs(steps) - (box.upper - box.lower)
    excess = jnp.where(box.periodic, around, jnp.maximum(box.lower - x, x - box.upper))
    return box.nearest(x), _summed(jnp.maximum(excess, 0) * (box.scale > 0)) == 0


def log_density(box: Box, mixture: Components, x: Array, luck: Array) -> tuple[Array, Array]:
    """Return the log density of such draws, and for each a component, drawn by its part in that."""
    squares, free = mixture.squares(box, x), jnp.sum(box.scale > 0, dtype=x.dtype)
    heights = (jnp.log(favouring_light(mixture.mass)) - mixture.log_volumes)[:, None]

    def student(freedom: int, share: float) -> Array:
        constant = gammaln((freedom + free) / 2) - gammaln(freedom / 2).astype(x.dtype)
        constant += float(np.log(share)) - free / 2 * float(np.log(freedom * np.pi))
        return heights + constant - (freedom + free) / 2 * jnp.log(1 + squares / freedom)

    near, far = student(_freedom(len(x)), 1 - DEFENSIVE), student(1, DEFENSIVE)
    top = jnp.maximum(near, far).max(0)
    parts = jnp.exp(near - top) + jnp.exp(far - top)
    sums = product(jnp.tri(len(parts), dtype=x.dtype), parts)
    units = jnp.log(jnp.where(box.scale > 0, box.scale, 1)).sum()
    return top + jnp.log(sums[-1]) - units, jnp.sum(sums[:-1] < luck * sums[-1], 0, dtype="i4")


def refit(
    box: Box,
    mixture: Components,
    x: Array,
    weights: Array,
    labels: Array,
    width: int,
    repeats: float = 1,
) -> Components:
    """Follow weighted draws by one step of expectation-maximisation.

    A change is shrunk by the part of it that noise explains, which in many dimensions is most.
    It takes `repeats` draws of a chain to make one independent draw.
    """
    count, size = mixture.means.shape

    def moments(x: Array, weights: Array, labels: Array) -> Array:
        chosen = _one_hot(labels, count, x)
        offsets = _offsets(box, x, product(mixture.means.T, chosen))
        z = jnp.where(weights > 0, _by_label(mixture.inverses, chosen, offsets), 0)
        own, squares = chosen * weights, (z[:, None] * z).reshape(size**2, -1)
        sums = [product(own, terms.T) for terms in (weights[None], z, squares)]
        return jnp.concatenate([own.sum(1, keepdims=True), *sums], 1)

    sums = in_batches(moments, width, x, weights, labels).sum(0)
    mass, total = sums[:, 0], jnp.maximum(sums[:, :1], 1e-30)
    effective = jnp.maximum(mass**2 / jnp.maximum(sums[:, 1], 1e-30) / max(repeats, 1), 1e-3)

    def shrunk(change: Array, noise: float) -> Array:
        signal = 1 - noise / effective / jnp.maximum(jnp.sum(change**2, 1), 1e-30)
        return change * (jnp.maximum(signal, 0) * effective / (effective + size))[:, None]

    is_free, identity = box.scale > 0, jnp.eye(size, dtype=x.dtype)
    mean = sums[:, 2 : 2 + size] / total
    shift = shrunk(mean, size)
    missed = mean - shift
    spread = (sums[:, 2 + size :] / total).reshape(count, size, size)
    spread += missed[:, None] * missed[..., None] - mean[:, None] * mean[..., None]
    change = shrunk(((spread - identity) * is_free).reshape(count, -1), size * (size + 1))
    stretch = jnp.linalg.cholesky(identity + change.reshape(spread.shape))
    stretch = jnp.where(jnp.isfinite(stretch).all((1, 2), keepdims=True), stretch, identity)
    means = mixture.means + product(mixture.factors, shift[..., None])[..., 0] * box.scale
    # The old masses count as a few draws, so that chance empties no component.
    mass = mass * weights.sum() / jnp.maximum(jnp.sum(weights**2), 1e-30) + count * mixture.mass
    return Components.of(
        box, box.nearest(means), product(mixture.factors, stretch), mass / mass.sum()
    )


def with_births(
    box: Box, mixture: Components, x: Array, parents: Array, is_wanted: Array
) -> Components:
    """Move the lightest components to these rows of points, with the shapes of their `parents`."""
    new = jax.tree.map(lambda a: a[parents], mixture)
    # A point that is far out in all directions belongs to something wider, around the same centre.
    steps = product(new.inverses, box.displacement(x, new.means)[..., None])[..., 0]
    spread = jnp.median(jnp.abs(steps), axis=1) / NORMAL_MEDIAN
    is_wide = (spread > 2) & (x.shape[1] > 4)
    factors = new.factors * jnp.where(is_wide, spread, 1)[:, None, None]
    means = jnp.where(is_wide[:, None], new.means, x)
    is_deserted = jnp.sort(mixture.mass)[: len(x)] < DESERTED
    new = Components.of(box, means, factors, new.mass)
    return replacing_lightest(mixture, new, is_wanted & is_deserted)


def replacing_lightest(mixture: Components, new: Components, is_wanted: Array) -> Components:
    new = new._replace(mass=jnp.full_like(new.mass, NEWBORN))
    slots = jnp.where(is_wanted, jnp.argsort(mixture.mass)[: len(new.mass)], len(mixture.mass))
    mixture = jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), mixture, new)
    return mixture._replace(mass=mixture.mass / mixture.mass.sum())


def _freedom(size: int) -> int:
    return max(LEAST_FREEDOM, size + size % 2)


def _offsets(box: Box, x: Array, origins: Array) -> Array:
    return _for_columns(box).displacement(x, origins)


def _for_columns(box: Box) -> Box:
    return jax.tree.map(lambda part: part[:, None], box)


def _one_hot(labels: Array, count: int, like: Array) -> Array:
    return (jnp.arange(count)[:, None] == labels).astype(like.dtype)


def _times(matrices: Array, columns: Array) -> Array:
    """Multiply each matrix by its columns. Small products are much faster written out."""
    if (size := matrices.shape[-1]) > UNROLLED:
        return product(matrices, columns)
    return sum(matrices[..., j, None] * columns[..., j, None, :] for j in range(size))


def _summed(columns: Array) -> Array:
    return columns.sum(-2) if columns.shape[-2] > UNROLLED else sum(jnp.unstack(columns, axis=-2))


def _by_label(matrices: Array, chosen: Array, columns: Array) -> Array:
    """Multiply each column by the matrix that its one-hot label has chosen."""
    count, size, _ = matrices.shape
    own = product(matrices.reshape(count, -1).T, chosen).reshape(size, size, -1)
    return _summed(own * columns)

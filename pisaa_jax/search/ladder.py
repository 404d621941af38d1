"""The temperatures of an anneal, and the measurements that set them."""

import jax.numpy as jnp
from jax import Array

from pisaa_jax.search.finds import RAW
from pisaa_jax.search.recipe import Recipe
from pisaa_jax.search.state import Search

HOTTEST, COLDEST = 2.5, 0.12  # times the temperature at which basins start to trap
BEFORE_A_WALK = 2.0, 0.5  # colder chains only choose between near minima, as walkers do better
# Evidence lowers the scale only when it is this far off, because each measurement is rough.
FAR_OFF = 10
LOWEST_MINIMA = 8


def ends(
    recipe: Recipe, scale: Array, stalls: Array, walks: Array | bool = False
) -> tuple[Array, Array]:
    """The temperatures between which a round cools."""
    usual = scale * jnp.where(walks, jnp.array(BEFORE_A_WALK), jnp.array([HOTTEST, COLDEST]))
    high, low = recipe.ladder[:2] if recipe.ladder else usual
    # In case the scale is too cold, every other stalled round starts hotter.
    high *= 3.0 ** ((stalls % 2 == 0) * (stalls // 2).clip(0, 8))
    return (high, low) if recipe.cools else (high * (low / high) ** 0.5,) * 2


def spread(energies: Array) -> Array:
    """A standard deviation from the low side, where no singularity can inflate it."""
    energies = jnp.sort(energies.ravel())
    last = jnp.maximum(jnp.isfinite(energies).sum() - 1, 0)
    place = jnp.array([0.1, 0.5], energies.dtype) * last
    below, above = energies[jnp.floor(place).astype("i4")], energies[jnp.ceil(place).astype("i4")]
    low, middle = below + (above - below) * (place % 1)
    # On a plateau most values tie; then the first step up gives the scale.
    step = jnp.where(energies > energies[0], energies - energies[0], jnp.inf).min()
    return jnp.where(middle > low, (middle - low) / 1.28, jnp.where(step < jnp.inf, step, 0.0))


def felt(recipe: Recipe, energies: Array) -> Array:
    """The temperature that would explain the spread of these energies; 0 if they have none."""
    return spread(energies) / jnp.sqrt(recipe.dimension)


def tolerance(recipe: Recipe, state: Search) -> Array:
    """Energies closer than this to the best count as the same minimum."""
    size, small = jnp.abs(state.best_energy), 1e-2 * state.annealing.scale
    size = jnp.where(size < jnp.inf, size, 0.0)
    if recipe.slopes is not None:  # polished minima agree to several digits, whatever the scale
        small = jnp.minimum(small, 1e-4 * size)
    return small + 8 * jnp.finfo(size.dtype).eps * size + state.findings.resolution


def is_rugged(recipe: Recipe, state: Search) -> Array:
    """Whether the polished chains have ended in clearly different minima."""
    return spread(state.descents.minima) > FAR_OFF * tolerance(recipe, state)


def scale_after_round(recipe: Recipe, state: Search) -> Array:
    """The quench gives the first scale. Then the gaps between the best minima hold it in check."""
    annealing, finds = state.annealing, state.findings.finds
    # The tolerance rests on the scale, so it cannot be trusted to tell minima apart here.
    same = jnp.minimum(
        tolerance(recipe, state), 1e-4 * jnp.abs(finds.energy) + state.findings.resolution
    )
    is_new = jnp.diff(finds.energy, prepend=-jnp.inf) > FAR_OFF * same
    is_minimum = is_new & jnp.isfinite(finds.energy)
    if recipe.slopes is not None:
        is_minimum &= finds.depth > RAW
    # Only the lowest, since many searches may be caught far above all that matters.
    is_minimum &= jnp.cumsum(is_minimum) <= LOWEST_MINIMA
    by_finds = felt(recipe, jnp.where(is_minimum, finds.energy, jnp.inf))
    scale = annealing.scale
    if recipe.quenches:
        scale = jnp.where(state.place.round == 0, _after_quench(recipe, state), scale)
    leeway = FAR_OFF if recipe.quenches else 2
    # Wide gaps prove nothing, as a descent from a random point may end anywhere.
    is_too_hot = (is_minimum.sum() >= 3) & (by_finds > 0) & (scale > leeway * by_finds)
    return jnp.where(is_too_hot, 2 * by_finds, scale)


def _after_quench(recipe: Recipe, state: Search) -> Array:
    quenched = state.annealing.chains.energy
    scale = felt(recipe, quenched)
    if recipe.slopes is not None:
        # True minima say more than half-quenched chains, unless they are all the same one.
        minima = state.descents.minima
        by_minima = felt(recipe, minima)
        scale = jnp.where(
            by_minima > 1e-4 * jnp.abs(quenched.min() - minima.min()), by_minima, scale
        )
    return jnp.where(scale > 0, scale, state.annealing.temperature)

"""Ways to perturb a point out of its basin. Basin hopping learns which of them pay.

Most act on a run of neighbouring coordinates, which is what turns or regrows part of a chain, or
moves an atom. Each comes in two sizes, and reads `x` as one array or as two of one length, such as
two angles for each bond.
"""

import jax.numpy as jnp
from jax import Array

from pisaa_jax.core.random import Random
from pisaa_jax.core.spaces import Box
from pisaa_jax.xla.compiling import lookup, store

(
    SHAKE,  # every coordinate, a little
    SCATTER,  # a few coordinates, far
    REGROW,  # a short run, far
    TURN,  # add one number to a run
    REVERSE,  # a run
    SLIDE,  # a run round by a few places
    CROSS,  # take the partner's run
    SPLICE,  # likewise, shifted and perhaps mirrored to join at both ends
    TRANSPLANT,  # likewise, from anywhere in the partner, and perhaps reversed
) = KINDS = range(9)
VARIANTS = 4
COUNT = len(KINDS) * VARIANTS
# Of the box's scale:
JITTER, SHORTEST_SHAKE, NEAR, FAR, TURNING = 0.003, 0.015, 0.08, 0.25, 0.15


def perturbed(box: Box, random: Random, number: Array, x: Array, partner: Array) -> Array:
    """`x` after the perturbation of this `number`, which is below `COUNT`."""
    kind, is_double = number // VARIANTS, number % VARIANTS >= 2
    size = ((number % 2).astype(x.dtype) + random.uniform()) / 2
    # Two arrays are lined up at their ends, since the first angle of a chain is often left out.
    span = jnp.where(is_double, (x.size + 1) // 2, x.size).astype("i4")
    index = jnp.arange(x.size, dtype="i4")
    offset = jnp.where(index >= span, x.size - span, 0)
    place = index - offset
    start, stop = store(_run(random, kind, size, span))
    is_inside, length = (place >= start) & (place < stop), stop - start

    def at(values: Array, place: Array) -> Array:
        return store(lookup(values, store(jnp.clip(offset + place, 0, x.size - 1))))

    is_forward, elsewhere = random.uniform() < 0.5, random.integer(span - length + 1)
    slide = jnp.where(is_forward, 1, -1).astype("i4") * (1 + random.integer(3))
    sources = {
        REVERSE: start + stop - 1 - place,
        SLIDE: start + (place - start + slide) % length,
        TRANSPLANT: elsewhere + jnp.where(is_forward, place - start, stop - 1 - place),
    }
    new = at(jnp.where(kind >= CROSS, partner, x), _for(kind, sources, place))
    joint, sign = jnp.where(start > 0, start, stop - 1), jnp.sign(random.uniform() - 0.5)
    new = jnp.where(kind >= SPLICE, sign * (new - at(new, joint)) + at(x, joint), new)
    follows = (kind >= SPLICE) & (place >= stop) & (start > 0)
    new = jnp.where(is_inside, new, x + follows * (at(new, stop - 1) - at(x, stop - 1)))

    luck = random.uniform(x.shape)
    deviations = {
        SHAKE: SHORTEST_SHAKE * 5**size,
        SCATTER: FAR * (luck <= jnp.maximum(luck.min(), 6**size / x.size)),
        REGROW: is_inside * jnp.where(is_forward, FAR, NEAR),
    }
    step = _for(kind, deviations, JITTER) * random.normal(x.shape)
    turn = TURNING * jnp.where(index >= span, random.normal(), random.normal())
    return _inside(box, new + (step + (kind == TURN) * is_inside * turn) * box.scale)


def _run(random: Random, kind: Array, size: Array, span: Array) -> tuple[Array, Array]:
    """Where a run starts and stops. Every place is as likely to be in it."""
    room = span.astype(size.dtype)
    length = jnp.where(kind == REGROW, 1 + (room / 4) ** size, 2 * (0.35 * room) ** size)
    length = jnp.where(kind >= CROSS, 1 + room * (0.1 + 0.6 * size), length).astype("i4").clip(1)
    start = random.integer(span + length - 1) - length + 1
    return jnp.maximum(start, 0), jnp.minimum(start + length, span)


def _for(kind: Array, values: dict[int, Array], default: Array | float) -> Array:
    for key, value in values.items():
        default = jnp.where(kind == key, value, default)
    return jnp.asarray(default)


def _inside(box: Box, x: Array) -> Array:
    """Wrap what passes one bound in at the other, so that bounded angles behave as angles."""
    width = box.upper - box.lower
    wrapped = x - jnp.floor((x - box.lower) / width) * width
    is_outside = (x < box.lower) | (x > box.upper)
    return box.nearest(jnp.where(is_outside & jnp.isfinite(wrapped), wrapped, x))

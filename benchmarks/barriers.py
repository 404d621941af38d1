"""Densities that a mixture fits badly: PISAA's chains with θ and without, and parallel tempering.

Each has two parts of known weight, and every sampler gets the same number of evaluations. A cell is
the root mean square error of the first part's weight, and the runs that left a note.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common

WEIGHT, HALF = 0.3, 8.0
TEMPERATURES, LADDERS = 24, 2


class Density(NamedTuple):
    parts: Callable  # from a point to the log of each part's normalised density
    dim: int

    def __call__(self, x):
        return jax.nn.logsumexp(jnp.stack(self.parts(x)) + np.log([WEIGHT, 1 - WEIGHT]))

    def share(self, x):
        return jnp.exp(self.parts(x)[0] + np.log(WEIGHT) - self(x))


def shells(x):
    """Each is 100 times thinner than it is wide. Their common constant is left out."""

    def shell(centre, radius):
        distance = jnp.sqrt(jnp.sum((x - centre) ** 2) + 1e-12)
        return -(((distance / radius - 1) / 0.01) ** 2) / 2 - x.size * np.log(radius)

    return shell(-2.5, 1.5), shell(2.0, 3.0)


def transition(x):
    """A narrow phase beside the middle of a wide one. No energy lies between theirs."""
    normal = jax.scipy.stats.norm.logpdf
    return normal(x, 0.3, 0.2).sum(), normal(x, 0.0, 1.0).sum()


def ridges(x):
    """In each part, every pair of coordinates lies along a parabola."""

    def ridge(y, width):
        along, across = y[::2], y[1::2] - 0.7 * (y[::2] ** 2 - 1)
        normal = jax.scipy.stats.norm.logpdf
        return normal(along, 0, 0.8).sum() + normal(across, 0, width).sum()

    return ridge(x + 2, 0.25), ridge(2 - x, 0.3)


DENSITIES = {
    "Two thin shells, 6-D": Density(shells, 6),
    "A first-order transition, 16-D": Density(transition, 16),
    "Two curved ridges, 32-D": Density(ridges, 32),
}


def ours(density, evaluations, seed, **keywords):
    bounds = [(-HALF, HALF)] * density.dim
    samples = pj.sample(
        density.__call__, bounds, max_evaluations=evaluations, seed=seed, **keywords
    )
    weights = jnp.exp(samples.log_weights)
    has_note = ~jnp.asarray(samples.success) | bool(samples.diagnostics)
    return weights @ jax.vmap(density.share)(samples.draws), has_note


@functools.partial(jax.jit, static_argnums=(0, 1))
def tempering(density, evaluations, seed):
    """Random walks that adapt in the first half, on a geometric ladder up to a flat box."""
    steps, shape = evaluations // (TEMPERATURES * LADDERS), (LADDERS, TEMPERATURES)
    evaluate, (first, key) = jax.vmap(jax.vmap(density)), jax.random.split(jax.random.key(seed))
    x = jax.random.uniform(first, (*shape, density.dim), minval=-HALF, maxval=HALF)
    betas = jnp.minimum(10 / evaluate(x).std(), 0.1) ** jnp.linspace(0, 1, TEMPERATURES)

    def step(loop, turn):
        x, logs, sizes = loop
        keys = jax.random.split(jax.random.fold_in(key, turn), 3)
        new = x + sizes[..., None] * jax.random.normal(keys[0], x.shape)
        new_logs = jnp.where((jnp.abs(new) < HALF).all(2), evaluate(new), -np.inf)
        moves = jnp.log(jax.random.uniform(keys[1], shape)) < betas * (new_logs - logs)
        x, logs = jnp.where(moves[..., None], new, x), jnp.where(moves, new_logs, logs)
        sizes *= jnp.exp(0.02 * (turn < steps // 2) * (moves - 0.234))
        rungs = jnp.arange(TEMPERATURES)
        mates = jnp.clip(rungs + 1 - 2 * ((rungs + turn) % 2), 0, TEMPERATURES - 1)
        luck = jax.random.uniform(keys[2], shape)[:, jnp.minimum(rungs, mates)]
        swaps = jnp.log(luck) < (betas - betas[mates]) * (logs[:, mates] - logs)
        x, logs = (
            jnp.where(swaps[..., None], x[:, mates], x),
            jnp.where(swaps, logs[:, mates], logs),
        )
        return (x, logs, sizes), jax.vmap(density.share)(x[:, 0])

    shares = jax.lax.scan(step, (x, evaluate(x), jnp.full(shape, 0.3)), jnp.arange(steps))[1]
    return shares[steps // 2 :].mean(), False


SAMPLERS = {
    "Default": ours,
    "Chains": functools.partial(ours, population=32),
    "Chains, θ off": functools.partial(ours, population=32, gain=0.0),
    "Default, in a trace": jax.jit(ours, static_argnums=(0, 1)),
    "Chains, in a trace": jax.jit(functools.partial(ours, population=32), static_argnums=(0, 1)),
    "Parallel tempering": tempering,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1_000_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 106))
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS))
    flags = parser.parse_args()
    common.print_header("Density", *flags.samplers)
    for name, density in DENSITIES.items():
        cells = []
        for sampler in flags.samplers:
            with warnings.catch_warnings(action="ignore"):
                runs = [SAMPLERS[sampler](density, flags.evaluations, seed) for seed in flags.seeds]
            shares, notes = np.transpose(runs)
            silent = np.sum((np.abs(shares - WEIGHT) > 0.1) & (notes == 0))
            error = np.sqrt(np.mean((shares - WEIGHT) ** 2))
            cells.append(f"{error:.3f}; {notes.sum():.0f} noted, {silent} wrong in silence")
        common.print_row(name, *cells)


if __name__ == "__main__":
    main()

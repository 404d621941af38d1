"""Levels, the estimate and the loop, each against exact draws."""

import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.core import acceptance
from pisaa_jax.core import algorithm as core
from pisaa_jax.core.pytree import replace
from pisaa_jax.core.schedules import PowerLaw
from pisaa_jax.sampling.volumes import bottlenecks, chains, estimate, levels
from pisaa_jax.sampling.volumes.levels import Levels
from tests.helpers import SEED

WHOLE = Levels.whole(1, np.dtype("f4"))


def test_new_levels_cut_the_volume_by_e_each():
    energy = np.random.default_rng(SEED).random(100_000, "f4")
    new = levels.lowered(WHOLE, energy, room=9, dimension=2)
    np.testing.assert_allclose(np.log(new.edges), [-3, -2, -1], atol=0.07)
    masses = np.diff(new.edges, prepend=0, append=1)
    np.testing.assert_allclose(new.log_mass, np.log(masses), atol=0.07)
    assert levels.lowered(WHOLE, energy, room=0, dimension=2).size == 1


def test_no_edge_parts_an_energy_from_its_rounded_copies():
    generator = np.random.default_rng(SEED)
    atoms = generator.choice([-8.0, -4.0, -2.0], 10_000, p=[0.01, 0.04, 0.95])
    energy = (atoms * (1 + 1e-6 * generator.normal(size=len(atoms)))).astype("f4")
    np.testing.assert_allclose(levels.lowered(WHOLE, energy, 9, 2).edges, [-6, -3], atol=0.01)
    assert levels.lowered(WHOLE, energy[atoms == -2], 9, 2).size == 1


def test_flows_give_the_masses_before_the_histogram_does():
    """Walkers between 12 levels, under a θ that is wrong by 0.2 a level, from an even spread."""
    generator, size = np.random.default_rng(SEED), 12
    records = [np.arange(24_000) % size]
    for _ in range(32):
        step = generator.choice([-1, 1], len(records[0]))
        moves = generator.random(len(step)) < np.exp(0.2 * step)
        records.append(np.clip(records[-1] + step * moves, 0, size - 1))
    known = Levels(np.arange(size - 1) + 0.5, np.zeros(size), np.zeros((1, size)))
    found = estimate.volumes(known, np.zeros(size), np.array(records, float), replicates=16)
    rows = found.log_sum(np.where(found.level == 0, 0.0, -np.inf))
    truth = -np.log(np.exp(0.2 * np.arange(size)).sum())
    error = estimate.jackknife_error(rows)
    assert abs(rows[0] - truth) < 5 * error < 0.2
    assert np.log(np.mean(np.array(records) == 0)) - truth > 0.5


def largest_error(move):
    """Of the shares of the levels, in standard errors, from exact draws of the biased density."""
    generator, count, theta = np.random.default_rng(SEED), 16_000, np.array([-3.0, -2, -0.5, 0])
    known = Levels(np.array([0.3, 0.6, 1.2], "f4"), theta, np.log([[0.3, 0.7, 1.5, 3]]))
    x = generator.uniform(-1, 1, (600_000, 4)).astype("f4")
    level = known.locate((x**2).sum(1))
    is_kept = generator.random(len(x)) < np.exp(theta[0] - theta[level])
    x, shares = x[is_kept][:count].reshape(-1, 4, 4), np.bincount(level[is_kept]) / is_kept.sum()
    problem = pj.Problem(lambda x: jnp.sum(x**2), pj.Box([-1] * 4, 1))
    algorithm = pj.pisaa(problem, 4, gain=0.0, moves=[move], adaptation=0.0)
    algorithm = replace(
        algorithm, partition=chains.Edges.of(known, 4), temperature=PowerLaw(np.inf)
    )
    keys = generator.integers(2**32, size=(len(x), 2), dtype="u4")
    state = core.begin(algorithm, keys, x, (x**2).sum(2))
    state = state._replace(theta=np.tile(theta.astype("f4"), (len(x), 1)))
    records = chains.chunk(algorithm, state, np.array([40], "i4"))[1]
    assert records.counts[1].sum() > 0.1 * records.counts[0].sum()
    ends = np.bincount(known.locate(np.ravel(records.energy)), minlength=4) / count
    return np.abs((ends - shares) / np.sqrt(shares * (1 - shares) / count)).max()


@pytest.mark.parametrize("index", [0, 1])
def test_steps_by_level_keep_the_biased_density_and_need_their_correction(index, monkeypatch):
    move = chains.box_moves()[index][0]
    assert largest_error(move) < 4.5
    monkeypatch.setattr(acceptance, "_step_correction", lambda *_: 0.0)
    assert largest_error(replace(move, name="compiled anew")) > 9


def test_the_loop_locates_as_the_host_does():
    known = Levels(np.arange(47, dtype="f4"), np.zeros(48), np.zeros((1, 48)))
    energy = np.arange(-1, 49, 0.5, dtype="f4")
    for room in (48, 300):
        located = chains.Edges.of(known, room).locate(jnp.asarray(energy))
        np.testing.assert_array_equal(located, known.locate(energy))


def test_two_basins_that_only_share_a_level_are_a_bottleneck():
    generator = np.random.default_rng(SEED)
    mixed = generator.integers(0, 90, (500, 16))
    assert bottlenecks.lowest_trusted(mixed, 90) == 0 and not bottlenecks.lifts(mixed, 90).any()
    apart = np.hstack([generator.integers(*ends, (500, 16)) for ends in ((0, 41), (40, 90))])
    assert bottlenecks.lowest_trusted(apart, 90) == 59
    np.testing.assert_array_equal(np.flatnonzero(bottlenecks.lifts(apart, 90)), np.arange(40))
    assert not bottlenecks.lifts(apart[:, 12:], 90).any()  # four chains may be stuck by chance

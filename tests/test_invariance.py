"""Chains that start as exact draws from the biased target must stay so, whatever the move.

The target has six free coordinates and a fixed one: two pile up against a wall, two are periodic
with mass on the seam, and the rest are coupled. Exact draws come from rejection sampling.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.core import acceptance, sweeps
from pisaa_jax.core.pytree import replace
from pisaa_jax.moves.dilations import Funnels, dilate
from pisaa_jax.moves.jumps import Marginals, Mixture, jump, redraw
from tests.helpers import SEED, evolve, subregion

pytestmark = pytest.mark.slow

LOWER = np.array([0.0, 0.0, 0.0, -1.0, -2.0, -20.0, 2.0])
UPPER = np.array([2.0, 1.0, 2 * np.pi, 1.0, 2.0, 20.0, 2.0])
PERIODIC = np.array([0, 0, 1, 1, 0, 0, 0], bool)
TEMPERATURE = 1.3
PARTITION = pj.Partition.uniform(2.0, 6.5, edges=4)
THETA = np.array([1.0, 0.2, 0.7, -0.5, 0.0])
REPLICATES, ITERATIONS = 4000, 30
LIMIT = 4.7  # standard errors; about 900 comparisons in all fail by chance once in 400 runs


def energy(x, xp=jnp):
    walls = 1.5 * x[0] + 2 * (1 - x[1])
    seams = 2 - xp.cos(x[2] - 0.3) + xp.cos(np.pi * x[3])
    return walls + seams + (x[4] - 0.5 * x[0]) ** 2 + 0.5 * (x[5] / 10 - 0.4 * x[4]) ** 2


PROBLEM = pj.Problem(energy, pj.Box(LOWER, UPPER, PERIODIC))


@functools.cache
def exact_draws():
    generator = np.random.default_rng(SEED)
    x = generator.uniform(LOWER, UPPER, (8_000_000, 7))
    values = energy(x.T, np)
    chance = np.exp(-values / TEMPERATURE - THETA[subregion(PARTITION, values)] + 1.0)
    assert chance.max() <= 1
    return x[generator.random(len(x)) < chance]


def features(x):
    values = energy(np.moveaxis(x, -1, 0), np)
    scaled = (x[..., :6] - LOWER[:6]) / (UPPER - LOWER)[:6]
    columns = [values, *(subregion(PARTITION, values) == j for j in range(5))]
    columns += [x[..., 0] * x[..., 4], x[..., 4] * x[..., 5], x[..., 0] < 0.1, np.cos(x[..., 2])]
    return np.concatenate([scaled, (scaled - 0.5) ** 2, np.stack(columns, -1)], -1)


def largest_error(move, population=4):
    """In standard errors, over the features of single chains and of pairs."""
    draws, count = exact_draws(), REPLICATES * population
    start, reference = draws[:count].reshape(REPLICATES, population, 7), features(draws[count:])
    iterations = ITERATIONS * (population if move.one_pair else 1)
    state = evolve(PROBLEM, move, start, TEMPERATURE, PARTITION, THETA, iterations)
    end = np.asarray(state.population, float)
    assert state.counts.accepted.sum() > 0.03 * state.counts.proposed.sum()
    assert (end >= LOWER).all() and (end <= UPPER).all()
    np.testing.assert_allclose(state.energy, energy(np.moveaxis(end, -1, 0), np), atol=1e-4)

    standard = (features(end) - reference.mean(0)) / reference.std(0)
    singles = standard.mean((0, 1)) / np.sqrt(1 / count + 1 / len(reference))
    # Chains must also stay independent, which fails if a partner moves at the same time.
    products = (standard.sum(1) ** 2 - (standard**2).sum(1))[:, :7]
    pairs = products.mean(0) / products.std(0) * np.sqrt(REPLICATES)
    return max(np.abs(singles).max(), np.abs(pairs).max())


def a_jump():
    generator = np.random.default_rng(1)
    unit = np.where(UPPER > LOWER, UPPER - LOWER, 1.0)
    shapes = np.eye(7) + 0.2 * np.tril(generator.normal(size=(2, 7, 7)), -1)
    shapes[:, 6, :6] = 0
    shapes[:, :6] *= np.array([0.22, 0.3])[:, None, None]
    factors, weights = shapes * unit[:, None], np.array([0.7, 0.3])
    means = np.array([[0.5, 0.7, 0.3, 0.9, 0.2, 0, 2], [0.9, 0.5, 6, -0.8, 0, 3, 2]])
    heights = np.log(weights) - np.linalg.slogdet(shapes)[1]
    return jump(Mixture(means, factors, np.linalg.inv(factors), weights, heights))


def a_redraw():
    """Its histograms are uneven, and leave part of the box out."""
    edges = LOWER[:, None] + (UPPER - LOWER)[:, None] * np.array([0.05, 0.1, 0.3, 0.3, 0.4, 0.9])
    return redraw(Marginals(edges, np.array([0.3, 0.2, 0.1, 0.1, 0.2, 0.1, 0])))


def a_dilation():
    """Two flows: one skew, with a shift; and one towards a wall."""
    axes = np.tile(np.eye(7), (2, 1, 1))
    axes[0, 4, 5], axes[0, 5, 4] = 0.05, 3
    centres = np.array([[0, 0, 0, 0, 0.3, 1, 0], [0, 1, 0, 0, 0, 0, 0.0]])
    powers = np.array([[0, 0, 0, 0, 1, 0.5, 0], [1, 2, 0, 0, 0, 0, 0]])
    shifts = np.array([[0.5, 0, 0, 0, 0, 0, 0], [0] * 7])
    return dilate(Funnels(centres, axes, np.linalg.inv(axes), powers, shifts))


MOVES = {
    "metropolis": pj.moves.metropolis(0.15),
    "hit_and_run": pj.moves.hit_and_run(0.4),
    "k_point_mutation": pj.moves.k_point_mutation(2, 0.3),
    "leap": pj.moves.leap(),
    "ingber": pj.moves.ingber(0.01),
    "k_point_crossover": pj.moves.k_point_crossover(),
    "snooker": pj.moves.snooker(0.3),
    "linear": pj.moves.linear(),
    "differential": pj.moves.differential(),
    "hamiltonian": pj.moves.hamiltonian(5, 0.15),
    "jump": a_jump(),
    "redraw": a_redraw(),
    "dilate": a_dilation(),
    "scaled metropolis": pj.moves.metropolis(0.3, by_subregion=True),
    "scaled hit_and_run": pj.moves.hit_and_run(0.8, by_subregion=True),
    "scaled k_point_mutation": pj.moves.k_point_mutation(1, 0.8, by_subregion=True),
    "scaled snooker": pj.moves.snooker(0.6, by_subregion=True),
    "one k_point_crossover": pj.moves.k_point_crossover(3, one_pair=True),
    "one snooker": pj.moves.snooker(0.3, one_pair=True),
    "one linear": pj.moves.linear(one_pair=True),
}


@pytest.mark.parametrize("name", MOVES)
def test_move_leaves_the_biased_target_invariant(name):
    assert largest_error(MOVES[name]) < LIMIT


@pytest.mark.parametrize("name", ["k_point_crossover", "differential"])
def test_crossovers_with_an_odd_population(name):
    assert largest_error(MOVES[name], population=5) < LIMIT


@pytest.mark.parametrize(
    ("name", "population"), [("scaled snooker", 8), ("linear", 9), ("differential", 16)]
)
def test_crossovers_of_a_whole_population_in_order(name, population):
    assert largest_error(MOVES[name], population) < LIMIT


def test_a_crossover_with_many_partners():
    def weighted_differences(random, x, context):
        # Symmetric only if no order of the partners is favoured.
        a, b, _, d, e = context.partners
        return x + 0.2 * (a - e) + 0.1 * (d - b), 0.0

    assert largest_error(pj.Move(weighted_differences, "crossover", partners=5), 10) < LIMIT


@pytest.mark.parametrize("name", ["snooker", "hamiltonian", "jump", "redraw", "dilate"])
def test_the_check_fails_without_the_moves_correction(name):
    def uncorrected(*arguments):
        proposal = MOVES[name].propose(*arguments)
        kept = jnp.where(proposal.log_correction > -jnp.inf, 0.0, -jnp.inf)
        return proposal._replace(log_correction=kept)

    move = replace(MOVES[name], propose=pj.Move(uncorrected).propose)
    assert largest_error(move) > 2 * LIMIT


def test_the_check_fails_without_the_correction_for_scaling(monkeypatch):
    monkeypatch.setattr(acceptance, "_step_correction", lambda *_: 0.0)
    assert largest_error(replace(MOVES["scaled metropolis"], name="compiled anew")) > 2 * LIMIT


def test_the_check_fails_without_the_correction_for_choosing_a_pair(monkeypatch):
    def settle(context, chains, proposal, _):
        both = lambda ratio, _: jnp.tile(ratio.reshape(2, -1).sum(0), 2)  # noqa: E731
        return acceptance.settle(context, chains, proposal, both)

    monkeypatch.setattr(sweeps, "settle", settle)
    assert largest_error(replace(MOVES["one k_point_crossover"], name="compiled anew")) > 2 * LIMIT


def test_hamiltonian_stays_exact_with_a_wrong_gradient():
    import jax

    def misleading(x):
        return jax.lax.stop_gradient(energy(x)) + (x[0] - jax.lax.stop_gradient(x[0])) * jnp.sqrt(
            x[4]
        )

    start = exact_draws()[:16000].reshape(4000, 4, 7)
    problem = pj.Problem(lambda x: jnp.where(x[4] < 0, energy(x), misleading(x)), PROBLEM.space)
    state = evolve(problem, MOVES["hamiltonian"], start, TEMPERATURE, PARTITION, THETA, 30)
    reference = energy(exact_draws()[16000:].T, np)
    assert state.counts.accepted.sum() > 0.1 * state.counts.proposed.sum()
    assert abs(state.energy.mean() - reference.mean()) < LIMIT * reference.std() / np.sqrt(12000)

"""Discrete moves against exact enumeration, under a non-zero θ."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chisquare

import pisaa_jax as pj
from pisaa_jax.core.pytree import replace
from tests.helpers import SEED, evolve, subregion

pytestmark = pytest.mark.slow

THETA = np.array([1.5, 0.3, 0.9, -0.6])
CHANCE = 1e-5  # of a false alarm in each test


@functools.cache
def tiny(name):
    """A problem, all its individuals, and a temperature."""
    if name == "image":
        problem = pj.problems.image_restoration([[0, 1, 1], [1, 0, 1]], a=0.6, b=0.35)
        states = np.array(list(itertools.product([0, 1], repeat=6)), np.uint8).reshape(-1, 2, 3)
        return problem, states, 1.2
    generator = np.random.default_rng(0)
    a = generator.integers(3, size=30)
    table = {
        "a": a,
        "b": (a + (generator.random(30) < 0.4)) % 2,
        "c": generator.integers(2, size=30),
    }
    table["d"] = table["b"] ^ table["c"] ^ (generator.random(30) < 0.3)
    problem = pj.problems.bayesian_network(table, 2, edge_penalty=0.2, forbidden=[("c", "a")])
    possible = [np.flatnonzero(np.isfinite(row)) for row in problem.families.energy]
    graphs = [np.array([[0] * 4, [0] * 4, family]) for family in itertools.product(*possible)]
    parents = [np.argwhere(problem._matrix(graph)) for graph in graphs]
    states = []
    for order in itertools.permutations(range(4)):
        place = np.argsort(order)
        fits = [(place[edges[:, 0]] < place[edges[:, 1]]).all() for edges in parents]
        states += [[order, place, graph[2]] for graph in itertools.compress(graphs, fits)]
    return problem, np.array(states, np.int32), 4.0


@functools.cache
def exact(name):
    problem, states, temperature = tiny(name)
    energies = np.array([problem.exact_energy(x) for x in states])
    low, high = np.quantile(energies, [0.15, 0.75]) + 0.0123
    partition = pj.Partition.uniform(low, high, edges=3)
    weights = np.exp(-(energies - low) / temperature - THETA[subregion(partition, energies)])
    return partition, energies, weights / weights.sum()


def p_value(name, move, from_exact_draws=True):
    (problem, states, temperature), (partition, energies, chances) = tiny(name), exact(name)
    start = np.random.default_rng(SEED).choice(len(states), (20_000, 2), p=chances)
    start = states[start if from_exact_draws else 0 * start]
    iterations = 25 if from_exact_draws else 400
    state = evolve(problem, move, start, temperature, partition, THETA, iterations)
    number = {x.tobytes(): i for i, x in enumerate(states)}
    ends = [
        number[x.tobytes()] for x in np.asarray(state.population).reshape(-1, *states.shape[1:])
    ]
    np.testing.assert_allclose(np.ravel(state.energy), energies[ends], atol=1e-4)
    assert np.mean((state.population != start).any((2, 3))) > 0.3
    return chisquare(np.bincount(ends, minlength=len(states)), len(ends) * chances).pvalue


def move_named(name, move_name):
    problem = tiny(name)[0]
    moves = [entry[0] if isinstance(entry, tuple) else entry for entry in problem.moves]
    moves += [*problem.paper_moves(), pj.moves.k_point_crossover()]
    return next(move for move in moves if move.name == move_name)


@pytest.mark.parametrize(
    ("name", "move"),
    [("image", m) for m in ("pixel_gibbs", "two_point_crossover", "colour_sweep")]
    + [("image", "k_point_crossover")]
    + [("network", m) for m in ("order_swap", "skeletal", "double_skeletal")]
    + [("network", m) for m in ("toggle_parent", "rewire")],
)
def test_move_keeps_the_exact_distribution(name, move):
    assert p_value(name, move_named(name, move)) > CHANCE


@pytest.mark.parametrize("move", ["pixel_gibbs", "colour_sweep"])
def test_image_moves_reach_it_from_one_start(move):
    assert p_value("image", move_named("image", move), from_exact_draws=False) > CHANCE


def test_the_check_fails_without_the_sweeps_correction():
    sweep = move_named("image", "colour_sweep")

    def uncorrected(*arguments):
        return sweep.propose(*arguments)._replace(log_correction=jnp.zeros(()))

    assert p_value("image", replace(sweep, propose=pj.Move(uncorrected).propose)) < 1e-20

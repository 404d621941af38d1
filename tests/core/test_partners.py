import graphlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pisaa_jax as pj
from pisaa_jax.core.sweeps import _distinct
from tests.helpers import SEED, bowl


def test_every_sequence_of_partners_is_equally_likely():
    words = np.random.default_rng(SEED).integers(2**32, size=(4, 20_000), dtype=np.uint32)
    sequences, counts = np.unique(np.array(_distinct(list(words), 5)), axis=1, return_counts=True)
    assert all(len(set(sequence)) == 4 for sequence in sequences.T) and len(counts) == 120
    assert stats.chisquare(counts).pvalue > 1e-5


@pytest.mark.parametrize(("partners", "population"), [(3, 6), (5, 10), (7, 30)])
def test_a_crossover_gets_as_many_distinct_partners_as_it_asks(partners, population):
    def stay_if_distinct(random, x, context):
        assert len(context.partners) == partners
        everyone = jnp.concatenate([x, *context.partners])
        return x, jnp.where(jnp.diff(jnp.sort(everyone)).all(), 0.0, -jnp.inf)

    move = pj.Move(stay_if_distinct, "crossover", partners=partners)
    algorithm = pj.pisaa(pj.Problem(bowl, pj.Box([0], [1])), population, 1.0, moves=[move])
    start = algorithm.init(jax.random.key(SEED), np.linspace(0, 1, population)[:, None])
    counts = pj.run(algorithm, start, 50)[0].counts
    assert counts.accepted.sum() == counts.proposed.sum() == 50 * population


@pytest.mark.parametrize(("partners", "population"), [(1, 8), (2, 17)])
def test_no_chain_reads_a_partner_that_has_to_move_before_it(partners, population):
    """Each chain writes down its partners. They must all come later in one order of the chains."""

    def write_down(random, x, context):
        return jnp.stack([x[0], *(partner[0] for partner in context.partners)]), 0.0

    box = pj.Box([-1] * (1 + partners), population)
    move = pj.Move(write_down, "crossover", partners=partners)
    algorithm = pj.pisaa(pj.Problem(lambda x: 0 * x[0], box), population, 1.0, 0.0, moves=[move])
    start = np.full((population, 1 + partners), -1.0)
    start[:, 0] = np.arange(population)
    keys = jax.random.split(jax.random.key(SEED), 300)
    states = jax.vmap(algorithm.init, (0, None))(keys, start)
    read = np.asarray(pj.run(algorithm, states, 1)[0].population[..., 1:], int)
    for rows in read:
        movers = {chain: set(row) for chain, row in enumerate(rows) if row[0] >= 0}
        assert len(movers) == population - partners
        assert all(len(others) == partners for others in movers.values())
        graphlib.TopologicalSorter(movers).prepare()  # raises if there is a cycle
    assert all(len(np.unique(read[:, chain])) >= population - 1 for chain in range(population))


def test_a_proposal_of_the_wrong_shape_is_named():
    move = pj.Move(lambda random, x, context: (x[:1], 0.0), name="short")
    algorithm = pj.pisaa(pj.Problem(bowl, pj.Box([0, 0], 1)), 2, moves=[move])
    with pytest.raises(ValueError, match=r"move short must propose shape \(2,\), got \(1,\)"):
        algorithm.step(algorithm.init(jax.random.key(SEED)))


def test_partners_that_cannot_be_given_are_refused():
    for kind in ("mutation", "exchange"):
        with pytest.raises(ValueError, match="partners=5 needs kind='crossover'"):
            pj.Move(bowl, kind, partners=5)
    move = pj.Move(lambda random, x, context: (x, 0.0), "crossover", partners=5)
    with pytest.raises(ValueError, match="population.*10"):
        pj.pisaa(pj.Problem(bowl, pj.Box([0], [1])), 9, 1.0, moves=[move])

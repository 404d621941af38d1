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


def test_partners_that_cannot_be_given_are_refused():
    for kind in ("mutation", "exchange"):
        with pytest.raises(ValueError, match="partners=5 needs kind='crossover'"):
            pj.Move(bowl, kind, partners=5)
    move = pj.Move(lambda random, x, context: (x, 0.0), "crossover", partners=5)
    with pytest.raises(ValueError, match="population.*10"):
        pj.pisaa(pj.Problem(bowl, pj.Box([0], [1])), 9, 1.0, moves=[move])

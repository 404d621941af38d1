"""The recipe for permutations, as docs/extending.md prints it."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.core.random import Random
from tests.helpers import ROOT, SEED

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def recipe():
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    names = {"jnp": jnp, "pj": pj}
    exec(re.search(r"## Permutations.*?```python\n(.*?)```", page, re.S)[1], names)
    return names


def test_it_finds_the_shortest_tour_of_a_grid(recipe):
    assert sorted(recipe["shortest"].x) == list(range(36))
    assert recipe["shortest"].fun == pytest.approx(36)


@pytest.mark.parametrize("name", ["reverse", "swap"])
def test_a_move_is_as_likely_as_its_undoing(recipe, name):
    orders = np.array(list(itertools.permutations(range(4))))

    def moved(words, order):
        return recipe[name](Random(tuple(words), np.float32), order, None)[0]

    for words in np.random.default_rng(SEED).integers(2**32, size=(5, 2), dtype="u4"):
        once = jax.vmap(moved, (None, 0))(words, orders)
        assert sorted(once.tolist()) == orders.tolist() != once.tolist()
        np.testing.assert_array_equal(jax.vmap(moved, (None, 0))(words, once), orders)

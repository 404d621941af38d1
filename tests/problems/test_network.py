import itertools
import math

import jax
import numpy as np
import pandas as pd
import pytest
from pgmpy.base import DAG

import pisaa_jax as pj
from pisaa_jax.problems.examples import GARDEN
from pisaa_jax.problems.network.directions import undecided
from tests.helpers import SEED

TABLE = pj.problems.example_table()
TRUE_EDGES = {(parent, child) for child, (parents, _) in GARDEN.items() for parent in parents}


def random_graph(names, generator, chance=0.5):
    order = generator.permutation(names).tolist()
    return [edge for edge in itertools.combinations(order, 2) if generator.random() < chance]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("levels", "prior"), [(3, 1.0), (18, 7.5)])
def test_score_agrees_with_pgmpy(levels, prior):
    from pgmpy.estimators import BDeu

    generator = np.random.default_rng(SEED)
    frame = pd.DataFrame(
        {c: generator.integers(2 + i % 2 * levels, size=600) for i, c in enumerate("abcdef")}
    )
    network = pj.problems.bayesian_network(frame, edge_penalty=0.7, equivalent_sample_size=prior)
    theirs = BDeu(frame.astype("category"), equivalent_sample_size=prior)
    for _ in range(5):
        edges = random_graph(list(frame), generator)
        local = [theirs.local_score(c, [a for a, b in edges if b == c]) for c in frame]
        assert network.score(edges) == pytest.approx(0.7 * len(edges) - sum(local), abs=1e-6)


def test_undecided_edges_are_those_that_equivalent_graphs_reverse():
    generator = np.random.default_rng(SEED)

    def colliders(m):
        return {
            (a, b, c)
            for a, b, c in np.argwhere(m[:, None] & m[None])
            if not (m | m.T)[a, b] and a != b
        }

    for _ in range(25):
        graph = np.triu(generator.random((5, 5)) < 0.55, 1)
        known = graph & (generator.random((5, 5)) < 0.15)
        orders = (np.array(order) for order in itertools.permutations(range(5)))
        others = [(graph | graph.T) & (place[:, None] < place[None]) for place in orders]
        alike = [m for m in others if colliders(m) == colliders(graph) and m[known].all()]
        np.testing.assert_array_equal(undecided(graph, known), graph & np.any(alike, 0).T)


@pytest.mark.slow
def test_learns_the_example_and_keeps_useless_columns():
    noise = np.random.default_rng(0).integers(3, size=2000)
    network = pj.problems.bayesian_network(TABLE | {"constant": [1] * 2000, "noise": noise})
    result = pj.minimize(network, seed=SEED)
    edges, open_edges = network.edges(result.x), network.undecided(result.x)
    assert set(map(frozenset, edges)) == set(map(frozenset, TRUE_EDGES))
    assert set(edges) - set(open_edges) <= TRUE_EDGES and ("rain", "wet grass") not in open_edges
    assert network.nodes[-2:] == ("constant", "noise")
    assert result.fun == network.score(edges) == pytest.approx(network.score(TRUE_EDGES))


def test_required_and_forbidden_edges_hold_in_every_state():
    required, forbidden = [("late", "weekend"), ("weekend", "cloudy")], [("rain", "wet grass")]
    network = pj.problems.bayesian_network(TABLE, 2, required=required, forbidden=forbidden)
    moves = [*network.moves, *network.paper_moves()]
    algorithm = pj.pisaa(network, 4, 200.0, moves=moves)
    _, states = pj.run(
        algorithm, algorithm.init(jax.random.key(SEED)), 5000, keep=lambda s: s.population
    )
    graphs = {tuple(network.edges(x)) for x in np.reshape(states, (-1, 3, 8))}
    assert len(graphs) > 100
    for edges in graphs:
        assert set(required) <= set(edges) and forbidden[0] not in edges
        assert max(dict(DAG(edges).in_degree).values()) <= 2  # a DAG refuses cycles


@pytest.mark.slow
def test_a_short_list_of_candidates_holds_the_true_parents():
    network = pj.problems.bayesian_network(TABLE, 2, candidates=4)
    assert network.candidates == 4
    assert pj.minimize(network, seed=SEED).fun == pytest.approx(network.score(TRUE_EDGES))


def test_codings_give_the_same_score():
    codes = np.random.default_rng(0).integers(3, size=(200, 3))
    tables = [
        codes,
        np.take([-1, 5, 99], codes),
        np.take(["lo", " mid", "hi "], codes),
        codes * 1.0,
    ]
    scores = [pj.problems.bayesian_network(t, header=False).score([("X1", "X2")]) for t in tables]
    assert scores == pytest.approx([scores[0]] * 4)


def test_a_million_rows_keep_their_precision():
    from pisaa_jax.problems.network.moves import _change

    table = {name: column == "yes" for name, column in pj.problems.example_table(10**6).items()}
    network = pj.problems.bayesian_network(table, 1)
    child, slots = network.nodes.index("cloudy"), network.families.slot
    for parent in ("weekend", "sprinkler", "late"):
        family = network.families.toggled[0, slots[child, network.nodes.index(parent)]]
        exact = network.score([(parent, "cloudy")]) - network.score([])
        assert _change(network.families, child, 0, family) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"required": [("rain", "late"), ("late", "rain")]}, "cycle"),
        ({"required": [("rain", "late")], "forbidden": [("rain", "late")]}, "both"),
        ({"forbidden": [("rain", "snow")]}, "'snow'"),
        ({"required": [("rain", "late"), ("cloudy", "late")], "max_parents": 1}, "max_parents"),
        ({"equivalent_sample_size": 0}, "equivalent_sample_size"),
        ({"table": np.eye(40, dtype=int), "max_parents": 20}, "max_parents must be at most"),
        ({"table": np.eye(90, dtype=int), "candidates": 89}, "lower candidates"),
    ],
)
def test_bad_networks_are_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        pj.problems.bayesian_network(**{"table": TABLE} | keywords)


@pytest.mark.parametrize(
    ("name", "empty", "optimum"),
    [("spect", 3721.711773, 2954.401304), ("sachs", 50689.153772, 36488.772738)],
)
@pytest.mark.long
def test_real_tables_reach_their_exact_optimum(data_folder, name, empty, optimum):
    network = pj.problems.bayesian_network(data_folder / "tables" / f"{name}.csv")
    assert network.score([]) == pytest.approx(empty, abs=1e-5)
    result = pj.minimize(network, iterations=3_000_000, target=optimum + 1e-5, seed=SEED)
    assert math.isclose(result.fun, optimum, abs_tol=1e-5)

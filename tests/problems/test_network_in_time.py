"""A time limit covers scoring, and a short one still gives a good graph."""

import itertools
import json
import types

import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.cli import commands, main
from pisaa_jax.problems.network import families, problem, score
from pisaa_jax.problems.network.climbing import climb
from tests.helpers import SEED


def linked_pairs(pairs, rows=300):
    generator = np.random.default_rng(SEED)
    first = generator.integers(2, size=(pairs, rows))
    second = first ^ (generator.random(first.shape) < 0.05)
    table = {f"a{i}": first[i] for i in range(pairs)} | {f"b{i}": second[i] for i in range(pairs)}
    return table, {frozenset((f"a{i}", f"b{i}")) for i in range(pairs)}


@pytest.fixture
def clock(monkeypatch):
    """Scoring takes a millisecond a batch, and nothing else takes any time."""
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    evidence = score.Scorer._evidence

    def slowly(scorer, sets):
        clock.now += 1e-3
        return evidence(scorer, sets)

    monkeypatch.setattr(score.Scorer, "_evidence", slowly)
    for module in (families, problem, score):
        monkeypatch.setattr(module, "time", clock)
    return clock


def test_the_command_gives_the_edges_of_a_wide_table_in_no_time(
    clock, tmp_path, monkeypatch, capsys
):
    table, pairs = linked_pairs(100)
    path, checkpoint = tmp_path / "wide.csv", tmp_path / "run.npz"
    np.savetxt(
        path, np.transpose([*table.values()]), "%d", ",", header=",".join(table), comments=""
    )
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)
    flags = ["--max-time", "0.01", "--json", "--checkpoint", str(checkpoint)]
    assert main(["learn-network", str(path), *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert pairs <= set(map(frozenset, report["edges"])) and len(report["edges"]) < 150
    assert clock.now < problem.LEAST_SCORING + 0.01 and not checkpoint.exists()
    assert report["message"] == "Used up max_time."
    notes = " ".join(report["diagnostics"])
    assert "Time was short" in notes and "checkpoint was neither read nor written" in notes


@pytest.mark.parametrize("limit", [0.02, 0.06, 0.2])
def test_scoring_that_is_cut_short_leaves_a_sound_problem(clock, monkeypatch, limit):
    monkeypatch.setattr(problem, "LEAST_SCORING", 0.0)
    table, pairs = linked_pairs(15)
    required = [("a0", "a1"), ("a2", "a1")]
    with pytest.warns(UserWarning, match="Time was short"):
        network = pj.problems.bayesian_network(table, max_time=limit, required=required)
    assert clock.now < limit + 0.003
    x = problem.greedy_graph(network)
    assert set(required) <= set(network.edges(x))
    assert len(pairs & set(map(frozenset, network.edges(x)))) >= (10 if limit < 0.06 else 15)
    assert float(network.energy(x)) == pytest.approx(network.exact_energy(x))


def test_a_limit_that_is_not_reached_changes_nothing(clock):
    table = pj.problems.example_table()
    free, limited = (pj.problems.bayesian_network(table, max_time=t) for t in (None, 5))
    np.testing.assert_array_equal(free.families.energy, limited.families.energy)
    assert not limited.unscored


@pytest.mark.parametrize("start", range(3))
def test_a_climb_ends_where_no_single_edge_helps(start):
    generator = np.random.default_rng([SEED, start])
    forbidden = ("rain", "wet grass")
    network = pj.problems.bayesian_network(pj.problems.example_table(), 3, forbidden=[forbidden])
    family = np.zeros(len(network.nodes), int)
    for parent, child in itertools.combinations(generator.permutation(len(family)), 2):
        slot = network.families.slot[child, parent]
        grown = network.families.toggled[family[child], slot]
        if generator.random() < 0.4 and np.isfinite(network.families.energy[child, grown]):
            family[child] = grown
    x, energy = climb(network.families, family)
    edges, place = set(network.edges(x)), dict(zip(network.nodes, x[1], strict=True))
    assert energy == pytest.approx(network.score(edges), abs=1e-6) and forbidden not in edges
    assert all(place[a] < place[b] for a, b in edges)
    for a, b in itertools.permutations(network.nodes, 2):
        other = (edges ^ {(a, b)}) - {(b, a)}
        if forbidden not in other and sum(child == b for _, child in other) <= 3:
            try:
                assert network.score(other) > energy - 1e-5
            except ValueError as error:
                assert "cycle" in str(error)


def test_single_parents_are_scored_even_if_choosing_them_used_up_the_time(clock, monkeypatch):
    choose = families._choose

    def slowly(*arguments):
        chosen = choose(*arguments)
        clock.now += 60
        return chosen

    monkeypatch.setattr(families, "_choose", slowly)
    table, pairs = linked_pairs(15)
    with pytest.warns(UserWarning, match="families of 2 or more"):
        network = pj.problems.bayesian_network(table, max_time=2)
    assert pairs <= set(map(frozenset, network.edges(problem.greedy_graph(network))))

import csv

import pytest

from pisaa_jax.files.networks import write_network

EDGES = [("rain", "wet grass"), ("season", "rain")]
NODES = ["season", "rain", "wet grass", "alone"]
ODD = ['say "hi"', "end\\", "a -> b", "a,b", "two\nlines", "c\rd", "node", "&lt;"]
FORMULAS = ["=1+1", "+a", "-a", "@a", "'=1+1"]


def test_dot(tmp_path):
    write_network(path := tmp_path / "net.GV", NODES, EDGES, EDGES[1:])
    assert path.read_text() == (
        'digraph network {\n  "season";\n  "rain";\n  "wet grass";\n  "alone";\n'
        '  "rain" -> "wet grass";\n  "season" -> "rain" [style=dashed];\n}\n'
    )


@pytest.mark.filterwarnings("ignore")
def test_odd_names_keep_their_place_in_dot(tmp_path):
    pydot = pytest.importorskip("pydot")
    write_network(path := tmp_path / "net.dot", ODD, [(ODD[0], name) for name in ODD[1:]], [])
    (graph,) = pydot.graph_from_dot_file(path)
    names = [node.get_name() for node in graph.get_nodes()]
    assert len(names) == len(ODD) and names[:3] == [r'"say \"hi\""', r'"end\\"', '"a -> b"']
    assert [edge.get_destination() for edge in graph.get_edges()] == names[1:]


@pytest.mark.parametrize("suffix, delimiter", [("csv", ","), ("tsv", "\t"), ("txt", ",")])
def test_odd_names_stay_text_in_edge_lists(tmp_path, suffix, delimiter):
    edges = [("x", name) for name in ODD + FORMULAS]
    write_network(path := tmp_path / f"net.{suffix}", ["x", *ODD, *FORMULAS], edges, edges[:1])
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file, delimiter=delimiter))
    assert [row["to"] for row in rows] == ODD + ["'" + name for name in FORMULAS]
    assert [row["direction"] for row in rows[:2]] == ["undecided", "decided"]


@pytest.mark.filterwarnings("ignore")
def test_networkx_and_pgmpy_load_the_edge_list(tmp_path):
    pandas, networkx = pytest.importorskip("pandas"), pytest.importorskip("networkx")
    write_network(path := tmp_path / "net.csv", NODES, EDGES, EDGES[1:])
    edges = pandas.read_csv(path, dtype=str, keep_default_na=False)
    graph = networkx.from_pandas_edgelist(edges, "from", "to", "direction", networkx.DiGraph)
    assert graph.edges["season", "rain"] == {"direction": "undecided"}
    model = pytest.importorskip("pgmpy.models").DiscreteBayesianNetwork(list(graph.edges))
    assert sorted(model.edges) == EDGES

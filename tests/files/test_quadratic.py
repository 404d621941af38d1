"""Gset, QUBO and QAPLIB files, and their commands."""

import json

import numpy as np
import pytest

from pisaa_jax.files import quadratic
from tests.helpers import python

GRAPH = "4 4\n1 2 1\n3 2 -1.5\n3 4 12\n1 4 2\n"
WEIGHTS = [[0, 1, 0, 2], [0, 0, -1.5, 0], [0, 0, 0, 12], [0, 0, 0, 0]]
ASSIGNMENT = "3\n\n0 1 2\n1 0 9\n2 9 0\n\n0 5.5 2\n5.5 0 1\n2 1 0\n"
QUBO = "c two bits\np qubo 0 3 2 1\n0 0 -1\n2 2 -2.5\n0 2 3\n"
FORMS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(" ", "\t").encode("utf-16"),
    "commas": lambda text: text.replace(" ", ",").replace("\n", ",,\n").encode(),
    "semicolons": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "a title": lambda text: f"Données de 2024\n# from Gset\n{text}\n\nEOF\n".encode("cp1252"),
    "typed": lambda text: text.replace(" ", "   ").replace("-", "−").rstrip().encode(),
}


def saved(tmp_path, text, form=str.encode):
    (path := tmp_path / "input.txt").write_bytes(form(text))
    return path


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_reads_like_the_clean_file(tmp_path, form):
    assert quadratic.read_graph(saved(tmp_path, GRAPH, form)).toarray().tolist() == WEIGHTS
    flows, distances = quadratic.read_assignment(saved(tmp_path, ASSIGNMENT, form))
    assert flows[1].tolist() == [1, 0, 9] and distances[0].tolist() == [0, 5.5, 2]
    matrix, first = quadratic.read_qubo(saved(tmp_path, QUBO, form))
    assert first == 0 and matrix.toarray().tolist() == [[-1, 0, 3], [0, 0, 0], [0, 0, -2.5]]


@pytest.mark.parametrize(
    ("text", "first"), [("3 2\n1 1 -1\n1 3 4\n", 1), ("i,j,q\n0,0,-1\n0,2,4\n", 0)]
)
def test_a_list_of_entries_is_a_qubo(tmp_path, text, first):
    matrix, found = quadratic.read_qubo(saved(tmp_path, text))
    assert found == first and matrix.toarray()[0].tolist() == [-1, 0, 4]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (quadratic.read_graph, GRAPH[:-6], "promises 4 entries, but 3 follow"),
        (quadratic.read_graph, GRAPH.replace("1 4", "0 4"), "line 5: i and j .* from 1 to 4"),
        (quadratic.read_graph, GRAPH.replace("1 4", "2 1"), "lines 2 and 5 give the same pair"),
        (quadratic.read_graph, GRAPH.replace("12", "1,200"), "line 4: 1,200 could be thousands"),
        (quadratic.read_graph, "1e12 0", "size from 1 to"),
        (quadratic.read_qubo, "0 0 1\nl 1 2\n", "line 2: 'l' is not a number"),
        (quadratic.read_qubo, "0 0 nan\n", "not finite"),
        (quadratic.read_qubo, "# vartype=SPIN\n0 1 1\n", "spins and not bits"),
        (quadratic.read_assignment, ASSIGNMENT[:-3], "take 18 numbers, but 17 follow"),
        (quadratic.read_assignment, "", "no line of numbers"),
    ],
)
def test_a_damaged_or_ambiguous_file_is_refused_with_its_line(tmp_path, read, text, message):
    with pytest.raises(ValueError, match=f"cannot read .*input.txt: .*{message}"):
        read(saved(tmp_path, text))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "text", "field", "answer", "energy"),
    [
        ("max-cut", GRAPH, "sides", None, -14),
        ("qubo", QUBO, "bits", None, -2.5),
        ("assign", ASSIGNMENT, "locations", [1, 2, 3], 37),
    ],
    ids=["max-cut", "qubo", "assign"],
)
def test_the_commands_solve_and_write(tmp_path, command, text, field, answer, energy):
    output = tmp_path / "answer.csv"
    flags = "--iterations", 30, "--json", "--output", output
    done = python(
        "-m", "pisaa_jax", command, saved(tmp_path, text), *flags, XDG_CACHE_HOME=str(tmp_path)
    )
    report = json.loads(done.stdout)
    assert report["energy"] == energy and report[field] == (answer or report[field])
    assert np.loadtxt(output, delimiter=",", skiprows=1)[:, 1].tolist() == report[field]

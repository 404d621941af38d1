"""Write a Bayesian network as an edge list or as DOT."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from pisaa_jax.files.atomic import FilePath, write_text

Edge = tuple[str, str]


def write_network(
    path: FilePath, nodes: Sequence[str], edges: Iterable[Edge], undecided: Iterable[Edge]
) -> None:
    """Write DOT for .dot and .gv, a tab-separated edge list for .tsv, and CSV otherwise.

    `undecided` holds those of `edges` whose direction the data cannot decide.
    """
    reversible = {frozenset(edge) for edge in undecided}
    marked = [(start, end, frozenset((start, end)) in reversible) for start, end in edges]
    suffix = Path(path).suffix.lower()
    if suffix in (".dot", ".gv"):
        lines = _dot(nodes, marked)
    else:
        lines = _edge_list(marked, "\t" if suffix == ".tsv" else ",")
    write_text(path, "\n".join(lines) + "\n")


def _dot(nodes: Sequence[str], edges: list[tuple[str, str, bool]]) -> list[str]:
    lines = ["digraph network {"]
    for name in nodes:
        # Graphviz reads "&lt;" in a label as "<".
        label = f" [label={_dot_string(name.replace('&', '&amp;'))}]" if "&" in name else ""
        lines.append(f"  {_dot_string(name)}{label};")
    for start, end, undecided in edges:
        style = " [style=dashed]" if undecided else ""
        lines.append(f"  {_dot_string(start)} -> {_dot_string(end)}{style};")
    return [*lines, "}"]


def _dot_string(name: str) -> str:
    escapes = {ord("\\"): r"\\", ord('"'): r"\"", ord("\n"): r"\n", ord("\r"): r"\r"}
    return f'"{name.translate(escapes)}"'


def _edge_list(edges: list[tuple[str, str, bool]], delimiter: str) -> list[str]:
    rows = [("from", "to", "direction")]
    for start, end, undecided in edges:
        rows.append((_cell(start), _cell(end), "undecided" if undecided else "decided"))
    return [delimiter.join(row) for row in rows]


def _cell(name: str) -> str:
    # An apostrophe stops a spreadsheet from running the name as a formula. Looking past those
    # already there keeps "=a" and "'=a" apart.
    if name.lstrip("' \t\r\n").startswith(("=", "+", "-", "@")):
        name = "'" + name
    if any(character in name for character in '",;\t\r\n'):
        name = '"' + name.replace('"', '""') + '"'
    return name

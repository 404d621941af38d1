"""The command's flags."""

import argparse
import re
from typing import Any, NoReturn

import pisaa_jax


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # So that `--bounds -5:5` and `--target -1e3` read as values, not as flags.
        self._negative_number_matcher = re.compile(r"^-(\d|\.\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def number(text: str) -> float:
    try:
        return int(text)
    except ValueError:
        return float(text)


def parser() -> Parser:
    top = Parser(prog="pisaa", description="Global optimisation with PISAA.")
    top.add_argument("--version", action="version", version=f"%(prog)s {pisaa_jax.__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    fold = command("fold", "Fold an AB protein.")
    fold.add_argument("sequence", help="letters, such as ABBAB, or a Fibonacci length, such as 21")
    fold.add_argument("--dim", type=int, choices=(2, 3), default=2, help="default: 2")
    fold.add_argument("--model", choices=("stillinger", "irback"), help="default in 3-D: irback")
    _add_shared(fold, "the fold as XYZ", "the fold")

    restore = command("restore", "Remove the noise from a two-colour image.")
    _add_input(restore, "image", "a PNG, JPEG, TIFF or PBM file")
    restore.add_argument("--a", type=float, default=1.1, help="trust in each pixel (default: 1.1)")
    restore.add_argument("--b", type=float, default=0.9, help="smoothness (default: 0.9)")
    restore.add_argument("--threshold", type=float, help="brightness, 0 to 1, that counts as white")
    _add_shared(restore, "the restored image", "the image before and after")

    network = command("learn-network", "Learn a Bayesian network from a table of categories.")
    _add_input(network, "table", "a CSV or TSV file")
    add = network.add_argument
    add("--max-parents", type=int, default=5, metavar="N", help="default: 5")
    add("--edge-penalty", type=float, metavar="X", help="energy per edge (default: log 9)")
    add("--equivalent-sample-size", type=float, metavar="X", help="of the BDeu prior (default: 1)")
    add("--candidates", type=int, metavar="N", help="possible parents for each node")
    edge: dict[str, Any] = {"nargs": 2, "action": "append", "metavar": ("FROM", "TO")}
    add("--require", dest="required", help="an edge that must be there; repeatable", **edge)
    add("--forbid", dest="forbidden", help="an edge that must not; repeatable", **edge)
    add("--header", action=argparse.BooleanOptionalAction, help="the first row names the columns")
    add("--missing", choices=("error", "drop", "level"), help="what a blank cell leads to")
    add("--delimiter", help="default: detected")
    add("--encoding", help="default: detected")
    add("--ignore", action="append", metavar="COLUMN", help="leave a column out; repeatable")
    _add_shared(network, "an edge list (.csv, .tsv) or DOT (.dot)", "the network")

    for name, summary, what, output in (
        ("max-cut", "Find the largest cut of a graph.", "in Gset's format", "each node's side"),
        ("qubo", "Minimise a QUBO.", "in qbsolv's format, or a list of entries", "each bit"),
        ("assign", "Solve a quadratic assignment.", "in QAPLIB's format", "each location"),
    ):
        quadratic = command(name, summary)
        quadratic.add_argument("file", help=f"a text file {what}")
        _add_shared(quadratic, f"{output} as CSV", "the convergence")

    minimize = command("minimize", "Minimise a function from a Python file.")
    add = minimize.add_argument
    add("function", metavar="FILE.py:FUNCTION")
    add("--bounds", nargs="+", required=True, metavar="LOW:HIGH", help="one for each coordinate")
    add("--dim", type=int, help="repeat one pair of bounds this often")
    add("--x0", nargs="+", type=float, metavar="X", help="a start")
    add("--integers", nargs="+", type=int, metavar="I", help="integer coordinates, counted from 0")
    _add_shared(minimize, "the result as JSON", "the convergence")
    commands.metavar = "{" + ",".join(commands.choices) + "}"  # so that a bare `pisaa` lists them
    return top


def _add_input(command: argparse.ArgumentParser, name: str, what: str) -> None:
    source = command.add_mutually_exclusive_group(required=True)
    source.add_argument(name, nargs="?", help=what)
    source.add_argument("--example", action="store_true", help=f"use a generated {name}")


def _add_shared(command: argparse.ArgumentParser, output: str, plot: str) -> None:
    add = command.add_argument_group("the search").add_argument
    add("--max-time", type=float, metavar="SECONDS")
    add("--iterations", type=number, metavar="N")
    add("--max-evaluations", type=number, metavar="N")
    add("--target", type=float, metavar="ENERGY", help="stop at or below this")
    add("--seed", type=int, metavar="N", help="default: 0")
    add("--replicates", type=int, metavar="N", help="independent runs (default: one per core)")
    add("--population", type=int, metavar="N", help="chains in each")
    add("--method", help="pisaa (default), saa, psaa, samc, sa, vfsa, asamc or aesamc")
    add("--checkpoint", metavar="FILE", help="save here, and resume from here")
    add = command.add_argument_group("output").add_argument
    add("--output", metavar="FILE", action="append", default=[], help=f"write {output}")
    add("--plot", metavar="FILE", help=f"draw {plot} (.png, .pdf or .svg)")
    add("--json", action="store_true", help="print one JSON object")
    add("--progress", action=argparse.BooleanOptionalAction, default=True, help="show a bar")

"""What differs between subcommands: the problem, and how its answer is shown and saved."""

import dataclasses
import importlib.util
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pisaa_jax import problems
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.result import Result
from pisaa_jax.files import quadratic
from pisaa_jax.files.atomic import write_text
from pisaa_jax.files.folds import write_xyz
from pisaa_jax.files.images import check_image_path, write_image
from pisaa_jax.files.networks import write_network
from pisaa_jax.problems.network.climbing import LEAST_GAIN
from pisaa_jax.problems.network.problem import greedy_graph

MOST_SHOWN = 100  # values of an answer, in print
SCORING_SHARE = 0.4  # of a time limit; the search needs the rest, much of it to compile


class Answer(NamedTuple):
    fields: dict[str, Any]  # for --json
    lines: list[str]  # for people
    write: Callable[[str], None] | None  # for --output; None writes the JSON
    draw: Callable[[Any], Any]  # given the plot module, which is slow to import


class Task(NamedTuple):
    objective: Any
    describe: Callable[[Result], Answer]
    keywords: dict[str, Any] = {}  # for `minimize`, ahead of the flags
    conclude: Callable[[Result], Result] = lambda result: result


def time_left(deadline: float) -> float:
    return max(1e-3, deadline - time.monotonic())


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: vars(arguments)[name] for name in names if vars(arguments)[name] is not None}


def fold(arguments: Namespace, deadline: float) -> Task:
    text = arguments.sequence
    protein = problems.ab_protein(
        int(text) if text.isdecimal() else text, arguments.dim, arguments.model
    )

    def describe(result: Result) -> Answer:
        coordinates = protein.coordinates(result.x)
        return Answer(
            {"sequence": protein.sequence, "coordinates": coordinates.tolist()},
            [f"sequence: {protein.sequence}"],
            lambda path: write_xyz(path, protein.sequence, coordinates, result.fun),
            lambda plot: plot.fold(protein, result.x),
        )

    return Task(protein, describe)


def restore(arguments: Namespace, deadline: float) -> Task:
    for path in arguments.output:
        check_image_path(path)
    source = problems.example_image() if arguments.example else arguments.image
    image = problems.image_restoration(source, arguments.a, arguments.b, arguments.threshold)
    if not (arguments.output or arguments.plot or arguments.json):
        warnings.warn("the restored image will not be saved: give --output", stacklevel=1)

    def describe(result: Result) -> Answer:
        changed, (height, width) = int(np.sum(result.x != image.observed)), result.x.shape
        return Answer(
            {"width": width, "height": height, "changed_pixels": changed},
            [f"changed: {changed:,} of {result.x.size:,} pixels"],
            lambda path: write_image(path, result.x),
            lambda plot: plot.restoration(image, result.x),
        )

    return Task(image, describe)


def learn_network(arguments: Namespace, deadline: float) -> Task:
    model = given(arguments, "edge_penalty", "equivalent_sample_size", "candidates")
    limits = given(arguments, "max_parents", "required", "forbidden")
    reading = given(arguments, "header", "missing", "delimiter", "encoding", "ignore")
    table = problems.example_table() if arguments.example else arguments.table
    if arguments.max_time is not None:
        limits["max_time"] = SCORING_SHARE * time_left(deadline)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Time was short")  # It is printed with the other notes.
        network = problems.bayesian_network(table, **model, **limits, **reading)
    # Found first, since the search may be stopped before its chains have moved.
    greedy = greedy_graph(network)
    notes = [network.unscored] if network.unscored else []
    if notes and arguments.checkpoint:
        notes.append("The checkpoint was neither read nor written, as it needs all the scores.")
    if network.candidates < len(network.nodes) - 1:
        print(
            f"Each node takes its parents from the {network.candidates} most promising others; "
            "--candidates raises that.",
            file=sys.stderr,
        )

    def conclude(result: Result) -> Result:
        result = dataclasses.replace(result, diagnostics=(*result.diagnostics, *notes))
        energy = network.exact_energy(greedy)
        if result.fun <= energy + LEAST_GAIN:
            return result
        note = "The search did not reach the graph that a greedy climb finds, so that one is given."
        result = dataclasses.replace(result, diagnostics=(*result.diagnostics, note))
        # Of the message, only why the search stopped holds for this graph too.
        stop = next((text for text in MESSAGES.values() if text in result.message), result.message)
        return dataclasses.replace(result, x=greedy, fun=energy, message=stop)

    def describe(result: Result) -> Answer:
        edges, undecided = network.edges(result.x), network.undecided(result.x)
        lines = [
            f"{a} -> {b}" + "  (direction undecided)" * ((a, b) in undecided) for a, b in edges
        ]
        return Answer(
            {"nodes": network.nodes, "edges": edges, "undecided": undecided},
            [f"{len(network.nodes)} nodes, {len(edges)} edges", *lines],
            lambda path: write_network(path, network.nodes, edges, undecided),
            lambda plot: plot.network(network, result.x),
        )

    return Task(network, describe, {"checkpoint": None} if network.unscored else {}, conclude)


def minimize(arguments: Namespace, deadline: float) -> Task:
    bounds = [_pair(text) for text in arguments.bounds]
    if arguments.dim is not None:
        if arguments.dim < 1 or len(bounds) not in (1, arguments.dim):
            raise ValueError(f"--dim {arguments.dim} does not fit {len(bounds)} pairs of --bounds")
        bounds = bounds * (arguments.dim // len(bounds))
    integers = arguments.integers or []
    if not all(0 <= place < len(bounds) for place in integers):
        raise ValueError(f"--integers must be between 0 and {len(bounds) - 1}")
    integrality = np.isin(np.arange(len(bounds)), integers) if integers else None

    def describe(result: Result) -> Answer:
        return Answer(
            {"fun": result.fun if np.isfinite(result.fun) else None, "x": result.x.tolist()},
            ["x: " + " ".join(f"{value:.9g}" for value in result.x)],
            None,
            lambda plot: plot.convergence(result),
        )

    keywords = {"bounds": bounds, "x0": arguments.x0, "integrality": integrality}
    return Task(_load(arguments.function), describe, keywords)


def _pair(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.replace(",", ":").split(":"))
    except ValueError:
        raise ValueError(f"--bounds takes LOW:HIGH pairs, such as -5:5; got {text!r}") from None
    return low, high


def _load(name: str) -> Callable[..., Any]:
    file, _, attribute = name.rpartition(":")
    spec = importlib.util.spec_from_file_location("pisaa_objective", file) if file else None
    if spec is None or spec.loader is None or not Path(file).is_file():
        raise ValueError(f"expected FILE.py:FUNCTION with a file that exists, got {name!r}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(Path(file).resolve().parent))  # as for a script
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from None
    function = getattr(module, attribute, None)
    if not callable(function):
        raise ValueError(f"{file} has no function named {attribute!r}")

    def objective(x: Any) -> Any:
        try:
            return function(x)
        except Exception as error:
            # A fault in the user's code is not bad input: its traceback is what they need.
            vars(error)["from_objective"] = True
            raise

    return objective


def max_cut(arguments: Namespace, deadline: float) -> Task:
    def describe(result: Result) -> Answer:
        sides = (result.x == result.x[0]).astype(int)
        answer = _listed(result, "node", 1, "side", sides)
        return answer._replace(
            fields={"cut": -result.fun, **answer.fields},
            lines=[f"cut: {-result.fun + 0:.10g}", *answer.lines],
        )

    return Task(problems.max_cut(quadratic.read_graph(arguments.file)), describe)


def qubo(arguments: Namespace, deadline: float) -> Task:
    matrix, first = quadratic.read_qubo(arguments.file)
    return Task(
        problems.qubo(matrix), lambda result: _listed(result, "variable", first, "bit", result.x)
    )


def assign(arguments: Namespace, deadline: float) -> Task:
    problem = problems.assignment(*quadratic.read_assignment(arguments.file))
    return Task(problem, lambda result: _listed(result, "facility", 1, "location", result.x + 1))


def _listed(result: Result, item: str, first: int, name: str, values: np.ndarray) -> Answer:
    """An answer that is a value for each item, which are numbered as in the file."""
    rows = (f"{number},{value}\n" for number, value in enumerate(values.tolist(), first))
    shown = " ".join(map(str, values[:MOST_SHOWN])) + " ..." * (len(values) > MOST_SHOWN)
    text = f"{item},{name}\n{''.join(rows)}"
    return Answer(
        {f"{name}s": values.tolist()},
        [f"{name}s: {shown}"],
        lambda path: write_text(path, text),
        lambda plot: plot.convergence(result),
    )


TASKS = {"fold": fold, "restore": restore, "learn-network": learn_network, "minimize": minimize}
TASKS |= {"max-cut": max_cut, "qubo": qubo, "assign": assign}

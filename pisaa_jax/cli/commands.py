"""What every subcommand does: check the paths, search, write and print."""

import json
import math
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.minimize import minimize
from pisaa_jax.cli import tasks
from pisaa_jax.files.atomic import check_writable, replacing, write_text
from pisaa_jax.runtime.options import Options

SEARCH_FLAGS = (
    *("max_time", "iterations", "max_evaluations", "target", "seed"),
    *("replicates", "population", "method", "checkpoint", "progress"),
)
PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
SIGNAL_EXITS = {MESSAGES["SIGINT"]: 130, MESSAGES["SIGTERM"]: 143}


def run(arguments: Namespace, started: float) -> int:
    options = tasks.given(arguments, *SEARCH_FLAGS)
    Options(**options)  # to refuse bad flags before a large file is read
    _check_paths(arguments)
    _use_compilation_cache()
    deadline = started + options.get("max_time", math.inf)
    task = tasks.TASKS[arguments.command](arguments, deadline)
    if "max_time" in options:
        options["max_time"] = tasks.time_left(deadline)
    result = task.conclude(minimize(task.objective, **options | task.keywords))

    found = task.describe(result)
    energy = result.fun if result.fun < float("inf") else None
    report: dict[str, Any] = {"energy": energy, **found.fields}
    report |= {name: getattr(result, name) for name in ("nfev", "nit", "success", "message")}
    report["diagnostics"] = list(result.diagnostics)
    # Printed first, so that the answer survives a file that cannot be written.
    lines = [f"energy: {result.fun:.6f}", *found.lines]
    print(json.dumps(report) if arguments.json else "\n".join(lines), flush=True)
    for note in (result.message, *result.diagnostics):
        print(note, file=sys.stderr)
    for path in arguments.output:
        if found.write is None:
            write_text(path, json.dumps(report, indent=2) + "\n")
        else:
            found.write(path)
    if arguments.plot:
        _save_plot(arguments.plot, found.draw)
    exits = [code for message, code in SIGNAL_EXITS.items() if message in result.message]
    return exits[0] if exits else 0 if energy is not None else 1


def _check_paths(arguments: Namespace) -> None:
    written = [path for path in (*arguments.output, arguments.plot, arguments.checkpoint) if path]
    source = next(filter(None, map(vars(arguments).get, ("image", "table", "file"))), None)
    source = source or getattr(arguments, "function", "").rpartition(":")[0]
    taken = {os.path.realpath(source)}
    for path in written:
        check_writable(path)
        if os.path.realpath(path) in taken:
            raise ValueError(f"{path} is named twice, so it would be overwritten")
        taken.add(os.path.realpath(path))
    if arguments.plot and _format(arguments.plot) not in PLOT_FORMATS:
        raise ValueError(f"--plot {arguments.plot} must end in .png, .pdf, .svg or .jpg")


def _use_compilation_cache() -> None:
    """The command owns its process, so it may change JAX's settings; the library never does."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "pisaa")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()


def _save_plot(path: str, draw: Any) -> None:
    import matplotlib

    from pisaa_jax import plot

    matplotlib.use("agg")
    figure = draw(plot).figure
    with replacing(path) as file:
        figure.savefig(file, format=_format(path), dpi=150)

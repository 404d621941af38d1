"""Save a run between chunks, and resume it. The format is described in docs/long-runs.md."""

import copy
import dataclasses
import hashlib
import os
import typing
import warnings
from typing import Any, TypeVar

import jax
import numpy as np

from pisaa_jax.driver import batches
from pisaa_jax.driver.runner import Runner
from pisaa_jax.files import checkpoints
from pisaa_jax.files.atomic import check_writable

T = TypeVar("T")

SECONDS_BETWEEN_SAVES = 5.0
MOST_TIME_SAVING = 0.05  # of the run, for large states on slow disks
SHOWN = ("task", "method", "population", "replicates", "precision", "polish")  # not digests
SCHEDULE_PROBES = (1, 10, 100, 10**4, 10**6, 10**8)


def saved_sizes(path: Any) -> tuple[int | None, int | None]:
    """The population and replicates in the file, if there is one: defaults vary by machine."""
    if path is None:
        return None, None
    check_writable(path)
    if not os.path.exists(path):
        return None, None
    settings = checkpoints.read_header(path).get("settings", {})
    return settings.get("population"), settings.get("replicates")


class Checkpoint:
    """Does nothing when the run has no `checkpoint`."""

    def __init__(self, runner: Runner, task: str) -> None:
        self._runner, self._path = runner, runner.options.checkpoint
        self._latest: tuple[Any, dict[str, Any]] | None = None
        self._due = 0.0
        self._settings = self._path and _describe(runner, task)

    def load(self, kind: type[T]) -> T | None:
        """The saved run, with the budget set to what it had spent; None if there is no file."""
        if self._path is None or not os.path.exists(self._path):
            return None
        header, arrays = checkpoints.read_checkpoint(self._path)
        try:
            for name, value in self._settings.items():
                if header["settings"][name] != value:
                    both = f" ({header['settings'][name]}, not {value})" if name in SHOWN else ""
                    raise self._refusal(f"its {name} differs{both}")
            run: Any = _rebuild(kind, arrays, "")
            spent = header["iterations"], header["evaluations"]
        except (KeyError, TypeError) as error:
            raise self._refusal(f"it is damaged: {error} is missing") from None
        if not self._same_function(run.state):
            raise self._refusal("its objective differs: saved points now have other energies")
        self._runner.budget.iterations, self._runner.budget.evaluations = spent
        if self._runner.objective.host is not None:
            self._runner.objective.host.evaluations = spent[1]
        return run

    def reached(self, run: Any) -> None:
        """Mark a point from which the run can be resumed, and save it if it is time."""
        budget = self._runner.budget
        spent = {"iterations": budget.iterations, "evaluations": budget.evaluations}
        self._latest = copy.copy(run), {"settings": self._settings, "version": 1, **spent}
        if budget.elapsed >= self._due:
            self.save()

    def save(self) -> None:
        """Write the latest mark."""
        if self._path is None or self._latest is None:
            return
        (run, header), budget = self._latest, self._runner.budget
        self._latest, before = None, budget.tick()
        if self._runner.fleet.leads:
            try:
                checkpoints.write_checkpoint(self._path, header, dict(_flatten(run, "")))
            except OSError as error:
                # The run itself is still sound, and its result is worth more than the file.
                message = f"could not save the checkpoint; the last good one is kept: {error}"
                warnings.warn(message, stacklevel=2)
        spent_saving = budget.tick() - before
        self._due = budget.elapsed + max(SECONDS_BETWEEN_SAVES, spent_saving / MOST_TIME_SAVING)

    def _refusal(self, why: str) -> ValueError:
        return ValueError(
            f"checkpoint {os.fspath(self._path)} cannot resume this run: {why}. "
            "Delete it or choose another path"
        )

    def _same_function(self, state: Any) -> bool:
        """Code cannot be compared, so compare what it computes."""
        if self._runner.objective.box is None:
            return True  # its data says it all
        now, saved = batches.evaluate(self._runner, state.population)[1], state.energy
        tolerance = 1000 * np.finfo(saved.dtype).eps
        floor = tolerance * np.median(np.abs(saved[np.isfinite(saved)]).tolist() or 0)
        if np.isclose(now, saved, tolerance, floor).all():
            return True
        is_noisy = not np.array_equal(now, batches.evaluate(self._runner, state.population)[1])
        return is_noisy


def _describe(runner: Runner, task: str) -> dict[str, Any]:
    """Everything, apart from the budget, that a resumed run must share with the saved one."""
    options, objective, box = runner.options, runner.objective, runner.objective.box
    population, replicates = runner.sizes
    given_moves = options.moves and [
        (move.name, move.one_pair, move.by_subregion, move.step, move.propose.args, rate)
        for move, rate in options.moves
    ]
    return {
        "task": task,
        "bounds": _digest(box and (box.lower, box.upper, box.periodic)),
        "integrality": _digest(objective.layout.integers),
        "data": _digest(
            objective.host.call.args
            if objective.host
            else (objective.function.inputs, objective.function.sign)
        ),
        "x0": _digest(objective.x0),
        "method": options.method,
        "population": population,
        "replicates": replicates,
        "seed": list(options.seed),
        "polish": bool(options.polish),
        "moves": _digest(given_moves),
        "temperature": _digest(_sampled(options.temperature)),
        "gain": _digest(_sampled(options.gain)),
        "partition": _digest(options.partition and list(vars(options.partition).values())),
        "margin": options.margin,
    }


def _sampled(schedule: Any) -> Any:
    if not callable(schedule):
        return schedule
    return [f"{float(schedule(np.float32(t))):.4g}" for t in SCHEDULE_PROBES]


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, str | bool | int | float) or hasattr(leaf, "__array__"):
            array = np.asarray(leaf)
            digest.update(repr(array.shape).encode())
            digest.update(
                repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            )
    return digest.hexdigest()[:16]


def _is_record(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")


def _flatten(record: Any, prefix: str) -> Any:
    for name, kind in typing.get_type_hints(type(record)).items():
        if _is_record(kind):
            yield from _flatten(getattr(record, name), f"{prefix}{name}.")
        else:
            yield prefix + name, np.asarray(getattr(record, name))


def _rebuild(record: Any, arrays: dict[str, np.ndarray], prefix: str) -> Any:
    def field(name: str, kind: Any) -> Any:
        if _is_record(kind):
            return _rebuild(kind, arrays, f"{prefix}{name}.")
        return kind(arrays[prefix + name]) if kind in (bool, int, float) else arrays[prefix + name]

    return record(**{name: field(name, k) for name, k in typing.get_type_hints(record).items()})

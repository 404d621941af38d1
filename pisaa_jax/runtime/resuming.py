"""Whether a checkpoint belongs to this call, and what the call takes from it."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from pisaa_jax.core.problem import Problem, working_dtype
from pisaa_jax.core.pytree import close, replace
from pisaa_jax.files import checkpoints
from pisaa_jax.files.atomic import FilePath, check_writable
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.objective.objective import Objective
from pisaa_jax.runtime.options import Options, seed_words
from pisaa_jax.runtime.plan import Arrays

SHOWN = ("task", "method", "population", "replicates", "polish")  # these are not digests
COMPARED_ITERATIONS = (1, 10, 100, 10**4, 10**6, 10**8)

Header = dict[str, Any]


def saved_settings(path: FilePath | None) -> Header:
    if path is None:
        return {}
    check_writable(path)
    return checkpoints.read_header(path).get("settings", {}) if os.path.exists(path) else {}


def settled(options: Options) -> Options:
    """Return options that take from the checkpoint what was left to the machine or to chance.

    A seed that is still open then comes from fresh entropy.
    """
    saved = saved_settings(options.checkpoint)
    return options.replace(
        population=options.population or saved.get("population"),
        replicates=options.replicates or saved.get("replicates"),
        seed=options.seed or tuple(saved.get("seed") or seed_words(None)),
    )


def data_digests(fun: Any, args: Any, sign: float) -> list[str]:
    """The digest of a call's data, then those that format 1 had for a compiled function."""
    if isinstance(fun, Problem):
        return [digest(fun.energy)]
    args = args if isinstance(args, tuple) else (args,)
    bound = (close(fun, *args, trace_integers=traced) for traced in (True, False))
    return [digest(args), *(digest((function, sign)) for function in bound)]


def describe(
    task: str, objective: Objective, options: Options, sizes: tuple[int, int], data: str
) -> Header:
    """Everything, apart from the budget, that a resumed run must share with the saved one."""
    box = objective.box
    given_moves = options.moves and [
        (move.name, move.one_pair, move.by_subregion, move.step, move.propose.args, rate)
        for move, rate in options.moves
    ]
    return {
        "task": task,
        "bounds": digest(box and (box.lower, box.upper, box.periodic)),
        "integrality": digest(objective.layout.integers),
        "data": data,
        "x0": digest(objective.x0),
        "method": options.method,
        "population": sizes[0],
        "replicates": sizes[1],
        "seed": list(options.seed),
        "polish": bool(options.polish),
        "moves": digest(given_moves),
        "temperature": digest(_sampled(options.temperature)),
        "gain": digest(_sampled(options.gain)),
        "partition": digest(options.partition and list(vars(options.partition).values())),
        "margin": options.margin,
    }


def load(
    path: FilePath,
    settings: Header,
    digests: list[str],
    objective: Objective,
    most_bytes: float,
    restore: Callable[[Header, Arrays], Any],
) -> Any:
    """Return `restore(header, arrays)`, or raise a ValueError that says what differs."""
    require_same(path, checkpoints.read_header(path), settings, digests)
    header, arrays = checkpoints.read_checkpoint(path, most_bytes)
    prefix = "state." if header["version"] == 1 else ""
    with refusing_damage(path):
        state = restore(header, arrays)
        points = arrays.get("checked_x")
        if points is None:
            population = arrays[prefix + "population"]
            points = population.reshape(-1, *population.shape[2:])
        values = (
            arrays["checked_values"] if "checked_x" in arrays else arrays[prefix + "energy"].ravel()
        )
    if settings["task"] in ("minimize", "least_squares") and values.dtype != working_dtype():
        return state  # `restore` has evaluated its points anew
    if not _same_function(objective, points, values):
        raise _refusal(path, "its objective differs: saved points now have other energies")
    return state


def require_same(
    path: FilePath, header: Header, settings: Header, digests: Sequence[str] = ()
) -> None:
    """Raise a ValueError that names the first setting in which the saved run differs."""
    try:
        saved = header["settings"]
        for name, value in settings.items():
            if saved[name] != value and not (name == "data" and saved[name] in digests):
                both = f" ({saved[name]}, not {value})" if name in SHOWN else ""
                raise _refusal(path, f"its {name} differ{'s' * (name != 'names')}{both}")
    except (KeyError, TypeError) as error:
        raise _refusal(path, f"it is damaged: {error} is missing") from None


@contextlib.contextmanager
def refusing_damage(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise _refusal(path, f"it is damaged: {type(error).__name__}: {error}") from None


def energies(objective: Objective, points: np.ndarray) -> np.ndarray:
    """Of saved points. These evaluations are not counted."""
    return _evaluator(objective).energies(points)


def _evaluator(objective: Objective) -> Evaluator:
    problem = objective.problem
    if objective.box is not None:
        problem = replace(problem, space=objective.box.astype(working_dtype()))
    return Evaluator(objective, problem)


def _refusal(path: FilePath, why: str) -> ValueError:
    return ValueError(
        f"checkpoint {os.fspath(path)} cannot resume this run: {why}. "
        "Delete it or choose another path"
    )


def _same_function(objective: Objective, points: np.ndarray, saved: np.ndarray) -> bool:
    """Code cannot be compared, so compare what it computes."""
    is_known = np.isfinite(saved).reshape(len(saved), -1).all(1)
    points, saved = points[is_known][:64], saved[is_known][:64]
    if not len(saved):
        return True

    evaluator = _evaluator(objective)
    terms = evaluator.terms
    if terms is not None and saved.shape[1:] == (terms.size,) and terms.residuals > 1:
        saved = terms.summary(saved)  # format 2 kept every residual
    evaluate = evaluator.summaries if saved.ndim > 1 else evaluator.energies
    with np.errstate(all="ignore"):
        first = evaluate(points)
        now = first.copy()
        if terms is not None and saved.ndim > 1:
            # Format 2 also has the objective where `keep_feasible` now leaves it uncalled.
            is_skipped = np.isnan(now[:, 0]) & terms.without_residuals().excess(saved).any(1)
            now[is_skipped, 0] = saved[is_skipped, 0]
        tolerance = 1000 * max(np.finfo(kind).eps for kind in (saved.dtype, working_dtype()))
        if np.allclose(now, saved, tolerance, tolerance * np.median(np.abs(saved), 0)):
            return True
        is_noisy = not np.array_equal(first, evaluate(points), equal_nan=True)
    return is_noisy


def _sampled(schedule: Any) -> Any:
    if not callable(schedule):
        return schedule
    with jax.enable_x64(False):
        return [f"{float(schedule(np.float32(t))):.4g}" for t in COMPARED_ITERATIONS]


def digest(tree: Any) -> str:
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, str | bool | int | float) or hasattr(leaf, "__array__"):
            array = np.asarray(leaf)
            hashed.update(repr(array.shape).encode())
            hashed.update(
                repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            )
    return hashed.hexdigest()[:16]

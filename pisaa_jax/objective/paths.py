"""Before a search: float32 compiled, float64 compiled, or Python, whichever is first exact."""

import contextlib
import functools
from typing import NamedTuple

import jax
import numpy as np

from pisaa_jax.core.problem import Problem
from pisaa_jax.core.random import stream
from pisaa_jax.core.spaces import Box, Discrete
from pisaa_jax.objective import float32
from pisaa_jax.objective.calls import Joined
from pisaa_jax.objective.function import Function, OutOfChecks
from pisaa_jax.objective.program import Program
from pisaa_jax.xla.compiling import jit

TEST_POINTS = 3
# How far a compiled value may lie from a plain one. Whatever uses JAX may hold float32 steps, whose
# rounding a sine of a large phase magnifies. What is left is for the check of the answer.
JAX_TOLERANCE, NUMPY_TOLERANCE = 1e-3, 1e-9

BOX = "Float32 cannot resolve the bounds"
DATA = "Float32 cannot hold the data"
VALUES = "Float32 cannot tell the function's values apart"
DIFFERS = "Compiled, the function gave other values than plain calls"
DEMANDED = "Float64 was wanted"


class Path(NamedTuple):
    program: Program | None  # None for Python
    note: str = ""
    warning: str = ""


def choose_path(function: Function, box: Box, x0: np.ndarray | None, float64: bool) -> Path:
    x64 = function.callers_x64
    program = function.first_program(x64)
    # Float32 itself may have been the obstacle, as for a large integer.
    if program is None and not isinstance(function.failure, jax.errors.JAXTypeError):
        program = function.first_program(True)
    if refusal := _untraceable(function, program):
        return refusal
    assert program is not None
    resolves_box = _resolves(function, box, x0)
    points = _test_points(box, x0, resolves_box)
    # A plain call of a loop compiles it each time.
    compared = points[:1] if program.has_control_flow() else points
    # Each operation of a plain call is compiled, so try only the precision that is wanted.
    with contextlib.suppress(OutOfChecks):
        function.plain(points[0], x64 or float64 and function.first_program(True) is not None)
    if x64 or not function.uses_jax:
        wide = agreeing(function, True, compared)
        return differing(DIFFERS) if wide is None else Path(wide)

    doubt = DEMANDED if float64 else BOX if not resolves_box else _doubt(function, points, compared)
    if doubt and (wide := agreeing(function, True, compared)):
        return Path(wide) if float64 else in_float64(wide, doubt)
    if resolves_box and (narrow := agreeing(function, False, compared)):
        return Path(narrow, still_float32(doubt) if doubt else "")
    return differing(DIFFERS if resolves_box else BOX)


def choose_discrete_path(function: Function, problem: Problem, float64: bool) -> Path:
    """For spins, bits or permutations, whose energies may be whole numbers beyond float32."""
    if refusal := _untraceable(function, function.first_program(function.callers_x64)):
        return refusal
    keys = np.arange(2 * TEST_POINTS, dtype="u4").reshape(-1, 2)
    points = np.asarray(_drawn(problem.space, keys))
    x64, doubt = function.callers_x64 or float64, ""
    with contextlib.suppress(OutOfChecks):
        plain = np.array([function.plain(x, x64) for x in points])
        is_rough = (
            not float32.tells_apart(plain)
            or np.abs(plain[np.isfinite(plain)]).max(initial=0) > 2**24
        )
        doubt = VALUES if is_rough and len(set(plain)) > 1 and not x64 else ""
    for is_wide in (True,) if x64 or doubt else (False, True):
        if program := agreeing(function, is_wide, points):
            return in_float64(program, doubt or DIFFERS) if is_wide and not x64 else Path(program)
    return differing(DIFFERS)


def _untraceable(function: Function, program: Program | None) -> Path | None:
    if program is None:
        is_joined = isinstance(function.fun, Joined) and len(function.fun.functions) > 1
        culprit = "the objective or a constraint" if is_joined else "the objective"
        return in_python(
            f"JAX cannot trace {culprit} ({describe(function.failure)})",
            "Write it with jax.numpy to compile it, or pass",
        )
    if function.is_random():
        return in_python("The objective changes from call to call, which JAX cannot trace")
    return None


@functools.partial(jit, unoptimised=True)
def _drawn(space: Discrete, keys: jax.Array) -> jax.Array:
    return jax.vmap(lambda key: space.draw(stream(key, 0)))(keys)


def agreeing(function: Function, x64: bool, points: np.ndarray) -> Program | None:
    """The first program that gives what plain calls give, as far as the checks can be paid for."""
    for program in function.programs(x64):
        plain, compiled = [], []
        with contextlib.suppress(OutOfChecks):
            for x in points:
                plain.append(function.energy(x, x64))
                compiled.append(function.compiled(program, x))
        tolerance = JAX_TOLERANCE if function.uses_jax else NUMPY_TOLERANCE
        if are_close(np.ravel(plain[: len(compiled)]), np.ravel(compiled), tolerance):
            return program
        if function.evaluations >= function.most_evaluations:
            break
    return None


def in_float64(program: Program, doubt: str) -> Path:
    partly = ", though some of the arrays that it reads were float32 already"
    return Path(
        program,
        f"{doubt}, so the function ran in float64, as under jax.enable_x64"
        f"{partly if program.holds_float32() else ''}.",
    )


def still_float32(doubt: str) -> str:
    return f"{doubt}, but the function fails or changes under jax.enable_x64: digits may be wrong."


def differing(reason: str) -> Path:
    return in_python(reason)._replace(note=f"{reason}, so the function ran in Python.")


def in_python(reason: str, remedy: str = "Pass") -> Path:
    return Path(
        None,
        warning=f"{reason}, so it runs in Python, which is slower and has no gradients. "
        f"{remedy} workers=map to silence this.",
    )


def describe(error: Exception | None) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def _resolves(function: Function, box: Box, x0: np.ndarray | None) -> bool:
    layout = function.layout
    if (own := layout.log_box) is None:
        return float32.resolves_box(box, layout.integers, x0)
    # A logarithm tells fewer integers apart than the numbers themselves do.
    few = np.where(np.array(layout.integers or False) & own.log, own.upper, 0).max() < 1e5
    in_range = own.lower[list(own.log)].min() >= float32.SMALLEST
    start = None if x0 is None else layout.from_log(x0)
    in_own_units = float32.resolves_box(own, layout.integers, start)
    return few and in_range and in_own_units and float32.resolves_box(box, (), x0)


def _doubt(function: Function, points: np.ndarray, compared: np.ndarray) -> str:
    """Why float32 will not do, if there is a reason."""
    narrow = function.first_program(False)
    if narrow is not None and (narrow.arguments or narrow.closed_over()):
        wide = function.first_program(True)
        if not all(map(float32.holds, (wide or narrow).data())):
            return DATA
    if (narrow := agreeing(function, False, compared)) is None:
        return DIFFERS
    with contextlib.suppress(OutOfChecks):
        values = np.array([function.compiled(narrow, x) for x in points])
        if not float32.tells_apart(values) and (wide := function.first_program(True)):
            exact = np.array([function.compiled(wide, x) for x in points])
            finite = np.isfinite(exact)
            if len(set(exact[finite])) > 1 or not np.isfinite(values[finite]).all():
                return VALUES
    return ""


def _test_points(box: Box, x0: np.ndarray | None, in_float32: bool) -> np.ndarray:
    """The start, if there is one, and points that are the same whatever the seed."""
    lower, upper = box.lower, box.upper
    start = None if x0 is None else np.atleast_2d(x0)[0]
    if start is not None:
        is_open = np.isinf(upper - lower)
        lower = np.where(is_open, np.maximum(lower, start - box.scale), lower)
        upper = np.where(is_open, np.minimum(upper, start + box.scale), upper)
    points = np.random.default_rng(0).uniform(lower, upper, (TEST_POINTS, len(lower)))
    if start is not None:
        points[-1] = start
    return box.nearest(points.astype(np.float32 if in_float32 else float).astype(float), np)


def are_close(plain: np.ndarray, compiled: np.ndarray, tolerance: float) -> bool:
    finite = np.isfinite(plain)
    if (finite != np.isfinite(compiled)).any() or not finite.any():
        return bool((finite == np.isfinite(compiled)).all())
    typical = np.median(np.abs(plain[finite]))
    return bool(np.allclose(compiled[finite], plain[finite], tolerance, tolerance * typical))

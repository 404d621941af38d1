"""The local method that suits a problem."""

from pisaa_jax.core.composite import Composite
from pisaa_jax.core.problem import Problem
from pisaa_jax.core.spaces import Box
from pisaa_jax.optimize.local import bfgs, levenberg_marquardt, sqp
from pisaa_jax.optimize.local.bfgs import BFGS
from pisaa_jax.optimize.local.levenberg_marquardt import LevenbergMarquardt
from pisaa_jax.optimize.local.sqp import SQP

# The most entries in the matrices of all descents that step together. With more, a step outgrows
# the cache and the first descent ends later. SQP passes over its matrices many times more often.
MOST_ENTRIES, MOST_SQP_ENTRIES = 2**22, 2**18
BOLDNESS = 1e4  # of BFGS, where a gradient by differences costs far more than a rejected step

LocalMethod = BFGS | LevenbergMarquardt | SQP
Lanes = bfgs.Descent | levenberg_marquardt.Fit | sqp.Descent  # the state of each


def local_method(problem: Problem, is_bold: bool = False) -> LocalMethod:
    box = problem.space
    assert isinstance(box, Box)
    if not isinstance(problem, Composite):
        return BFGS(box, BOLDNESS if is_bold else 1.0)
    return SQP(box, problem.terms) if len(problem.terms.lower) else LevenbergMarquardt(box)


def most_lanes(problem: Problem) -> int:
    """Return how many descents may step together, going by the size of their matrices."""
    assert isinstance(problem.space, Box)
    size = problem.space.lower.size
    if not isinstance(problem, Composite):
        return max(1, MOST_ENTRIES // (size * min(size, bfgs.MOST_DENSE)))
    most = MOST_SQP_ENTRIES if len(problem.terms.lower) else MOST_ENTRIES
    return max(1, most // (size * (size + problem.terms.size)))

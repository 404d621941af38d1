"""The largest problems that are accepted. `docs/functions.md` states the same numbers."""

MAX_COORDINATES = 100_000
# Fits and constrained searches factorise dense matrices. A step's time grows as the cube of this.
MAX_DENSE_PARAMETERS = 2_000
MAX_CONSTRAINTS = 100_000  # every chain and descent carries all their values
MAX_JACOBIAN_ENTRIES = 100_000_000  # 0.8 GB, of which a step makes several copies


def require_jacobian(parameters: int, residuals: int = 0, constraints: int = 0) -> None:
    """Raise if a fit or a constrained search is too large, going by the sizes known so far."""
    if parameters > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"a fit or a search with constraints takes at most {MAX_DENSE_PARAMETERS:,} "
            f"parameters, got {parameters:,}. Without constraints, minimize takes "
            f"{MAX_COORDINATES:,}: give it the sum of squares, or add a penalty"
        )
    if constraints > MAX_CONSTRAINTS:
        raise ValueError(f"constraints: at most {MAX_CONSTRAINTS:,} values, got {constraints:,}")
    if (residuals + constraints) * parameters > MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"the Jacobian may have at most {MAX_JACOBIAN_ENTRIES:,} entries, got "
            f"{residuals + constraints:,} residuals and constraints by {parameters:,} parameters. "
            "Use fewer, or give minimize the sum of squares or a penalty"
        )

"""The last path, which is always exact: the function runs in Python."""

import numpy as np

from pisaa_jax.core.spaces import Box
from pisaa_jax.objective.calls import WithArgs
from pisaa_jax.objective.function import Function
from pisaa_jax.objective.host import Host
from pisaa_jax.objective.pools import Workers


class LogDensityHost(Host):
    """For a density on a box that is searched in the logarithm."""

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        return super()._evaluate(points) - self.layout.log_jacobian(points)


def host_for(
    function: Function,
    box: Box | None,
    x0: np.ndarray | None,
    workers: Workers | None,
    warning: str,
) -> Host:
    shape: tuple[int, ...] = ()
    if function.is_vector and box is not None:  # only a call can tell how long it is
        inside = (box.lower + box.upper) / 2 if x0 is None else np.atleast_2d(x0)[0]
        shape = function.in_python(inside).shape
    kind = LogDensityHost if function.is_density and function.layout.log_box else Host
    return kind(
        WithArgs(function.fun, function.args),
        function.layout,
        function.sign,
        function.vectorized,
        workers,
        warning or None,
        function.callers_x64,
        shape,
        function.batch,
    )

"""From an objective and options to a running `Runner`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from pisaa_jax.driver import settings
from pisaa_jax.driver.checkpoint import saved_sizes
from pisaa_jax.driver.options import Options
from pisaa_jax.driver.runner import Runner
from pisaa_jax.intake.objective import Objective


@contextlib.contextmanager
def start_run(
    objective: Objective,
    options: Options,
    started: float,
    defaults: Callable[[Objective, Options], dict[str, Any]],
) -> Iterator[Runner]:
    population, replicates = saved_sizes(options.checkpoint)
    options.population = options.population or population
    options.replicates = options.replicates or replicates
    with jax.enable_x64(objective.x64):
        sizes = settings.choose_sizes(objective, options)
        sharing = sizes[0] if options.traits.sharing else 1
        algorithm = settings.build(objective, options, sharing, **defaults(objective, options))
        runner = Runner(objective, options, algorithm, sizes, started)
        with runner.running():
            yield runner

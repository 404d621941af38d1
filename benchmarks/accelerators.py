"""What an accelerator would be given, checked without one.

Each call runs briefly on the CPU, at the default sizes for a device of 16 GB. Every program that it
compiles is then lowered for CUDA and for a TPU. The memory is XLA's plan for the same program on a
CPU.
"""

import contextlib
import dataclasses
import re
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common, survey
from pisaa_jax.optimize import chains, programs, searching
from pisaa_jax.optimize.phases import basin_hopping
from pisaa_jax.runtime import device_pool, memory, settings
from pisaa_jax.xla import compiling, lane_rules, platforms

BOUNDS = [(0.1, 5.0)] * 9
TRACED = []  # one list, since the library keeps the functions that write to it


@dataclasses.dataclass
class Accelerator:
    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 16 * memory.GIGABYTE}


class Program(NamedTuple):
    name: str
    gigabytes: float
    library_calls: set[str]  # factorisations, and calls back to Python
    conditions: int  # loops and switches
    has_float64: bool
    is_for_tpu: bool


def residuals(p, t, y):
    waves = (p[i] * jnp.exp(-p[i + 1] * t) * jnp.cos(p[i + 2] * t) for i in (0, 3, 6))
    return sum(waves) - y


def misfit(p, t, y):
    return jnp.mean(residuals(p, t, y) ** 2)


def calls(points):
    t = np.linspace(0, 4, points, dtype=np.float32)
    given = {"bounds": BOUNDS, "args": (t, np.cos(3 * t) / (1 + t))}
    brief = given | {"max_time": 15}
    limit = {"type": "ineq", "fun": lambda p: 6 - p[0] * p[3]}
    return {
        "least_squares": lambda: pj.least_squares(residuals, **brief),
        "minimize": lambda: pj.minimize(misfit, **brief),
        "minimize, constrained": lambda: pj.minimize(misfit, **brief, constraints=limit),
        "sample": lambda: pj.sample(lambda *a: -misfit(*a), **given, max_evaluations=3000),
        "sample, by chains": lambda: pj.sample(lambda *a: -misfit(*a), **given, iterations=4),
        "density_of_states": lambda: pj.density_of_states(misfit, **given, iterations=2),
    }


@contextlib.contextmanager
def as_on_an_accelerator():
    """Yields the sizes that are chosen, and the programs that are traced."""
    sizes, devices = [], [Accelerator()]
    jax.clear_caches()
    TRACED.clear()
    choose, block_size, unbatched = (
        settings.choose_sizes,
        device_pool.block_size,
        compiling.unbatched,
    )
    for_round = programs.Programs.for_round

    def chosen(objective, options, _):
        sizes.append(choose(objective, dataclasses.replace(options, **unlimited), devices))
        return sizes[-1]

    def recorded(function, *names):
        def call(*arguments):
            shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
            TRACED.append((function, shapes, jax.config.values["jax_enable_x64"]))
            return unbatched(function, *names)(*arguments)

        return call

    def with_loops(self, context, *arguments):
        """A brief search would not get as far as the anneal and basin hopping."""
        if not idled:
            idled.append(chains.compile_ahead(context)())
            if context.configuration.terms is None:
                basin_hopping.compile_ahead(context)()
        return for_round(self, context, *arguments)

    unlimited, idled = {"max_evaluations": None, "seed": 0}, []
    with (
        mock.patch.object(settings, "choose_sizes", chosen),
        mock.patch.object(device_pool, "block_size", lambda _, *a: block_size(devices, *a)),
        mock.patch.object(compiling, "unbatched", recorded),
        mock.patch.object(searching, "narrowed", lambda _, options: options),
        mock.patch.object(lane_rules, "platform_of", lambda: "gpu"),
        mock.patch.object(programs.Programs, "for_round", with_loops),
        warnings.catch_warnings(action="ignore"),
    ):
        yield sizes, TRACED


def examined(function, shapes, x64):
    is_for_tpu = platforms.suitable([Accelerator("tpu")], x64)[0].platform == "tpu"
    with jax.enable_x64(x64):
        traced = function.trace(*shapes)
        targets = ("cuda", "tpu") if is_for_tpu else ("cuda",)
        texts = [traced.lower(lowering_platforms=(target,)).as_text() for target in targets]
        plan = (
            traced.lower().compile(compiling.compiler_options(unoptimised=True)).memory_analysis()
        )
    planned = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    return Program(
        function.__name__,
        planned / memory.GIGABYTE,
        set(re.findall(r"custom_call @(\w+)|stablehlo\.(cholesky|send)", "".join(texts))),
        len(re.findall(r"stablehlo\.(?:while|case|if)\b", texts[0])),
        "f64>" in texts[-1],
        is_for_tpu,
    )


def programs_of(call):
    """The default sizes of a call, and its programs."""
    with as_on_an_accelerator() as (sizes, traced):
        call()
        return sizes[0], [examined(*each) for each in list(traced)]


def batch_of_posteriors(count=10_000, dim=8):
    """Return the gigabytes that one `vmap` of `sample` takes."""
    lowered = jax.jit(jax.vmap(survey.ours)).lower(survey.batch_of(count, dim, 0), np.arange(count))
    plan = lowered.compile().memory_analysis()
    return (plan.temp_size_in_bytes + plan.output_size_in_bytes) / memory.GIGABYTE


def main(points=100_000):
    common.print_machine()
    print(f"{points:,} residuals and {len(BOUNDS)} parameters.")
    columns = "Programs", "Largest, GB", "Library calls", "Most loops and switches", "On a TPU"
    common.print_header("Call", "Chains", *columns)
    for name, call in calls(points).items():
        sizes, programs = programs_of(call)
        for_tpu = [program for program in programs if program.is_for_tpu]
        precision = "float64" if any(program.has_float64 for program in for_tpu) else "float32"
        common.print_row(
            name,
            "{} x {}".format(*sizes),
            ", ".join(sorted({program.name.strip("_") for program in programs})),
            f"{max(program.gigabytes for program in programs):.2f}",
            sum(len(program.library_calls) for program in programs),
            max(program.conditions for program in programs),
            precision if for_tpu else "runs on the CPU",
        )
    print(f"\n10,000 posteriors in 8-D, in one vmap: {batch_of_posteriors():.1f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
